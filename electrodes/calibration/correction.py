"""Corrections: small changes to a program that has been measured.

Designing afresh would throw away what the trials have taught about these very codes. And a design
counts voltages that the model's ions do not feel as cheap, where real ions feel them through every
error. So a correction d of the parameters minimises

    |r(parameters + d)|^2 + price x sum over j of (volts_j^2 + variance_j) d_j^2

where r are the final amplitudes in the likeliest lab, also under any errors to be tolerated,
and variance_j is how much the effect of parameter j differs between plausible labs.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from dxcore.solver import Jacobians, Stopping, least_squares
from dxcore.units import Flags, Floats, Integers
from dxcore.work import spread
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.model import LabModel
from electrodes.calibration.prediction import after_settling
from electrodes.design.objective import Objective, cost_of
from electrodes.design.refinement import Effort, refine
from electrodes.design.rounding import choose_integers
from electrodes.errors.ensembles import STRAY_FIELD
from electrodes.errors.kinds import Errors, conditions_with
from electrodes.hardware.channels import SPARE_CODES
from electrodes.hardware.programs import Program, SampleProgram
from electrodes.motion.playback import PHASES, Player, Trial
from electrodes.voltages.compensation import Compensator

# Tuned on an AWG behind a Butterworth filter and a Fastino behind two RC stages.
_VOLTAGE_PRICE = 30  # quanta for each V^2 us: 0.1 V on four channels for 10 us then costs 0.001
_FULL_PRICE, _SPARING_PRICE = 1e-4, 1.0
_DRAWS = 4  # of the posterior, for the variance
_FREE_STEPS, _STEPS = 5, 5
_ENOUGH, _STUCK = 0.002, 0.5  # in targets
_MISSED = 0.2  # An offset is missed if this share of its square is left.
_ROOM = 0.05  # of a channel's range: nearer to a limit than this, a parameter is moved less


class Correction:
    """Of a quantised `program`, with the hot ion starting at `initial_quanta`."""

    def __init__(
        self,
        model: LabModel,
        posterior: Gaussian,
        program: Program,
        initial_quanta: float,
        random: np.random.Generator,
    ) -> None:
        self.program, self.hardware = program, model.rig.hardware
        self.target, amplitude = model.goal.target_quanta, math.sqrt(initial_quanta)

        def linearised(errors: Floats) -> tuple[Objective, Floats]:
            trial = Trial(model.at(errors).conditions, amplitude)
            objective = _SettledObjective(model.player, [trial], program)
            return objective, program.transposed(objective.jacobian(program)[0])

        found = spread(linearised, [posterior.mean, *posterior.draws(random, _DRAWS)])
        (self.objective, slopes), plausible = found[0], [each for _, each in found[1:]]
        self.model, self.nominal = model, Trial(model.at(posterior.mean).conditions, amplitude)
        variance = np.nan_to_num(np.mean(np.sum((np.array(plausible) - slopes) ** 2, 2), axis=0))
        # The changes of neighbouring samples go wrong together, for about a cycle.
        radians = model.player.axial_omega * self.hardware.period_us
        volts = _VOLTAGE_PRICE * self.hardware.volts_per_code**2 * self.hardware.period_us
        cycles = np.asarray(program.matrix.power(2).sum(axis=0))[:, None]  # of each parameter
        together = np.maximum(1.0, math.tau / radians / cycles)
        self._scale = self._mobility() / np.sqrt(volts * cycles + together * variance)
        self._slopes = self._scaled(slopes)

    def cooling(self, sparingly: bool, against_jitter: bool = False) -> Program:
        """A program that leaves the hot ion at rest; `sparingly`, only what a few steps mend."""
        objective, slopes = self._under(self._jitter) if against_jitter else self._tolerating
        price = _SPARING_PRICE if sparingly else _FULL_PRICE
        program = self._descend(objective, slopes, price, relinearise=not sparingly)
        if not sparingly and objective.cost(program) > _STUCK * self.target:
            # That is far from linear, and the design's refinement knows a way.
            frequency = objective.player.axial_omega / (2 * math.pi)
            compensator = Compensator(objective.trials[0].conditions.chain, program, frequency)
            effort = Effort(_ENOUGH * self.target, 20, smooth=True)
            program = refine(objective, compensator, self.program, effort)
        return self._quantised(objective, program)

    @cached_property
    def _tolerating(self) -> tuple[Objective, Floats]:
        training = self.model.ensemble.training
        return self._under(training) if training else (self.objective, self._slopes)

    @property
    def _jitter(self) -> list[Errors]:
        """With the nominal trial, these have the variance of the field's jitter."""
        field = math.sqrt(1.5) * self.model.options.precisions.field_jitter_v_per_m
        return [{STRAY_FIELD: way * field} for way in (-1, 1)]

    def _under(self, cases: Sequence[Errors]) -> tuple[Objective, Floats]:
        """The objective with these errors too, and its scaled derivatives."""
        model, nominal = self.model, self.nominal
        others = (conditions_with(model.rig, each, nominal.conditions) for each in cases)
        trials = [nominal, *(replace(nominal, conditions=each) for each in others)]
        objective = _SettledObjective(model.player, trials, self.program)
        return objective, self._scaled(self.program.transposed(objective.jacobian(self.program)[0]))

    def offset(self, kick: complex = 0, swap: complex = 0) -> Program:
        """A program that leaves it about this much of a kick and of its own motion, or else the
        opposite. Some swaps can be changed in one sense only.
        """
        tried = []
        for sign in (1, -1):
            objective = self.objective.aimed_at(sign * kick, sign * swap)
            program = self._descend(objective, self._slopes, _FULL_PRICE, relinearise=False)
            tried.append((objective.cost(program), objective, program))
            if tried[-1][0] < _MISSED * (abs(kick) + abs(swap)) ** 2:
                break
        return self._quantised(*min(tried, key=lambda each: each[0])[1:])

    def _descend(
        self, objective: Objective, slopes: Floats, price: float, relinearise: bool
    ) -> Program:
        def changed(change: Floats) -> Program:
            steps = self._scale * change.reshape(self._scale.shape)
            return self.program.with_parameters(self.program.parameters + steps)

        def linearise(changes: Floats, _: Integers) -> tuple[Floats, Jacobians]:
            program, moved = changed(changes[0]), bool(changes.any())

            def jacobian(_: Flags) -> Floats:
                if not (relinearise and moved):
                    return slopes[None]
                return self._scaled(program.transposed(objective.jacobian(program)[0]))[None]

            if moved and not program.keeps_limits(self.hardware, SPARE_CODES):
                return np.full((1, len(slopes)), np.nan), jacobian
            return objective.residuals(program)[None], jacobian

        # A change of the swap brings a kick of second order, for which a descent would reject it.
        # The next step removes that kick, so the first few are taken whatever they cost.
        gram, change = slopes @ slopes.T + price * np.eye(len(slopes)), np.zeros(self._scale.size)
        tried, enough = list[tuple[float, Floats]](), _ENOUGH * self.target
        for _ in range(_FREE_STEPS):
            residuals = linearise(change[None], np.zeros(1, int))[0][0]
            tried.append((cost_of(residuals) + price * cost_of(change), change))
            if not enough < cost_of(residuals) < np.inf:
                break
            change = np.linalg.solve(gram, slopes @ change - residuals) @ slopes
        start, stop = min(tried, key=lambda each: each[0])[1], Stopping(_STEPS, 0.1, enough=enough)
        return changed(least_squares(linearise, start[None], stop, 1e-9, price)[0][0])

    def _quantised(self, objective: Objective, program: Program) -> Program:
        chosen = choose_integers(objective, program, _ENOUGH * self.target)
        return chosen if chosen.keeps_limits(self.hardware) else self.program

    def _scaled(self, slopes: Floats) -> Floats:
        """[residual, parameter], for changes that each cost one quantum."""
        return (slopes * self._scale[:, None]).swapaxes(0, 1).reshape(slopes.shape[1], -1)

    def _mobility(self) -> Floats:
        """[parameter, channel]: from 1 down to 0 where the codes are at a limit."""
        (low, high), program = self.hardware.code_range, self.program
        room = np.minimum(program.codes - low, high - program.codes) - SPARE_CODES
        share = np.clip(program.inverse @ room / (_ROOM * (high - low)), 0, 1)
        return np.asarray(share * program.free[:, None])


