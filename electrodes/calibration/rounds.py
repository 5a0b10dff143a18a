"""One round of a calibration: fit the log, then choose the next experiments or end.

1. Probes and static measurements come first. They move inward as the wells become known.
2. While the lines are too uncertain for the waveform to be tried, bursts measure them.
3. The candidate waveform is then designed anew, for the lab as it has been found.
4. Trials of it with known offsets measure what is left, and each round corrects it.
5. Once it probably meets the target, it is played as it is, until `verification.py` is satisfied.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from dxcore import DesignError
from dxcore.progress import Progress
from dxcore.units import Floats
from electrodes.calibration import candidates
from electrodes.calibration.correction import Correction, recompensated
from electrodes.calibration.diagnosis import unexplained
from electrodes.calibration.drift import rates_by_unit
from electrodes.calibration.fit import AGREES, Estimate, fit
from electrodes.calibration.line_design import choose_bursts, line_masks
from electrodes.calibration.log import KINDS, Data, count, is_skipped
from electrodes.calibration.model import CalibrationSetup, ends_of
from electrodes.calibration.prediction import (
    FLOOR,
    MOTION,
    UNCERTAINTY,
    Prediction,
    lifetime_minutes,
    nonlinearity,
    plausible_slopes,
    predict,
    tolerated_quanta,
)
from electrodes.calibration.probes import Probe, probe_of, unprobed_channels
from electrodes.calibration.state import (
    CalibrationFailedError,
    Milestone,
    State,
    failing_on_lost_ions,
)
from electrodes.calibration.static_design import choose_statics
from electrodes.calibration.static_fields import recentred, with_field
from electrodes.calibration.statics import Hold
from electrodes.calibration.trial_design import HOTTER, choose_offsets
from electrodes.calibration.trials import HEAT, Play, TrialMeasurement, observe_trial, quanta_of
from electrodes.calibration.verification import CONFIRMATIONS, MOST_CONFIRMATIONS, Evidence
from electrodes.hardware.programs import Program
from electrodes.voltages.sampling import MappedProtocol

_Trials = list[tuple[Program, float]]  # Each program has the hot ion's initial energy.

# These were tuned on simulated labs with an AWG, with a Fastino and with a stage in the vacuum.
_STATICS_PER_ROUND, _BURSTS_PER_ROUND = 6, 8
_STATICS_ENOUGH = 3.0  # Trials remove this uncertainty, in targets, in passing.
_CAUTION = 1.5  # The ions must stay under so much more error at first, and after each loss.
_MOST_QUANTA_TO_TRY = 20.0  # With more uncertainty than this, the waveform is not yet tried.
_LARGE_QUANTA = 1.0  # With more motion or nonlinearity than this, the lines come first.
_OFF_SCALE = 0.1  # With this share of the scale as nonlinearity, many labs would read beyond it.
_MOST_NEEDED_BURSTS = 32  # After so many trials, the waveform is tried even then.
_LIKELY, _SURE = 0.8, 0.95  # With these chances the candidate is tried as it is, and is accepted.
_SMALL_UNCERTAINTY = 0.15  # Below this, in targets, it is the heat that needs measuring.
_NEGLIGIBLE_UNCERTAINTY = 0.1  # Less than this, in targets, is not worth three trials.
_SMALL_MOTION = 0.2  # Less than this, in targets, is not worth losing the confirmations so far.
_AT_THE_BOUNDS = 3.0  # Quanta at the bounds of a tolerance count so many times less.
_RESERVE = 0.4  # This share of the measurements is not spent at those bounds.
_FAIR_CHANCE = 18  # So many trials are made before a calibration is taken to be stuck.
_MOST_SKIPPED = 24  # It stops if so many experiments in a row are skipped.
_PATIENCE = 36  # It stops if so many measurements do not halve what they could remove.
_DISAGREES, _MANY = 3.0, 0.15  # At most this share of the temperatures may be so far off.


class Round:
    """From a state whose log is complete, to the next state. It depends on nothing else."""

    def __init__(self, setup: CalibrationSetup, state: State, progress: Progress) -> None:
        self.setup = candidates.with_tolerance(setup, state.tolerance)
        self.state, self.progress, self.previous_posterior = state, progress, state.posterior
        self.model = candidates.model_of(self.setup, state.candidate)
        self.data, self.target = Data.of(state.log, self.model), setup.request.target_quanta
        self.random = np.random.default_rng(len(state.log))

    def run(self) -> State:
        self._update(experiments=(), status="measuring", reason=None)
        self._update(lifetime_minutes=None, tolerated_quanta=None)
        try:
            with failing_on_lost_ions():
                self.progress("fitting the lab", 0.0)
                self.fit()
                if not self._survey():
                    self._try_the_waveform()
        except CalibrationFailedError as reason:
            self._update(status="failed", reason=str(reason), experiments=())
        return self.state

    def fit(self) -> None:
        """Update the posterior, unless the measurements cannot be used."""
        state, unreliable = self.state, self._evidence.since_a_failed_control
        measurements = [each for each in self.data.measurements if each not in unreliable]
        if not state.log:
            return
        latest = [result for each, result in state.log if KINDS[each.kind].need_ions][
            -_MOST_SKIPPED:
        ]
        if sum(map(is_skipped, latest)) == _MOST_SKIPPED:
            raise CalibrationFailedError(f"The last {_MOST_SKIPPED} experiments had no readings.")
        off = [id for id, row in state.residuals.items() if any(abs(r or 0) > AGREES for r in row)]
        prior, guess = (
            Estimate(state.prior, state.prior_drift),
            Estimate(state.posterior, state.drift),
        )
        found = fit(self.model, prior, measurements, guess, off, self.random)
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
        reason = unexplained(self.model, state.prior, state.log, self.data, found)
        if reason := reason or self._evidence.fault():
            raise CalibrationFailedError(reason)
        self._update(posterior=found.posterior.errors, drift=found.posterior.drift)

    def _update(self, **changes: Any) -> None:
        self.state = replace(self.state, **changes)

    def _made(self, kind: type) -> int:
        return sum(isinstance(each, kind) for each, _ in self.state.log)

    def _next_number(self, kind: type[Hold | Play]) -> int:
        dropped = (id for id in set(self.state.dropped) if id.startswith(f"{kind.kind}-"))
        return self._made(kind) + len(list(dropped)) + 1

    @property
    def _evidence(self) -> Evidence:
        return Evidence(self.model, self.data, self.state.residuals)

    @property
    def _left(self) -> int:
        """Skipped experiments have a limit too, or a lab that skips all would be asked for ever."""
        most, asked = self.setup.options.max_measurements, self._made(Hold) + self._made(Play)
        return min(most - count(self.state.log), 2 * most - asked)

    def _record_prediction(self, quanta: float) -> None:
        now = count(self.state.log)
        earlier = [each for each in self.state.history if each.measurements < now]
        self._update(history=(*earlier, Milestone(now, float(quanta) if quanta < 1e9 else 1e9)))

    def _ask(self, trials: _Trials, positions_um: Floats | tuple[float, float]) -> bool:
        """A control goes first until one has agreed. Trials that would be off scale are dropped."""
        model, lab = self.model, self.model.at(self.state.posterior.mean)

        def with_readings(trial: tuple[Program, float]) -> tuple[Program, float, Floats]:
            return *trial, quanta_of(observe_trial(lab, *trial).values)

        in_range = [e for e in map(with_readings, trials) if e[2][0] < model.options.hottest_quanta]
        if in_range and (evidence := self._evidence).needs_control([q for _, q, _ in in_range]):
            # After a control that disagreed, other trials would be wasted until one agrees.
            control = with_readings(evidence.control(in_range[0][0]))
            in_range = [control, *([] if evidence.controls else in_range)]
        hot, coolant = model.rig.basis.frame.outward(positions_um).tolist()
        fields = [each for each in TrialMeasurement.fields if each not in model.options.without]
        asked = tuple(
            Play(
                f"play-{n}",
                program.codes,
                model.rig.hardware.dac.period_ns,
                quanta,
                (hot, coolant),
                dict(zip(fields, np.nan_to_num(readings).tolist(), strict=False)),
            )
            for n, (program, quanta, readings) in enumerate(
                in_range[: self._left], self._next_number(Play)
            )
        )
        self._update(experiments=asked)
        return bool(asked)

    # Before the waveform is tried.

    def _survey(self) -> bool:
        """Whether it has asked for probes, static measurements or bursts."""
        state, model = self.state, self.model
        if state.trials:
            return False
        self.progress("choosing static measurements", 0.3)
        # Linearise about the prior mean, for which the candidate waveform was designed.
        lab, mapped = model.at(state.prior.mean), self._mapped()
        observed = observe_trial(lab, state.candidate.program, model.goal.initial_quanta)
        slopes = observed.slopes()[:HEAT]
        uncertainty = np.sum((slopes @ state.posterior.root) ** 2)
        self._record_prediction(observed.values[HEAT] + uncertainty)
        statics = [] if self._made(Play) else self._statics(mapped, slopes)
        self._update(experiments=(*self._probes(), *statics))
        if self.state.experiments:
            return True
        bursts = self._bursts(mapped.program, slopes) if uncertainty > self._linear else []
        if self._ask(bursts, mapped.positions_um):
            return True
        if not state.inherited:
            self._redesign()
        return False

    @property
    def _linear(self) -> float:
        """The quanta of uncertainty up to which trials of the waveform stay on the scale."""
        return min(_MOST_QUANTA_TO_TRY, self.model.options.hottest_quanta / 16)

    def _probes(self) -> list[Probe]:
        """At the start every unknown line, and again any with an unusable or dropped trace."""
        hardware, asked = self.model.rig.hardware, [each.id for each, _ in self.state.log]
        if "probes" in self.setup.options.without:
            return []
        first = [probe_of(hardware, n) for n in unprobed_channels(self.model, self.state.prior)]
        first = [each for each in first if not asked or each.id in self.state.dropped]
        unusable = [each for each, _ in self.state.log if each.id in self.data.unusable]
        again = [
            replace(each, id=f"{each.id}-again") for each in unusable if isinstance(each, Probe)
        ]
        return [each for each in (*first, *again) if each.id not in asked]

    def _statics(self, mapped: MappedProtocol, slopes: Floats) -> list[Hold]:
        losses, made = sum(result.lost for _, result in self.state.log), self._made(Hold)
        return choose_statics(
            self.model,
            self.state.posterior,
            mapped,
            slopes,
            first=self._next_number(Hold),
            most=min(
                _STATICS_PER_ROUND, self._left, self.setup.options.max_measurements // 2 - made
            ),
            enough=_STATICS_ENOUGH * self.target,
            caution=_CAUTION ** min(3, losses + (not self.state.log)),
            random=self.random,
        )

    def _bursts(self, program: Program, slopes: Floats, needed: bool = False) -> _Trials:
        if self._has_stalled(0.0):
            return []
        self.progress("choosing bursts", 0.4)
        first, most = program.codes[0].astype(float), min(_BURSTS_PER_ROUND, self._left)
        return [
            (each, 0.0)
            for each in choose_bursts(self.model, self.state.posterior, first, slopes, most, needed)
        ]

    def _mapped(self) -> MappedProtocol:
        """The candidate's protocol on the lab as it now seems, or else as it did at the start."""
        state, model, sample = self.state, self.model, ends_of(self.setup).sample
        now, before = (model.measured(model.rig, e.mean) for e in (state.posterior, state.prior))
        try:
            return sample(now, state.candidate.protocol, model.goal)
        except DesignError:
            return sample(before, state.candidate.protocol, model.goal)

    def _redesign(self) -> None:
        self.progress("designing for the measured lab", 0.5)
        state = self.state
        try:
            found = candidates.redesigned(self.setup, state.candidate, state.posterior, self.random)
        except DesignError as error:
            reason = f"The lab as it was measured cannot meet the request. {error}"
            raise CalibrationFailedError(reason) from None
        self.model = candidates.model_of(self.setup, found)
        self._update(candidate=found)
        self.previous_posterior = state.posterior

    # Trials of the waveform.

    def _try_the_waveform(self) -> None:
        self.progress("choosing waveform trials", 0.6)
        best = self._best_program()
        if self._widen_tolerance(best):
            best = self._best_program()
        elif self._is_far_off(best):
            self._redesign()
            best = self._best_program()
        self._update(trials=True, candidate=replace(self.state.candidate, program=best.program))
        self._record_prediction(best.mean)
        stalled = self._has_stalled(best.parts[FLOOR])
        trials = [] if stalled else self._at_the_bounds(best)
        if not trials and self._is_shown_to_cool(best):
            self._finish(best.program)
            return
        trials = trials or self._confirming(best)
        if stalled and not (trials and self._is_ready(best, _LIKELY)):
            raise self._failure(f"The last {_PATIENCE} measurements made no progress.", best)
        if not (trials or self._is_stuck(best)):
            trials = self._bursts_first(best) or self._with_offsets(best)
        if self._left < min(len(trials), 3):
            most = self.setup.options.max_measurements
            why = f"Too few of the {most} measurements are left, or too many were skipped."
            raise self._failure(why, best)
        if not self._ask(trials, self.state.candidate.positions_um):
            raise self._failure("No further measurement would help.", best)

    def _confirming(self, best: Prediction) -> _Trials:
        """Trials of the best program as it is and of the instruments, if it is worth them."""
        evidence, program = self._evidence, best.program
        agreeing, others = evidence.confirmations(program)
        if agreeing + others >= MOST_CONFIRMATIONS or not self._is_worth_confirming(best):
            return []
        trials = [(program, self.model.goal.initial_quanta)] * max(
            1, CONFIRMATIONS * (1 + others) - agreeing
        )
        if not evidence.has_warm_reading(program):
            trials += self._kicked(best, evidence.warm_quanta)
        return trials if evidence.reads_coolant else [*trials, evidence.control(program)]

    def _is_shown_to_cool(self, best: Prediction) -> bool:
        """The confirmations must be cold, and they or the fit must make an error unlikely."""
        evidence, program = self._evidence, best.program
        mean, error = evidence.measured_quanta(program)
        room = self.target - best.unseen - mean
        sure = self._is_ready(best, _SURE) or (room > 2 * error and self._is_ready(best, 0.5))
        instruments_work = evidence.shows_excitation(program) and evidence.has_warm_reading(program)
        return room > 0 and sure and instruments_work

    def _finish(self, program: Program) -> None:
        state, known = self.state, (self.model, self.state.posterior, program)
        lifetime, tolerated = lifetime_minutes(*known, state.drift), tolerated_quanta(*known)
        self._update(status="done", lifetime_minutes=lifetime, tolerated_quanta=tolerated)

    def _is_ready(self, prediction: Prediction, chance: float) -> bool:
        return prediction.chance(self.target) >= chance and prediction.tolerated < self.target

    def _is_worth_confirming(self, prediction: Prediction) -> bool:
        known = prediction.parts[UNCERTAINTY] < _SMALL_UNCERTAINTY * self.target
        meets = max(prediction.total, prediction.tolerated) < self.target
        return self._is_ready(prediction, _LIKELY) or (known and meets)

    def _is_stuck(self, best: Prediction) -> bool:
        """Whether what is known to be left exceeds the target, after a fair number of trials."""
        known = max(best.total - best.parts[UNCERTAINTY], best.tolerated)
        tried = self._made(Play) >= _FAIR_CHANCE
        return (
            tried
            and known > self.target
            and best.parts[UNCERTAINTY] < _SMALL_UNCERTAINTY * known / 2
        )

    def _is_far_off(self, best: Prediction) -> bool:
        """Whether the fit has moved so far that no correction follows it."""
        left = max(best.parts[MOTION], best.tolerated - best.parts[FLOOR])
        return self.state.trials and not left < max(self.target, best.parts[UNCERTAINTY])

    def _has_stalled(self, floor: float) -> bool:
        history = [each for each in self.state.history if each.measurements >= self.state.resumed]
        recently = count(self.state.log) - _PATIENCE
        before = [each.predicted_hot_quanta for each in history if each.measurements <= recently]
        since = [each.predicted_hot_quanta for each in history if each.measurements > recently]
        return bool(before) and min(since) - floor > (min(before) - floor) / 2

    def _widen_tolerance(self, best: Prediction) -> bool:
        """Redesign if the field's jitter or drift would limit the result; whether it did."""
        if self.state.is_most_tolerant:
            return False
        if self.state.trials and best.parts[UNCERTAINTY] + best.parts[MOTION] > 2 * self.target:
            return False  # Until then, the sensitivity to the field is not known.
        minutes = np.sort([each.minute for each in self.data.measurements if each.need_ions])
        rate = rates_by_unit(self.model.space.kinds, self.state.drift)["V/m"].rate
        drift = rate * np.sqrt(-minutes[-_STATICS_PER_ROUND:].min(initial=0.0))
        if not (found := candidates.more_tolerant(self.setup, best, float(drift))):
            return False
        (tolerance, remark), present = found, self.setup
        self.setup = candidates.with_tolerance(present, tolerance)
        try:
            self._redesign()
        except CalibrationFailedError:
            self.setup = present
            remark = "The axial field's changes matter, but no more tolerant protocol was found."
            self._update(is_most_tolerant=True, remarks=(*self.state.remarks, remark))
            return False
        self._update(tolerance=tolerance, remarks=(*self.state.remarks, remark))
        return True

    def _best_program(self) -> Prediction:
        """The present program if it will do. Else the best of it, and a small and a full change.

        Every changed code brings the unknown weights of its bits along, so the smaller may win.
        """
        model, posterior, program = self.model, self.state.posterior, self.state.candidate.program
        present = predict(model, posterior, program)
        floor, confirmed = present.parts[FLOOR], any(self._evidence.confirmations(program))
        removable = max(present.parts[MOTION], (present.tolerated - floor) / _AT_THE_BOUNDS)
        if not (present.total < np.inf and removable > _NEGLIGIBLE_UNCERTAINTY * self.target):
            return present
        worth_keeping = removable < _SMALL_MOTION * self.target and self._is_worth_confirming(
            present
        )
        if confirmed and (worth_keeping or self._is_ready(present, _SURE)):
            return present
        starts = [present]
        if present.parts[MOTION] > _LARGE_QUANTA and self.state.trials:
            moved = recompensated(model, program, self.previous_posterior.mean, posterior.mean)
            starts.append(predict(model, posterior, moved))
        # Ramps begin and end at voltages that the request gives.
        field = 0.0 if self.setup.ramps else self._tolerated_field
        if field and (shifted := recentred(model.at(posterior.mean), program, field)):
            starts.append(predict(model, posterior, shifted))
        start = min(starts, key=lambda each: each.parts[MOTION] + each.tolerated / _AT_THE_BOUNDS)
        initial = model.goal.initial_quanta
        correction = Correction(model, posterior, start.program, initial, self.random)
        changed = [predict(model, posterior, correction.cooling(each)) for each in (True, False)]
        return min([present, *changed], key=lambda e: e.total + e.tolerated / _AT_THE_BOUNDS)

    @property
    def _tolerated_field(self) -> float:
        tolerance = self.setup.request.tolerance
        return tolerance.stray_field_v_per_m if tolerance else 0.0

    def _at_the_bounds(self, best: Prediction) -> _Trials:
        """Trials at a bound of the tolerated field, if the result there is the least known."""
        field, model = self._tolerated_field, self.model
        affordable = self._left > model.options.max_measurements * _RESERVE
        if not (field and affordable and best.parts[UNCERTAINTY] < 10 * self.target):
            return []
        programs = (with_field(model, best.program, way * field) for way in (-1, 1))
        bounds = [predict(model, self.state.posterior, each, False) for each in programs if each]
        least = max(self.target - best.parts[FLOOR], best.parts[UNCERTAINTY])
        bounds = [e for e in bounds if least < e.parts[UNCERTAINTY] and e.total < self._linear]
        return self._with_offsets(max(bounds, key=lambda e: e.parts[UNCERTAINTY])) if bounds else []

    def _bursts_first(self, best: Prediction) -> _Trials:
        """Bursts, if trials of the waveform would be off the scale or too far from linear."""
        uncertainty, known = best.parts[UNCERTAINTY], (self.model, self.state.posterior)
        misfit = nonlinearity(*known, best.program) if uncertainty > _LARGE_QUANTA else 0.0
        if misfit > max(_LARGE_QUANTA, uncertainty / 2):
            of_lines = line_masks(self.model).sum(axis=0)
            off_scale = misfit > _OFF_SCALE * self.model.options.hottest_quanta
            if off_scale and self._made(Play) < _MOST_NEEDED_BURSTS:
                slopes = plausible_slopes(*known, best.program)
                return self._bursts(best.program, slopes * of_lines, needed=True)
            return self._bursts(best.program, best.slopes * of_lines)
        return self._bursts(best.program, best.slopes) if uncertainty > self._linear else []

    def _with_offsets(self, best: Prediction) -> _Trials:
        if not np.isfinite(best.total):
            return []
        model, initial, trials = self.model, self.model.goal.initial_quanta, []
        floor, fine = best.parts[FLOOR], _NEGLIGIBLE_UNCERTAINTY * self.target
        offsets = choose_offsets(best.uncertainty, floor, initial, fine, model.options, self.random)
        for hot, quanta in ((False, 0.0), (True, HOTTER * initial)):
            if sizes := [offset.size for offset in offsets if offset.hot == hot]:
                about = Correction(model, self.state.posterior, best.program, quanta, self.random)
                aims = [{"swap" if hot else "kick": size} for size in sizes]
                trials += [(about.offset(**aim), quanta) for aim in aims]
        return trials

    def _kicked(self, best: Prediction, quanta: float) -> _Trials:
        about = Correction(self.model, self.state.posterior, best.program, 0.0, self.random)
        return [(about.offset(kick=quanta**0.5), 0.0)]

    def _failure(self, why: str, best: Prediction) -> CalibrationFailedError:
        """With the term that limits the best program."""
        if not np.isfinite(best.total):
            lost = "The best waveform loses an ion in the lab as it was measured."
            return CalibrationFailedError(f"{why} {lost}")
        name = max(best.parts, key=lambda each: best.parts[each])
        sentences = [
            f"{why} The best waveform is expected to leave {best.mean:.2g} quanta, and "
            f"{best.unseen:.3f} more that no trial sees. It was not shown to meet the target of "
            f"{self.target:g}. The largest part is {name}, with {best.parts[name]:.2g}. Reduce "
            "that or raise the target, and go on with `start_from`."
        ]
        if best.tolerated > max(self.target, best.total):
            sentences.append(f"Under the errors to be tolerated it leaves {best.tolerated:.2g}.")
        return CalibrationFailedError(" ".join([*sentences, self.disagreement() or ""]).rstrip())

    def disagreement(self) -> str | None:
        """What to say if the trials as a whole disagree with the model."""
        residuals = [
            r for each in self._evidence.trials for r in self.state.residuals[each.id] if r
        ]
        if not residuals or np.mean(np.abs(residuals) > _DISAGREES) < _MANY:
            return None
        return (
            "Many temperatures differ from the model by far more than their precision. Check the "
            "outliers, the thermometer's precision and range, and the heating rate."
        )
