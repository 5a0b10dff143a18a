"""What is to be calibrated, and all that a calibration knows between two rounds."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from dxcore import CoolingRequest
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.measurements import Experiment
from electrodes.calibration.options import CalibrationOptions
from electrodes.calibration.statics import Data
from electrodes.design.optimisation import Candidate
from electrodes.rig import Rig
from electrodes.voltages.ramps import Ramps
from electrodes.voltages.sampling import Ends

Status = Literal["measuring", "done", "failed"]
Stage = Literal["holds", "holds again", "plays"]
"""After "holds" the waveform is designed anew. After "holds again", which follow a drift, its
codes are kept and steered.
"""


@dataclass(frozen=True)
class CalibrationSetup:
    """`rig` is the lab as it is described. The others are as `design_waveform` has them."""

    rig: Rig
    request: CoolingRequest = field(default_factory=CoolingRequest)
    options: CalibrationOptions = field(default_factory=CalibrationOptions)
    ramps: Ramps | None = None
    park: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "rig", self.rig.ready_for(self.request))


def ends_of(setup: CalibrationSetup) -> Ends:
    return Ends(setup.ramps, setup.park)


@dataclass(frozen=True)
class Milestone:
    """After so many `measurements`: the best waveform's mean quanta over all plausible labs."""

    measurements: int
    predicted_hot_quanta: float


@dataclass(frozen=True, eq=False)
class State:
    """`draft` is the best waveform so far, and `reason` says why a calibration has failed.

    `residuals` has each hold's twelve and each play's two, in units of their precisions, and None
    where there is none. The holds in `outliers` had a reading left out.
    """

    round: int
    stage: Stage
    draft: Candidate
    prior: Gaussian
    belief: Gaussian
    data: Data = field(default_factory=Data)
    measurements: int = 0
    experiments: tuple[Experiment, ...] = ()
    history: tuple[Milestone, ...] = ()
    residuals: Mapping[str, list[float | None]] = field(default_factory=dict)
    outliers: tuple[str, ...] = ()
    status: Status = "measuring"
    reason: str | None = None
