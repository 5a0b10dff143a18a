"""What every round of a calibration does: fit the log, and ask for the next experiments.

`survey.py` and `waveform_trials.py` decide which experiments those are.
"""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from dxcore import DesignError, Tolerance
from dxcore.progress import Progress
from dxcore.units import Floats
from electrodes.calibration import candidates
from electrodes.calibration.counts import CountedTrial
from electrodes.calibration.diagnosis import unexplained
from electrodes.calibration.excitation import expected_counts, with_laser
from electrodes.calibration.fit import Estimate, fit
from electrodes.calibration.log import KINDS, Data, count, is_skipped, readings_in
from electrodes.calibration.measurements import AGREES, Observation, observe
from electrodes.calibration.model import CalibrationSetup, ends_of
from electrodes.calibration.pulse_design import checking_pulses, choose_pulses
from electrodes.calibration.sidebands import Pulse
from electrodes.calibration.state import (
    CalibrationFailedError,
    Milestone,
    State,
)
from electrodes.calibration.statics import Hold
from electrodes.calibration.tolerance import with_tolerance
from electrodes.calibration.trials import PER_ION, Play, TrialMeasurement, observe_trial, quanta_of
from electrodes.calibration.verification import Evidence
from electrodes.hardware.programs import Program
from electrodes.voltages.sampling import MappedProtocol

Trials = list[tuple[Program, float]]  # Each program has the hot ion's initial energy.

# These were tuned on simulated labs with an AWG, with a Fastino and with a stage in the vacuum.
_MOST_QUANTA_TO_TRY = 20.0  # With more uncertainty than this, the waveform is not yet tried.
_MOST_SKIPPED = 24  # It stops if so many experiments in a row are skipped.
_MOST_LASER_CHECKS = 3
PATIENCE = 36  # It stops if so many measurements do not halve what they could remove.
_SUDDEN = 4.0  # It goes on while the latest prediction is so many times below the usual one.
_FORETOLD = 2.2  # Within this factor, a trial's unknown part is under half of its known offset.
_DISAGREES, _MANY = 3.0, 0.15  # At most this share of the temperatures may be so far off.


