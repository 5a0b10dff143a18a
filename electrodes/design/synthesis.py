"""One protocol to one waveform: sample, refine, round, then judge the codes that came out."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dxcore import Protocol
from dxcore.progress import Progress, portion
from dxcore.request import Goal
from dxcore.units import Floats, Integers
from electrodes.design.clock import check_clock, gentle
from electrodes.design.ends import Ends
from electrodes.design.methods import HOPELESS, Method, Training
from electrodes.design.misses import lost_under_errors, missed, missed_under_errors
from electrodes.design.objective import Objective
from electrodes.design.radial import detuned, worst_radial_quanta
from electrodes.design.refinement import refine
from electrodes.design.rounding import choose_codes
from electrodes.design.warnings import warnings_about
from electrodes.errors.budget import error_budget
from electrodes.errors.ensembles import STRAY_FIELD, Ensemble
from electrodes.errors.kinds import Errors, conditions_with
from electrodes.motion.playback import Player, Trial
from electrodes.motion.verdict import Start, Verdict, judge, played_quanta, trace
from electrodes.rig import Rig
from electrodes.voltages.sampling import Samples
from electrodes.waveform import Spread, Waveform, extremes

# To keep the radial modes still, the cost may rise to this share of the target, or by this factor.
_CHEAP, _PRICE_OF_CALM = 0.1, 1.5
_REACH = 2.0  # of the farthest position: an ion that strays further has long been lost to the swap


@dataclass(frozen=True, eq=False)
class Draft:
    """Codes for a protocol, before they are judged. The ions start near `positions_um`."""

    protocol: Protocol
    codes: Integers
    positions_um: tuple[float, float]
    protocol_start_us: float
    ramp_us: float

    @classmethod
    def of(cls, waveform: Waveform) -> "Draft":
        times = waveform.protocol_start_us, waveform.ramp_us
        return cls(waveform.protocol, waveform.codes, waveform.rest_positions_um, *times)


def synthesise(
    rig: Rig,
    method: Method,
    protocol: Protocol,
    ends: Ends,
    progress: Progress,
    *,
    by_force: bool,
    smooth: bool,
) -> Waveform:
    """Raises `OutOfReachError` or `TargetMissedError` if the rig cannot play this one well.

    Only `by_force` is an uneven clock met with a large correction.
    """
    progress("mapping onto the electrodes", 0.0)
    samples = ends.sample(rig, protocol, method.goal)
    player = player_for(rig, protocol, samples.positions_um)
    player.check_length(len(samples.volts), "duration_us")
    training = method.training(player.rig, protocol.constraints)
    training = replace(training, effort=replace(training.effort, smooth=smooth))
    if rig.hardware.dac.clock_phases > 1 and not by_force:
        check_clock(player, rig.hardware.exact_codes(samples.volts), method.goal)
        training = replace(training, effort=gentle(training.effort, method.goal))
    work = _Work(player, method, protocol, samples, training)
    codes, verdict = work.codes(progress)
    spread = work.check_ensemble(codes, verdict)
    progress("finding the error budget", 0.85)
    hot, coolant = samples.positions_um.tolist()
    draft = Draft(protocol, codes, (hot, coolant), samples.protocol_start_us, samples.ramp_us)
    waveform = describe(rig, draft, verdict, method.goal)
    ends.check_parked(waveform)
    return replace(waveform, spread=spread if method.tolerance else None)


def player_for(rig: Rig, protocol: Protocol, positions_um: Floats) -> Player:
    farthest = max(np.abs(positions_um).max(), np.abs(protocol.wells.positions).max())
    return Player(rig.within(_REACH * farthest), positions_um, protocol.constraints.omega)


def describe(rig: Rig, draft: Draft, verdict: Verdict, goal: Goal) -> Waveform:
    """Finished codes, with their budget and their warnings."""
    protocol, codes = draft.protocol, draft.codes
    player = player_for(rig, protocol, np.array(draft.positions_um))
    nominal, spare = player.rig.conditions, goal.target_quanta - verdict.hot_total_quanta
    hot, coolant = player.rest(codes, [nominal]).position[0, :, 0]
    trajectory = trace(player, codes, nominal, Start(goal.initial_quanta))
    waveform = Waveform(
        rig=rig,
        protocol=protocol,
        codes=codes,
        rest_positions_um=(float(hot), float(coolant)),
        protocol_start_us=draft.protocol_start_us,
        ramp_us=draft.ramp_us,
        verdict=verdict,
        spread=None,
        extremes=extremes(rig, rig.hardware.volts(codes), trajectory),
        budget=error_budget(
            player, codes, goal.initial_quanta, max(spare, 1e-3 * goal.target_quanta)
        ),
        warnings=[],
    )
    radial = worst_radial_quanta(player, codes, goal.initial_quanta)
    return replace(waveform, warnings=warnings_about(waveform, goal, radial))


@dataclass(frozen=True)
class _Work:
    player: Player
    method: Method
    protocol: Protocol
    samples: Samples
    training: Training

    def codes(self, progress: Progress) -> tuple[Integers, Verdict]:
        """Codes that meet the target without errors."""
        hardware, goal = self.player.rig.hardware, self.method.goal
        objective = Objective(self.player, self._training_trials())
        exact = self._refined(objective, self.samples.volts, portion(progress, 0.1, 0.6))
        unrounded = self._judge(exact, real_rf=False)
        hopeless = unrounded.hot_total_quanta >= HOPELESS * goal.target_quanta
        if hopeless or unrounded.floor_quanta >= goal.target_quanta:
            raise missed(self.player.rig, self.method, self.protocol, unrounded, rounding=False)
        if not math.isfinite(objective.cost(exact)):
            raise lost_under_errors(self.method)
        objective, exact = self._calmed(objective, exact, portion(progress, 0.6, 0.7))
        progress("choosing the codes", 0.7)
        codes = choose_codes(objective, exact, self.training.effort.enough)
        if not hardware.allows(hardware.volts(codes)):
            raise AssertionError("the codes overstep a limit")
        progress("playing the codes", 0.8)
        verdict = self._judge(codes)
        if not verdict.hot_total_quanta < goal.target_quanta:
            rounding = unrounded.hot_total_quanta < goal.target_quanta
            raise missed(self.player.rig, self.method, self.protocol, verdict, rounding)
        return codes, verdict

    def check_ensemble(self, codes: Integers, verdict: Verdict) -> Spread | None:
        ensemble: Ensemble = self.training.ensemble
        if not ensemble.checks:
            return None
        player = self.player.coarse()
        outcomes = [
            player.play(codes, map(self._hot_trial, group))
            for group in (ensemble.checks, ensemble.extremes)
            if group
        ]
        totals = np.minimum([played_quanta(each) for each in outcomes], 1e9) + verdict.floor_quanta
        figure = float(np.percentile(totals, ensemble.percentile, axis=1).max())
        if not figure < self.method.goal.target_quanta:
            median = float(np.median(totals[0]))
            raise missed_under_errors(self.method, ensemble.percentile, figure, median)
        axial = np.minimum(outcomes[0].quanta[:, 0, 0], 1e9)
        median, most = np.percentile(axial, [50, 90])
        return Spread(float(median), float(most), float(axial.max()), len(axial))

    def _hot_trial(self, errors: Errors) -> Trial:
        return Trial(conditions_with(self.player.rig, errors), self.method.goal.initial_quanta**0.5)

    def _training_trials(self) -> list[Trial]:
        cold = conditions_with(self.player.rig, {STRAY_FIELD: self.training.cold_field_v_per_m})
        hot = map(self._hot_trial, self.training.ensemble.training)
        return [self._hot_trial({}), Trial(cold, coolant=1.0), *hot]

    def _judge(self, codes: Floats | Integers, real_rf: bool = True) -> Verdict:
        start = Start(self.method.goal.initial_quanta, self.method.goal.coolant_quanta)
        return judge(self.player, codes, self.player.rig.conditions, start, real_rf)

    def _refined(self, objective: Objective, volts: Floats, progress: Progress) -> Floats:
        """From volts to codes that are not yet whole."""
        refined = refine(objective, self.samples.compensator, volts, self.training.effort, progress)
        return self.player.rig.hardware.exact_codes(refined)

    def _calmed(
        self, objective: Objective, exact: Floats, progress: Progress
    ) -> tuple[Objective, Floats]:
        """Refined again with the whole radial band in view, if the DAC's steps drive any of it.

        An uneven clock spreads the ions' whole motion over that band, which no correction undoes.
        """
        rig, goal = self.player.rig, self.method.goal
        if rig.hardware.dac.clock_phases > 1:
            return objective, exact
        if (
            worst_radial_quanta(objective.player, exact, goal.initial_quanta)
            < goal.target_quanta / 2
        ):
            return objective, exact
        band = detuned(rig, len(exact), goal.initial_quanta)
        # No correction keeps an ion that a slightly different rf loses; the budget warns of it.
        results = played_quanta(objective.player.play(exact, band))
        band = [trial for trial, quanta in zip(band, results, strict=True) if quanta < math.inf]
        wider = Objective(self.player, self._training_trials(), band)
        calmer = self._refined(wider, rig.hardware.volts(exact), progress)
        affordable = max(_CHEAP * goal.target_quanta, _PRICE_OF_CALM * objective.cost(exact))
        return (wider, calmer) if objective.cost(calmer) < affordable else (objective, exact)
