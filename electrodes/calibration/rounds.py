"""One round of a calibration: fit the log, then choose the next experiments or end.

1. Probes and static measurements come first. They move inward as the wells become known.
2. The candidate waveform is then designed anew, for the lab as it has been found.
3. Trials of it with known offsets measure what is left, and each round corrects it.
4. Once it probably meets the target, it is played as it is. Only those readings count as success.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from dxcore import DesignError
from dxcore.progress import Progress
from electrodes.calibration import candidates
from electrodes.calibration.correction import Correction
from electrodes.calibration.diagnosis import unexplained
from electrodes.calibration.fit import fit
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.log import KINDS, Data, Experiment, Log, count
from electrodes.calibration.model import CalibrationSetup, ends_of
from electrodes.calibration.prediction import FLOOR, UNCERTAINTY, Prediction, predict
from electrodes.calibration.probes import Probe
from electrodes.calibration.static_design import choose_statics
from electrodes.calibration.statics import Hold
from electrodes.calibration.trial_design import HOTTER, choose_offsets
from electrodes.calibration.trials import HEAT, Play, TrialMeasurement, observe_trial
from electrodes.design.optimisation import Candidate
from electrodes.hardware.programs import Program
from electrodes.voltages.sampling import MappedProtocol

Status = Literal["measuring", "done", "failed"]

_STATICS_PER_ROUND = 6
_STATICS_ENOUGH = 3.0  # Trials remove this uncertainty, in targets, in passing.
_CAUTION = 1.5  # The ions must stay under so much more error at first, and after each loss.
_LIKELY, _SURE = 0.9, 0.97  # With these chances the candidate is confirmed, and is accepted.
_CONFIRMATIONS, _MANY_CONFIRMATIONS, _MOST_CONFIRMATIONS = 2, 6, 12
_SMALL = 0.15  # With less uncertainty than this, in targets, it is the heat that needs measuring.
_FINE = 0.03  # Less uncertainty than this is not worth three trials.
_FAIR_CHANCE = 18  # So many trials are made before a calibration gives up.
_DISAGREES = 3.0  # Trials with a larger rms residual disagree with the model.


@dataclass(frozen=True)
class Milestone:
    """After so many `measurements`: the best waveform's mean quanta over all plausible labs."""

    measurements: int
    predicted_hot_quanta: float


@dataclass(frozen=True, eq=False)
class State:
    """A calibration between two rounds. The `log` is its truth.

    The `posterior`, the `residuals` and the `outliers` follow from the log and the `prior`. The
    `candidate` is the best waveform so far. It is designed anew when the `trials` begin, unless it
    is `inherited` from an earlier calibration.
    """

    candidate: Candidate
    prior: Gaussian
    posterior: Gaussian
    inherited: bool = False
    trials: bool = False
    log: Log = ()
    experiments: tuple[Experiment, ...] = ()
    history: tuple[Milestone, ...] = ()
    residuals: Mapping[str, list[float | None]] = field(default_factory=dict)
    outliers: tuple[str, ...] = ()
    status: Status = "measuring"
    reason: str | None = None


