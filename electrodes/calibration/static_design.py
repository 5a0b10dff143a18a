"""The choice of the static measurements that say most about the waveform.

Let G z be the waveform's final amplitudes and R z a measurement's readings over their error bars,
both in the posterior's deviates z. That measurement reduces the uncertainty |G|^2 by

    trace(G R^T (1 + R R^T)^-1 R G^T)

The best of many possible ones is taken, then the best that remains, and so on. They lie along the
waveform's own path, where its errors arise, and are scattered a little. The scatter detunes the
wells, which turns a second-order shift of the modes into a first-order one, and sets apart modes
that could be mistaken for each other.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from dxcore.units import Floats
from electrodes.calibration.approach import Approach
from electrodes.calibration.crystals import Crystals
from electrodes.calibration.gaussian import Gaussian, narrowed
from electrodes.calibration.model import LabModel
from electrodes.calibration.statics import (
    AXIAL_MODES,
    DISTINCT,
    Hold,
    available,
    by_field,
    default_rms,
    slopes_of,
)
from electrodes.errors.ensembles import STRAY_FIELD
from electrodes.voltages.mapping import pose
from electrodes.voltages.sampling import MappedProtocol

_CANDIDATES = 160  # So many possible measurements are drawn.
_PER_LENGTH = 0.3  # One length scale of transport gets as many as this change of log(distance).
_SHIFT = 0.03  # Their wells' centre is scattered by this share of the distance,
_CURVATURE = 0.15  # each curvature by this share of itself,
_VOLTAGE = 0.01  # and each voltage by this share of its range.
_STIFF_SHARE, _STIFFEST = 0.5, 3.0  # Some are stiffer, and hold the ions in a lab that is far off.
_DRAWS = 12  # Each must keep the ions in so many labs that are drawn from the posterior.
_STRAY = 0.15  # Ions that may be further off than this share of their distance may share a well.
_FEWEST_CHOICES = 12  # If fewer are that safe, the safest will have to do.
_LEAST_GAIN = 0.05  # One that removes a smaller share of the uncertainty is not worth its time.
_NEAR, _LEAST_LATE_GAIN = 5, 0.3  # Within this factor of enough, it must do as well as a trial.
_WATCHED, _PHASE_SHARE = 24, 1 / 3  # So many stand for this share of the waveform's motional phase.


def choose_statics(
    model: LabModel,
    posterior: Gaussian,
    mapped: MappedProtocol,
    wanted: Floats,
    *,
    first: int,
    most: int,
    enough: float,
    caution: float,
    random: np.random.Generator,
) -> list[Hold]:
    """Up to `most`, numbered from `first`, until the uncertainty is below `enough` quanta.

    `wanted` [row, component] are the derivatives of the waveform's final amplitudes. The ions must
    stay under errors that are `caution` times as large as the posterior's.
    """
    lab, options, rig = model.at(posterior.mean), model.options, model.rig
    path = _Path(model, posterior, mapped, random)
    if not len(path.codes):
        return []
    crystals = Crystals.at_rest(rig, lab.conditions, path.codes, path.near_um)
    slopes = slopes_of(lab, crystals)
    # Where plausible labs are far from linear, a reading teaches less; if one loses an ion, none.
    errors = caution * (posterior.draws(random, _DRAWS) - posterior.mean)
    errors[:, model.space.size :] = 0
    others = [
        Crystals.at_rest(rig, model.at(posterior.mean + each).conditions, path.codes, path.near_um)
        for each in errors
    ]
    likeliest = crystals.quick_readings()
    bent = np.array([other.quick_readings() for other in others]) - likeliest
    bent = np.sqrt(np.mean((bent - np.moveaxis(slopes @ errors.T, -1, 0)) ** 2, axis=0))
    # Modes are reported by their order, so those that might swap places could mislead the fit.
    detunings = np.array([other.detuning for other in others])
    distinct = np.abs(detunings.mean(axis=0)) > DISTINCT * detunings.std(axis=0)
    safe = np.isfinite(bent).all(axis=1) & np.all([o.is_stable for o in others], axis=0)
    shifts = np.abs([other.positions - crystals.positions for other in others])[..., 0]
    strayed = shifts.max(axis=(0, 2)) / np.ptp(crystals.positions[..., 0], axis=1)
    safe &= strayed <= np.sort(strayed[safe])[:_FEWEST_CHOICES].max(initial=_STRAY)
    safe &= distinct | (np.sum(safe & distinct) < most)
    jitter = slopes[..., model.places[STRAY_FIELD].start] * options.precisions.field_jitter_v_per_m
    noise = np.sqrt(default_rms(options) ** 2 + (np.nan_to_num(bent) / 10) ** 2 + jitter**2)
    rows = (slopes * (available(options, rig) * safe[:, None] / noise)[..., None]) @ posterior.root
    seen = slopes.any(axis=(0, 1))  # The lines' speed, for one, is left to probes and trials.
    # The waveform is linear in the errors only once the ions' phases are known all along the way.
    radians = _PHASE_SHARE * math.tau * mapped.wells.positions.shape[1] * rig.hardware.period_us
    phases = np.vstack(list(slopes[:_WATCHED, AXIAL_MODES])) * radians / math.sqrt(2 * _WATCHED)
    goal = np.vstack([wanted * seen, phases * model.goal.initial_quanta**0.5]) @ posterior.root
    chosen: list[Hold] = []
    while len(chosen) < most and (left := np.sum(goal**2)) > (1 if chosen else 2) * enough:
        overlap, normal = rows @ goal.T, rows @ rows.swapaxes(1, 2) + np.eye(12)
        gains = np.sum(overlap * np.linalg.solve(normal, overlap), axis=(1, 2))
        best = int(np.argmax(gains))
        if gains[best] <= (_LEAST_GAIN if left > _NEAR * enough else _LEAST_LATE_GAIN) * left:
            break
        if ways := path.approach.ways(path.at[best], path.codes[best]):
            hot, coolant = rig.basis.frame.outward(crystals.positions[best, :, 0]).tolist()
            id, period = f"hold-{first + len(chosen)}", rig.hardware.dac.period_ns
            expected = by_field(np.r_[hot, coolant, likeliest[best, 2:]], available(options, rig))
            hold = Hold(id, path.codes[best], ways[0].codes, period, (hot, coolant), expected)
            chosen.append(replace(hold, splines=ways[0].splines, return_splines=ways[1].splines))
            rows, goal = (narrowed(each, rows[best]) for each in (rows, goal))
        rows[best] = 0
    return chosen


class _Path:
    """Possible measurements along the first half of the electrodes' course."""

    def __init__(
        self,
        model: LabModel,
        posterior: Gaussian,
        mapped: MappedProtocol,
        random: np.random.Generator,
    ) -> None:
        rig = model.measured(model.rig, posterior.mean)
        self.hardware, self.approach = rig.hardware, Approach(model, mapped)
        distance = np.diff(mapped.wells.positions, axis=0)[0]
        inward = np.arange(np.argmin(distance) + 1)
        # Evenly in the logarithm of the distance, since most can go wrong where the ions are close.
        # During a transport, they also lie evenly along each ion's way.
        closeness = np.maximum.accumulate(-np.log(distance[inward]))
        ramp = round(mapped.ramp_us / self.hardware.period_us)
        travelled = np.abs(mapped.wells.positions.T - mapped.positions_um).max(axis=1)
        travelled = travelled[np.minimum(inward, ramp)] if ramp else 0.0
        closeness += _PER_LENGTH * travelled / rig.basis.length_um
        at = np.interp(random.uniform(closeness[0], closeness[-1], _CANDIDATES), closeness, inward)
        positions, curvatures = (
            CubicSpline(np.arange(len(distance)), each, axis=1)(at)
            for each in (mapped.wells.positions, mapped.wells.curvatures)
        )
        widest = np.diff(mapped.wells.positions[:, ramp])
        spacing = np.diff(positions, axis=0)
        positions += (
            _SHIFT
            * (np.minimum(spacing, widest) if ramp else spacing)
            * random.normal(size=_CANDIDATES)
        )
        curvatures *= 1 + _CURVATURE * random.normal(size=curvatures.shape)
        stiffer = random.uniform(size=_CANDIDATES) * (
            random.uniform(size=_CANDIDATES) < _STIFF_SHARE
        )
        curvatures *= _STIFFEST**stiffer
        self.at = at
        low, high = self.hardware.volt_range
        scatter = _VOLTAGE * (high - low) * random.normal(size=(_CANDIDATES, len(low)))
        volts = pose(rig, positions, curvatures).nearest(self.approach.course(self.at) + scatter)
        inside = np.all((volts > low) & (volts < high), axis=1)
        self.codes = np.rint(self.hardware.exact_codes(volts[inside])).astype(np.int64)
        self.near_um, self.at = positions.T[inside], self.at[inside]
