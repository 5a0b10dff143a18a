"""The lines go on settling after the ions' temperature is taken, and must then do no harm."""

import math

import numpy as np
from scipy import sparse

from dxcore.units import Floats, Integers
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.model import LabModel
from electrodes.design.objective import Objective
from electrodes.hardware.channels import Hardware
from electrodes.hardware.programs import Program, project
from electrodes.motion.playback import PHASES, Codes, Player, Trial

_SETTLED, _LONGEST_TAIL = 8, 6  # time constants
_UNSETTLED = 0.02  # in targets: the most that the lines may still shift the well at the end
_DRAWS = 8


def slowest_us(hardware: Hardware) -> float:
    """The longest time constant of any line."""
    return max((-1 / p.real for line in hardware.filters for p in line.poles), default=0.0)


def patient(player: Player) -> Player:
    """One that takes the energies once the lines have settled."""
    return _waiting(player, player.wait_us + _SETTLED * slowest_us(player.rig.hardware))


def with_tail(
    model: LabModel, belief: Gaussian, codes: Integers, random: np.random.Generator
) -> Integers:
    """The codes with their last sample held, for lines that are not known exactly.

    A temperature cannot tell a well that has not yet settled from motion within it. Cancelling the
    one with the other would leave the ion swinging once the lines have settled.
    """
    hardware = model.rig.hardware
    per_volt = model.player.rest(codes, [model.rig.conditions]).shift_per_volt(model.rig)
    shifts = []
    for vector in (belief.mean, *belief.draws(random, _DRAWS)):
        conditions = model.at(vector).conditions
        lines = conditions.chain.forward(codes, model.player.timing(conditions, len(codes)))
        shifts.append((lines[-1, -1] - lines[0, 0]) @ per_volt)
    doubt = np.mean((np.array(shifts[1:]) - shifts[0]) ** 2) / (
        _UNSETTLED * model.goal.target_quanta
    )
    tail_us = slowest_us(hardware) * np.clip(
        np.log(np.nan_to_num(doubt) + 1e-9) / 2, 0, _LONGEST_TAIL
    )
    return held(
        codes, hardware.dac.padded_length(len(codes) + math.ceil(tail_us / hardware.period_us))
    )


def without_tail(player: Player, codes: Integers) -> tuple[Player, Integers]:
    """The codes up to their last change, and a player that waits out the rest."""
    length = np.flatnonzero((codes != codes[-1]).any(axis=1))[-1] + 2
    wait_us = player.wait_us + (len(codes) - length) * player.rig.hardware.period_us
    return _waiting(player, wait_us), codes[:length]


def held(codes: Integers, length: int) -> Integers:
    return np.pad(codes, ((0, length - len(codes)), (0, 0)), "edge")


def _waiting(player: Player, wait_us: float) -> Player:
    return Player(player.rig, player.positions_um, player.axial_omega, wait_us=wait_us).coarse()


class SettledObjective(Objective):
    """Also wants no kick from the lines as they ring down.

    A line of several poles can pass through its final value just when the ions are judged. Changes
    near the end of a waveform would look cheap for that, and heat the ion a moment later.
    """

    def __init__(self, player: Player, trial: Trial, codes: Codes) -> None:
        super().__init__(player, [trial])
        conditions, later = trial.conditions, patient(player)
        rest, timing = later.rest(codes, [conditions]), later.timing(conditions, len(codes))
        judged = player.coarse().timing(conditions, len(codes)).steps
        radians = rest.omega[0, 0, 0] * timing.step_us
        turns = radians * np.exp(1j * radians * np.arange(timing.steps - judged))
        by_line = np.zeros((timing.steps, conditions.chain.filters.nodes, codes.shape[1], PHASES))
        by_line[judged:, -1, :, :2] = (
            turns[:, None].view(float)[:, None] * rest.shift_per_volt(player.rig)[:, None]
        )
        self._ringing = conditions.chain.transposed([by_line], timing)[..., :2].swapaxes(1, 2)

    def residuals(self, program: Program) -> Floats:
        codes = program.output
        kick = np.einsum("src,sc->r", self._ringing, codes - codes[0])
        return np.append(super().residuals(program), kick)

    def jacobian(
        self, program: Program, basis: sparse.csr_array | None = None
    ) -> tuple[Floats, Floats]:
        by_code, positions = super().jacobian(program, basis)
        ringing = self._ringing if basis is None else project(self._ringing, basis)
        return np.hstack([by_code, ringing]), positions
