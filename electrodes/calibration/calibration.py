"""A calibration as its user sees it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dxcore import CoolingRequest, DesignError
from dxcore.progress import Progress, portion, silent
from dxcore.units import Floats, Integers
from electrodes.calibration import candidates, packing, succession, survey, waveform_trials
from electrodes.calibration.counts import Counts
from electrodes.calibration.feasibility import check_instruments
from electrodes.calibration.log import Experiment, Log, check_result, count, pulses_of
from electrodes.calibration.measurements import Result
from electrodes.calibration.model import CalibrationSetup, LabModel
from electrodes.calibration.prediction import nonlinearity, predict
from electrodes.calibration.report import (
    Finding,
    findings,
    lifetime_remarks,
)
from electrodes.calibration.rounds import Round
from electrodes.calibration.state import (
    CalibrationFailedError,
    Milestone,
    State,
    Status,
    failing_on_lost_ions,
)
from electrodes.calibration.tolerance import with_tolerance
from electrodes.waveform import Waveform


@dataclass(frozen=True, eq=False)
class Calibration:
    """One round of a calibration. Make its `experiments`, and `after` gives the next round.

    It is "done" once its final codes were measured to meet the target. If it has "failed", `reason`
    names the limiting term, and `waveform` is still the best that was found.
    """

    setup: CalibrationSetup
    _state: State

    @classmethod
    def start(
        cls,
        setup: CalibrationSetup,
        start_from: "Calibration | None" = None,
        progress: Progress = silent,
    ) -> "Calibration":
        """Raises `DesignError` if even the lab as it is described cannot meet the request.

        `start_from` is an earlier calibration of the same lab, which may have drifted since. The
        options' `priors` then say how far. If it did not end as "done", its log is fitted anew.
        """
        progress("designing the first waveform", 0.0)
        earlier = start_from._ending if start_from else None
        state = succession.first_state(setup, earlier, portion(progress, 0.0, 0.3))
        check_instruments(setup, candidates.model_of(setup, state.candidate))
        return cls(setup, _next_state(setup, state, progress))

    def after(self, results: Iterable[Result], progress: Progress = silent) -> "Calibration":
        """Takes one result for each experiment. A skipped one has nothing but its ID."""
        given, asked = list(results), {each.id: each for each in self.experiments}
        if not asked or sorted(result.experiment for result in given) != sorted(asked):
            raise DesignError(
                "results", f"give one for each of these: {', '.join(asked) or 'none'}."
            )
        by_id = {result.experiment: result for result in given}
        return self.with_log([*self.log, *((asked[id], by_id[id]) for id in asked)], progress)

    def with_log(self, log: Log, progress: Progress = silent) -> "Calibration":
        """The next round, as it follows from this log in place of its own.

        So a result of any round can be replaced, also after the end. Experiments that are not in
        the log are dropped, and no new one takes their IDs.
        """
        for experiment, result in log:
            check_result(
                experiment.kind, result, self.setup.rig.rf.frequency_mhz, pulses_of(experiment)
            )
        asked = [*(each.id for each, _ in self.log), *(each.id for each in self.experiments)]
        if len(kept := {each.id for each, _ in log}) < len(log):
            raise DesignError("log", "it has an experiment twice. Keep one result for each.")
        dropped = tuple(id for id in (*self._state.dropped, *asked) if id not in kept)
        state = replace(self._state, log=tuple(log), dropped=dropped)
        if self.status != "measuring":
            state = replace(state, resumed=count(log))
        return Calibration(self.setup, _next_state(self.setup, state, progress))

    @property
    def log(self) -> Log:
        """Every experiment that has been answered, with its result, in order."""
        return self._state.log

    @property
    def status(self) -> Status:
        return self._state.status

    @property
    def reason(self) -> str | None:
        return self._state.reason

    @property
    def experiments(self) -> tuple[Experiment, ...]:
        return self._state.experiments

    @property
    def measurements(self) -> int:
        """The static measurements and waveform trials so far."""
        return count(self.log)

    @property
    def shots(self) -> int:
        """Those that have been counted."""
        return sum(
            pulse.shots
            for each, result in self.log
            if result.excited is not None
            for pulse, excited in zip(result.pulses or pulses_of(each), result.excited, strict=True)
            if excited is not None
        )

    @property
    def history(self) -> tuple[Milestone, ...]:
        """The last is the present prediction."""
        return self._state.history

    @property
    def has_waveform(self) -> bool:
        """Whether the waveform is worth keeping: it is once it was designed for the lab."""
        return self._state.trials

    @property
    def codes(self) -> Integers:
        """Those of the best waveform so far."""
        return self._state.candidate.program.codes

    @property
    def residuals(self) -> Mapping[str, list[float | None]]:
        """By experiment, each reading's in standard deviations; None if it was not taken."""
        return self._state.residuals

    @property
    def outliers(self) -> tuple[str, ...]:
        """The experiments with a reading that the others contradict."""
        return self._state.outliers

    @property
    def errors(self) -> dict[str, Floats]:
        """The likeliest size of each of the `ERROR_KINDS`. Many are known only in combination."""
        return self._model.errors(self._state.posterior.mean)

    @property
    def request(self) -> CoolingRequest:
        """The setup's, unless the calibration has moved to a more tolerant protocol."""
        return self._in_force.request

    @property
    def remarks(self) -> tuple[str, ...]:
        """What it has decided on its own and why, and what its lifetime rests on."""
        return (*self._state.remarks, *lifetime_remarks(self._model, self._state))

    @property
    def lifetime_minutes(self) -> float | None:
        """Once it is done: how long the codes are expected to meet the target as the lab drifts."""
        return self._state.lifetime_minutes

    @property
    def tolerated_quanta(self) -> float | None:
        """Once it is done: the mean result at the worst of the errors to be tolerated, if any."""
        return self._state.tolerated_quanta

    def findings(self) -> list[Finding]:
        return findings(self._model, self._state)

    @property
    def counts(self) -> tuple[Counts, ...]:
        """The trials that were read with the laser."""
        return self._state.counts

    def waveform(self) -> Waveform:
        """The best so far, judged in the likeliest lab; a `DesignError` if that loses an ion."""
        return candidates.finished(self._in_force, self._state.candidate, self._state.posterior)

    def design(
        self, setup: CalibrationSetup, progress: Progress = silent
    ) -> tuple[Waveform, float]:
        """Another waveform for the measured lab, and its mean quanta over all plausible labs.

        Its codes have not been measured. To have that, start another calibration from this one.
        """
        posterior = succession.posterior_for(setup, *self._ending)
        candidate, is_new = (
            self._state.candidate,
            not succession.serves_as_it_is(setup, *self._ending),
        )
        if is_new:
            rig = candidates.model_of(setup, candidate).measured(setup.rig, posterior.mean)
            random = np.random.default_rng(0)
            candidate = candidates.first_candidate(setup, rig, portion(progress, 0, 0.5), False)
            candidate = candidates.redesigned(setup, candidate, posterior, random, to_confirm=False)
        known = candidates.model_of(setup, candidate), posterior, candidate.program
        # No trial has tied new codes to the linear model, so what that omits counts too.
        predicted = predict(*known).mean + (nonlinearity(*known) if is_new else 0.0)
        return candidates.finished(setup, candidate, posterior), predicted

    def cancelled(self, log: Log) -> "Calibration":
        """As "failed", with a log that may have results of its open round too, for `start_from`."""
        ended = {"status": "failed", "reason": "It was cancelled.", "experiments": ()}
        return replace(self, _state=replace(self._state, log=tuple(log), **ended))  # type: ignore[arg-type]

    def to_bytes(self) -> bytes:
        """All but the setup."""
        return packing.pack(self._state, self._model)

    @classmethod
    def from_bytes(cls, setup: CalibrationSetup, data: bytes) -> "Calibration":
        return cls(setup, packing.unpack(data, setup))

    @cached_property
    def _in_force(self) -> CalibrationSetup:
        return with_tolerance(self.setup, self._state.tolerance)

    @cached_property
    def _model(self) -> LabModel:
        return candidates.model_of(self._in_force, self._state.candidate)

    @property
    def _ending(self) -> tuple[CalibrationSetup, State]:
        return self.setup, self._state


