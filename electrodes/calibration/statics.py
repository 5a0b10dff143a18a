"""The measurements so far, in the form in which a fit takes them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from dxcore.units import Floats, Integers
from electrodes.calibration.measurements import (
    HOLD_FIELDS,
    HOTTEST_READING,
    PLAY_FIELDS,
    Experiment,
    Hold,
    Play,
    Result,
)
from electrodes.calibration.model import LabModel
from electrodes.calibration.options import hold_offers
from electrodes.calibration.probes import ProbeReading, read_probe


@dataclass(frozen=True, eq=False)
class HoldData:
    """Twelve `readings`, NaN where there is none. `near_um` is where the ions were to rest."""

    id: str
    codes: Integers
    near_um: Floats
    readings: Floats
    lost: bool


@dataclass(frozen=True, eq=False)
class PlayData:
    """Each ion's `readings`, NaN where there is none."""

    id: str
    codes: Integers
    initial_quanta: float
    readings: Floats


@dataclass(frozen=True)
class Data:
    """`unfit_probes` has the channel of each trace that was not that of its line's filter."""

    probes: tuple[ProbeReading, ...] = ()
    holds: tuple[HoldData, ...] = ()
    plays: tuple[PlayData, ...] = ()
    unfit_probes: tuple[int, ...] = ()

    def with_result(self, experiment: Experiment, result: Result, model: LabModel) -> "Data":
        if isinstance(experiment, Hold):
            # Whatever is across the axis says nothing to a trap that is known on its axis only.
            usable = hold_offers(replace(model.options, without=()), model.rig)
            readings = np.where(usable, _hold_readings(result), np.nan)
            inward = model.rig.basis.frame.inward
            readings[:2], near = inward(readings[:2]), inward(experiment.near_um)
            hold = HoldData(experiment.id, experiment.codes, near, readings, result.lost)
            return replace(self, holds=(*self.holds, hold))
        if isinstance(experiment, Play):
            readings = _play_readings(result)
            play = PlayData(experiment.id, experiment.codes, experiment.initial_quanta, readings)
            return replace(self, plays=(*self.plays, play))
        if result.time_us is None:
            return self
        probe = read_probe(
            experiment.channel,
            model.rig.hardware.filters[experiment.channel],
            np.array(result.time_us, float),
            np.array(result.response, float),
            model.options.precisions.probe_time_scale,
        )
        if probe is None:
            return replace(self, unfit_probes=(*self.unfit_probes, experiment.channel))
        return replace(self, probes=(*self.probes, probe))


def _hold_readings(result: Result) -> Floats:
    parts = [
        _filled(getattr(result, name), count, ordered="modes" in name)
        for name, count in HOLD_FIELDS.items()
    ]
    return np.concatenate(parts)


def _play_readings(result: Result) -> Floats:
    """A lost ion was at least as hot as a thermometer reads."""
    if result.lost:
        return np.array([HOTTEST_READING, np.nan])
    return np.minimum(
        np.array([getattr(result, name) for name in PLAY_FIELDS], float), HOTTEST_READING
    )


def _filled(values: Iterable[float] | None, count: int, ordered: bool) -> Floats:
    if values is None:
        return np.full(count, np.nan)
    return np.array(sorted(values) if ordered else values, float)
