"""Playback in the oscillating rf field: ten times the work, and what the ions really do."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from dxcore.units import Complexes
from dxcore.work import spread
from electrodes.conditions import Conditions
from electrodes.motion.floquet import RfField
from electrodes.motion.playback import PHASES, SWING, Codes, Player


def play_in_rf(
    player: Player, codes: Codes, conditions: Conditions, starts: Sequence[tuple[complex, complex]]
) -> Complexes:
    """Final amplitudes [start, clock x phase, ion, mode], as `Player.play` has them.

    Each start is the hot ion's and the coolant's axial amplitude.
    """
    field, clocks = RfField(player.rig, conditions), conditions.at_each_clock_phase()
    ends = np.full((len(starts), len(clocks), 6, PHASES), np.nan, complex)
    settled = conditions.chain.converter.forward(codes[0])
    orbit = field.orbit(settled, player.rest(codes, [conditions]).position[0])
    if orbit and (modes := field.modes(orbit)):
        vectors, omegas = modes
        gauge = np.linalg.inv(np.hstack([vectors, vectors.conj()]) / 2)[:6]

        def play(which: tuple[int, int]) -> None:
            (number, clock), (timing, lines) = which, signals[which[1]]
            elapsed = timing.steps * timing.step_us
            # The modes are known at the rf's phase 0, so play on to that, and turn them back.
            rest = -elapsed % field.period_us
            ions = orbit.state[:, None] + np.outer(vectors[:, ::3] @ starts[number], SWING).real
            field.move(ions, lines, timing.step_us)
            field.move(ions, np.ascontiguousarray(lines[-1:, -1:]), rest, elapsed)
            turn = np.exp(1j * omegas * rest)[:, None]
            ends[number, clock] = turn * (gauge @ (ions - final.state[:, None]))

        timings = [player.timing(each, len(codes)) for each in clocks]
        signals = [
            (t, each.chain.forward(codes, t)) for each, t in zip(clocks, timings, strict=True)
        ]
        outstanding = conditions.chain.tails.outstanding_v(*signals[0][::-1])
        final = (outstanding.any() and field.orbit(settled + outstanding, orbit.state[:6])) or orbit
        spread(play, list(product(range(len(starts)), range(len(clocks)))))
    return ends.swapaxes(2, 3).reshape(len(starts), -1, 2, 3)
