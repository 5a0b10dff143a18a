"""What a program would leave in the hot ion, over all labs that fit the measurements.

With the observed amplitudes a, their derivatives J and the posterior's root L,

    mean quanta = heat + |a|^2 + |J L|^2 + |J_field x jitter|^2
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dxcore.units import Floats
from dxcore.work import spread
from electrodes.calibration.drift import DriftRate, rates_by_unit
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.measurements import Observation
from electrodes.calibration.model import Lab, LabModel
from electrodes.calibration.trials import HEAT, KICK, PER_ION, SWAP, observe_trial, quanta_of
from electrodes.errors.ensembles import STRAY_FIELD
from electrodes.errors.kinds import Errors, conditions_with
from electrodes.hardware.channels import Hardware
from electrodes.hardware.programs import Program
from electrodes.motion.playback import FinalMotion, Player, Trial
from electrodes.motion.verdict import played_quanta

FLOOR = "noise, heating and the coolant"
JITTER = "the field's jitter"
MOTION = "motion that the codes cannot remove"
LATE_MOTION = "the motion that comes after the last sample"
RADIAL_MOTION = "radial motion"
UNCERTAINTY = "what is still unknown of the lab"

_DRAWS, _PLAYED = 2000, 12
_WEEK = 7 * 24 * 60
_SETTLED = 8  # time constants


@dataclass(frozen=True, eq=False)
class Prediction:
    """`quanta` [draw] is the axial result. On top comes what no trial measures: the `unseen` radial
    motion, and that from lines which have yet to settle. `parts` add up to the `total`.

    `uncertainty` [4, any] @ z is how the kick and the swap may differ from the likeliest, and
    `slopes` are the derivatives of all amplitudes. `tolerated` is the result in the likeliest lab
    under the errors that the request wants tolerated, or 0.
    """

    program: Program
    quanta: Floats
    parts: dict[str, float]
    uncertainty: Floats
    slopes: Floats
    tolerated: float

    @property
    def unseen(self) -> float:
        return self.parts[RADIAL_MOTION] + self.parts[LATE_MOTION]

    @property
    def mean(self) -> float:
        return float(np.nan_to_num(self.quanta.mean(), nan=np.inf, posinf=np.inf))

    @property
    def total(self) -> float:
        return float(np.nan_to_num(self.mean + self.unseen, nan=np.inf, posinf=np.inf))

    def chance(self, target: float) -> float:
        return float(np.mean(self.quanta + self.unseen < target))


def predict(
    model: LabModel, posterior: Gaussian, program: Program, tolerating: bool = True
) -> Prediction:
    lab, initial = model.at(posterior.mean), model.goal.initial_quanta
    observed = observe_trial(lab, program, initial)
    values, slopes = observed.values[:PER_ION], np.nan_to_num(observed.slopes()[:PER_ION])
    jitter = slopes[:, model.places[STRAY_FIELD]] * model.options.precisions.field_jitter_v_per_m
    uncertain = slopes @ posterior.root
    factor = np.linalg.qr(uncertain.T, mode="r")
    draws = values + np.random.default_rng(0).normal(size=(_DRAWS, len(factor))) @ factor
    draws[:, HEAT] = np.maximum(draws[:, HEAT], 0) + np.sum(jitter**2)

    later = after_settling(model.player).play(program.codes, [Trial(lab.conditions, initial**0.5)])
    (axial, *radial), motion = later.quanta[0, 0], float(np.sum(values[:HEAT] ** 2))
    unseen = {RADIAL_MOTION: float(sum(radial)), LATE_MOTION: max(float(axial) - motion, 0)}
    parts = {
        FLOOR: float(values[HEAT]),
        JITTER: float(np.sum(jitter**2)),
        MOTION: motion,
        UNCERTAINTY: float(np.sum(uncertain[:HEAT] ** 2)),
    }
    quanta = quanta_of(draws)[:, 0]
    ensemble, tolerated = model.ensemble, 0.0
    if ensemble.training and tolerating:
        worst = played_quanta(under_errors(lab, program, ensemble.training))
        tolerated = parts[FLOOR] + float(np.percentile(np.minimum(worst, 1e9), ensemble.percentile))
    uncertainty = uncertain[KICK + SWAP]
    return Prediction(program, quanta, parts | unseen, uncertainty, slopes[:HEAT], tolerated)


def with_worst_radial(model: LabModel, posterior: Gaussian, prediction: Prediction) -> Prediction:
    """With the most radial motion that any of several plausible labs shows.

    No trial would reveal it. Near a resonance, the codes cancel it in the likeliest lab alone.
    Only fine steps place such a resonance correctly.
    """
    player, amplitude = model.player, model.goal.initial_quanta**0.5
    fine = Player(player.rig, player.positions_um, player.axial_omega, wait_us=player.wait_us)
    labs = [posterior.mean, *posterior.draws(np.random.default_rng(0), _PLAYED)]
    trials = (Trial(model.at(each).conditions, amplitude) for each in labs)
    radial = fine.play(prediction.program.codes, trials).quanta[:, 0, 1:].sum(axis=1)
    worst = max(float(radial.max()), prediction.parts[RADIAL_MOTION])
    return replace(prediction, parts=prediction.parts | {RADIAL_MOTION: worst})


def nonlinearity(model: LabModel, posterior: Gaussian, program: Program) -> float:
    """The quanta by which plausible labs differ from the linear prediction: the upper quartile."""
    initial, draws = model.goal.initial_quanta, posterior.draws(np.random.default_rng(0), _PLAYED)
    likeliest = observe_trial(model.at(posterior.mean), program, initial)
    linear = likeliest.values + (draws - posterior.mean) @ np.nan_to_num(likeliest.slopes()).T
    played = spread(lambda each: observe_trial(model.at(each), program, initial).values, [*draws])
    misfits = np.sum((played - linear)[:, :HEAT] ** 2, axis=1)
    return float(np.quantile(np.nan_to_num(misfits, nan=1e9), 0.75))


def plausible_slopes(model: LabModel, posterior: Gaussian, program: Program) -> Floats:
    """The amplitudes' derivatives in several labs that lie toward plausible ones, each of size 1.

    Far from linear, they show the errors that matter, of which the likeliest lab's may miss some.
    """
    draws = posterior.draws(np.random.default_rng(0), _PLAYED // 2)
    labs = (model.at((each + posterior.mean) / 2) for each in draws)
    found = [np.nan_to_num(observe_trial(lab, program, 0.0).slopes()[KICK]) for lab in labs]
    return np.vstack([each / (np.linalg.norm(each @ posterior.root) + 1e-12) for each in found])


def under_errors(lab: Lab, program: Program, cases: Sequence[Errors]) -> FinalMotion:
    amplitude, rig = lab.model.goal.initial_quanta**0.5, lab.model.rig
    trials = (Trial(conditions_with(rig, each, lab.conditions), amplitude) for each in cases)
    return lab.model.player.play(program.codes, trials)


def _observed_with(
    model: LabModel, posterior: Gaussian, program: Program, more: Errors
) -> Observation:
    shift = np.pad(model.space.vector(more), (0, len(model.nuisances)))
    return observe_trial(model.at(posterior.mean + shift), program, model.goal.initial_quanta)


def slopes_with(model: LabModel, posterior: Gaussian, program: Program, more: Errors) -> Floats:
    """The derivatives of the hot ion's amplitudes if the lab changes by `more` errors."""
    return np.nan_to_num(_observed_with(model, posterior, program, more).slopes()[:HEAT])


