"""The objective of the refinement: its residuals, and their derivatives by every code.

In each trial the residuals are the hot ion's final axial amplitude for each initial phase. If the
coolant starts in motion, the part that the hot ion inherits is left out. What remains shows whether
the swap squeezes it.

The first, nominal trial is played at every phase of the DAC's clock. It adds the coolant's motion
beyond what it inherits, the kicks to the radial modes, and how far the unsettled lines still shift
the hot ion's well. Without the last, the ion would start to swing once the lines have settled.

A real radial frequency is off by a few percent, so an image of the waveform or rounding noise that
misses the model's modes may hit the real ones. Both are kept out of a whole *radial band*.
"""

import copy
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import block_diag

from dxcore.costs import COOLANT_WEIGHT
from dxcore.units import Complexes, Floats
from dxcore.work import spread
from electrodes.errors.kinds import conditions_with
from electrodes.hardware.programs import Program
from electrodes.motion.playback import HARMONICS, PHASES, SWING, Codes, Player, Trial
from electrodes.motion.real_rf import play_in_rf
from electrodes.motion.sensitivity import Sensitivity
from electrodes.rig import Rig

RF_UNCERTAINTY = 0.025  # The radial band covers a little more than a typical lab's rf error.
_PHASE_STEP = 2.5  # Over a whole waveform, its frequencies drift apart by this many radians.
_MOST_SIDEBANDS = 16  # It has at most this many of them on each side.
_RADIAL_WEIGHT = 0.5  # A radial amplitude counts this much beside an axial one.
_HOT_RADIAL = slice(1, 5)  # These residuals belong to the hot ion's radial modes.

_Mode = tuple[int, int, Complexes]  # An ion, a mode, and the combinations [row, phase] that count.


def cost_of(residuals: Floats) -> float:
    """The sum of squares, which is infinite if an ion is lost."""
    return float(np.nan_to_num(residuals @ residuals, nan=np.inf))


def _axial_modes(trial: Trial, weight: float) -> list[_Mode]:
    return [(0, 0, weight * (np.delete(HARMONICS, 1, axis=0) if trial.coolant else HARMONICS))]


def _nominal_modes(trial: Trial, weight: float) -> list[_Mode]:
    squeezing = 1 / max(abs(trial.hot), 1.0)
    coolant = weight * HARMONICS[[0, -1]] * np.array([[COOLANT_WEIGHT], [squeezing]])
    return [*_radial_modes(0, weight), *_radial_modes(1, weight), (1, 0, coolant)]


def _radial_modes(ion: int, weight: float) -> list[_Mode]:
    return [(ion, mode, weight * _RADIAL_WEIGHT * HARMONICS[:1]) for mode in (1, 2)]


def _at_alternating_phases(trials: Sequence[Trial]) -> list[Trial]:
    """Each trial at one phase of the DAC's clock, and the next trial at the next."""
    phases = [trial.at_each_clock_phase() for trial in trials]
    return [each[number % len(each)] for number, each in enumerate(phases)]


