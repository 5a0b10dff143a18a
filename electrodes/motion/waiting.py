"""How long the last sample can be held before the energy flows back into the hot ion.

Wells of equal frequency stay resonant however far apart they are, and only swap more slowly.
"""

import math

import numpy as np

from electrodes.motion.playback import Codes, Player, Trial

_INSTANTS = 2000  # With so many in one beat, a wait of a tenth of it is found to 0.5%.
# No experiment waits for an exchange that takes longer. Nor would it happen, since the wells would
# have to stay in tune within a few hertz.
_LONGEST_EXCHANGE_US = 50_000.0


def is_negligible(coupling: float) -> bool:
    """Whether ions with this coupling count as parked, even in wells of equal frequency."""
    return abs(coupling) < math.pi / (2 * _LONGEST_EXCHANGE_US)


def longest_wait_us(player: Player, codes: Codes, trial: Trial, allowed: float) -> float | None:
    """From the end of the last period until the hot ion has `allowed` quanta; None if never."""
    outcome, rest = player.play(codes, [trial]), player.rest(codes, [trial.conditions])
    if is_negligible(rest.axial_rates[0, 1]):
        return None
    rates, modes = np.linalg.eigh(rest.axial_rates)
    time = np.linspace(0, 2 * math.pi / (rates[1] - rates[0]), _INSTANTS)
    shares = outcome.amplitudes[0, :, :, 0] @ modes * modes[0]
    quanta = np.mean(np.abs(shares @ np.exp(-1j * np.outer(rates, time))) ** 2, axis=0)
    over = np.flatnonzero(quanta + outcome.quanta[0, 0, 1:].sum() >= allowed)
    return player.wait_us + float(time[max(over[0] - 1, 0)]) if len(over) else None
