"""A static measurement: the positions and the normal modes of both ions at rest.

It has up to twelve readings, and holds those that were taken, each with its own error bar. A camera
gives distances and not the trap's centre, so it reads

    x_um = origin + scale x position

where the origin may be anywhere, and the scale is near 1, or near -1 for a mirrored image.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import ClassVar, Self

import numpy as np
from scipy.linalg import block_diag

from dxcore import DesignError
from dxcore.units import Flags, Floats, Integers
from electrodes.calibration.crystals import Crystals
from electrodes.calibration.measurements import (
    Measurement,
    NormalLikelihood,
    Observation,
    Result,
    read,
)
from electrodes.calibration.model import CalibrationOptions, Lab, Nuisance
from electrodes.hardware.programs import ConstantProgram
from electrodes.hardware.splines import Splines
from electrodes.rig import Rig
from electrodes.trap.basis import Frame

FIELDS = {"x_um": 2, "y_um": 2, "z_um": 2, "axial_modes_mhz": 2, "radial_modes_mhz": 4}
AXIAL_MODES, RADIAL_MODES = range(6, 8), range(8, 12)  # among the twelve
DISTINCT = 3.0  # standard deviations, between two modes that cannot be mistaken for each other

# These are relative to the rough `Camera` that the first readings give.
CAMERA_ORIGIN = Nuisance("camera origin", 30.0, 30.0)
CAMERA_SCALE = Nuisance("camera scale", 0.04, 0.002)

_FIRST_READINGS = 5
_FINEST = 1e-3  # The model's own derivatives are good to this share of the usual error bars.
_CLOSEST_UM, _FARTHEST_UM, _MOST_ACROSS_UM = 0.5, 5000.0, 20.0
_SLOWEST_MHZ = 0.005
_GAPS = np.diff(np.eye(12), axis=0)[[6, 8, 9, 10]]  # between neighbouring modes
_FIELD_MEANS = block_diag(*(np.full((size, size), 1 / size) for size in FIELDS.values()))


@dataclass(frozen=True, eq=False)
class Hold:
    """A static measurement: measure both ions at rest under constant `codes` [channel].

    `way_in` [sample, channel] carries them there slowly from the waveform's first sample, one
    sample in each `period_ns`. Played backward, it is the way out. The ions are expected
    `near_um` on the axis, and `expected` has what the likeliest lab would read, by field.

    A DAC that plays `splines` makes `way_in` of those, and has `return_splines` for the way out.
    """

    kind: ClassVar[str] = "hold"
    id: str
    codes: Integers
    way_in: Integers
    period_ns: int
    near_um: tuple[float, float]
    expected: Mapping[str, list[float]] | None = None
    splines: Splines | None = None
    return_splines: Splines | None = None


def default_rms(options: CalibrationOptions) -> Floats:
    """Of the twelve readings."""
    p = options.precisions
    each = [p.x_um, p.transverse_um, p.transverse_um, p.axial_mhz, p.radial_mhz]
    return np.repeat(each, list(FIELDS.values()))


def available(options: CalibrationOptions, rig: Rig) -> Flags:
    """Which of the twelve the lab can measure and the trap's basis can explain."""
    lacks = {*options.without, *("transverse_positions", "radial_modes") * rig.basis.axial_only}
    names = ["axial_positions", *["transverse_positions"] * 2, "axial_modes", "radial_modes"]
    return np.repeat([name not in lacks for name in names], list(FIELDS.values()))


def by_field(readings: Floats, taken: Flags) -> dict[str, list[float]]:
    """The twelve readings by their names in a result, without the fields that are not `taken`."""
    cuts = np.cumsum(list(FIELDS.values()))[:-1]
    parts = zip(FIELDS, np.split(readings, cuts), np.split(taken, cuts), strict=True)
    return {name: part.tolist() for name, part, has in parts if has.all()}


@dataclass(frozen=True)
class Camera:
    """Roughly where a camera has the place at which the ions meet, and which way its x runs."""

    origin_um: float
    direction: int

    @classmethod
    def of(cls, made: Sequence[tuple[Hold, Result]], frame: Frame) -> "Camera":
        """From the first readings, by their medians."""
        pairs = [(read(result, "x_um", 2)[0], frame.inward(hold.near_um)) for hold, result in made]
        pairs = [pair for pair in pairs if np.isfinite(pair[0]).any()][:_FIRST_READINGS]
        if not pairs:
            return cls(frame.origin_um, frame.direction)
        seen, near = np.swapaxes(pairs, 0, 1)
        direction = int(np.sign(np.nansum(np.sign(np.diff(seen))))) or frame.direction
        return cls(float(np.nanmedian(seen - direction * near)), direction)