class Objective:
    """The played motion in an ensemble of trials, as a least-squares problem in a program.

    In the `radial_band` trials, only the kicks to the hot ion's radial modes count.
    """

    def __init__(
        self, player: Player, trials: Sequence[Trial], radial_band: Sequence[Trial] = ()
    ) -> None:
        nominal, others = trials[0].at_each_clock_phase(), _at_alternating_phases(trials[1:])
        self.trials = [*nominal, *others, *_at_alternating_phases(radial_band)]
        self._nominal, self._coarse = len(nominal), player.coarse()
        # Only samples that last about a radial period or longer can excite the radial modes.
        long_samples = self._coarse.step_us < player.rig.hardware.period_us
        self.player = player if long_samples else self._coarse
        each, phase = 1 / math.sqrt(len(trials)), 1 / math.sqrt(len(nominal))
        self._modes = [
            *(_nominal_modes(t, phase) + _axial_modes(t, each * phase) for t in nominal),
            *(_axial_modes(t, each) for t in others),
            *(_radial_modes(0, 1 / math.sqrt(len(radial_band))) for _ in radial_band),
        ]
        self._projections = [
            block_diag(*(np.block([[m.real, -m.imag], [m.imag, m.real]]) for *_, m in modes))
            for modes in self._modes
        ]
        self._shift_per_volt: Floats | None = None
        self._aim = np.zeros((len(self.trials), PHASES, 2, 3), complex)

    def aimed_at(self, kick: complex, swap: complex) -> "Objective":
        """A copy in which the hot ion should end with `kick`, plus `swap` times a unit swing."""
        aimed = copy.copy(self)
        aimed._aim = np.zeros_like(self._aim)
        aimed._aim[: self._nominal, :, 0, 0] = kick + swap * SWING
        return aimed

    def toward_real_rf(self, program: Program, share: float) -> "Objective":
        """A copy that cancels this share of what the real rf adds to the hot ion's axial motion."""
        codes = program.output

        def in_rf(trial: Trial) -> Complexes:
            starts = [(trial.hot, trial.coolant)]
            return play_in_rf(self._coarse, codes, trial.conditions, starts)[0]

        added = np.array(spread(in_rf, self.trials)) - self._final_state(codes)[0]
        aimed = copy.copy(self)
        aimed._aim = self._aim.copy()
        aimed._aim[..., 0, 0] -= share * np.nan_to_num(added[..., 0, 0])
        return aimed

    def _final_state(self, codes: Codes) -> tuple[Complexes, Floats]:
        """Each trial's final amplitudes, and how far the lines are from the last sample."""
        nominal, others = self.player.play(codes, self.trials[: self._nominal]), []
        if len(self.trials) > self._nominal:
            others = [self._coarse.play(codes, self.trials[self._nominal :]).amplitudes]
        return np.concatenate([nominal.amplitudes, *others]), nominal.unsettled_v[0]

    def residuals(self, program: Program) -> Floats:
        codes = program.output
        ends, unsettled_v = self._final_state(codes)
        ends, parts = ends - self._aim, [self._shift(codes)[None] @ unsettled_v]
        for amplitudes, modes, projection in zip(ends, self._modes, self._projections, strict=True):
            each = np.array([amplitudes[:, ion, mode] for ion, mode, _ in modes])
            parts.append(projection @ np.hstack([each.real, each.imag]).ravel())
        return np.concatenate(parts)

    def cost(self, program: Program) -> float:
        return cost_of(self.residuals(program))

    def jacobian(
        self, program: Program, by_node: Callable[[Floats], Floats] = np.asarray
    ) -> tuple[Floats, Floats]:
        """Derivatives [cycle, residual, channel] by the codes, and the ions' x [cycle, ion].

        `by_node` takes each trial's to fewer nodes, before those of all trials fill the memory.
        """
        codes = program.output

        def of_trial(number: int) -> tuple[Floats, Floats]:
            player = self.player if number < self._nominal else self._coarse
            recording = player.record(codes, self.trials[number])
            modes = [mode[:2] for mode in self._modes[number]]
            by_code = by_node(Sensitivity(player, codes, recording, modes).by_code())
            middles = recording.timing.starts + np.diff(recording.timing.starts).min() // 2
            places = recording.path[3 * middles + 1, ::3].mean(axis=2)
            return self._projections[number] @ by_code.swapaxes(1, 2), places

        blocks, positions = zip(*spread(of_trial, range(len(self.trials))), strict=True)
        return np.concatenate([by_node(self._by_unsettled(codes)), *blocks], axis=1), positions[0]

    def radial_sidebands(self, by_sample: Floats) -> Floats:
        """A Jacobian's rows for the hot ion's radial modes, at each frequency of the band."""
        samples, _, channels = by_sample.shape
        errors, radians = _radial_errors(self.player.rig, samples)
        phases = np.outer(np.linspace(1, 0, samples), errors * radians)
        rotations = np.exp(1j * phases) / math.sqrt(len(errors) / 2)
        radial = by_sample[:, _HOT_RADIAL][:, ::2] + 1j * by_sample[:, _HOT_RADIAL][:, 1::2]
        rows = (rotations[:, :, None, None] * radial[:, None]).reshape(samples, -1, channels)
        return np.concatenate([rows.real, rows.imag], axis=1)

    def _shift(self, codes: Codes) -> Floats:
        """The hot ion's axial shift, in roots of quanta, per volt on each channel."""
        if self._shift_per_volt is None:  # The first sample never changes.
            rest = self.player.rest(codes, [self.trials[0].conditions])
            self._shift_per_volt = rest.shift_per_volt(self.player.rig)
        return self._shift_per_volt

    def _by_unsettled(self, codes: Codes) -> Floats:
        """The first residual's row of the Jacobian, which needs no motion."""
        conditions = self.trials[0].conditions
        timing = self.player.timing(conditions, len(codes))
        by_line = np.zeros((timing.steps, conditions.chain.filters.nodes, codes.shape[1], PHASES))
        by_line[-1, -1, :, 0] = self._shift(codes)
        return conditions.chain.transposed([by_line], timing)[:, None, :, 0]


def _radial_errors(rig: Rig, samples: int) -> tuple[Floats, float]:
    """The band's relative frequency errors, and the hot ion's radial phase over the samples."""
    radians = float(rig.secular_omegas[0] * samples * rig.hardware.period_us)
    count = min(_MOST_SIDEBANDS, math.ceil(RF_UNCERTAINTY * radians / _PHASE_STEP))
    return RF_UNCERTAINTY * np.r_[-count:0, 1 : count + 1] / count, radians


def radial_band(rig: Rig, samples: int, initial_quanta: float) -> list[Trial]:
    """One trial for each frequency of the band; none if the trap's rf is not known."""
    errors = [] if rig.basis.axial_only else _radial_errors(rig, samples)[0].tolist()
    cases = (conditions_with(rig, {"rf_amplitude_error": error}) for error in errors)
    return [Trial(conditions, math.sqrt(initial_quanta)) for conditions in cases]


def worst_radial_quanta(player: Player, codes: Codes, initial_quanta: float) -> float:
    """The most that the hot ion's radial modes gain anywhere in the band."""
    trials = radial_band(player.rig, len(codes), initial_quanta)
    return float(player.play(codes, trials).quanta[:, 0, 1:].sum(axis=1).max()) if trials else 0.0
