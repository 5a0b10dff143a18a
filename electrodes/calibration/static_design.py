"""Choose the holds that teach most about the waveform.

Candidates lie along the waveform's own path, where its errors arise, and are scattered a little.
The scatter detunes the wells, which turns a second-order shift of the modes into a first-order one,
and sets apart modes that could be mistaken for each other.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from dxcore.units import Floats, Integers
from electrodes.calibration.crystals import Crystals
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.model import LabModel
from electrodes.calibration.options import hold_offers
from electrodes.calibration.settling import held, slowest_us
from electrodes.hardware.channels import SPARE_CODES
from electrodes.voltages.mapping import pose
from electrodes.voltages.ramps import eased
from electrodes.voltages.sampling import MappedProtocol

_CANDIDATES = 160
_LEAST_GAIN = 0.02  # of what is in doubt: a hold that removes less is not worth its time
_WATCHED, _PHASE_SHARE = 24, 1 / 3  # candidates, each standing for so much of the waveform's time
_DRAWS = 12
_DOUBT = 1.0  # the ions must stay in labs that are this much further off than is plausible
# The rms scatter: of the wells' centre in distances, of each curvature and of each channel's range.
_SHIFT, _CURVATURE, _VOLTAGE = 0.03, 0.15, 0.01
# A share of them is up to so much stiffer, and holds the ions in a lab that is far off.
_STIFF_SHARE, _STIFFEST = 0.5, 3.0
_FEWEST_CHOICES = 12  # if fewer are that safe, the safest will have to do
_STRAY = 0.15  # of their distance: ions that may be further off may end in one well
_APART = 3.0  # standard deviations, between the two wells' frequencies
_WAY_IN_CYCLES, _WAY_IN_SETTLING = 25, 6  # or as many time constants, if that is longer


@dataclass(frozen=True, eq=False)
class PlannedHold:
    codes: Integers
    near_um: tuple[float, float]
    way_in: Integers


def plan_holds(
    model: LabModel,
    belief: Gaussian,
    samples: MappedProtocol,
    wanted: Floats,
    most: int,
    enough: float,
    caution: float,
    random: np.random.Generator,
) -> list[PlannedHold]:
    """Up to `most`, until the doubt that they can remove is below `enough` quanta.

    `wanted` [row, component] are the waveform's derivatives, and `samples` are for the lab as it is
    believed to be. `caution` multiplies the doubt under which the ions must stay.
    """
    lab, options = model.at(belief.mean), model.options
    path = _Path(model, belief, samples, random)
    if not len(path.codes):
        return []
    crystals = Crystals.at_rest(model.rig, lab.conditions, path.codes, path.near_um)
    slopes = lab.derivatives(crystals.change_of_readings).reshape(len(path.codes), 12, -1)

    # Where plausible labs are far from linear, a reading teaches less; if one loses an ion, none.
    errors = _DOUBT * caution * (belief.draws(random, _DRAWS) - belief.mean)
    others = [
        Crystals.at_rest(model.rig, model.at(belief.mean + e).conditions, path.codes, path.near_um)
        for e in errors
    ]
    bent = np.array([other.quick_readings() for other in others]) - crystals.quick_readings()
    bent = np.sqrt(np.mean((bent - np.moveaxis(slopes @ errors.T, -1, 0)) ** 2, axis=0))
    # Modes are reported by their order, so those that might swap places could mislead the fit.
    detunings = np.array([other.detuning for other in others])
    plain = np.abs(detunings.mean(axis=0)) > _APART * detunings.std(axis=0)
    safe = np.isfinite(bent).all(axis=1) & np.all([o.is_stable for o in others], axis=0)
    shifts = np.abs([other.positions - crystals.positions for other in others])[..., 0]
    strayed = shifts.max(axis=(0, 2)) / np.ptp(crystals.positions[..., 0], axis=1)
    safest = np.sort(strayed[safe])[:_FEWEST_CHOICES]
    safe &= strayed <= safest.max(initial=_STRAY)
    safe &= plain | (np.sum(safe & plain) < most)
    jitter = slopes[..., model.jittering] * options.precisions.field_jitter_v_per_m
    noise = np.sqrt(model.hold_noise**2 + (np.nan_to_num(bent) / 10) ** 2 + jitter**2)
    rows = (
        slopes * (hold_offers(options, model.rig) * safe[:, None] / noise)[..., None]
    ) @ belief.root

    seen = slopes.any(axis=(0, 1))  # the lines' speed, for one, is left to the probes and the plays
    # The waveform is linear in the errors only once the ions' phases are known all along the way.
    turned = (
        _PHASE_SHARE * 2 * math.pi * len(samples.wells.positions[0]) * model.rig.hardware.period_us
    )
    phases = slopes[:_WATCHED, 6:8].reshape(2 * _WATCHED, -1) * turned / math.sqrt(2 * _WATCHED)
    goal = np.vstack([wanted * seen, phases * math.sqrt(model.goal.initial_quanta)]) @ belief.root
    plan: list[PlannedHold] = []
    after = float(np.sum(goal**2))
    while len(plan) < most and (plan or after > 2 * enough):
        overlap, normal = rows @ goal.T, rows @ rows.swapaxes(1, 2) + np.eye(12)
        gains = np.sum(overlap * np.linalg.solve(normal, overlap), axis=(1, 2))
        best = int(np.argmax(gains))
        if gains[best] <= _LEAST_GAIN * after or after < enough:
            break
        if (way_in := path.way_in(best)) is None:
            rows[best] = 0
            continue
        hot, coolant = model.rig.basis.frame.outward(crystals.positions[best, :, 0]).tolist()
        plan.append(PlannedHold(path.codes[best], (hot, coolant), way_in))
        _, strengths, directions = np.linalg.svd(rows[best], full_matrices=False)
        shrink = (1 - 1 / np.sqrt(1 + strengths**2))[:, None] * directions
        rows, goal = (each - each @ directions.T @ shrink for each in (rows, goal))
        rows[best], after = 0, float(np.sum(goal**2))
    return plan


class _Path:
    """Candidates along the first half of the electrodes' course, and the way to each."""

    def __init__(
        self,
        model: LabModel,
        belief: Gaussian,
        samples: MappedProtocol,
        random: np.random.Generator,
    ) -> None:
        rig = model.measured(model.rig, belief.mean)
        self.hardware, self.omega = rig.hardware, model.player.axial_omega
        self.course = CubicSpline(np.arange(len(samples.course)), samples.course)
        distance = np.diff(samples.wells.positions, axis=0)[0]
        inward = np.arange(np.argmin(distance) + 1)
        # Evenly in the logarithm of the distance, since most can go wrong where the ions are close.
        closeness = np.maximum.accumulate(-np.log(distance[inward]))
        at = np.interp(random.uniform(closeness[0], closeness[-1], _CANDIDATES), closeness, inward)
        positions, curvatures = (
            CubicSpline(np.arange(len(distance)), each, axis=1)(at)
            for each in (samples.wells.positions, samples.wells.curvatures)
        )
        positions += _SHIFT * np.diff(positions, axis=0) * random.normal(size=_CANDIDATES)
        curvatures *= 1 + _CURVATURE * random.normal(size=curvatures.shape)
        stiffer = random.uniform(size=_CANDIDATES) * (
            random.uniform(size=_CANDIDATES) < _STIFF_SHARE
        )
        curvatures *= _STIFFEST**stiffer
        self.at = at + samples.ramp_samples
        low, high = self.hardware.volt_range
        scatter = _VOLTAGE * (high - low) * random.normal(size=(_CANDIDATES, len(low)))
        volts = pose(rig, positions, curvatures).nearest(self.course(self.at) + scatter)
        inside = np.all((volts > low) & (volts < high), axis=1)
        self.codes = np.rint(self.hardware.exact_codes(volts[inside])).astype(np.int64)
        self.near_um, self.at = positions.T[inside], self.at[inside]

    def way_in(self, candidate: int) -> Integers | None:
        """The waveform's course, slowed down, with the scatter fading in. None if out of reach."""
        hardware, end = self.hardware, self.at[candidate]
        duration = max(
            _WAY_IN_CYCLES * 2 * math.pi / self.omega, _WAY_IN_SETTLING * slowest_us(hardware)
        )
        duration = max(duration, 3 * end * hardware.period_us)  # within the waveform's own slew
        count = math.ceil(duration / hardware.period_us)
        done = eased(np.arange(count + 1) / count)
        scatter = hardware.volts(self.codes[candidate]) - self.course(end)
        volts = self.course(done * end) + done[:, None] * scatter
        codes = np.rint(hardware.exact_codes(volts)).astype(np.int64)
        codes = held(codes, hardware.dac.padded_length(count + 1))
        return codes if hardware.allows(hardware.volts(codes), SPARE_CODES) else None
