"""What every round of a calibration does: fit the log, and ask for the next experiments.

`survey.py` and `waveform_trials.py` decide which experiments those are.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from dxcore import DesignError
from dxcore.progress import Progress
from dxcore.units import Floats
from electrodes.calibration import candidates
from electrodes.calibration.diagnosis import unexplained
from electrodes.calibration.fit import AGREES, Estimate, fit
from electrodes.calibration.log import KINDS, Data, count, is_skipped
from electrodes.calibration.model import CalibrationSetup, ends_of
from electrodes.calibration.state import (
    CalibrationFailedError,
    Milestone,
    State,
)
from electrodes.calibration.statics import Hold
from electrodes.calibration.trials import Play, TrialMeasurement, observe_trial, quanta_of
from electrodes.calibration.verification import Evidence
from electrodes.hardware.programs import Program
from electrodes.voltages.sampling import MappedProtocol

Trials = list[tuple[Program, float]]  # Each program has the hot ion's initial energy.

# These were tuned on simulated labs with an AWG, with a Fastino and with a stage in the vacuum.
_MOST_QUANTA_TO_TRY = 20.0  # With more uncertainty than this, the waveform is not yet tried.
_MOST_SKIPPED = 24  # It stops if so many experiments in a row are skipped.
PATIENCE = 36  # It stops if so many measurements do not halve what they could remove.
_DISAGREES, _MANY = 3.0, 0.15  # At most this share of the temperatures may be so far off.


class Round:
    """A calibration while one round is computed. Each step updates its `state`."""

    def __init__(self, setup: CalibrationSetup, state: State, progress: Progress) -> None:
        self.setup = candidates.with_tolerance(setup, state.tolerance)
        self.state, self.progress, self.previous_posterior = state, progress, state.posterior
        self.model = candidates.model_of(self.setup, state.candidate)
        self.data, self.target = Data.of(state.log, self.model), setup.request.target_quanta
        self.random = np.random.default_rng(len(state.log))

    def fit(self) -> None:
        """Update the posterior, unless the measurements cannot be used."""
        state, unreliable = self.state, self.evidence.since_a_failed_control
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
        self.update(
            residuals={
                id: [round(value, 2) if np.isfinite(value) else None for value in row.tolist()]
                for id, row in residuals.items()
            },
            outliers=(*self.data.unusable, *found.outliers),
        )
        reason = unexplained(self.model, state.prior, state.log, self.data, found)
        if reason := reason or self.evidence.fault():
            raise CalibrationFailedError(reason)
        self.update(posterior=found.posterior.errors, drift=found.posterior.drift)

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
        """A control goes first until one has agreed. Trials that would be off scale are dropped."""
        model, lab = self.model, self.model.at(self.state.posterior.mean)

        def with_readings(trial: tuple[Program, float]) -> tuple[Program, float, Floats]:
            return *trial, quanta_of(observe_trial(lab, *trial).values)

        in_range = [e for e in map(with_readings, trials) if e[2][0] < model.options.hottest_quanta]
        if in_range and (evidence := self.evidence).needs_control([q for _, q, _ in in_range]):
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
                in_range[: self.left], self.next_number(Play)
            )
        )
        self.update(experiments=asked)
        return bool(asked)

    @property
    def linear(self) -> float:
        """The quanta of uncertainty up to which trials of the waveform stay on the scale."""
        return min(_MOST_QUANTA_TO_TRY, self.model.options.hottest_quanta / 16)

    def mapped(self) -> MappedProtocol:
        """The candidate's protocol on the lab as it now seems, or else as it did at the start."""
        state, model, sample = self.state, self.model, ends_of(self.setup).sample
        now, before = (model.measured(model.rig, e.mean) for e in (state.posterior, state.prior))
        try:
            return sample(now, state.candidate.protocol, model.goal)
        except DesignError:
            return sample(before, state.candidate.protocol, model.goal)

    def redesign(self) -> None:
        self.progress("designing for the measured lab", 0.5)
        state = self.state
        try:
            found = candidates.redesigned(self.setup, state.candidate, state.posterior, self.random)
        except DesignError as error:
            reason = f"The lab as it was measured cannot meet the request. {error}"
            raise CalibrationFailedError(reason) from None
        self.model = candidates.model_of(self.setup, found)
        self.update(candidate=found)
        self.previous_posterior = state.posterior

    def has_stalled(self, floor: float) -> bool:
        history = [each for each in self.state.history if each.measurements >= self.state.resumed]
        recently = count(self.state.log) - PATIENCE
        before = [each.predicted_hot_quanta for each in history if each.measurements <= recently]
        since = [each.predicted_hot_quanta for each in history if each.measurements > recently]
        return bool(before) and min(since) - floor > (min(before) - floor) / 2

    def disagreement(self) -> str | None:
        """What to say if the trials as a whole disagree with the model."""
        residuals = [r for each in self.evidence.trials for r in self.state.residuals[each.id] if r]
        if not residuals or np.mean(np.abs(residuals) > _DISAGREES) < _MANY:
            return None
        return (
            "Many temperatures differ from the model by far more than their precision. Check the "
            "outliers, the thermometer's precision and range, and the heating rate."
        )
