"""What a calibration keeps between two rounds, and how a round ends it as failed."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from dxcore import DesignError, Tolerance
from electrodes.calibration.counts import Counts
from electrodes.calibration.drift import DriftRate
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.log import Experiment, Log
from electrodes.design.optimisation import Candidate

Status = Literal["measuring", "done", "failed"]


class CalibrationFailedError(Exception):
    """Ends a calibration. Its message is the reason."""


@contextmanager
def failing_on_lost_ions() -> Iterator[None]:
    try:
        yield
    except (np.linalg.LinAlgError, DesignError):  # The first comes from a lost ion's NaN.
        raise CalibrationFailedError(
            "The measurements led the fit to a lab that cannot hold the ions. Check the latest "
            "results, and any outliers."
        ) from None


@dataclass(frozen=True)
class Milestone:
    """After so many `measurements`: the best waveform's mean quanta over all plausible labs."""

    measurements: int
    predicted_hot_quanta: float


@dataclass(frozen=True, eq=False)
class State:
    """A calibration between two rounds. The `log` is its truth.

    The `posterior`, the `drift` with its `past_fields`, the `residuals`, `outliers` and `counts`
    follow from the log and the priors. The `candidate` is the best waveform so far. It is designed
    anew when its `trials` begin, unless it is `inherited` from an earlier calibration. With a
    `tolerance`, the calibration has moved to a more tolerant protocol than the request's; it
    `is_most_tolerant` once a further such move has failed or the tolerance had to be narrowed. The
    move is then tried again only to avoid giving up.

    The experiments that were `dropped` are not in the log, but their IDs are taken. It was last
    `resumed` after so many measurements, when it had ended or moved to another protocol.
    """

    candidate: Candidate
    prior: Gaussian
    posterior: Gaussian
    inherited: bool = False
    trials: bool = False
    log: Log = ()
    experiments: tuple[Experiment, ...] = ()
    history: tuple[Milestone, ...] = ()
    residuals: Mapping[str, list[float | None]] = field(default_factory=dict)
    outliers: tuple[str, ...] = ()
    status: Status = "measuring"
    reason: str | None = None
    tolerance: Tolerance | None = None
    prior_drift: tuple[DriftRate, ...] = ()
    drift: tuple[DriftRate, ...] = ()
    lifetime_minutes: float | None = None
    tolerated_quanta: float | None = None
    remarks: tuple[str, ...] = ()
    is_most_tolerant: bool = False
    dropped: tuple[str, ...] = ()
    resumed: int = 0
    counts: tuple[Counts, ...] = ()
    past_fields: Mapping[str, float] = field(default_factory=dict)
