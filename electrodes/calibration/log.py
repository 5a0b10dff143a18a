"""The log of experiments and their results: the truth, from which a calibration is rebuilt."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np

from dxcore import DesignError
from dxcore.units import Floats
from electrodes.calibration.counts import CountedTrial
from electrodes.calibration.measurements import Measurement, Result
from electrodes.calibration.model import Lab
from electrodes.calibration.probes import Probe, ProbeMeasurement
from electrodes.calibration.sidebands import Pulse
from electrodes.calibration.statics import Hold, StaticMeasurement
from electrodes.calibration.trials import Play, TrialMeasurement

Experiment = Probe | Hold | Play
Log = Sequence[tuple[Experiment, Result]]

KINDS: dict[str, type[Measurement]] = {
    each.kind: each for each in (ProbeMeasurement, StaticMeasurement, TrialMeasurement)
}


def pulses_of(experiment: Experiment) -> Sequence[Pulse]:
    return experiment.pulses if isinstance(experiment, Play) else ()


def _measurement(kind: str, pulses: Sequence[Pulse]) -> type[Measurement]:
    return CountedTrial if pulses else KINDS[kind]


def readings_in(experiment: Hold | Play, result: Result) -> int:
    """How many numbers its result has if nothing is left out."""
    pulses = result.pulses or pulses_of(experiment)
    return len(pulses) or sum(size or 1 for size in KINDS[experiment.kind].fields.values())


def check_result(
    kind: str, result: Result, rf_frequency_mhz: float, pulses: Sequence[Pulse] = ()
) -> None:
    """Raises `DesignError` unless an experiment of this kind, with any `pulses` that it asks for,
    could have given `result`.
    """
    own, given = _measurement(kind, pulses), _given(result)
    if result.pulses is not None and not (pulses and result.pulses and "excited" in given):
        raise DesignError("pulses", "give them only with `excited`, for a trial that has pulses.")
    pulses = result.pulses or pulses
    for name, values in given.items():
        if name not in own.fields:
            what = f"an experiment of the kind {kind!r}{' with pulses' * bool(pulses)}"
            raise DesignError(name, f"{what} has {', '.join(own.fields)}, and not this.")
        missing = np.equal(np.array(getattr(result, name), object), np.array(None))
        if not (np.isfinite(values) | missing).all():
            raise DesignError(name, "it must be finite. Give null for what was not measured.")
        if (size := len(pulses) or own.fields[name]) is not None and values.shape != (
            (size,) if size else ()
        ):
            wanted = f"{size} numbers" if size else "one number"
            hint = " Give null, or an empty row, for any not measured." * (values.size < size)
            raise DesignError(name, f"give {wanted}, not {values.size}.{hint}")
    for number, (pulse, excited) in enumerate(zip(pulses, given.get("excited", ()), strict=False)):
        if excited > pulse.shots:
            message = (
                f"pulse {number + 1} has {pulse.shots} shots, so not {excited:g} were excited."
            )
            raise DesignError("excited", f"{message} Give numbers of shots, not percentages.")
    if pulses and any(bars is not None for bars in (result.rms or {}).values()):
        raise DesignError("rms", "counts need no error bars, since they are binomial.")
    for name, bars in (result.rms or {}).items():
        rms = np.array(bars, float)
        if bars is not None and (name not in given or rms.shape not in ((), given[name].shape)):
            raise DesignError(f"rms.{name[:64]}", "it needs readings of that name and shape.")
        if (rms < 1e-9).any() or np.isinf(rms).any():
            raise DesignError(f"rms.{name[:64]}", "give a positive error bar from 1e-9, or null.")
    _seconds(result)
    taken = {name: values for name, values in given.items() if np.isfinite(values).any()}
    if result.lost and (taken or not own.need_ions):
        raise DesignError(
            "lost", "a probe loses no ions, and a measurement that does has no readings."
        )
    if taken:
        own.check(taken, rf_frequency_mhz)


def is_skipped(result: Result) -> bool:
    return not (result.lost or any(np.isfinite(each).any() for each in _given(result).values()))


def count(log: Log) -> int:
    """The experiments that were made with ions."""
    return sum(KINDS[each.kind].need_ions and not is_skipped(result) for each, result in log)


@dataclass(frozen=True)
class Data:
    """A log as the fit takes it. `unusable` says of some experiments, by their IDs, why."""

    measurements: list[Measurement]
    unusable: dict[str, str]

    @classmethod
    def of(cls, log: Log, lab: Lab) -> "Data":
        """`lab` is the likeliest one so far."""
        found: dict[str, Measurement | str | None] = {}
        kinds = [_measurement(each.kind, pulses_of(each)) for each, _ in log]
        for kind in dict.fromkeys(kinds):
            made = [entry for entry, own in zip(log, kinds, strict=True) if own is kind]
            found |= zip([each.id for each, _ in made], kind.of(made, lab), strict=True)
        in_order = zip((found[each.id] for each, _ in log), _minutes(log), strict=True)
        return cls(
            [replace(m, minute=minute) for m, minute in in_order if isinstance(m, Measurement)],
            {id: each for id, each in found.items() if isinstance(each, str)},
        )


def _minutes(log: Log) -> Floats:
    """Each experiment's time, counted from the latest one with ions."""
    seconds = np.array([_seconds(r) if KINDS[e.kind].need_ions else np.nan for e, r in log])
    if not len(timed := np.flatnonzero(np.isfinite(seconds))):
        return np.zeros(len(log))
    latest_before = np.maximum(np.searchsorted(timed, np.arange(len(log)), "right") - 1, 0)
    return np.asarray((seconds[timed[latest_before]] - seconds[timed].max()) / 60)


def _seconds(result: Result) -> float:
    """NaN if the result has no time. One without a zone is UTC."""
    if (time := result.measured_at) is None:
        return np.nan
    try:
        time = time if isinstance(time, datetime) else datetime.fromisoformat(time)
    except ValueError:
        raise DesignError("measured_at", "give a time such as 2026-03-01T14:05:00Z.") from None
    return (
        time.replace(tzinfo=time.tzinfo or UTC) - datetime(2000, 1, 1, tzinfo=UTC)
    ).total_seconds()


def _given(result: Result) -> dict[str, Floats]:
    names = (*CountedTrial.fields, *(name for kind in KINDS.values() for name in kind.fields))
    fields = {name: getattr(result, name) for name in names}
    return {name: np.array(value, float) for name, value in fields.items() if value is not None}
