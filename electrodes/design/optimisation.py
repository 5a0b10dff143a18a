"""The optimisation of one protocol: sample, refine, round, and judge the resulting codes.

An uneven clock mixes the waveform with a third of the sample rate, which can land on the axial
modes. A large correction cancels that kick, but the waveform then gains up to twice the noise and
tolerates a twentieth of the gain error. So the correction is at first restricted on such a DAC.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dxcore import DesignError, Protocol
from dxcore.progress import Progress, portion, silent
from dxcore.request import Goal
from dxcore.units import Floats, Integers
from dxcore.work import OutOfWorkError, limited
from electrodes.design import diagnosis
from electrodes.design.methods import HOPELESS, NEGLIGIBLE, Method
from electrodes.design.objective import Objective, radial_band, worst_radial_quanta
from electrodes.design.refinement import refine
from electrodes.design.rounding import choose_integers
from electrodes.design.warnings import warnings_about
from electrodes.errors.budget import Margin, error_budget
from electrodes.errors.ensembles import STRAY_FIELD
from electrodes.errors.kinds import Errors, conditions_with
from electrodes.hardware.programs import Program
from electrodes.motion.playback import Player, Trial
from electrodes.motion.verdict import Start, Verdict, judge, played_quanta, squeezed_quanta
from electrodes.rig import Rig
from electrodes.voltages.ends import Ends
from electrodes.waveform import Attempt, Spread, Waveform, extremes

_EXTRA_WORK = 5e9  # Each further refinement gets this, which suffices for some ten microseconds.
_RADIAL_COST = 1.5  # Suppressing radial motion may raise the cost by this factor.
_NONLINEAR = 10.0  # From this multiple of the initial energy, derivatives are no guide.
_ERROR_SHARES = (0.93, 0.85, 0.7, 0.5, 0.25)  # The continuation scales the errors by these.
_CONTINUATION_STEPS = 4  # It refines for this many iterations at each share.
_NARROW, _WORST = 3.0, 6  # A failure within this factor is retrained on so many worst cases.
# These restrict the correction on an uneven clock. They were tuned on a Fastino behind 500 kHz,
# for 9Be+ to 171Yb+ at one and two frames.
_CLOCK_DAMPING, _CLOCK_ITERATIONS, _CLOCK_ENOUGH = 3e-3, 15, 0.025


@dataclass(frozen=True, eq=False)
class Candidate:
    """A protocol's program. The ions start near `positions_um`."""

    protocol: Protocol
    program: Program
    positions_um: tuple[float, float]
    protocol_start_us: float
    ramp_us: float


@dataclass(frozen=True)
class Solution:
    """A candidate that meets its target. The search fills in the last three fields.

    Its `remarks` say where it departed from the defaults. The rest is as in `Waveform`.
    """

    candidate: Candidate
    verdict: Verdict
    spread: Spread | None
    remarks: tuple[str, ...] = ()
    as_asked: bool = False
    attempts: tuple[Attempt, ...] = ()


def player_for(rig: Rig, protocol: Protocol, positions_um: Floats) -> Player:
    near = rig.around(positions_um, np.abs(protocol.wells.positions).max())
    return Player(near, positions_um, protocol.constraints.omega)


def margin_of(rig: Rig, candidate: Candidate, verdict: Verdict, goal: Goal) -> Margin:
    player = player_for(rig, candidate.protocol, np.array(candidate.positions_um))
    spare = max(goal.target_quanta - verdict.hot_total_quanta, 1e-3 * goal.target_quanta)
    return Margin(player, candidate.program.codes, goal.initial_quanta, spare)


def describe(rig: Rig, candidate: Candidate, verdict: Verdict, goal: Goal) -> Waveform:
    """The candidate as a finished waveform, with its error budget and its warnings."""
    margin = margin_of(rig, candidate, verdict, goal)
    player, codes = margin.player, candidate.program.codes
    rest = player.rest(codes, [player.rig.conditions])
    hot, coolant = rig.basis.frame.outward(rest.position[0, :, 0])
    hot_mhz, coolant_mhz = (rest.omega[0, :, 0] / math.tau).tolist()
    waveform = Waveform(
        rig=rig,
        protocol=candidate.protocol,
        codes=codes,
        rest_positions_um=(float(hot), float(coolant)),
        protocol_start_us=candidate.protocol_start_us,
        ramp_us=candidate.ramp_us,
        verdict=verdict,
        spread=None,
        extremes=extremes(rig, player, codes, goal.initial_quanta),
        budget=error_budget(margin),
        warnings=[],
        splines=candidate.program.splines,
        rest_frequencies_mhz=(hot_mhz, coolant_mhz),
    )
    radial = worst_radial_quanta(player, codes, goal.initial_quanta)
    return replace(waveform, warnings=warnings_about(waveform, goal, radial))


