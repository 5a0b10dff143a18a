"""The optimisation of one protocol: sample, refine, round, and judge the resulting codes."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dxcore import Protocol
from dxcore.progress import Progress, portion, silent
from dxcore.request import Goal
from dxcore.units import Floats, Integers
from dxcore.work import OutOfWorkError, limited
from electrodes.design.diagnosis import (
    check_clock,
    check_confined,
    far_off,
    lost_under_errors,
    missed,
    missed_under_errors,
    restricted,
)
from electrodes.design.ends import Ends
from electrodes.design.methods import HOPELESS, Method, Training
from electrodes.design.objective import Objective, radial_band, worst_radial_quanta
from electrodes.design.refinement import refine
from electrodes.design.rounding import choose_integers
from electrodes.design.warnings import warnings_about
from electrodes.errors.budget import Margin, error_budget
from electrodes.errors.ensembles import STRAY_FIELD
from electrodes.errors.kinds import Errors, conditions_with
from electrodes.hardware.programs import Program
from electrodes.motion.playback import Player, Trial
from electrodes.motion.verdict import Start, Verdict, judge, played_quanta, squeezed_quanta, trace
from electrodes.rig import Rig
from electrodes.voltages.sampling import MappedProtocol
from electrodes.waveform import Spread, Waveform, extremes

_REACH = 2.0  # of the farthest position: an ion that strays further has long been lost to the swap

# To keep the radial modes still, the cost may rise to this share of the target, or by this factor.
_CHEAP, _PRICE_OF_CALM = 0.1, 1.5
_EXTRA_WORK = 5e9  # for each further refinement; enough for a waveform of some ten microseconds
_FAR_OFF, _CHOOSY = 10.0, 10.0  # times the initial energy, and times that
_SHARES, _BRIEF = (0.93, 0.85, 0.7, 0.5, 0.25), 4  # of the errors, and the steps for each
_NARROW, _WORST = 3.0, 6  # a miss by that factor is trained again, with so many of its worst cases


@dataclass(frozen=True, eq=False)
class Candidate:
    """A protocol's program, before it is judged. The ions start near `positions_um`."""

    protocol: Protocol
    program: Program
    positions_um: tuple[float, float]
    protocol_start_us: float
    ramp_us: float

    @classmethod
    def of(cls, waveform: Waveform) -> "Candidate":
        times = waveform.protocol_start_us, waveform.ramp_us
        hot, coolant = waveform.rig.basis.frame.inward(waveform.rest_positions_um).tolist()
        assert waveform._program is not None
        return cls(waveform.protocol, waveform._program, (hot, coolant), *times)


def optimise(
    rig: Rig,
    method: Method,
    protocol: Protocol,
    ends: Ends,
    progress: Progress,
    *,
    unrestricted: bool,
    smooth: bool,
    screen: bool,
) -> Waveform:
    """Raises `OutOfReachError` or `TargetMissedError` if the rig cannot play this one well.

    Only `unrestricted` is an uneven clock met with a large correction. If `screen`, samples that
    are far off before any correction are not refined.
    """
    progress("mapping onto the electrodes", 0.0)
    samples = ends.sample(rig, protocol, method.goal)
    player = player_for(rig, protocol, samples.positions_um)
    player.check_length(samples.program.cycles, "duration_us")
    training = method.training(player.rig, protocol.constraints)
    hopeless = HOPELESS * method.goal.target_quanta
    training = replace(training, effort=replace(training.effort, smooth=smooth, hopeless=hopeless))
    if rig.hardware.dac.clock_phases > 1 and not unrestricted:
        check_clock(player, samples.program.output, method.goal)
        training = replace(training, effort=restricted(training.effort, method.goal))
    optimiser = _Optimiser(player, method, protocol, samples, training)
    objective, exact = optimiser.refined(portion(progress, 0.1, 0.6), screen)
    with limited():  # what has come this far is finished
        program, verdict, spread = optimiser.finished(objective, exact, progress)
        progress("finding the error budget", 0.85)
        hot, coolant = samples.positions_um.tolist()
        times = samples.protocol_start_us, samples.ramp_us
        candidate = Candidate(protocol, program, (hot, coolant), *times)
        waveform = describe(rig, candidate, verdict, method.goal)
    check_confined(waveform)
    ends.check_parked(waveform)
    return replace(waveform, spread=spread if method.tolerance else None)


def player_for(rig: Rig, protocol: Protocol, positions_um: Floats) -> Player:
    farthest = max(np.abs(positions_um).max(), np.abs(protocol.wells.positions).max())
    return Player(rig.within(_REACH * farthest), positions_um, protocol.constraints.omega)


