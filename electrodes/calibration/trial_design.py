"""The choice of the waveform trials that say most about the waveform.

A temperature has no phase. But if a known offset c is added to an unknown amplitude a, the reading

    |a + c|^2 = |a|^2 + |c|^2 + 2 Re(a c*)

says how the two line up. So the trials are copies of the waveform with three such offsets to its
kick, or to what its swap leaves, of about the size of what is still unknown.
"""

from dataclasses import dataclass

import numpy as np

from dxcore.units import Floats
from electrodes.calibration.model import CalibrationOptions

HOTTER = 4.0  # A start that is so much hotter shows more of the swap, beside the same kick.

_DRAWS = 600
_TURNS = np.exp(2j * np.pi * np.arange(3) / 3)  # Three offsets fix a phase and a size.
_SIZES = (0.7, 1.0, 1.5, 2.2)  # The best of these multiples of the unknown's rms is taken.
_DROWNING = 0.5  # Beside a kick of this share of the initial energy, the swap does not show.
_MOST_SHORTFALL = 0.25  # Beyond this share of the initial amplitude, the swap is far from linear.


@dataclass(frozen=True)
class Offset:
    """A trial's wanted kick; or with `hot`, what the swap is to leave, in roots of quanta."""

    size: complex
    hot: bool


def choose_offsets(
    unknown: Floats,
    heat: float,
    initial_quanta: float,
    enough: float,
    options: CalibrationOptions,
    random: np.random.Generator,
) -> list[Offset]:
    """Three for the kick and three for the swap, if each helps and is uncertain by over `enough`.

    `unknown` [4, any] @ z is the kick and what the swap leaves of the request's initial energy,
    each as a real and an imaginary part.
    """
    precisions = options.precisions
    factor = np.linalg.qr(unknown.T, mode="r")
    draws = random.normal(size=(_DRAWS, len(factor))) @ factor
    kick, swap = draws[:, 0] + 1j * draws[:, 1], draws[:, 2] + 1j * draws[:, 3]
    noise = random.normal(size=(_DRAWS, 2 * len(_TURNS)))

    def reading(offset: Offset) -> Floats:
        if offset.hot:
            return heat + np.abs(kick) ** 2 + np.abs(HOTTER**0.5 * swap + offset.size) ** 2
        return heat + np.abs(kick + offset.size) ** 2

    def left(offsets: list[Offset], part: Floats) -> float:
        """The variance that remains after the best linear use of these readings."""
        quanta = np.column_stack([reading(offset) for offset in offsets])
        spread = np.hypot(precisions.quanta, precisions.quanta_fraction * quanta)
        read = np.minimum(quanta + spread * noise[:, : len(offsets)], options.hottest_quanta)
        columns = np.column_stack([read, np.ones(_DRAWS)])
        return float(
            np.sum(np.abs(part - columns @ np.linalg.lstsq(columns, part)[0]) ** 2) / _DRAWS
        )

    chosen: list[Offset] = []
    kicked = float(np.mean(np.abs(kick) ** 2))
    finest = np.sqrt(precisions.quanta / precisions.quanta_fraction)  # where both noises are equal
    for hot, part in ((False, kick), (True, swap)):
        variance = float(np.mean(np.abs(part) ** 2))
        scale = max(np.sqrt(HOTTER * variance + kicked if hot else variance), finest)
        most = np.sqrt(options.hottest_quanta) / 2  # The unknown part needs room on the scale too.
        most = min(most, _MOST_SHORTFALL * np.sqrt(HOTTER * initial_quanta)) if hot else most
        turn = np.exp(2j * np.pi * random.uniform())
        triples = [
            [Offset(min(size * scale, most) * turn * t, hot) for t in _TURNS] for size in _SIZES
        ]
        best = min(triples, key=lambda triple: left([*chosen, *triple], part))
        if hot and chosen and kicked > HOTTER * initial_quanta * _DROWNING:
            break  # The kick would drown what the swap leaves.
        # A swap that is far off bends the kick too, so the kick alone would mislead the fit.
        far_off = variance > _MOST_SHORTFALL**2 * initial_quanta
        helps = left([*chosen, *best], part) < variance / 3
        if variance > enough and (helps or far_off or not chosen):
            chosen += best
    return chosen
