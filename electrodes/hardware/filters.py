"""The low-pass filter between a DAC output and its electrode."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import linalg

from dxcore.errors import DesignError, require_between
from dxcore.units import Complexes, Floats

MAX_ORDER = 8  # of one filter as it is described
MAX_POLES = 16  # of all that are in series on one line
RAD_PER_US_PER_KHZ = 2e-3 * math.pi
LOWEST_KHZ, _HIGHEST_KHZ = 0.1, 1e7


@dataclass(frozen=True)
class LineFilter:
    """H(s) = prod(1 - s / zero) / prod(1 - s / pole), with s in rad/us; its DC gain is 1.

    With no poles, it is a plain wire. The last `vacuum_poles` and `vacuum_zeros` lie beyond the
    point that a probe can reach.
    """

    poles: tuple[complex, ...] = ()
    zeros: tuple[complex, ...] = ()
    vacuum_poles: int = 0
    vacuum_zeros: int = 0

    def __post_init__(self) -> None:
        if not len(self.zeros) <= len(self.poles) <= MAX_POLES:
            raise DesignError(
                "filter",
                f"{len(self.poles)} poles and {len(self.zeros)} zeros: use at most {MAX_POLES} "
                "poles, and no more zeros than poles.",
            )
        for root in self.poles + self.zeros:
            size = abs(root) / RAD_PER_US_PER_KHZ
            require_between("filter", size, LOWEST_KHZ, _HIGHEST_KHZ, "That is a cutoff, in kHz.")
        if any(pole.real >= 0 for pole in self.poles):
            raise DesignError("filter", "a pole is unstable: its real part must be negative.")
        if any(
            Counter(rs) != Counter(r.conjugate() for r in rs) for rs in (self.poles, self.zeros)
        ):
            raise DesignError("filter", "list each complex pole and zero with its conjugate.")

    @property
    def poles_khz(self) -> list[complex]:
        return [pole / RAD_PER_US_PER_KHZ for pole in self.poles]

    @property
    def zeros_khz(self) -> list[complex]:
        return [zero / RAD_PER_US_PER_KHZ for zero in self.zeros]

    @property
    def probed(self) -> "LineFilter":
        """The part that a probe sees."""
        poles, zeros = len(self.poles) - self.vacuum_poles, len(self.zeros) - self.vacuum_zeros
        return LineFilter(self.poles[:poles], self.zeros[:zeros])

    def in_vacuum(self) -> "LineFilter":
        """The same filter, beyond the point that a probe can reach."""
        return replace(self, vacuum_poles=len(self.poles), vacuum_zeros=len(self.zeros))

    def response(self, frequency_mhz: Floats) -> Complexes:
        s = 2j * np.pi * np.asarray(frequency_mhz)[..., None]
        above, below = (np.prod(1 - s / np.array(r, complex), -1) for r in (self.zeros, self.poles))
        return np.asarray(above / below)

    def with_pole_errors(self, errors: Floats) -> "LineFilter":
        """The filter with each pole higher by its fraction in `errors`.

        A conjugate pair moves by the first of its two, and its damping changes by the second.
        """
        poles = list(self.poles)
        waiting: list[int] = []
        for number, pole in enumerate(self.poles):
            first = next((n for n in waiting if self.poles[n] == pole.conjugate()), None)
            if first is not None:
                waiting.remove(first)
                moved = complex(pole.real * (1 + errors[number]), pole.imag) * (1 + errors[first])
                poles[number], poles[first] = moved, moved.conjugate()
            elif pole.imag:
                waiting.append(number)
            else:
                poles[number] = pole * (1 + errors[number])
        return replace(self, poles=tuple(poles))

    def faster_by(self, fraction: float) -> "LineFilter":
        """The filter with every cutoff frequency higher by this fraction."""
        poles, zeros = (tuple(r * (1 + fraction) for r in rs) for rs in (self.poles, self.zeros))
        return replace(self, poles=poles, zeros=zeros)


def rc(cutoffs_khz: Sequence[float]) -> LineFilter:
    """A cascade of independent real poles."""
    for cutoff in cutoffs_khz:
        require_between("filter.cutoffs_khz", cutoff, LOWEST_KHZ, _HIGHEST_KHZ)
    return poles_and_zeros([-cutoff for cutoff in cutoffs_khz])


def in_series(*filters: LineFilter) -> LineFilter:
    """Filters one after the other, none of which loads the one before it."""
    poles = sum((f.poles[len(f.probed.poles) :] for f in filters), ())
    zeros = sum((f.zeros[len(f.probed.zeros) :] for f in filters), ())
    return LineFilter(
        sum((f.probed.poles for f in filters), ()) + poles,
        sum((f.probed.zeros for f in filters), ()) + zeros,
        len(poles),
        len(zeros),
    )


def butterworth(order: int, cutoff_khz: float) -> LineFilter:
    """A low-pass of this `order`, which is 3 dB down at `cutoff_khz`."""
    require_between("filter.order", order, 1, MAX_ORDER)
    require_between("filter.cutoff_khz", cutoff_khz, LOWEST_KHZ, _HIGHEST_KHZ)
    angles = np.pi * np.arange(1 - order, order, 2) / (2 * order)
    return poles_and_zeros(list(-cutoff_khz * np.exp(1j * angles)))


def poles_and_zeros(poles_khz: Sequence[complex], zeros_khz: Sequence[complex] = ()) -> LineFilter:
    """Roots in the s-plane, divided by 2 pi: an RC stage of 500 kHz has its pole at -500."""
    poles, zeros = (
        tuple(complex(r) * RAD_PER_US_PER_KHZ for r in rs) for rs in (poles_khz, zeros_khz)
    )
    return LineFilter(poles, zeros)


def rc_ladder(ohms: Sequence[float], nanofarads: Sequence[float]) -> LineFilter:
    """Stages of a series resistor and a capacitor to ground, from the DAC on, under load."""
    if not ohms or len(ohms) != len(nanofarads) or not min(*ohms, *nanofarads) > 0:
        raise DesignError(
            "filter.stages", "each stage needs a positive resistance and capacitance."
        )
    conductance = np.append(1 / np.array(ohms, float), 0.0)
    capacitance = np.array(nanofarads, float) * 1e-3  # ohm x uF = us
    between = -conductance[1:-1] / np.sqrt(capacitance[:-1] * capacitance[1:])
    rates = linalg.eigvalsh_tridiagonal((conductance[:-1] + conductance[1:]) / capacitance, between)
    return LineFilter(tuple(complex(-rate) for rate in rates))


@lru_cache(maxsize=1024)
def discretise(line: LineFilter, step_us: float) -> Floats:
    """[[A, B], [C, D]] for u held over one step: state' = A state + B u, y = C state + D u."""
    order = len(line.poles)
    if not order:
        return np.ones((1, 1))
    below = np.poly(line.poles)
    above = np.atleast_1d(np.poly(line.zeros))
    above = np.pad(above * below[-1] / above[-1], (order + 1 - len(above), 0))
    system = np.zeros((order + 1, order + 1))
    system[:order, :order], (scale, _) = linalg.matrix_balance(
        np.vstack([-below[1:], np.eye(order - 1, order)]), permute=False, separate=True
    )
    system[0, order] = 1 / scale[0]
    stepped = linalg.expm(system * step_us)
    stepped[order] = [*((above[1:] - above[0] * below[1:]) * scale), above[0]]
    return np.asarray(stepped)


def discretise_all(lines: Sequence[LineFilter], steps_us: Floats) -> Floats:
    """[row, column, channel]: each line over its own step, padded with idle states to one size.

    The columns are the state and the input. The rows are the next state, and then the output at
    the step's start, middle and end.
    """
    order = max(len(line.poles) for line in lines)
    halves = np.zeros((len(lines), order + 1, order + 1))
    for half, line, step_us in zip(halves, lines, steps_us.tolist(), strict=True):
        start = order - len(line.poles)
        half[start:, start:] = discretise(line, step_us / 2)
    output = halves[:, -1:].copy()
    halves[:, -1] = np.eye(order + 1)[-1]  # the input stays
    whole = halves @ halves
    rows = np.concatenate([whole[:, :-1], output, output @ halves, output @ whole], axis=1)
    return np.ascontiguousarray(rows.transpose(1, 2, 0))