def expected_with(model: LabModel, posterior: Gaussian, program: Program, more: Errors) -> float:
    """The mean axial quanta if the lab changes by `more` errors."""
    observed = _observed_with(model, posterior, program, more)
    if not np.isfinite(quanta := quanta_of(observed.values)[0]):
        return math.inf
    return float(quanta + np.sum((observed.slopes()[:HEAT] @ posterior.root) ** 2))


def tolerated_quanta(model: LabModel, posterior: Gaussian, program: Program) -> float | None:
    """The mean axial quanta at the worst of the errors that are to be tolerated, if any."""
    ensemble = model.ensemble
    each = spread(
        lambda e: min(expected_with(model, posterior, program, e), 1e9), ensemble.training
    )
    return float(np.percentile(each, ensemble.percentile)) if each else None


def lifetime_minutes(
    model: LabModel, posterior: Gaussian, program: Program, drift: Sequence[DriftRate]
) -> float:
    """Until the `drift` is expected to take the result to the target; at most a week.

    Each error that wanders adds its own mean, for which playback at a few sizes is interpolated.
    """
    now, rates = (
        expected_with(model, posterior, program, {}),
        rates_by_unit(model.space.kinds, drift),
    )
    sampled, minutes = np.geomspace(10, _WEEK, 4), np.geomspace(0.01, _WEEK, 300)
    deviates, weights = np.polynomial.hermite_e.hermegauss(8)
    expected = np.full(len(minutes), now)
    for kind in (kind for kind in model.space.kinds if kind.wanders):
        sizes = np.minimum(rates[kind.unit].root_mean_square * np.sqrt(sampled), kind.largest / 2)
        cases = [{kind.name: way * size} for size in sizes for way in (-1, 1)]
        both = np.reshape(spread(partial(expected_with, model, posterior, program), cases), (-1, 2))
        added = np.clip(both.mean(axis=1) - now, 1e-6, 1e9)
        # The excess over the square of the size is constant for a small error, and smooth beyond.
        reached = np.outer(minutes, deviates**2)
        slopes = np.interp(np.log(reached), np.log(sampled), np.log(added / sampled))
        expected += reached * np.exp(slopes) @ weights / weights.sum()
    met = np.count_nonzero(np.maximum.accumulate(expected) < model.goal.target_quanta)
    return float(f"{minutes[met - 1]:.2g}") if met else 0.0


def slowest_us(hardware: Hardware) -> float:
    """The longest time constant of any line."""
    return max((-1 / p.real for line in hardware.filters for p in line.poles), default=0.0)


def after_settling(player: Player) -> Player:
    """One that takes the energies once the lines have settled."""
    wait_us = player.wait_us + _SETTLED * slowest_us(player.rig.hardware)
    return Player(player.rig, player.positions_um, player.axial_omega, wait_us=wait_us).coarse()
