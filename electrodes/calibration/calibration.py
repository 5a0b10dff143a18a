"""A calibration as its user sees it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dxcore import DesignError
from dxcore.progress import Progress, portion, silent
from dxcore.units import Floats, Integers
from electrodes.calibration import candidates, packing
from electrodes.calibration.checks import check_result
from electrodes.calibration.findings import Finding, findings
from electrodes.calibration.measurements import Experiment, Result
from electrodes.calibration.model import LabModel
from electrodes.calibration.prediction import forecast
from electrodes.calibration.rounds import Round
from electrodes.calibration.state import CalibrationSetup, Milestone, State, Status
from electrodes.rig import Rig
from electrodes.waveform import Waveform


@dataclass(frozen=True, eq=False)
class Calibration:
    """One round of a calibration. Make its `experiments`, and `after` gives the next round.

    It is "done" once its final codes were measured to meet the target. If it has "failed", `reason`
    says what binds, and `waveform` is still the best that was found.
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
            draft = candidates.first_draft(setup, setup.rig, portion(progress, 0.0, 0.3))
            prior = candidates.model_of(setup, draft).prior()
            state = State(0, "holds", draft, prior, prior)
        else:
            state = start_from._drifted(setup)
        return cls(setup, Round(setup, state, progress).next(probing=start_from is None))

    def after(self, results: Iterable[Result], progress: Progress = silent) -> "Calibration":
        """Takes one result for each experiment. A skipped one has nothing but its ID."""
        given, asked = list(results), {each.id: each for each in self.experiments}
        if not asked or sorted(result.experiment for result in given) != sorted(asked):
            raise DesignError(
                "results", f"give one for each of these: {', '.join(asked) or 'none'}."
            )
        for result in given:
            check_result(asked[result.experiment].kind, result, self.setup.rig.rf.frequency_mhz)
        step = Round(self.setup, self._state, progress)
        step.absorb({result.experiment: result for result in given})
        return Calibration(self.setup, step.next())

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
        """The holds and plays so far."""
        return self._state.measurements

    @property
    def history(self) -> tuple[Milestone, ...]:
        """The last is the present prediction."""
        return self._state.history

    @property
    def has_waveform(self) -> bool:
        """Whether the waveform is worth keeping: it is once the holds have found the lab."""
        return self._state.stage == "plays"

    @property
    def codes(self) -> Integers:
        """Those of the best waveform so far."""
        return self._state.draft.program.codes

    @property
    def residuals(self) -> Mapping[str, list[float | None]]:
        """Each hold's twelve and each play's two, over their precisions; None if not measured."""
        return self._state.residuals

    @property
    def outliers(self) -> tuple[str, ...]:
        """The experiments with a reading that the others contradict."""
        return self._state.outliers

    @property
    def errors(self) -> dict[str, Floats]:
        """The likeliest size of each of the `ERROR_KINDS`. Many are known only in combination."""
        return self._model.space.errors(self._state.belief.mean[:-1])

    def findings(self) -> list[Finding]:
        return findings(self._model, self._state.belief)

    def waveform(self) -> Waveform:
        """The best so far, judged in the likeliest lab; a `DesignError` if that loses an ion."""
        return candidates.finished(self.setup, self._measured(self.setup.rig), self._state.draft)

    def design(
        self, setup: CalibrationSetup, progress: Progress = silent
    ) -> tuple[Waveform, float]:
        """Another waveform for the measured lab, and its mean quanta over all plausible labs.

        Its codes have not been measured. To have that, start another calibration from this one.
        """
        self._check_same_lab(setup.rig)
        belief = self._state.belief
        draft = candidates.first_draft(setup, self._measured(setup.rig), portion(progress, 0, 0.5))
        draft = candidates.redesigned(setup, draft, belief, np.random.default_rng(0))
        predicted = forecast(candidates.model_of(setup, draft), belief, draft.program.codes).mean
        return candidates.finished(setup, self._measured(setup.rig), draft), predicted

    def to_bytes(self) -> bytes:
        """All but the setup."""
        return packing.pack(self._state, packing.layout_of(self._model))

    @classmethod
    def from_bytes(cls, setup: CalibrationSetup, data: bytes) -> "Calibration":
        state, layout = packing.unpack(data)
        model = candidates.model_of(setup, state.draft)
        prior, belief = (packing.laid_out(b, layout, model) for b in (state.prior, state.belief))
        return cls(setup, replace(state, prior=prior, belief=belief))

    @cached_property
    def _model(self) -> LabModel:
        return candidates.model_of(self.setup, self._state.draft)

    def _measured(self, rig: Rig) -> Rig:
        return self._model.measured(rig, self._state.belief.mean)

    def _drifted(self, setup: CalibrationSetup) -> State:
        """The same waveform keeps its codes, of which the plays have taught much."""
        self._check_same_lab(setup.rig)
        prior = self._state.belief.widened(self._model.drift(setup.options.priors))
        if self._state.stage == "plays" and _purpose(setup) == _purpose(self.setup):
            return State(0, "holds again", self._state.draft, prior, prior)
        draft = candidates.first_draft(setup, self._measured(setup.rig), silent)
        return State(0, "holds", draft, prior, prior)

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
