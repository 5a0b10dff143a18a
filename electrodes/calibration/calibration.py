"""A calibration as its user sees it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dxcore import DesignError
from dxcore.progress import Progress, portion, silent
from dxcore.units import Floats, Integers
from electrodes.calibration import candidates, packing
from electrodes.calibration.log import Experiment, Log, check_result, count
from electrodes.calibration.measurements import Result
from electrodes.calibration.model import CalibrationSetup, LabModel
from electrodes.calibration.prediction import predict
from electrodes.calibration.report import Finding, findings
from electrodes.calibration.rounds import Milestone, Round, State, Status
from electrodes.rig import Rig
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
        options' `priors` then say how far.
        """
        progress("designing the first waveform", 0.0)
        if start_from is None:
            candidate = candidates.first_candidate(setup, setup.rig, portion(progress, 0.0, 0.3))
            prior = candidates.model_of(setup, candidate).prior()
            state = State(candidate, prior, prior)
        else:
            state = start_from._drifted(setup)
        return cls(setup, Round(setup, state, progress).run(probing=start_from is None))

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

        So a result of any round can be replaced, also after the end. Experiments that are open and
        not in the log are dropped.
        """
        for experiment, result in log:
            check_result(experiment.kind, result, self.setup.rig.rf.frequency_mhz)
        state = replace(self._state, log=tuple(log))
        return Calibration(self.setup, Round(self.setup, state, progress).run())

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

    def findings(self) -> list[Finding]:
        return findings(self._model, self._state.posterior)

    def waveform(self) -> Waveform:
        """The best so far, judged in the likeliest lab; a `DesignError` if that loses an ion."""
        return candidates.finished(
            self.setup, self._measured(self.setup.rig), self._state.candidate
        )

    def design(
        self, setup: CalibrationSetup, progress: Progress = silent
    ) -> tuple[Waveform, float]:
        """Another waveform for the measured lab, and its mean quanta over all plausible labs.

        Its codes have not been measured. To have that, start another calibration from this one.
        """
        self._check_same_lab(setup.rig)
        posterior = self._state.posterior
        candidate = candidates.first_candidate(
            setup, self._measured(setup.rig), portion(progress, 0, 0.5)
        )
        candidate = candidates.redesigned(setup, candidate, posterior, np.random.default_rng(0))
        predicted = predict(
            candidates.model_of(setup, candidate), posterior, candidate.program
        ).mean
        return candidates.finished(setup, self._measured(setup.rig), candidate), predicted

    def to_bytes(self) -> bytes:
        """All but the setup."""
        return packing.pack(self._state, self._model)

    @classmethod
    def from_bytes(cls, setup: CalibrationSetup, data: bytes) -> "Calibration":
        return cls(setup, packing.unpack(data, setup))

    @cached_property
    def _model(self) -> LabModel:
        return candidates.model_of(self.setup, self._state.candidate)

    def _measured(self, rig: Rig) -> Rig:
        return self._model.measured(rig, self._state.posterior.mean)

    def _drifted(self, setup: CalibrationSetup) -> State:
        """The same waveform keeps its codes, of which the trials have taught much."""
        self._check_same_lab(setup.rig)
        prior = self._state.posterior.widened(self._model.drift(setup.options.priors))
        if self._state.trials and _purpose(setup) == _purpose(self.setup):
            return State(self._state.candidate, prior, prior, inherited=True)
        candidate = candidates.first_candidate(setup, self._measured(setup.rig), silent)
        return State(candidate, prior, prior)

    def _check_same_lab(self, rig: Rig) -> None:
        own = self.setup.rig
        if not (
            rig.hardware.channels == own.hardware.channels
            and rig.hardware.filters == own.hardware.filters
            and rig.hardware.dac.bits == own.hardware.dac.bits
            and np.array_equal(rig.table, own.table)
        ):
            raise DesignError(
                "calibration",
                "it measured another lab. The trap, the wiring, the filters, the DAC's bits and "
                "output stage, and the known fields must be the same as in its request.",
            )


def _purpose(setup: CalibrationSetup) -> tuple[object, ...]:
    return setup.request, setup.ramps, setup.park, setup.rig.rf, setup.rig.hardware.dac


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