class Round:
    """A calibration while one round is computed. Each step updates its `state`."""

    def __init__(self, setup: CalibrationSetup, state: State, progress: Progress) -> None:
        self.requested, self.setup = setup, with_tolerance(setup, state.tolerance)
        self.state, self.progress, self.previous_posterior = state, progress, state.posterior
        self.model = candidates.model_of(self.setup, state.candidate)
        self.data = Data.of(state.log, self.model.at(state.posterior.mean))
        self.target = setup.request.target_quanta
        self.random = np.random.default_rng(len(state.log))

    def fit(self) -> None:
        """Update the posterior, unless the measurements cannot be used."""
        state, unreliable = self.state, self.evidence.unreliable
        measurements = [each for each in self.data.measurements if each not in unreliable]
        if not state.log:  # Every result may have been withdrawn.
            self.update(posterior=state.prior, drift=state.prior_drift, past_fields={})
            self.update(residuals={}, outliers=(), counts=())
            return
        latest = [result for each, result in state.log if KINDS[each.kind].need_ions][
            -_MOST_SKIPPED:
        ]
        if sum(map(is_skipped, latest)) == _MOST_SKIPPED:
            raise CalibrationFailedError(f"The last {_MOST_SKIPPED} experiments had no readings.")
        off = [id for id, row in state.residuals.items() if any(abs(r or 0) > AGREES for r in row)]
        prior, guess = (
            Estimate(state.prior, state.prior_drift),
            Estimate(state.posterior, state.drift, state.past_fields),
        )
        found = fit(self.model, prior, measurements, guess, off, self.random, self._foretold())
        residuals = {
            each.id: np.full(readings_in(each, result), np.nan)
            for each, result in state.log
            if isinstance(each, Hold | Play)
        }
        for each in measurements:
            if each.need_ions:
                residuals[each.id][each.slots] = found.residuals[each.id]
        self.update(
            residuals={
                id: [round(value, 2) if np.isfinite(value) else None for value in row.tolist()]
                for id, row in residuals.items()
            },
            outliers=(*self.data.unusable, *found.outliers),
            counts=tuple(
                e.beside(found.values[e.id]) for e in measurements if isinstance(e, CountedTrial)
            ),
        )
        reason = unexplained(self.model, state.prior, state.log, self.data, found)
        if reason := reason or self.evidence.fault():
            raise CalibrationFailedError(reason)
        errors, drift, past_fields = found.posterior
        self.update(posterior=errors, drift=drift, past_fields=past_fields)

    def _foretold(self) -> bool:
        """Whether the likeliest lab so far roughly gives the hot ion's result in each new trial."""
        new = [each for each in self.evidence.trials if each.id not in self.state.residuals]
        seen = observe(self.model.at(self.state.posterior.mean), new)
        expected = np.array([quanta_of(each.values[:PER_ION])[0] for each in seen])
        read, floor = np.abs([each.readings[0] for each in new]), self.evidence.warm_quanta
        ratios = (read + floor) / (expected + floor)
        return bool(new) and bool(np.all((ratios > 1 / _FORETOLD) & (ratios < _FORETOLD)))

    def update(self, **changes: Any) -> None:
        self.state = replace(self.state, **changes)

    def made(self, kind: type) -> int:
        return sum(isinstance(each, kind) for each, _ in self.state.log)

    def next_number(self, kind: type[Hold | Play]) -> int:
        dropped = (id for id in set(self.state.dropped) if id.startswith(f"{kind.kind}-"))
        return self.made(kind) + len(list(dropped)) + 1

    @property
    def evidence(self) -> Evidence:
        return Evidence(self.model, self.data, self.state.residuals)

    @property
    def left(self) -> int:
        """Skipped experiments have a limit too, or a lab that skips all would be asked for ever."""
        most, asked = self.setup.options.max_measurements, self.made(Hold) + self.made(Play)
        return min(most - count(self.state.log), 2 * most - asked)

    def record_prediction(self, quanta: float) -> None:
        now = count(self.state.log)
        earlier = [each for each in self.state.history if each.measurements < now]
        self.update(history=(*earlier, Milestone(now, float(quanta) if quanta < 1e9 else 1e9)))

    def ask(self, trials: Trials, positions_um: Floats | tuple[float, float]) -> bool:
        """Trials that would be off scale are dropped. A control goes first until one agrees."""
        lab, evidence = self.model.at(self.state.posterior.mean), self.evidence
        observed = [(*each, observe_trial(lab, *each)) for each in trials]
        top = self.model.options.hottest_quanta
        asked = [each for each in observed if quanta_of(each[2].values)[0] < top]
        if asked and evidence.needs_control([quanta for _, quanta, _ in asked]):
            # After a control that disagreed, other trials would be wasted until one agrees.
            control = evidence.control(asked[0][0])
            asked = [
                (*control, observe_trial(lab, *control)),
                *([] if evidence.controls else asked),
            ]
        numbered = enumerate(asked[: self.left], self.next_number(Play))
        self.update(experiments=tuple(self._play(n, *each, positions_um) for n, each in numbered))
        return bool(self.state.experiments)

    def ask_for_laser_check(
        self, program: Program, positions_um: Floats | tuple[float, float]
    ) -> bool:
        """Until one has shown that the laser drives the sidebands."""
        if not self.evidence.needs_laser_check:
            return False
        made = sum(isinstance(each, Play) and each.checks_laser for each, _ in self.state.log)
        if made >= _MOST_LASER_CHECKS or self.left < 1:
            raise CalibrationFailedError(
                "No trial has shown that the laser excites a cold ion on its blue sideband, and so "
                "no count can show that an ion is cold. Answer all the pulses of the first trial."
                + " No measurements are left for that."
                * (self.left < 1)
            )
        still, lab = self.evidence.control(program)[0], self.model.at(self.state.posterior.mean)
        pulses, observed = checking_pulses(lab, still), observe_trial(lab, still, 0.0)
        play = self._play(self.next_number(Play), still, 0.0, observed, positions_um, pulses)
        self.update(experiments=(play,))
        return True

    def _play(
        self,
        number: int,
        program: Program,
        quanta: float,
        observed: Observation,
        positions_um: Floats | tuple[float, float],
        pulses: tuple[Pulse, ...] = (),
    ) -> Play:
        model, options, posterior = self.model, self.model.options, self.state.posterior
        expected: dict[str, Any]
        if options.laser:
            observed = with_laser(model.at(posterior.mean), program, observed)
            pulses = pulses or choose_pulses(observed, posterior, options, self.random)
            expected = {"excited": expected_counts(observed.values, pulses)}
        else:
            fields = [each for each in TrialMeasurement.fields if each not in options.without]
            readings = np.nan_to_num(quanta_of(observed.values)).tolist()
            expected = dict(zip(fields, readings, strict=False))
        hot, coolant = model.rig.basis.frame.outward(positions_um).tolist()
        id, period = f"play-{number}", model.rig.hardware.dac.period_ns
        return Play(
            id, program.codes, period, quanta, (hot, coolant), expected, pulses, program.splines
        )

    @property
    def most_uncertainty(self) -> float:
        """The quanta of uncertainty up to which trials of the waveform stay on the scale."""
        return min(_MOST_QUANTA_TO_TRY, self.model.options.hottest_quanta / 16)

    @property
    def tolerated_field(self) -> float:
        tolerance = self.setup.request.tolerance
        return tolerance.stray_field_v_per_m if tolerance else 0.0

    def mapped(self) -> MappedProtocol:
        """The candidate's protocol on the lab as it now seems, or else as it did at the start."""
        state, model, sample = self.state, self.model, ends_of(self.setup).sample
        now, before = (model.measured(model.rig, e.mean) for e in (state.posterior, state.prior))
        same = state.candidate.protocol, model.goal, True, state.candidate.ramp_us
        try:
            return sample(now, *same)
        except DesignError:
            return sample(before, *same)

    def redesign(self) -> None:
        self.progress("designing for the measured lab", 0.5)
        state = self.state
        try:
            found = candidates.redesigned(self.setup, state.candidate, state.posterior, self.random)
        except DesignError as error:
            reason = f"The lab as it was measured cannot meet the request. {error}"
            raise CalibrationFailedError(reason) from None
        self.model = candidates.model_of(self.setup, found)
        self.update(candidate=found, inherited=False)
        self.previous_posterior = state.posterior

    def tolerate(self, tolerance: Tolerance) -> None:
        """Judge and correct the same candidate under these errors from now on."""
        self.setup = with_tolerance(self.requested, tolerance)
        self.model = candidates.model_of(self.setup, self.state.candidate)
        self.update(tolerance=tolerance)

    def redesigned_for(self, tolerance: Tolerance) -> "Round":
        """A copy whose candidate has another tolerance. It counts only if this round adopts it."""
        other = copy.copy(self)
        other.tolerate(tolerance)
        other.redesign()
        return other

    def adopt(self, other: "Round") -> None:
        self.setup, self.model, self.state = other.setup, other.model, other.state
        self.previous_posterior = other.previous_posterior

    def has_stalled(self, floor: float) -> bool:
        history = [each for each in self.state.history if each.measurements >= self.state.resumed]
        recently = count(self.state.log) - PATIENCE
        before = [each.predicted_hot_quanta for each in history if each.measurements <= recently]
        since = [each.predicted_hot_quanta for each in history if each.measurements > recently]
        if not before or since[-1] - floor < (np.median(since) - floor) / _SUDDEN:
            return False  # The best of the earlier predictions may have come from a false minimum.
        return min(since) - floor > (min(before) - floor) / 2

    def disagreement(self) -> str | None:
        """What to say if the trials as a whole disagree with the model."""
        residuals = [r for each in self.evidence.trials for r in self.state.residuals[each.id] if r]
        if not residuals or np.mean(np.abs(residuals) > _DISAGREES) < _MANY:
            return None
        return (
            "Many temperatures differ from the model by far more than their precision. Check the "
            "outliers, the thermometer's precision and range, and the heating rate."
        )
