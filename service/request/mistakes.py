"""Mistakes that show in a result as soon as it arrives, without a fit.

The limits are so wide that no error of a lab reaches them. The fit finds the smaller mistakes.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from service.schemas.calibration import (
    HoldExperiment,
    LogLine,
    Measured,
    PlayExperiment,
    ProbeExperiment,
)

_FURTHEST = 1.6  # A distance or a frequency is within this factor of the expected one.
_FAR, _NEAR = 0.4, 0.15  # These are mean differences between shares of the shots.
_SHORTEST_PULSE_US = 0.01
_TIME_UNITS = {-2: "seconds", -1: "milliseconds", 1: "nanoseconds", 2: "picoseconds"}


def likely_mistakes(lines: Sequence[LogLine]) -> dict[str, str]:
    """A warning for each result that looks wrong, by its experiment's ID."""
    made = [(line.experiment, line.result) for line in lines if line.result]
    scales = [_camera_scale(e, result) for e, result in made if isinstance(e, HoldExperiment)]
    mirrored = sum(each < 0 for each in scales) > max(1, sum(each > 0 for each in scales))
    found = {}
    for experiment, result in made:
        if isinstance(experiment, ProbeExperiment):
            causes = _of_a_probe(experiment, result)
        elif isinstance(experiment, HoldExperiment):
            causes = _of_a_static_measurement(experiment, result, mirrored)
        elif result.excited:
            causes = _of_counts(experiment, result)
        else:
            causes = _of_a_trial(experiment, result)
        if text := " ".join(causes):
            found[experiment.id] = f"{experiment.id}: {text}"
    return found


def _taken(readings: Sequence[float | None] | None) -> list[float]:
    return [each for each in readings or () if each is not None]


def _of_a_probe(probe: ProbeExperiment, result: Measured) -> Iterator[str]:
    if not ((times := _taken(result.time_us)) and probe.duration_us):
        return
    span = max(times) - min(times)
    if thousands := round(math.log(span / probe.duration_us, 1000)):
        unit = _TIME_UNITS.get(thousands, "another unit")
        yield (
            f"time_us spans {span:.3g}, where about {probe.duration_us:g} us were asked for. The "
            f"times are probably in {unit}."
        )


def _camera_scale(hold: HoldExperiment, result: Measured) -> float:
    """The ions' distance as it was read, over the expected one; NaN unless both were read."""
    if len(x := _taken(result.x_um)) < 2:
        return math.nan
    return (x[1] - x[0]) / (hold.near_um[1] - hold.near_um[0])


def _of_a_static_measurement(
    hold: HoldExperiment, result: Measured, mirrored: bool
) -> Iterator[str]:
    scale, distance = _camera_scale(hold, result), abs(hold.near_um[1] - hold.near_um[0])
    if abs(math.log(abs(scale))) > math.log(_FURTHEST):
        yield (
            f"x_um puts the ions {abs(scale) * distance:.3g} apart, where {distance:.3g} um are "
            "expected. These are probably pixels, or another unit than um."
        )
    if scale > 0 if mirrored else scale < 0:
        yield (
            f"x_um has the ions in another order than {'the rest' if mirrored else 'near_um'}. "
            "They are probably swapped: name the hot ion first."
            + " If the camera is mirrored, this warning ends once more results have that order."
            * (not mirrored)
        )
    for name in ("axial_modes_mhz", "radial_modes_mhz"):
        expected = np.array((hold.expected or {}).get(name, []))
        for reading in _taken(getattr(result, name)) if expected.size else ():
            if not expected.min() / _FURTHEST < reading < expected.max() * _FURTHEST:
                angular = expected.min() / 1.2 < reading / math.tau < expected.max() * 1.2
                cause = "an angular frequency" if angular else "a typing error or another mode"
                yield (
                    f"{name} has {reading:g}, where {expected.min():.3g} to {expected.max():.3g} "
                    f"MHz are expected. That is probably {cause}."
                )
                break


def _of_a_trial(play: PlayExperiment, result: Measured) -> Iterator[str]:
    """Only a trial that does not move the ions has a certain outcome."""
    hot, coolant, half = result.hot_quanta, result.coolant_quanta, play.initial_quanta / 2
    if hot is None or coolant is None or any(row != play.codes[0] for row in play.codes):
        return
    if hot < half < coolant:
        yield (
            "The coolant has the energy that the hot ion was to be given, though this trial does "
            "not move the ions. The readings are probably swapped, or the wrong ion was excited."
        )


def _of_counts(play: PlayExperiment, result: Measured) -> Iterator[str]:
    """Any trial has pulses that should excite few shots, so counts of the others stand out."""
    if any(0 < each.duration_us < _SHORTEST_PULSE_US for each in result.pulses or ()):
        yield "A pulse lasts only nanoseconds. Its duration_us is probably in seconds."
    expected = np.array((play.expected or {}).get("excited", []))
    if (result.pulses or play.pulses) != play.pulses or expected.size != len(play.pulses):
        return
    excited, shots = np.array(result.excited, float), np.array([e.shots for e in play.pulses])
    if (taken := np.isfinite(excited)).sum() < 3:
        return
    right, others = (
        np.mean(abs(e - expected)[taken] / shots[taken]) for e in (excited, shots - excited)
    )
    if right > _FAR and others < _NEAR:
        yield (
            "excited is high where it should be low, and low where it should be high. These are "
            "probably the shots that left the ion as it was."
        )