class Optimiser:
    """Turns one protocol into codes that meet the target, or raises a `DesignError`.

    `program` is the unrounded program so far, and `objective` is what it is refined against.
    """

    def __init__(
        self, rig: Rig, method: Method, protocol: Protocol, ends: Ends, smooth: bool
    ) -> None:
        self.rig, self.method, self.protocol, self.goal = rig, method, protocol, method.goal
        self.park = ends.park
        self.mapped = ends.sample(rig, protocol, method.goal, method.is_gentle(smooth))
        self.program = self.mapped.program
        self.player = player_for(rig, protocol, self.mapped.positions_um)
        longer = "transport_us" if 2 * self.mapped.ramp_us > protocol.duration_us else "duration_us"
        self.player.check_length(self.program.cycles, longer)
        self.training = method.training(self.player.rig, protocol.constraints)
        self.ensemble, hopeless = self.training.ensemble, HOPELESS * self.goal.target_quanta
        self.effort = replace(
            self.training.effort, smooth=smooth, hopeless=hopeless, transport_us=self.mapped.ramp_us
        )
        self.objective = Objective(self.player, self._trials())

    def restrict(self, undersampled: bool) -> None:
        """Allow only a small correction, and refuse at once what would need a large one."""
        if self.rig.hardware.dac.clock_phases > 1:
            diagnosis.check_clock(self.player, self.program.output, self.goal)
            self.effort = replace(
                self.effort,
                enough=max(self.effort.enough, _CLOCK_ENOUGH * self.goal.target_quanta),
                iterations=min(self.effort.iterations, _CLOCK_ITERATIONS),
                least_damping=max(self.effort.least_damping, _CLOCK_DAMPING),
            )
        if undersampled:
            diagnosis.check_sampling(self.player, self.program.output, self.goal, self.protocol)

    def solve(self, progress: Progress) -> Solution:
        refining = portion(progress, 0.1, 0.6)
        if self.method.tolerance:
            self._continue_in_errors(refining)
        self.program = self._refined(self.objective, refining)
        with limited():  # The search's limit of work does not interrupt the last steps.
            program, verdict, spread = self._quantise_under_errors(progress)
            worst = extremes(self.rig, self.player, program.codes, self.goal.initial_quanta)
            diagnosis.check_confined(worst.lowest_radial_frequency_mhz, self.protocol.constraints)
            hot, coolant = self.mapped.positions_um.tolist()
            times = self.mapped.protocol_start_us, self.mapped.ramp_us
            candidate = Candidate(self.protocol, program, (hot, coolant), *times)
            if self.park:
                diagnosis.check_parked(margin_of(self.rig, candidate, verdict, self.goal), verdict)
        return Solution(candidate, verdict, spread if self.method.tolerance else None)

    def _continue_in_errors(self, progress: Progress) -> None:
        """If the errors throw an ion far off, refine under a growing share of them first."""
        far, shares = _NONLINEAR * self.goal.initial_quanta, list(_ERROR_SHARES)
        brief = replace(self.effort, enough=far / 100, iterations=_CONTINUATION_STEPS)
        while shares and not self.objective.cost(self.program) < far:
            for share in shares:
                milder = Objective(self.player, self._trials(share))
                if milder.cost(self.program) < far:
                    break
            shares = [each for each in shares if each > share]
            self.program = refine(milder, self.mapped.compensator, self.program, brief, progress)

    def _quantise_under_errors(
        self, progress: Progress, may_retrain: bool = True
    ) -> tuple[Program, Verdict, Spread | None]:
        """A quantised program that also meets the target under the ensemble's errors."""
        program, verdict = self._quantise(progress)
        ensemble, target = self.ensemble, self.goal.target_quanta
        if not ensemble.checks:
            return program, verdict, None
        totals, axial = self._play_checks(program.codes, verdict)
        quanta = float(np.percentile(totals, ensemble.percentile, axis=1).max())
        if quanta < target:
            median, most = np.percentile(axial, [50, 90]).tolist()
            return program, verdict, Spread(median, most, float(axial.max()), len(axial))
        if not (may_retrain and ensemble.percentile == 100 and quanta < _NARROW * target):
            median = float(np.median(totals[0]))
            raise diagnosis.missed_under_errors(self.method, ensemble.percentile, quanta, median)
        worst = [ensemble.checks[n] for n in np.argsort(-totals[0])[:_WORST].tolist()]
        self.ensemble = replace(ensemble, training=[*ensemble.training, *worst])
        self.effort = replace(self.effort, enough=self.effort.enough / 2, acceptable=0.0)
        self.objective, self.program = Objective(self.player, self._trials()), program
        with suppress(OutOfWorkError), limited(_EXTRA_WORK):
            self.program = self._refined(self.objective)
        return self._quantise_under_errors(progress, may_retrain=False)

    def _quantise(self, progress: Progress) -> tuple[Program, Verdict]:
        """A quantised program that meets the target without errors."""
        method, target = self.method, self.goal.target_quanta
        unrounded = self._judge(self.program, real_rf=False)
        if unrounded.hot_total_quanta >= HOPELESS * target or unrounded.floor_quanta >= target:
            raise self._missed(unrounded, "samples")
        if not math.isfinite(self.objective.cost(self.program)):
            field = "tolerate" if method.tolerance else "eta"
            message = "an ion is lost under the errors that must be tolerated."
            raise diagnosis.PlaybackMissedError(field, message)
        self._suppress_radial_motion(portion(progress, 0.6, 0.7))
        program, verdict = self._round(progress)
        added = verdict.hot_quanta - unrounded.hot_quanta
        if (
            NEGLIGIBLE * target < added < self.goal.initial_quanta
            and self._judge(program, real_rf=False).hot_quanta < verdict.hot_quanta / 2
        ):
            # The real rf adds most of that. Cancel only a share, since the budget is found in the
            # pseudopotential.
            share = max(0.5, 1 - math.sqrt(NEGLIGIBLE * target / added))
            with suppress(OutOfWorkError), limited(_EXTRA_WORK):
                self.objective = self.objective.toward_real_rf(self.program, share)
                self.program = self._refined(self.objective)
            both = self._round(progress), (program, verdict)
            program, verdict = min(both, key=lambda pair: pair[1].hot_total_quanta)
        if not verdict.hot_total_quanta < target:
            rounded = self._judge(program, real_rf=False).hot_total_quanta
            stage = "rf" if rounded < target else "rounding"
            stage = stage if unrounded.hot_total_quanta < target else "samples"
            raise self._missed(verdict, stage)
        return program, verdict

    def _missed(self, verdict: Verdict, stage: str) -> DesignError:
        duration_us = self.protocol.duration_us + 2 * self.mapped.ramp_us
        constraints = self.protocol.constraints
        return diagnosis.missed(self.rig, self.method, constraints, duration_us, verdict, stage)

    def _suppress_radial_motion(self, progress: Progress) -> None:
        """If the DAC's steps drive any of the radial band, refine again against all of it.

        An uneven clock spreads the ions' whole motion over that band, which no correction undoes.
        """
        player, program, initial = self.objective.player, self.program, self.goal.initial_quanta
        if self.rig.hardware.dac.clock_phases > 1:
            return
        if worst_radial_quanta(player, program.output, initial) < self.goal.target_quanta / 2:
            return
        # No correction recovers an ion that a slightly different rf loses. The budget warns of it.
        band = radial_band(player.rig, program.cycles, initial)
        kept = np.flatnonzero(played_quanta(player.play(program.output, band)) < math.inf)
        wider = Objective(self.player, self._trials(), [band[n] for n in kept])
        with suppress(OutOfWorkError):
            with limited(_EXTRA_WORK):
                quieter = self._refined(wider, progress)
            affordable = _RADIAL_COST * self.objective.cost(program)
            if self.objective.cost(quieter) < max(NEGLIGIBLE * self.goal.target_quanta, affordable):
                self.objective, self.program = wider, quieter

    def _round(self, progress: Progress) -> tuple[Program, Verdict]:
        progress("choosing the codes", 0.7)
        coarse = NEGLIGIBLE * self.goal.target_quanta
        program = choose_integers(self.objective, self.program, self.effort.enough, coarse)
        if not program.keeps_limits(self.rig.hardware):
            raise AssertionError("the codes exceed a limit")
        progress("playing the codes", 0.8)
        return program, self._judge(program)

    def _play_checks(self, codes: Integers, verdict: Verdict) -> tuple[Floats, Floats]:
        """The total quanta [group, case] of the checks and any extremes, and the checks' axial."""
        player = self.player.coarse()
        groups = [group for group in (self.ensemble.checks, self.ensemble.extremes, [{}]) if group]
        outcomes = [player.play(codes, map(self._hot_trial, group)) for group in groups]
        *totals, nominal = (
            played_quanta(outcome)
            + squeezed_quanta(player, codes, (conditions_with(player.rig, each) for each in group))
            for outcome, group in zip(outcomes, groups, strict=True)
        )
        # The verdict's other contributions, such as noise, are the same under errors.
        others = max(verdict.hot_total_quanta - nominal[0], 0.0)
        return np.minimum(totals, 1e9) + others, np.minimum(outcomes[0].quanta[:, 0, 0], 1e9)

    def _trials(self, share: float = 1.0) -> list[Trial]:
        """The trials to refine against, with the ensemble's errors scaled by `share`."""
        field = self.training.cold_field_v_per_m * self.player.rig.basis.frame.direction
        cold = Trial(conditions_with(self.player.rig, {STRAY_FIELD: field}), coolant=1.0)
        hot = [
            self._hot_trial({name: np.multiply(share, size) for name, size in errors.items()})
            for errors in self.ensemble.training
        ]
        squeezed = hot[::2] if self.training.squeezes and share == 1 else []
        return [self._hot_trial({}), cold, *hot, *(Trial(t.conditions, 0, 1.0) for t in squeezed)]

    def _hot_trial(self, errors: Errors) -> Trial:
        return Trial(conditions_with(self.player.rig, errors), self.goal.initial_quanta**0.5)

    def _refined(self, objective: Objective, progress: Progress = silent) -> Program:
        return refine(objective, self.mapped.compensator, self.program, self.effort, progress)

    def _judge(self, program: Program, real_rf: bool = True) -> Verdict:
        start = Start(self.goal.initial_quanta, self.goal.coolant_quanta)
        return judge(self.player, program.output, self.player.rig.conditions, start, real_rf)