def recompensated(model: LabModel, program: Program, before: Floats, now: Floats) -> Program:
    """The program that gives the electrodes, with the errors `now`, the voltages that this one gave
    them with the errors `before`.

    That removes the cause of a large motion, which a correction would only cancel at the end.
    """
    old, new = (model.at(each).conditions for each in (before, now))
    timing, codes = model.player.timing(new, program.cycles), program.render()
    missing = old.chain.forward(codes, timing) - new.chain.forward(codes, timing)
    middles = timing.starts + np.diff(timing.starts).min() // 2
    compensator = Compensator(new.chain, program, model.player.axial_omega / math.tau)
    change = compensator.apply(missing[middles, 0] - missing[0, 0])
    changed = program.with_parameters(program.parameters + change).quantise()
    return changed if changed.keeps_limits(model.rig.hardware, SPARE_CODES) else program


class _SettledObjective(Objective):
    """Also wants no kick from the lines as they ring down.

    A line of several poles can pass through its final value just when the ions are judged. Changes
    near the end of a waveform would look cheap for that, and heat the ion a moment later.
    """

    def __init__(self, player: Player, trials: list[Trial], program: Program) -> None:
        super().__init__(player, trials)
        conditions, later, codes = trials[0].conditions, after_settling(player), program.codes
        rest, timing = later.rest(codes, [conditions]), later.timing(conditions, len(codes))
        judged = player.coarse().timing(conditions, len(codes)).steps
        radians = rest.omega[0, 0, 0] * timing.step_us
        turns = radians * np.exp(1j * radians * np.arange(timing.steps - judged))
        by_line = np.zeros((timing.steps, conditions.chain.filters.nodes, codes.shape[1], PHASES))
        by_line[judged:, -1, :, :2] = (
            turns[:, None].view(float)[:, None] * rest.drive_per_volt(player.rig)[:, None]
        )
        self._ringing = conditions.chain.transposed([by_line], timing)[..., :2].swapaxes(1, 2)
        self._program = program

    @cached_property
    def _of_the_cut(self) -> Floats | float:
        """What a spline's exact codes add to its smooth curve. A small change keeps most of it."""
        if not self._program.splines:
            return 0.0
        return self._played(self._program) - self._played(SampleProgram(self._program.render()))

    def residuals(self, program: Program) -> Floats:
        return self._played(program) + (0.0 if program.is_quantised else self._of_the_cut)

    def _played(self, program: Program) -> Floats:
        codes = program.output
        kick = np.einsum("src,sc->r", self._ringing, codes - codes[0])
        return np.append(super().residuals(program), kick)

    def jacobian(
        self, program: Program, by_node: Callable[[Floats], Floats] = np.asarray
    ) -> tuple[Floats, Floats]:
        by_code, positions = super().jacobian(program, by_node)
        return np.hstack([by_code, by_node(self._ringing)]), positions
