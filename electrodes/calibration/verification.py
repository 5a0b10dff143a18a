"""The evidence that a calibration needs before it may call a waveform cold.

A thermometer that is stuck at zero, or an excitation that does nothing, makes any waveform look
perfect. So besides cold readings of the final codes, there must be readings that only working
instruments give:

- A control trial excites the hot ion and leaves it where it is. It must read as hot as it was made.
  Any trial from a hot start shows as much, if both ions are read and have its energy between them.
- With a laser, pulses on cold ions must show that it and the detection are as described.
- A recent trial with a known kick must read a little above the target.
- Every confirmation must agree with the model, and so the coolant must have gained what it should.
  Where the coolant is not read, another control trial after the confirmations takes its place.
- Several saturated readings in a row show that the model is wrong, so confirmations begin anew.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from electrodes.calibration.counts import CountedTrial
from electrodes.calibration.log import Data
from electrodes.calibration.measurements import AGREES
from electrodes.calibration.model import LabModel
from electrodes.calibration.trials import TrialMeasurement
from electrodes.hardware.programs import ConstantProgram, Program
from electrodes.hardware.segments import native

PLANNED_CONFIRMATIONS = 12  # A calibration starts only if so many could confirm its target.

_CONFIRMATIONS = 2  # So many are needed, and as many more for each one that disagrees.
_FURTHER = 6  # After the planned confirmations, each round adds so many.
_MOST_CONFIRMATIONS = 30
_WARM = (2, 50)  # Between these multiples of the target, a reading shows that small ones are seen.
_RECENT = 6  # That reading must be among so many last trials of other codes.
_FEWEST_IN_A_ROW = 3  # So many saturated readings in a row are no mere outliers.
_MOST_IN_A_ROW, _MOST_IN_ALL = 12, 18  # A calibration ends after so many saturated readings.


def warm_quanta(model: LabModel) -> float:
    """A trial with this result shows that the thermometer sees small energies."""
    return 2 * max(_WARM[0] * model.goal.target_quanta, 5 * model.options.precisions.quanta)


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
        # It leaves the ions cold, so no temperature is taken from its counts.
        self.laser_checks = [
            each
            for each in data.measurements
            if isinstance(each, CountedTrial) and each.checks_laser
        ]
        self.controls = [e for e in self._from_hot if not np.ptp(e.program.codes, axis=0).any()]
        self._moving = [each for each in self.trials if each not in self.controls]
        self.warm_quanta = warm_quanta(model)

    def agrees(self, trial: TrialMeasurement) -> bool:
        own = [self.residuals[trial.id][slot] for slot in trial.slots]
        return all(each is not None and abs(each) < AGREES for each in own)

    def passes(self, control: TrialMeasurement) -> bool:
        """Wide error bars would let any reading agree, so it must also show most of the energy."""
        return self.agrees(control) and _shows_energy(control)

    @cached_property
    def unreliable(self) -> list[TrialMeasurement]:
        """Around each control that showed no energy: all trials between two controls that did."""
        found, since = list[TrialMeasurement](), list[TrialMeasurement]()
        for trial in (*self.trials, None):
            if trial and not (trial in self.controls and _shows_energy(trial)):
                since.append(trial)
                continue
            found, since = found + since * any(each in self.controls for each in since), []
        return found

    @cached_property
    def saturated(self) -> list[TrialMeasurement]:
        """The trials, other than controls, that read at the top of the scale or lost an ion."""
        top = self.model.options.hottest_quanta
        return [each for each in self._moving if each.readings[0] >= top]

    @cached_property
    def _saturated_in_a_row(self) -> list[TrialMeasurement]:
        """The latest series of such trials that is too long for outliers, if there is one."""
        groups = itertools.groupby(self._moving, self.saturated.__contains__)
        series = [list(group) for is_saturated, group in groups if is_saturated]
        return next((each for each in reversed(series) if len(each) >= _FEWEST_IN_A_ROW), [])

    @property
    def is_off_scale(self) -> bool:
        """Whether the latest trials are such a series."""
        return any(each in self._saturated_in_a_row for each in self._moving[-1:])

    def _most_seen(self, trial: TrialMeasurement) -> float:
        """Of its initial energy, as far as the thermometer's scale goes."""
        return min(trial.initial_quanta, self.model.options.hottest_quanta)

    @property
    def needs_laser_check(self) -> bool:
        has_check = any(each.drives_sideband for each in self.laser_checks)
        return bool(self.model.options.laser) and not has_check

    @property
    def has_control(self) -> bool:
        if self.controls:
            return self.passes(self.controls[-1])
        return any(np.sum(each.lowest) > self._most_seen(each) / 2 for each in self._from_hot)

    def needs_control(self, initial_quanta: Sequence[float]) -> bool:
        """Before trials from these energies. The first hot ones serve, if both ions are read."""
        will_serve = self.reads_coolant and any(initial_quanta) and not self._from_hot
        return not (self.has_control or will_serve)

    @property
    def _from_hot(self) -> list[TrialMeasurement]:
        return [each for each in self.trials if each.initial_quanta]

    def has_warm_reading(self, program: Program) -> bool:
        """Among the latest trials, and after any that disagrees."""
        low, high = self.warm_quanta / 2, self.warm_quanta / 2 * _WARM[1] / _WARM[0]
        high = min(high, self.model.options.hottest_quanta)  # A lost ion is no reading.
        own = [*self.controls, *self.unreliable, *self._of(program)]
        others = [each for each in self.trials if each not in own][-_RECENT:]
        latest = itertools.takewhile(self.agrees, reversed(others))
        return any(low < each.lowest[0] and each.readings[0] < high for each in latest)

    def shows_excitation(self, program: Program) -> bool:
        """Whether the hot ion is known to have been hot before this program's confirmations."""
        own = [each for each in self._of(program) if self.agrees(each)]
        if not (own and self.has_control):
            return False
        gained = any(each.lowest[1] > self._most_seen(each) / 2 for each in own)
        return gained or any(
            each in self.controls for each in self.trials[self.trials.index(own[-1]) :]
        )

    @property
    def reads_coolant(self) -> bool:
        if not self.trials:
            return "coolant_quanta" not in self.model.options.without
        return bool(np.isfinite(self.trials[-1].readings[1]))

    def control(self, program: Program) -> tuple[Program, float]:
        """A control trial in the program's first wells, and its initial energy."""
        hardware = self.model.rig.hardware
        still = ConstantProgram(program.codes[:1].astype(float), hardware.dac.padded_length(2))
        quanta = min(self.model.goal.initial_quanta, self.model.options.hottest_quanta / 2)
        return native(hardware, still, self.model.player.axial_omega).quantise(), quanta

    def _of(self, program: Program) -> list[TrialMeasurement]:
        """The trials of this very program, from the request's initial energy.

        Those before a series of saturated readings can only count against it.
        """
        initial, codes = self.model.goal.initial_quanta, program.codes
        start = min(map(self.trials.index, self._saturated_in_a_row), default=0)
        return [
            each
            for number, each in enumerate(self.trials)
            if each.initial_quanta == initial and np.array_equal(each.program.codes, codes)
            if each not in self.unreliable and (number >= start or not self.agrees(each))
        ]

    def confirmations(self, program: Program) -> tuple[int, int]:
        """How many of its trials agree with the model, and how many do not."""
        agreeing = [self.agrees(each) for each in self._of(program)]
        return sum(agreeing), len(agreeing) - sum(agreeing)

    def more_confirmations(self, program: Program, limit: float) -> int:
        """How many to make next, to show that it leaves fewer quanta than the `limit`."""
        agreeing, others = self.confirmations(program)
        if (made := agreeing + others) < PLANNED_CONFIRMATIONS:
            # Without the coolant's reading, each round costs a control too.
            fewest = 1 if self.reads_coolant else _CONFIRMATIONS
            return max(fewest, _CONFIRMATIONS * (1 + others) - agreeing)
        is_below = self.measured_quanta(program)[0] < limit
        return int(np.clip(_MOST_CONFIRMATIONS - made, 0, _FURTHER)) * is_below

    def measured_quanta(self, program: Program) -> tuple[float, float]:
        """The mean of the confirmations and its standard error; infinite if they are too few."""
        agreeing = [each for each in self._of(program) if self.agrees(each)]
        if len(agreeing) < _CONFIRMATIONS * (1 + self.confirmations(program)[1]):
            return np.inf, np.inf
        readings = [each.readings[0] for each in agreeing]
        mean, scatter = float(np.mean(readings)), float(np.std(readings, ddof=1))
        noise = math.sqrt(np.mean([each.hot_rms(mean) ** 2 for each in agreeing]))
        return mean, max(noise, scatter) / math.sqrt(len(agreeing))

    def fault(self) -> str | None:
        """What the trials show to be wrong with the instruments, if anything."""
        for check in self.laser_checks:
            off = [r for r in self.residuals[check.id] if r is not None and abs(r) > AGREES]
            if len(off) > 1:
                return (
                    f"The laser or the detection is not as described. In {check.id} both ions were "
                    f"to be cold and at rest, and {len(off)} of its counts fit no plausible laser. "
                    "Check the Rabi frequency, the wavelength and the angle, that each pulse is "
                    "on resonance, and that `excited` counts the shots that changed the state."
                )
        if len(self.controls) > 1 and not any(map(self.passes, self.controls[-2:])):
            last = self.controls[-1]
            coolant = f", and the coolant {last.readings[1]:.3g}" * bool(
                np.isfinite(last.readings[1])
            )
            return (
                f"The thermometer or the initial excitation does not work. In {last.id} the hot "
                f"ion was to be given {last.initial_quanta:g} quanta and was not moved, but it "
                f"read {last.readings[0]:.3g}{coolant}. Check both, and which ion is which."
                + " Its error bar may also be too wide to show that energy."
                * bool(last.readings[0] > last.initial_quanta / 2 >= last.lowest[0])
            )
        hot = [each for each in self._moving if each.initial_quanta]
        cold = [each for each in hot if np.sum(each.readings) < self._most_seen(each) / 3]
        if len(cold) > 2 and 2 * len(cold) > len(hot):
            return (
                f"Energy is missing: in {cold[-1].id} the hot ion started with "
                f"{cold[-1].initial_quanta:g} quanta, and both ions together read "
                f"{np.sum(cold[-1].readings):.3g}. Check the thermometer on both ions, and the "
                "initial excitation."
            )
        return self.saturation()

    def saturation(self) -> str | None:
        """What to say if the trials have stayed off the scale for too long."""
        in_a_row, in_all = len(self._saturated_in_a_row), len(self.saturated)
        if not (self.is_off_scale and (in_a_row >= _MOST_IN_A_ROW or in_all >= _MOST_IN_ALL)):
            return None
        options, advice = self.model.options, "how much a probe loads its line"
        if "probes" in options.without:
            advice = "probe the lines if you can"
        return (
            f"{in_all} trials read at the top of the thermometer's scale, "
            f"{options.hottest_quanta:g} quanta, or lost an ion, though none was expected to. The "
            "lab differs from its description by more than the ions can measure. Check the filters "
            f"and the DAC's timing, and {advice}."
        )


def _shows_energy(control: TrialMeasurement) -> bool:
    return bool(control.lowest[0] > control.initial_quanta / 2)
