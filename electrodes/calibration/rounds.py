"""From what is known, to the next round's experiments or the end.

Probes and holds come first, in rounds that move inward as the wells become known. Then the waveform
is designed for the lab so far, and plays of it close the gap that is left. Once it probably meets
the target, it is played as it is, and only those readings end the calibration.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dxcore import DesignError
from dxcore.progress import Progress
from dxcore.units import Integers
from electrodes.calibration import candidates
from electrodes.calibration.correction import Correction
from electrodes.calibration.diagnosis import unexplained
from electrodes.calibration.fit import fit
from electrodes.calibration.measurements import Hold, Play, Probe, Result, is_skipped
from electrodes.calibration.prediction import HEAT, UNKNOWN, Prediction, forecast
from electrodes.calibration.state import CalibrationSetup, Milestone, State
from electrodes.calibration.static_design import plan_holds
from electrodes.calibration.statics import PlayData
from electrodes.calibration.trial_design import HOTTER, plan_offsets
from electrodes.hardware.programs import SampleProgram

_HOLDS_PER_ROUND = 6
_HOLDS_ENOUGH = 3.0  # in targets: the plays remove so much doubt in passing
_CAUTION = 1.5  # more while the doubt is but a guess, and for each hold that lost the ions
_LIKELY, _SURE = 0.9, 0.97  # chances of meeting the target: to try the final codes, and to stop
_CONFIRMATIONS, _MANY_CONFIRMATIONS, _MOST_CONFIRMATIONS = 2, 6, 12
_SMALL = 0.15  # in targets: with less doubt about the motion, it is the heat that needs measuring
_FINE = 0.03  # in targets: less doubt than this is not worth three plays
_FAIR_TRIAL = 18  # plays
_DISAGREES = 3.0  # the plays' rms residual
_HOPELESS_QUANTA = 1e9


class Round:
    """One step from a state with all its results in, to the next state."""

    def __init__(self, setup: CalibrationSetup, state: State, progress: Progress) -> None:
        self.setup, self.state, self.progress = setup, state, progress
        self.model = candidates.model_of(setup, state.draft)
        self.random, self.target = np.random.default_rng(state.round), setup.request.target_quanta
        self._probe_again: tuple[int, ...] = ()

    def absorb(self, results: Mapping[str, Result]) -> None:
        """Take in one result for each open experiment, and fit all that has been measured."""
        state, data, made = self.state, self.state.data, 0
        self.progress("fitting the lab", 0.0)
        for experiment in state.experiments:
            result = results[experiment.id]
            data = data.with_result(experiment, result, self.model)
            made += not isinstance(experiment, Probe) and not is_skipped(result)
        self._probe_again = data.unfit_probes[len(state.data.unfit_probes) :]
        unfit = [
            e.id
            for e in state.experiments
            if isinstance(e, Probe) and e.channel in self._probe_again
        ]
        found = fit(self.model, state.prior, data, state.belief, state.outliers, state.round)
        reason = unexplained(self.model, state.prior, data, found)
        self._update(
            round=state.round + 1,
            data=data,
            belief=state.belief if reason else found.belief,
            measurements=state.measurements + made,
            experiments=(),
            residuals=found.residuals(data),
            outliers=(*unfit, *found.outlying(data)),
            status="failed" if reason else "measuring",
            reason=reason,
        )

    def next(self, probing: bool = False) -> State:
        if self.state.status == "measuring" and self.state.stage != "plays":
            self.progress("choosing holds", 0.3)
            self._ask_for_holds(probing)
            if self.state.experiments:
                return self.state
            if self.state.stage == "holds":
                self.progress("designing for the measured lab", 0.4)
                self._redesign()
        if self.state.status == "measuring":
            self.progress("choosing plays", 0.6)
            self._ask_for_plays()
        return self.state

    def _update(self, **changes: Any) -> None:
        self.state = replace(self.state, **changes)

    def _predict(self, quanta: float) -> None:
        count = self.state.measurements
        earlier = [each for each in self.state.history if each.measurements < count]
        bounded = quanta if quanta < _HOPELESS_QUANTA else _HOPELESS_QUANTA
        self._update(history=(*earlier, Milestone(count, bounded)))

    @property
    def _left(self) -> int:
        """Skipped experiments have a limit too, or a lab that skips all would be asked for ever."""
        data, most = self.state.data, self.setup.options.max_measurements
        return min(most - self.state.measurements, 2 * most - len(data.holds) - len(data.plays))

    def _ask_for_holds(self, probing: bool) -> None:
        state, model, options = self.state, self.model, self.setup.options
        hardware = model.rig.hardware
        every = [number for number, line in enumerate(hardware.filters) if line.poles]
        probes = [
            Probe(
                f"probe-{n + 1}{'' if probing else '-again'}", n, hardware.channels[n].electrodes[0]
            )
            for n in (every if probing and "probes" not in options.without else self._probe_again)
        ]
        # The draft cools the lab as it was believed to be at the start, so its slopes are there.
        start = model.at(state.prior.mean)
        wanted = start.play_derivatives(state.draft.program.codes, model.goal.initial_quanta)[0]
        heat = model.heat(state.draft.program.codes, start.conditions)
        self._predict(heat + float(np.sum((wanted @ state.belief.root) ** 2)))
        holds = plan_holds(
            model,
            state.belief,
            candidates.samples_for(self.setup, model, state),
            wanted,
            min(
                _HOLDS_PER_ROUND, self._left, options.max_measurements // 2 - len(state.data.holds)
            ),
            _HOLDS_ENOUGH * self.target,
            _CAUTION ** min(3, sum(hold.lost for hold in state.data.holds) + (state.round == 0)),
            self.random,
        )
        asked = [
            Hold(f"hold-{number}", each.codes, each.way_in, hardware.dac.period_ns, each.near_um)
            for number, each in enumerate(holds, len(state.data.holds) + 1)
        ]
        self._update(experiments=(*probes, *asked))

    def _redesign(self) -> None:
        try:
            draft = candidates.redesigned(
                self.setup, self.state.draft, self.state.belief, self.random
            )
        except DesignError as error:
            reason = f"The lab as it was measured cannot meet the request. {error}"
            self._update(status="failed", reason=reason)
        else:
            self.model = candidates.model_of(self.setup, draft)
            self._update(draft=draft)

    def _ask_for_plays(self) -> None:
        best, initial = self._best_codes(), self.model.goal.initial_quanta
        self._update(
            stage="plays",
            draft=replace(self.state.draft, program=SampleProgram(best.codes.astype(float))),
        )
        self._predict(best.mean)
        plays, chance = self._plays_of(best.codes), best.chance(self.target)
        enough = _SURE if len(plays) < _MANY_CONFIRMATIONS else _LIKELY
        if self._measured(plays) + best.unseen < self.target and chance >= enough:
            self._update(status="done")
            return
        if self._is_ready(best) and len(plays) < _MOST_CONFIRMATIONS:
            wishes = [(best.codes, initial)] * _CONFIRMATIONS
        else:
            wishes = [] if self._is_stuck(best) else self._with_offsets(best)
        if not wishes or self._left < min(len(wishes), 3):
            self._update(status="failed", reason=self._what_binds(best, bool(wishes)))
            return
        rig = self.model.rig
        hot, coolant = rig.basis.frame.outward(self.state.draft.positions_um).tolist()
        period, near = rig.hardware.dac.period_ns, (hot, coolant)
        numbered = enumerate(wishes[: self._left], len(self.state.data.plays) + 1)
        asked = (Play(f"play-{n}", codes, period, quanta, near) for n, (codes, quanta) in numbered)
        self._update(experiments=tuple(asked))

    def _is_ready(self, codes: Prediction) -> bool:
        """Whether to play them as they are."""
        narrowly = (
            codes.mean + codes.unseen < self.target and codes.parts[UNKNOWN] < _SMALL * self.target
        )
        return narrowly or codes.chance(self.target) >= _LIKELY

    def _is_stuck(self, best: Prediction) -> bool:
        """Whether what is known to be left exceeds the target, after a fair number of plays."""
        known = best.mean + best.unseen - best.parts[UNKNOWN]
        tried = len(self.state.data.plays) >= _FAIR_TRIAL
        return tried and known > self.target and best.parts[UNKNOWN] < _SMALL * known

    def _best_codes(self) -> Prediction:
        """The present codes if they will do. Else the best of them, and a small and a full change.

        Every changed code brings the unknown weights of its bits along, so the smaller may win.
        """
        model, belief, codes = self.model, self.state.belief, self.state.draft.program.codes
        present = forecast(model, belief, codes)
        if self._is_ready(present) and self._plays_of(codes):
            return present
        steering = Correction(model, belief, codes, model.goal.initial_quanta, self.random)
        changed = [forecast(model, belief, steering.cooling(s)) for s in (True, False)]
        return min([present, *changed], key=lambda each: each.mean + each.unseen)

    def _with_offsets(self, best: Prediction) -> list[tuple[Integers, float]]:
        model, initial = self.model, self.model.goal.initial_quanta
        heat, precisions = best.parts[HEAT], self.setup.options.precisions
        enough = _FINE * self.target
        offsets = plan_offsets(best.unknown, heat, initial, enough, precisions, self.random)
        wishes = []
        for hot, quanta in ((False, 0.0), (True, HOTTER * initial)):
            if sizes := [offset.size for offset in offsets if offset.hot == hot]:
                steering = Correction(model, self.state.belief, best.codes, quanta, self.random)
                aims = [{"swap" if hot else "kick": size} for size in sizes]
                wishes += [(steering.offset(**aim), quanta) for aim in aims]
        return wishes

    def _plays_of(self, codes: Integers) -> list[PlayData]:
        """Of these very codes at the request's initial energy, the coldest first."""
        plays = [
            play
            for play in self.state.data.plays
            if play.initial_quanta == self.model.goal.initial_quanta
            and np.array_equal(play.codes, codes)
            and np.isfinite(play.readings[0])
        ]
        return sorted(plays, key=lambda play: play.readings[0])

    def _measured(self, plays: list[PlayData]) -> float:
        """Their mean, or infinity if they are too few. Enough others excuse one wild reading."""
        if len(plays) > 2 * _CONFIRMATIONS and plays[-1].id in self.state.outliers:
            plays = plays[:-1]
        enough = len(plays) >= _CONFIRMATIONS
        return float(np.mean([play.readings[0] for play in plays])) if enough else np.inf

    def _what_binds(self, best: Prediction, out_of_measurements: bool) -> str:
        name = max(best.parts, key=lambda each: best.parts[each])
        why = (
            f"The {self.setup.options.max_measurements} measurements are used up or were skipped."
            if out_of_measurements
            else "No further measurement would help."
        )
        residuals = [
            value
            for play in self.state.data.plays
            for value in self.state.residuals.get(play.id, ())
            if value is not None
        ]
        misfit = float(np.sqrt(np.mean(np.square(residuals)))) if residuals else 0.0
        disagreement = (
            f" The temperatures differ from the model by {misfit:.2g} times their precision, so "
            "the lab has heat, a drift or an error that the model lacks. Check "
            "heating_quanta_per_s, the DAC's noise and its period."
        )
        return (
            f"{why} The best waveform is expected to leave {best.mean + best.unseen:.2g} quanta, "
            f"and was not shown to meet the target of {self.target:g}. The largest part is {name}, "
            f"with {best.parts[name]:.2g}.{disagreement * (misfit > _DISAGREES)}"
        )