def _next_state(setup: CalibrationSetup, state: State, progress: Progress) -> State:
    """One round, from a state whose log is complete. It depends on nothing else."""
    now = Round(setup, state, progress)
    now.update(experiments=(), status="measuring", reason=None)
    now.update(lifetime_minutes=None, tolerated_quanta=None)
    try:
        with failing_on_lost_ions():
            progress("fitting the lab", 0.0)
            now.fit()
            if not survey.asks_more(now):
                waveform_trials.ask_or_end(now)
    except CalibrationFailedError as reason:
        now.update(status="failed", reason=str(reason), experiments=())
    return now.state


def calibrate(
    setup: CalibrationSetup,
    measure: Callable[[Experiment], Result],
    start_from: Calibration | None = None,
    progress: Progress = silent,
) -> Calibration:
    """Run a whole calibration.

    Args:
        setup: The lab as it is described, and the cooling that is wanted.
        measure: Makes one `Probe`, `Hold` or `Play` in the lab, and returns its `Result`. A hold's
            codes are [channel], and a play's [sample, channel].
        start_from: An earlier calibration of the same lab, which may have drifted since.
        progress: Called with the name of a stage and the fraction that is done.

    Returns:
        The last round. If its `status` is "done", its `waveform()` was measured to cool.
    """
    calibration = Calibration.start(setup, start_from, progress)
    while calibration.status == "measuring":
        calibration = calibration.after(map(measure, calibration.experiments), progress)
    return calibration