@dataclass(frozen=True, eq=False)
class StaticMeasurement(Measurement):
    """`readings` and `rms` have all twelve, and NaN for those that were not taken.

    Modes are in rising order. Like `near_um`, x is in the basis's own frame, as far as the rough
    `camera` tells.
    """

    readings: Floats
    rms: Floats
    near_um: Floats
    camera: Camera

    kind = Hold.kind
    fields = FIELDS
    nuisances = (CAMERA_ORIGIN, CAMERA_SCALE)

    @classmethod
    def check(cls, readings: Mapping[str, Floats], rf_frequency_mhz: float) -> None:
        for name, values in readings.items():
            low, high, shown = np.nanmin(values), np.nanmax(values), values[~np.isnan(values)]
            if "modes" in name and not _SLOWEST_MHZ < low <= high < rf_frequency_mhz / 2:
                raise DesignError(
                    name,
                    f"a mode lies between {_SLOWEST_MHZ:g} MHz and half the rf frequency, and "
                    f"{shown.tolist()} do not. Are they in MHz?",
                )
            if name == "x_um" and len(shown) > 1 and not _CLOSEST_UM < high - low < _FARTHEST_UM:
                raise DesignError(name, f"no two ions rest at {shown.tolist()}. Are these in um?")
            if name in ("y_um", "z_um") and max(-low, high) > _MOST_ACROSS_UM:
                message = f"{shown.tolist()} is too far off the axis. Give um from the rf null."
                raise DesignError(name, message)

    @classmethod
    def of(cls, made: Sequence[tuple[Hold, Result]], lab: Lab) -> list[Self | None]:
        model = lab.model
        inward, found = model.rig.basis.frame.inward, list[Self | None]()
        usable = available(replace(model.options, without=()), model.rig)
        camera = Camera.of(made, model.rig.basis.frame)
        for hold, result in made:
            readings, rms = np.hstack([read(result, name, size) for name, size in FIELDS.items()])
            for modes in (AXIAL_MODES, RADIAL_MODES):
                order = modes.start + np.argsort(readings[modes])
                readings[modes], rms[modes] = readings[order], rms[order]
            readings[:2] = camera.direction * (readings[:2] - camera.origin_um)
            readings[~usable] = np.nan
            rms = np.where(np.isnan(rms), default_rms(model.options), rms)
            rms = np.maximum(rms, _FINEST * default_rms(CalibrationOptions()))
            slots = np.flatnonzero(np.isfinite(readings))
            likelihood = NormalLikelihood(readings[slots], np.diag(1 / rms[slots]), robust=True)
            program, near = ConstantProgram(hold.codes[None].astype(float), 1), inward(hold.near_um)
            taken = cls(hold.id, program, likelihood, slots, readings, rms, near, camera)
            found.append(taken if len(slots) else None)
        return found

    @classmethod
    def observe(cls, lab: Lab, measurements: Sequence[Self]) -> list[Observation]:
        codes, readings, near = columns(measurements)
        seen = (readings[:, :2] - lab[CAMERA_ORIGIN]) / (1 + lab[CAMERA_SCALE])
        crystals = Crystals.as_seen(lab.model.rig, lab.conditions, codes, near, seen)
        values, every = crystals.readings(), cache(lambda: slopes_of(lab, crystals))
        values[:, :2] = lab[CAMERA_ORIGIN] + (1 + lab[CAMERA_SCALE]) * values[:, :2]
        return [
            each._observation(values[number], partial(lambda n: every()[n], number))
            for number, each in enumerate(measurements)
        ]

    def _observation(self, values: Floats, slopes: Callable[[], Floats]) -> Observation:
        """From the twelve values of the model. A mode that was read is matched to the nearest."""
        matched = list(self.slots[self.slots < AXIAL_MODES.start])
        for modes in (AXIAL_MODES, RADIAL_MODES):
            taken = self.readings[modes][np.isfinite(self.readings[modes])]
            choices = np.array(list(itertools.combinations(modes, len(taken))), int)
            matched += list(choices[np.argmin(np.abs(values[choices] - taken).sum(axis=1))])
        unmatched = np.abs(_GAPS) @ ~np.isin(np.arange(12), matched) > 0

        def ambiguity(root: Floats) -> Floats:
            """Modes are reported by their order, so a gap's sign is a guess until other readings
            settle it, and a wrong guess would be a false minimum. Beside a mode that was not read,
            a reading can be taken for the wrong one.
            """
            gaps, spread = _GAPS @ np.nan_to_num(values), slopes() @ root
            rms = np.linalg.norm(_GAPS @ spread, axis=1)
            swapping = (gaps < DISTINCT * rms) & (rms > 2 * np.abs(_GAPS) @ self.rms)
            mistaken = unmatched & (
                gaps < DISTINCT * np.abs(_GAPS) @ np.linalg.norm(spread, axis=1)
            )
            sizes = np.maximum(DISTINCT * rms * swapping, DISTINCT * gaps * mistaken)
            return np.asarray(_GAPS.T * sizes)[matched]

        # A linear model is off by about the misfit times its share of the distance or frequency.
        misfit = np.zeros(12)
        misfit[matched] = np.nan_to_num(np.abs(self.readings[self.slots] - values[matched]))
        share = max(misfit[:2].max() / (values[1] - values[0]), misfit[6:8].max() / values[6])
        nonlinearity = np.diag(np.sqrt(_FIELD_MEANS @ misfit**2)[matched] * np.nan_to_num(share))
        return Observation(values[matched], lambda: slopes()[matched], ambiguity, nonlinearity)


def slopes_of(lab: Lab, crystals: Crystals) -> Floats:
    """The derivatives [crystal, reading, component] of what the lab would read."""
    slopes = lab.derivatives(crystals.change_of_readings, crystals.readings_of_patterns)
    slopes = slopes.reshape(len(crystals.codes), 12, -1)
    slopes[:, :2] *= 1 + lab[CAMERA_SCALE]
    slopes[:, :2, lab.model.places[CAMERA_ORIGIN.name]] = 1
    slopes[:, :2, lab.model.places[CAMERA_SCALE.name]] = crystals.positions[..., :1]
    return slopes


def columns(measurements: Sequence[StaticMeasurement]) -> tuple[Integers, Floats, Floats]:
    """The codes, the twelve readings and `near_um`, each with a row for each measurement."""
    codes = np.array([each.program.codes[0] for each in measurements])
    readings = np.array([each.readings for each in measurements])
    return codes, readings, np.array([each.near_um for each in measurements])
