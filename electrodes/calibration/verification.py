"""The evidence that a calibration needs before it may call a waveform cold.

A thermometer that is stuck at zero, or an excitation that does nothing, makes any waveform look
perfect. So besides cold readings of the final codes, there must be readings that only working
instruments give:

- A control trial excites the hot ion and leaves it where it is. It must read as hot as it was made.
- Some trial with a known kick must read a little above the target.
- Every confirmation must agree with the model, and so the coolant must have gained what it should.
"""

import math
from collections.abc import Mapping

import numpy as np

from electrodes.calibration.fit import AGREES
from electrodes.calibration.log import Data
from electrodes.calibration.model import LabModel
from electrodes.calibration.trials import TrialMeasurement
from electrodes.hardware.programs import ConstantProgram, Program

CONFIRMATIONS = 2  # So many are needed, and as many more for each one that disagrees.
MOST_CONFIRMATIONS = 12

_WARM = (2, 50)  # Between these multiples of the target, a reading shows that small ones are seen.
_MOST_SATURATED = 12  # So many readings in a row at the top of the scale end a calibration.


class Evidence:
    """`residuals` are those of a fit, by the experiments' IDs."""

    def __init__(
        self, model: LabModel, data: Data, residuals: Mapping[str, list[float | None]]
    ) -> None:
        self.model, self.residuals = model, residuals
        self.trials = [
            each
            for each in data.measurements
            if isinstance(each, TrialMeasurement) and np.isfinite(each.readings[0])
        ]
        self.controls = [
            each for each in self.trials if not np.ptp(each.program.codes, axis=0).any()
        ]
        p, target = model.options.precisions, model.goal.target_quanta
        self.warm_quanta = 2 * max(_WARM[0] * target, 5 * p.quanta)

    def agrees(self, trial: TrialMeasurement) -> bool:
        own = [self.residuals[trial.id][slot] for slot in trial.slots]
        return all(each is not None and abs(each) < AGREES for each in own)

    @property
    def has_control(self) -> bool:
        return any(map(self.agrees, self.controls))

    @property
    def has_warm_reading(self) -> bool:
        low, high = self.warm_quanta / 2, self.warm_quanta / 2 * _WARM[1] / _WARM[0]
        others = (each for each in self.trials if each not in self.controls)
        return any(self.agrees(each) and low < each.readings[0] < high for each in others)

    def control(self, program: Program) -> tuple[Program, float]:
        """A control trial in the program's first wells, and its initial energy."""
        cycles = self.model.rig.hardware.dac.padded_length(2)
        quanta = min(self.model.goal.initial_quanta, self.model.options.hottest_quanta / 2)
        return ConstantProgram(program.codes[:1].astype(float), cycles), quanta

    def confirmations(self, program: Program) -> tuple[list[float], int]:
        """The hot ion's readings that confirm this very program, and how many disagree."""
        initial, codes = self.model.goal.initial_quanta, program.codes
        own = [
            each
            for each in self.trials
            if each.initial_quanta == initial and np.array_equal(each.program.codes, codes)
        ]
        agreeing = [float(each.readings[0]) for each in own if self.agrees(each)]
        return agreeing, len(own) - len(agreeing)

    def measured_quanta(self, program: Program) -> tuple[float, float]:
        """The mean of the confirmations and its standard error; infinite if they are too few."""
        (agreeing, others), p = self.confirmations(program), self.model.options.precisions
        if len(agreeing) < CONFIRMATIONS * (1 + others):
            return np.inf, np.inf
        mean, scatter = float(np.mean(agreeing)), float(np.std(agreeing, ddof=1))
        noise = max(math.hypot(p.quanta, p.quanta_fraction * mean), scatter)
        return mean, noise / math.sqrt(len(agreeing))

    def fault(self) -> str | None:
        """What the trials show to be wrong with the instruments, if anything."""
        if len(self.controls) > 1 and not self.has_control:
            last = self.controls[-1]
            coolant = f", and the coolant {last.readings[1]:.3g}" * (len(last.slots) > 1)
            return (
                f"The thermometer or the initial excitation does not work. In {last.id} the hot "
                f"ion was to be given {last.initial_quanta:g} quanta and was not moved, but it "
                f"read {last.readings[0]:.3g}{coolant}. Check both, and which ion is which."
            )
        hot = [each for each in self.trials if each.initial_quanta and each not in self.controls]
        cold = [each for each in hot if np.sum(each.readings) < each.initial_quanta / 3]
        if len(cold) > 2 and 2 * len(cold) > len(hot):
            return (
                f"Energy is missing: in {cold[-1].id} the hot ion started with "
                f"{cold[-1].initial_quanta:g} quanta, and both ions together read "
                f"{np.sum(cold[-1].readings):.3g}. Check the thermometer on both ions, and the "
                "initial excitation."
            )
        latest = [each.readings[0] for each in self.trials if each not in self.controls]
        top, latest = self.model.options.hottest_quanta, latest[-_MOST_SATURATED:]
        if len(latest) == _MOST_SATURATED and min(latest) >= top:
            return (
                f"The last {_MOST_SATURATED} trials all read at the top of the thermometer's "
                f"scale, {top:g} quanta, though none was expected to. The lines differ from their "
                "description by more than the ions can measure. Check the filters and the DAC's "
                "timing, and probe the lines if you can."
            )
        return None