def describe(rig: Rig, candidate: Candidate, verdict: Verdict, goal: Goal) -> Waveform:
    """Finished codes, with their budget and their warnings."""
    protocol, codes = candidate.protocol, candidate.program.codes
    player = player_for(rig, protocol, np.array(candidate.positions_um))
    nominal, spare = player.rig.conditions, goal.target_quanta - verdict.hot_total_quanta
    hot, coolant = rig.basis.frame.outward(player.rest(codes, [nominal]).position[0, :, 0])
    trajectory = trace(player, codes, nominal, Start(goal.initial_quanta))
    waveform = Waveform(
        rig=rig,
        protocol=protocol,
        codes=codes,
        rest_positions_um=(float(hot), float(coolant)),
        protocol_start_us=candidate.protocol_start_us,
        ramp_us=candidate.ramp_us,
        verdict=verdict,
        spread=None,
        extremes=extremes(rig, rig.hardware.volts(codes), trajectory),
        budget=error_budget(
            Margin(player, codes, goal.initial_quanta, max(spare, 1e-3 * goal.target_quanta))
        ),
        warnings=[],
        _program=candidate.program,
    )
    radial = worst_radial_quanta(player, codes, goal.initial_quanta)
    return replace(waveform, warnings=warnings_about(waveform, goal, radial))


