"""What is to be made zero, and how every sample moves it.

In each scenario the residuals are the hot ion's axial amplitude for each initial phase. Where the
coolant starts in motion, the hot ion rightly inherits that motion, which is left out; what remains
shows whether the swap squeezes it.

The first, nominal scenario adds the coolant's motion beyond what it inherits, the kicks to the
radial modes, and how far the unsettled lines still shift the hot ion's well. Without the last, the
ion could be at rest in the final well when it is judged, and swing once the lines have settled.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from dxcore.costs import COOLANT_WEIGHT
from dxcore.units import Complexes, Floats
from electrodes.design.radial import radial_errors, radial_radians
from electrodes.motion import kernels
from electrodes.motion.playback import PHASES, SWING, Outcome, Player, Scenario

_RADIAL_WEIGHT = 0.5
_HOT_RADIAL = slice(1, 5)  # among the residuals
# Harmonics of the initial phase: the kick, inherited motion, the anharmonic part, squeezing.
_HARMONICS: Complexes = np.array([SWING.conj() ** n / PHASES for n in range(PHASES)])

_Mode = tuple[int, int, Complexes]  # ion, mode, and the combinations [row, phase] that count


def cost_of(residuals: Floats) -> float:
    """Infinite if an ion is lost."""
    return float(np.nan_to_num(residuals @ residuals, nan=np.inf))


def _counted(scenarios: Sequence[Scenario], number: int) -> list[_Mode]:
    scenario = scenarios[number]
    hot = np.delete(_HARMONICS, 1, axis=0) if scenario.coolant_quanta else _HARMONICS
    modes: list[_Mode] = [(0, 0, hot / math.sqrt(len(scenarios)))]
    if number:
        return modes
    squeezing = 1 / math.sqrt(max(scenario.initial_quanta, 1.0))
    coolant = _HARMONICS[[0, -1]] * np.array([[COOLANT_WEIGHT], [squeezing]])
    radial = [(ion, mode, _RADIAL_WEIGHT * _HARMONICS[:1]) for ion in (0, 1) for mode in (1, 2)]
    return [*radial, (1, 0, coolant), *modes]


class Objective:
    """The played motion in an ensemble of scenarios, as a least-squares problem in the samples.

    In the `detuned` scenarios, only the kicks to the hot ion's radial modes count.
    """

    def __init__(
        self, player: Player, scenarios: Sequence[Scenario], detuned: Sequence[Scenario] = ()
    ) -> None:
        self.scenarios, self._rough = [*scenarios, *detuned], player.coarse()
        # Only samples that last about a radial period or longer can excite the radial modes.
        self.player = player if self._rough.per_sample > 1 else self._rough
        self._modes = [_counted(scenarios, number) for number in range(len(scenarios))]
        kick = _RADIAL_WEIGHT * _HARMONICS[:1] / math.sqrt(len(detuned) or 1)
        self._modes += [[(0, 1, kick), (0, 2, kick)]] * len(detuned)
        self._projections = [
            block_diag(*(np.block([[m.real, -m.imag], [m.imag, m.real]]) for *_, m in modes))
            for modes in self._modes
        ]

    def residuals(self, volts: Floats) -> Floats:
        nominal = self.player.play(volts, self.scenarios[:1])
        ends = [*nominal.amplitudes]
        if len(self.scenarios) > 1:
            ends += [*self._rough.play(volts, self.scenarios[1:]).amplitudes]
        parts = [self._shift_per_volt(nominal)[None] @ nominal.unsettled_v[0]]
        for amplitudes, modes, projection in zip(ends, self._modes, self._projections, strict=True):
            each = np.array([amplitudes[:, ion, mode] for ion, mode, _ in modes])
            parts.append(projection @ np.hstack([each.real, each.imag]).ravel())
        return np.concatenate(parts)

    def cost(self, volts: Floats) -> float:
        return cost_of(self.residuals(volts))

    def jacobian(self, volts: Floats) -> tuple[Floats, Floats]:
        """Derivatives [sample, residual, channel], and the ions' nominal x [sample, ion]."""
        first, positions = self._block(self.player, volts, 0)
        rest = [self._block(self._rough, volts, n)[0] for n in range(1, len(self.scenarios))]
        return np.concatenate([first, *rest], axis=1), positions

    def radial_sidebands(self, by_sample: Floats) -> Floats:
        """A Jacobian's rows for the hot ion's radial modes, if their frequency were a little off.

        A real radial frequency differs from the model's by percent, so rounding noise must be kept
        out of a whole band around it.
        """
        rig, samples = self.player.rig, len(by_sample)
        slips = radial_errors(rig, samples) * radial_radians(rig, samples)
        turns = np.exp(1j * np.outer(np.linspace(1, 0, samples), slips)) / math.sqrt(len(slips) / 2)
        radial = by_sample[:, _HOT_RADIAL][:, ::2] + 1j * by_sample[:, _HOT_RADIAL][:, 1::2]
        rows = (turns[:, :, None, None] * radial[:, None]).reshape(samples, -1, by_sample.shape[2])
        return np.concatenate([rows.real, rows.imag], axis=1)

    def _shift_per_volt(self, outcome: Outcome) -> Floats:
        """The hot ion's axial shift, in roots of quanta, per volt on each channel."""
        rig, rest = self.player.rig, outcome.rest
        if not np.isfinite(rest.position[0]).all():
            return np.full(len(rig.hardware.channels), np.nan)
        slope = rig.matrices(rest.position[:1, :, 0], ((1, 0, 0),))[0][0, 0, 0]
        return np.asarray(slope / (rig.masses[0] * rest.omega[0, 0, 0] ** 2 * rest.length[0, 0, 0]))

    def _block(self, player: Player, volts: Floats, number: int) -> tuple[Floats, Floats]:
        """One scenario's rows of the Jacobian, and the ions' x in it."""
        scenario, modes, nominal = self.scenarios[number], self._modes[number], int(number == 0)
        outcome = player.play(volts, [scenario], record=True)
        samples, rest, recording = len(volts), outcome.rest, outcome.recording
        assert recording is not None
        count = nominal + 2 * len(modes)
        by_position, by_velocity = np.zeros((2, count, 2, 3))
        by_line = np.zeros((count, volts.shape[1]))
        by_line[:nominal] = self._shift_per_volt(outcome)
        for row, (ion, mode, _) in zip(range(nominal, count, 2), modes, strict=True):
            scale = rest.length[0, ion, mode] * player.rig.masses[ion]
            by_position[row, ion] = rest.axes[0, ion, :, mode] / scale
            by_velocity[row + 1, ion] = by_position[row, ion] / rest.omega[0, ion, mode]
        by_phase = kernels.sensitivities(
            player.rig.table,
            player.grid,
            samples,
            player.system(scenario),
            player.pseudo(scenario),
            player.rig.masses,
            player.timing(samples),
            recording.path,
            recording.drive,
            *(np.repeat(by.reshape(count, 6, 1), PHASES, 2) for by in (by_velocity, by_position)),
            by_line,
        ).swapaxes(2, 3)
        moving = self._projections[number] @ by_phase[:, nominal:].reshape(
            samples, -1, volts.shape[1]
        )
        rows = np.concatenate([by_phase[:, :nominal, 0], moving], axis=1)
        middles = np.arange(samples) * player.per_sample + player.per_sample // 2
        return rows * (1 + scenario.gain_error), recording.path[3 * middles + 1, ::3].mean(axis=2)
