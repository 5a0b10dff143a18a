"""Choose the plays that teach most about the waveform.

A temperature has no phase. But if a known kick is added to the unknown one, the temperature says
how the two line up; and the same holds for a known shortfall of the swap. So the plays are copies
of the waveform with such offsets, of about the size of what is still unknown.
"""

from dataclasses import dataclass

import numpy as np

from dxcore.units import Floats
from electrodes.calibration.measurements import HOTTEST_READING
from electrodes.calibration.options import Precisions

HOTTER = 4.0  # a hotter start shows more of the swap's shortfall, beside the same kick

_CALM = 1.0
_DRAWS = 600
_TURNS = np.exp(2j * np.pi * np.arange(3) / 3)  # the fewest that fix a phase and a size
_SIZES = (0.7, 1.0, 1.5, 2.2)  # of the unknown's rms
_MOST_SHORTFALL = 0.25  # of the initial amplitude: beyond that the swap is far from linear


@dataclass(frozen=True)
class Offset:
    """A play's wanted kick; or with `hot`, what the swap is to leave, in roots of quanta."""

    size: complex
    hot: bool


def plan_offsets(
    unknown: Floats,
    heat: float,
    initial_quanta: float,
    enough: float,
    precisions: Precisions,
    random: np.random.Generator,
) -> list[Offset]:
    """Three for the kick and three for the swap, if each is worth it and in doubt by over `enough`.

    `unknown` [4, any] @ z is the kick and what the swap leaves of the request's initial energy,
    each as a real and an imaginary part.
    """
    factor = np.linalg.qr(unknown.T, mode="r")
    draws = random.normal(size=(_DRAWS, len(factor))) @ factor
    kick, swap = draws[:, 0] + 1j * draws[:, 1], draws[:, 2] + 1j * draws[:, 3]
    noise = random.normal(size=(_DRAWS, 2 * len(_TURNS)))

    def reading(offset: Offset) -> Floats:
        if offset.hot:
            return heat + np.abs(kick) ** 2 + np.abs(HOTTER**0.5 * swap + offset.size) ** 2
        return heat + np.abs(kick + offset.size) ** 2

    def left(offsets: list[Offset], part: Floats) -> float:
        """The doubt that remains after the best linear use of these readings."""
        quanta = np.column_stack([reading(offset) for offset in offsets])
        spread = np.hypot(precisions.quanta, precisions.quanta_fraction * quanta)
        read = np.minimum(quanta + spread * noise[:, : len(offsets)], HOTTEST_READING)
        columns = np.column_stack([read, np.ones(_DRAWS)])
        return float(
            np.sum(np.abs(part - columns @ np.linalg.lstsq(columns, part)[0]) ** 2) / _DRAWS
        )

    chosen: list[Offset] = []
    finest = np.sqrt(precisions.quanta / precisions.quanta_fraction)  # where both noises are equal
    for hot, part in ((False, kick), (True, swap)):
        doubt = float(np.mean(np.abs(part) ** 2))
        scale = max(np.sqrt(HOTTER * doubt + np.mean(np.abs(kick) ** 2) if hot else doubt), finest)
        most = _MOST_SHORTFALL * np.sqrt(HOTTER * initial_quanta) if hot else np.inf
        turn = np.exp(2j * np.pi * random.uniform())
        triples = [
            [Offset(min(size * scale, most) * turn * t, hot) for t in _TURNS] for size in _SIZES
        ]
        best = min(triples, key=lambda triple: left([*chosen, *triple], part))
        if (
            hot
            and chosen
            and np.mean(np.abs(kick) ** 2) > _CALM * HOTTER * initial_quanta * _MOST_SHORTFALL**2
        ):
            break  # the kick would drown what the swap leaves
        if doubt > enough and (left([*chosen, *best], part) < doubt / 3 or not chosen):
            chosen += best
    return chosen