@dataclass(frozen=True)
class _Optimiser:
    """One protocol's `samples`, and how they are to be trained."""

    player: Player
    method: Method
    protocol: Protocol
    samples: MappedProtocol
    training: Training

    def refined(self, progress: Progress, screen: bool) -> tuple[Objective, Program]:
        """Codes that are not yet whole.

        Errors that throw an ion far off give the refinement nothing to go by. So it starts with the
        largest share of them that does not, and works its way up.
        """
        effort, program = self.training.effort, self.samples.program
        objective = Objective(self.player, self._training_trials())
        far = _FAR_OFF * self.method.goal.initial_quanta
        if screen and not (cost := self._nominal_cost(program)) < _CHOOSY * far:
            raise far_off(self.player.rig, self.protocol, cost)
        shares = list(_SHARES) if self.method.tolerance else []
        while shares and not objective.cost(program) < far:
            for share in shares:
                milder = Objective(self.player, self._training_trials(share))
                if milder.cost(program) < far:
                    break
            shares = [each for each in shares if each > share]
            brief = replace(effort, enough=far / 100, iterations=_BRIEF)
            program = refine(milder, self.samples.compensator, program, brief, progress)
        return objective, self._refined(objective, program, progress)

    def finished(
        self, objective: Objective, exact: Program, progress: Progress, again: bool = True
    ) -> tuple[Program, Verdict, Spread | None]:
        """Codes that meet the target, also under the ensemble's errors."""
        codes, verdict = self._codes(objective, exact, progress)
        ensemble, target = self.training.ensemble, self.method.goal.target_quanta
        if not ensemble.checks:
            return codes, verdict, None
        totals, axial = self._under_errors(codes.codes, verdict)
        figure = float(np.percentile(totals, ensemble.percentile, axis=1).max())
        if figure < target:
            median, most = np.percentile(axial, [50, 90]).tolist()
            return codes, verdict, Spread(median, most, float(axial.max()), len(axial))
        if not (again and ensemble.percentile == 100 and figure < _NARROW * target):
            median = float(np.median(totals[0]))
            raise missed_under_errors(self.method, ensemble.percentile, figure, median)
        worst = [ensemble.checks[n] for n in np.argsort(-totals[0])[:_WORST].tolist()]
        optimiser, exact = self._with_more_training(worst), codes
        objective = Objective(self.player, optimiser._training_trials())
        with suppress(OutOfWorkError), limited(_EXTRA_WORK):
            exact = optimiser._refined(objective, exact, silent)
        return optimiser.finished(objective, exact, progress, again=False)

    def _codes(
        self, objective: Objective, exact: Program, progress: Progress
    ) -> tuple[Program, Verdict]:
        """Codes that meet the target without errors."""
        goal = self.method.goal
        unrounded = self._judge(exact, real_rf=False)
        hopeless = unrounded.hot_total_quanta >= HOPELESS * goal.target_quanta
        if hopeless or unrounded.floor_quanta >= goal.target_quanta:
            raise missed(self.player.rig, self.method, self.protocol, unrounded, "samples")
        if not math.isfinite(objective.cost(exact)):
            raise lost_under_errors(self.method)
        objective, exact = self._suppress_radial_motion(
            objective, exact, portion(progress, 0.6, 0.7)
        )
        codes, verdict = self._rounded(objective, exact, progress)
        added = verdict.hot_quanta - unrounded.hot_quanta
        if (
            _CHEAP * goal.target_quanta < added < goal.initial_quanta
            and self._judge(codes, real_rf=False).hot_quanta < verdict.hot_quanta / 2
        ):
            # Half way suits both the ions and the budget, which is found in the pseudopotential.
            share = max(0.5, 1 - math.sqrt(_CHEAP * goal.target_quanta / added))
            with suppress(OutOfWorkError), limited(_EXTRA_WORK):
                objective = objective.toward_real_rf(exact, share)
                exact = self._refined(objective, exact, silent)
            again = self._rounded(objective, exact, progress)
            codes, verdict = min(again, (codes, verdict), key=lambda pair: pair[1].hot_total_quanta)
        if not verdict.hot_total_quanta < goal.target_quanta:
            rounded = self._judge(codes, real_rf=False).hot_total_quanta
            stage = "rf" if rounded < goal.target_quanta else "rounding"
            stage = stage if unrounded.hot_total_quanta < goal.target_quanta else "samples"
            raise missed(self.player.rig, self.method, self.protocol, verdict, stage)
        return codes, verdict

    def _rounded(
        self, objective: Objective, exact: Program, progress: Progress
    ) -> tuple[Program, Verdict]:
        progress("choosing the codes", 0.7)
        hardware, coarse = self.player.rig.hardware, _CHEAP * self.method.goal.target_quanta
        codes = choose_integers(objective, exact, self.training.effort.enough, coarse)
        if not codes.keeps_limits(hardware):
            raise AssertionError("the codes overstep a limit")
        progress("playing the codes", 0.8)
        return codes, self._judge(codes)

    def _under_errors(self, codes: Integers, verdict: Verdict) -> tuple[Floats, Floats]:
        """The total quanta [group, case] of the checks and any extremes, and the checks' axial."""
        ensemble, player = self.training.ensemble, self.player.coarse()
        groups = [group for group in (ensemble.checks, ensemble.extremes, [{}]) if group]
        outcomes = [player.play(codes, map(self._hot_trial, group)) for group in groups]
        *totals, nominal = (
            played_quanta(outcome)
            + squeezed_quanta(player, codes, (conditions_with(player.rig, each) for each in group))
            for outcome, group in zip(outcomes, groups, strict=True)
        )
        # What else the verdict finds without errors, it would find under them too.
        beyond = max(verdict.hot_total_quanta - nominal[0], 0.0)
        return np.minimum(totals, 1e9) + beyond, np.minimum(outcomes[0].quanta[:, 0, 0], 1e9)

    def _with_more_training(self, worst: list[Errors]) -> "_Optimiser":
        ensemble, effort = self.training.ensemble, self.training.effort
        wider = replace(ensemble, training=[*ensemble.training, *worst])
        harder = replace(effort, enough=effort.enough / 2, acceptable=0.0)
        return replace(self, training=replace(self.training, ensemble=wider, effort=harder))

    def _hot_trial(self, errors: Errors) -> Trial:
        return Trial(conditions_with(self.player.rig, errors), self.method.goal.initial_quanta**0.5)

    def _training_trials(self, share: float = 1.0) -> list[Trial]:
        field = self.training.cold_field_v_per_m * self.player.rig.basis.frame.direction
        cold = conditions_with(self.player.rig, {STRAY_FIELD: field})
        hot = [
            self._hot_trial({name: np.multiply(share, size) for name, size in errors.items()})
            for errors in self.training.ensemble.training
        ]
        squeezing = [Trial(each.conditions, coolant=1.0) for each in hot[::2]] * (share == 1)
        return [
            self._hot_trial({}),
            Trial(cold, coolant=1.0),
            *hot,
            *squeezing * self.training.squeezes,
        ]

    def _nominal_cost(self, program: Program) -> float:
        outcome = self.player.coarse().play(program.output, [self._hot_trial({})])
        return float(played_quanta(outcome)[0])

    def _judge(self, program: Program, real_rf: bool = True) -> Verdict:
        start = Start(self.method.goal.initial_quanta, self.method.goal.coolant_quanta)
        return judge(self.player, program.output, self.player.rig.conditions, start, real_rf)

    def _refined(self, objective: Objective, program: Program, progress: Progress) -> Program:
        return refine(objective, self.samples.compensator, program, self.training.effort, progress)

    def _suppress_radial_motion(
        self, objective: Objective, exact: Program, progress: Progress
    ) -> tuple[Objective, Program]:
        """Refined again with the whole radial band in view, if the DAC's steps drive any of it.

        An uneven clock spreads the ions' whole motion over that band, which no correction undoes.
        """
        rig, goal = self.player.rig, self.method.goal
        if rig.hardware.dac.clock_phases > 1:
            return objective, exact
        if (
            worst_radial_quanta(objective.player, exact.output, goal.initial_quanta)
            < goal.target_quanta / 2
        ):
            return objective, exact
        band = radial_band(rig, exact.cycles, goal.initial_quanta)
        # No correction keeps an ion that a slightly different rf loses; the budget warns of it.
        results = played_quanta(objective.player.play(exact.output, band))
        band = [trial for trial, quanta in zip(band, results, strict=True) if quanta < math.inf]
        wider = Objective(self.player, self._training_trials(), band)
        try:
            with limited(_EXTRA_WORK):
                calmer = self._refined(wider, exact, progress)
        except OutOfWorkError:
            return objective, exact
        affordable = max(_CHEAP * goal.target_quanta, _PRICE_OF_CALM * objective.cost(exact))
        return (wider, calmer) if objective.cost(calmer) < affordable else (objective, exact)