class Round:
    """From a state whose log is complete, to the next state. It depends on nothing else."""

    def __init__(self, setup: CalibrationSetup, state: State, progress: Progress) -> None:
        self.setup, self.state, self.progress = setup, state, progress
        self.model = candidates.model_of(setup, state.candidate)
        self.data, self.target = Data.of(state.log, self.model), setup.request.target_quanta
        self.random = np.random.default_rng(len(state.log))

    def run(self, probing: bool = False) -> State:
        self._update(experiments=(), status="measuring", reason=None)
        if self.state.log:
            self.progress("fitting the lab", 0.0)
            self._fit()
        if self.state.status == "measuring" and not self.state.trials:
            self.progress("choosing static measurements", 0.3)
            self._update(experiments=(*self._probes(probing), *self._statics()))
            if not (self.state.experiments or self.state.inherited):
                self.progress("designing for the measured lab", 0.4)
                self._redesign()
        if self.state.status == "measuring" and not self.state.experiments:
            self.progress("choosing waveform trials", 0.6)
            self._ask_for_trials()
        return self.state

    def _update(self, **changes: Any) -> None:
        self.state = replace(self.state, **changes)

    def _fail(self, reason: str) -> None:
        self._update(status="failed", reason=reason)

    def _fit(self) -> None:
        state, measurements = self.state, self.data.measurements
        found = fit(self.model, state.prior, measurements, state.posterior, self.random)
        residuals = {
            each.id: np.full(sum(size or 1 for size in KINDS[each.kind].fields.values()), np.nan)
            for each, _ in state.log
            if KINDS[each.kind].need_ions
        }
        for each in measurements:
            if each.need_ions:
                residuals[each.id][each.slots] = found.residuals[each.id]
        self._update(
            residuals={
                id: [round(value, 2) if np.isfinite(value) else None for value in row.tolist()]
                for id, row in residuals.items()
            },
            outliers=(*self.data.unusable, *found.outliers),
        )
        if reason := unexplained(self.model, state.prior, state.log, self.data, found):
            self._fail(reason)
        else:
            self._update(posterior=found.posterior)

    def _made(self, kind: type) -> int:
        return sum(isinstance(each, kind) for each, _ in self.state.log)

    @property
    def _left(self) -> int:
        """Skipped experiments have a limit too, or a lab that skips all would be asked for ever."""
        most, asked = self.setup.options.max_measurements, self._made(Hold) + self._made(Play)
        return min(most - count(self.state.log), 2 * most - asked)

    def _record_prediction(self, quanta: float) -> None:
        now = count(self.state.log)
        earlier = [each for each in self.state.history if each.measurements < now]
        self._update(history=(*earlier, Milestone(now, quanta if quanta < 1e9 else 1e9)))

    def _probes(self, probing: bool) -> list[Probe]:
        """Every line at the start, and once more any whose trace was unusable."""
        hardware, asked = self.model.rig.hardware, [each.id for each, _ in self.state.log]
        probes = [
            Probe(f"probe-{n + 1}", n, hardware.channels[n].electrodes[0])
            for n, line in enumerate(hardware.filters)
            if line.poles and "probes" not in self.setup.options.without
        ]
        again = [replace(p, id=f"{p.id}-again") for p in probes if p.id in self.data.unusable]
        return probes if probing else [each for each in again if each.id not in asked]

    def _statics(self) -> list[Hold]:
        state, model = self.state, self.model
        # Linearise about the prior mean, for which the candidate waveform was designed.
        lab, initial = model.at(state.prior.mean), model.goal.initial_quanta
        observed = observe_trial(lab, state.candidate.program, initial)
        slopes = observed.slopes()[:HEAT]
        self._record_prediction(
            observed.values[HEAT] + np.sum((slopes @ state.posterior.root) ** 2)
        )
        losses, made = sum(result.lost for _, result in state.log), self._made(Hold)
        return choose_statics(
            model,
            state.posterior,
            self._mapped(),
            slopes,
            first=made + 1,
            most=min(_STATICS_PER_ROUND, self._left, model.options.max_measurements // 2 - made),
            enough=_STATICS_ENOUGH * self.target,
            caution=_CAUTION ** min(3, losses + (not state.log)),
            random=self.random,
        )

    def _mapped(self) -> MappedProtocol:
        """The candidate's protocol on the lab as it now seems, or else as it did at the start."""
        state, model, sample = self.state, self.model, ends_of(self.setup).sample
        now, before = (
            model.measured(model.rig, each.mean) for each in (state.posterior, state.prior)
        )
        try:
            return sample(now, state.candidate.protocol, model.goal)
        except DesignError:
            return sample(before, state.candidate.protocol, model.goal)

    def _redesign(self) -> None:
        state = self.state
        try:
            found = candidates.redesigned(self.setup, state.candidate, state.posterior, self.random)
        except DesignError as error:
            self._fail(f"The lab as it was measured cannot meet the request. {error}")
        else:
            self.model = candidates.model_of(self.setup, found)
            self._update(candidate=found)

    def _ask_for_trials(self) -> None:
        best, initial = self._best_program(), self.model.goal.initial_quanta
        self._update(trials=True, candidate=replace(self.state.candidate, program=best.program))
        self._record_prediction(best.mean)
        confirmations = self._confirmations(best.program)
        enough = _SURE if len(confirmations) < _MANY_CONFIRMATIONS else _LIKELY
        measured = self._measured(confirmations) + best.unseen
        if measured < self.target and best.chance(self.target) >= enough:
            self._update(status="done")
            return
        if self._is_ready(best) and len(confirmations) < _MOST_CONFIRMATIONS:
            trials = [(best.program, initial)] * _CONFIRMATIONS
        else:
            trials = [] if self._is_stuck(best) else self._with_offsets(best)
        if not trials or self._left < min(len(trials), 3):
            self._fail(self._limiting_term(best, bool(trials)))
            return
        rig, positions = self.model.rig, self.state.candidate.positions_um
        hot, coolant = rig.basis.frame.outward(positions).tolist()
        asked = (
            Play(f"play-{n}", program.codes, rig.hardware.dac.period_ns, quanta, (hot, coolant))
            for n, (program, quanta) in enumerate(trials[: self._left], self._made(Play) + 1)
        )
        self._update(experiments=tuple(asked))

    def _is_ready(self, prediction: Prediction) -> bool:
        """Whether to play the program as it is."""
        known = prediction.parts[UNCERTAINTY] < _SMALL * self.target
        return prediction.chance(self.target) >= _LIKELY or (
            known and prediction.total < self.target
        )

    def _is_stuck(self, best: Prediction) -> bool:
        """Whether what is known to be left exceeds the target, after a fair number of trials."""
        known = best.total - best.parts[UNCERTAINTY]
        tried = self._made(Play) >= _FAIR_CHANCE
        return tried and known > self.target and best.parts[UNCERTAINTY] < _SMALL * known

    def _best_program(self) -> Prediction:
        """The present program if it will do. Else the best of it, and a small and a full change.

        Every changed code brings the unknown weights of its bits along, so the smaller may win.
        """
        model, posterior, program = self.model, self.state.posterior, self.state.candidate.program
        present = predict(model, posterior, program)
        if self._is_ready(present) and self._confirmations(program):
            return present
        correction = Correction(model, posterior, program, model.goal.initial_quanta, self.random)
        changed = [predict(model, posterior, correction.cooling(each)) for each in (True, False)]
        return min([present, *changed], key=lambda each: each.total)

    def _with_offsets(self, best: Prediction) -> list[tuple[Program, float]]:
        model, initial, trials = self.model, self.model.goal.initial_quanta, []
        floor, precisions, fine = best.parts[FLOOR], model.options.precisions, _FINE * self.target
        offsets = choose_offsets(best.uncertainty, floor, initial, fine, precisions, self.random)
        for hot, quanta in ((False, 0.0), (True, HOTTER * initial)):
            if sizes := [offset.size for offset in offsets if offset.hot == hot]:
                about = Correction(model, self.state.posterior, best.program, quanta, self.random)
                aims = [{"swap" if hot else "kick": size} for size in sizes]
                trials += [(about.offset(**aim), quanta) for aim in aims]
        return trials

    def _confirmations(self, program: Program) -> list[TrialMeasurement]:
        """The trials of this very program at the request's initial energy, the coldest first."""
        found = [
            each
            for each in self.data.measurements
            if isinstance(each, TrialMeasurement)
            and each.initial_quanta == self.model.goal.initial_quanta
            and np.array_equal(each.program.codes, program.codes)
            and np.isfinite(each.readings[0])
        ]
        return sorted(found, key=lambda each: each.readings[0])

    def _measured(self, trials: list[TrialMeasurement]) -> float:
        """Their mean, or infinity if they are too few. Enough others excuse one wild reading."""
        if len(trials) > 2 * _CONFIRMATIONS and trials[-1].id in self.state.outliers:
            trials = trials[:-1]
        enough = len(trials) >= _CONFIRMATIONS
        return float(np.mean([each.readings[0] for each in trials])) if enough else np.inf

    def _limiting_term(self, best: Prediction, out_of_measurements: bool) -> str:
        name = max(best.parts, key=lambda each: best.parts[each])
        why = (
            f"The {self.setup.options.max_measurements} measurements are used up or were skipped."
            if out_of_measurements
            else "No further measurement would help."
        )
        trials = [each.id for each, _ in self.state.log if isinstance(each, Play)]
        residuals = [value for id in trials for value in self.state.residuals[id] if value]
        misfit = float(np.sqrt(np.mean(np.square(residuals)))) if residuals else 0.0
        disagreement = (
            f" The temperatures differ from the model by {misfit:.2g} times their precision, so "
            "the lab has heat, a drift or an error that the model lacks. Check "
            "heating_quanta_per_s, the DAC's noise and its period."
        )
        return (
            f"{why} The best waveform is expected to leave {best.total:.2g} quanta, and was not "
            f"shown to meet the target of {self.target:g}. The largest part is {name}, with "
            f"{best.parts[name]:.2g}.{disagreement * (misfit > _DISAGREES)}"
        )
