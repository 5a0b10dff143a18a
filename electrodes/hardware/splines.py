"""Programs of cubic splines, as ARTIQ's Shuttler and NIST's PDQ play them.

A segment's integers a0 to a3 have 16, 32, 48 and 48 bits, and load the tops of four accumulators
of 48 bits. In each cycle, every accumulator gains the old value of the next. So after n cycles

    level = a0 + a1 n / 2^16 + (a2 C(n, 2) + a3 C(n, 3)) / 2^32

which is rounded down to 16 bits, and wraps at the ends of the range. A Shuttler then drops two.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise
from typing import Self

import numpy as np
from scipy import sparse, special

from dxcore.compiling import compiled
from dxcore.units import Floats, Integers
from electrodes.hardware.channels import Hardware
from electrodes.hardware.programs import Program

LEVELS_PER_CODE = {"shuttler": 4, "pdq": 1}

_UNITS = 2.0 ** -np.array([0, 16, 32, 32])
_NODES = np.array([0, 0.276, 0.724, 1])  # Through Lobatto's points, a cubic is well conditioned.
_JUMP_WEIGHT = 1e3  # Where a slew limit forbids jumps, a fit counts one like so many cycles' error.


@dataclass(frozen=True, eq=False)
class Splines:
    """The driver's integers as `coefficients` [segment, channel, 4], for so many `cycles` in all.

    Each segment begins at its `start_cycles`, and the last one is a constant.
    """

    device: str
    cycles: int
    start_cycles: Integers
    coefficients: Integers

    @cached_property
    def codes(self) -> Integers:
        """[cycle, channel]: exactly what the device puts out."""
        lengths = np.diff(self.start_cycles, append=self.cycles).tolist()
        pairs = zip(self.coefficients, lengths, strict=True)
        return np.vstack([segment_codes(self.device, own, length) for own, length in pairs])


def segment_codes(device: str, coefficients: Integers, cycles: int) -> Integers:
    """[cycle, channel] from one segment's `coefficients` [channel, 4]."""
    dropped = LEVELS_PER_CODE[device].bit_length() - 1
    return np.asarray(_accumulate(np.ascontiguousarray(coefficients.T, np.int64), cycles, dropped))


@compiled()
def _accumulate(coefficients: Integers, cycles: int, dropped: int) -> Integers:
    """The accumulators fill the tops of 64 bits, and so wrap as the device's do."""
    level, slope = coefficients[0] << 48, coefficients[1] << 32
    bend, jerk = coefficients[2] << 16, coefficients[3] << 16
    codes = np.empty((cycles, len(level)), np.int64)
    for n in range(cycles):
        for c in range(len(level)):
            codes[n, c] = level[c] >> (48 + dropped)
            level[c] += slope[c]
            slope[c] += bend[c]
            bend[c] += jerk[c]
    return codes


@dataclass(frozen=True, eq=False)
class SplineProgram(Program):
    """Cubics that begin at `starts`, but for the last segment, which is a constant.

    A cubic's four parameters are its codes at its ends and at two cycles between. The device's own
    integers differ in size by ten decades, so they are kept apart: in `integers`, once it is
    quantised. If it is `continuous`, a fit avoids jumps between the segments.
    """

    device: str
    starts: Integers
    length: int
    continuous: bool = False
    integers: Splines | None = None

    @cached_property
    def matrix(self) -> sparse.csr_array:
        blocks = [_cubic(end - start) for start, end, _ in self.cubics()]
        constant = np.ones((self.length - self.starts[-1], 1))
        return sparse.csr_array(sparse.block_diag([*blocks, constant]))

    @cached_property
    def inverse(self) -> sparse.csr_array:
        """The first and the last code are met exactly, and the others by least squares."""
        matrix, size = self.matrix, self.matrix.shape[1]
        ends = sparse.csr_array(([1.0, 1.0], ([0, size - 1], [0, self.length - 1])))
        if size == 1:
            return ends / 2
        normal = (matrix.T @ matrix).toarray()
        jumps = np.diff(np.eye(size), axis=0)[3::4]
        normal += self.continuous * _JUMP_WEIGHT * normal.max() * jumps.T @ jumps
        solving = np.pad(np.linalg.inv(normal[1:-1, 1:-1]), 1)
        solving[np.abs(solving) < 1e-13 * solving.max()] = 0
        inner = sparse.csr_array(solving) @ (matrix.T - sparse.csr_array(normal) @ ends)
        return sparse.csr_array(inner + ends)

    @property
    def cycles(self) -> int:
        return self.length

    def cubics(self) -> Iterator[tuple[int, int, slice]]:
        """Each one's first cycle, that of the next, and its place among the parameters."""
        for number, (start, end) in enumerate(pairwise(self.starts.tolist())):
            yield start, end, slice(4 * number, 4 * number + 4)

    def with_parameters(self, parameters: Floats) -> Self:
        return self._with_the_same_layout(parameters, None)

    def quantise(self) -> Self:
        if self.integers:
            return self
        cubics = [
            self.nearest(self.parameters[own], end - start) for start, end, own in self.cubics()
        ]
        constant = np.outer(np.rint(self._levels(self.parameters[-1])), [1, 0, 0, 0])
        return self.with_coefficients(np.array([*cubics, constant], np.int64))

    def nearest(self, codes: Floats, cycles: int) -> Integers:
        """The integers [channel, 4] of cubics that have these `codes` [4, channel].

        The highest order is rounded first, and the lower ones make up for that as far as they can.
        """
        levels, found = self._levels(codes), np.empty((codes.shape[1], 4))
        found[:, 0] = np.rint(levels[0])
        levels, terms = levels - found[:, 0], _terms(cycles)
        for order in (3, 2, 1):
            lower = terms[:, 1 : order + 1]
            found[:, order] = np.rint(
                np.linalg.pinv(lower / lower[-1])[-1] @ levels / lower[-1, -1]
            )
            levels = levels - np.outer(terms[:, order], found[:, order])
        return found.astype(np.int64)

    def with_coefficients(self, coefficients: Integers) -> Self:
        levels = [
            _terms(end - start) @ own.T
            for (start, end, _), own in zip(self.cubics(), coefficients, strict=False)
        ]
        size = LEVELS_PER_CODE[self.device]
        parameters = (np.vstack([*levels, coefficients[-1, :, 0]]) - size // 2) / size
        splines = Splines(self.device, self.length, self.starts, coefficients)
        return self._with_the_same_layout(parameters, splines)

    @property
    def splines(self) -> Splines:
        integers = self.quantise().integers
        assert integers
        return integers

    @property
    def codes(self) -> Integers:
        return self.splines.codes

    @property
    def is_quantised(self) -> bool:
        return self.integers is not None

    def keeps_limits(self, hardware: Hardware, spare_codes: float = 0.0) -> bool:
        """The smooth curve counts too, since a code that has wrapped is within the range again."""
        lowest, highest = hardware.dac.lowest_code - 1, hardware.dac.highest_code + 1
        curve = self.render()
        is_inside = lowest <= curve.min() and curve.max() <= highest
        return bool(is_inside) and super().keeps_limits(hardware, spare_codes)

    def held_until(self, cycles: int) -> Program:
        integers = self.integers and replace(self.integers, cycles=cycles)
        return replace(self, length=cycles, integers=integers)

    def _levels(self, codes: Floats) -> Floats:
        """The device rounds down, so a code's level is in the middle of those that give it.

        A PDQ has only one for each code. Its curves come out half a code low, which rounding sees.
        """
        size = LEVELS_PER_CODE[self.device]
        return size * codes + size // 2

    def _with_the_same_layout(self, parameters: Floats, splines: Splines | None) -> Self:
        """The matrices are costly, and so are handed on."""
        other = replace(self, parameters=parameters, integers=splines)
        vars(other).update(matrix=self.matrix, inverse=self.inverse)
        return other


@cache
def _terms(cycles: int) -> Floats:
    """[node, order]: the level that a 1 in each of a segment's integers gives at its nodes."""
    return np.asarray(special.binom(np.rint((cycles - 1) * _NODES)[:, None], np.arange(4)) * _UNITS)


def _cubic(cycles: int) -> Floats:
    """[cycle, node]: Lagrange's polynomials."""
    nodes, steps = np.rint((cycles - 1) * _NODES), np.arange(cycles)[:, None]
    others = np.array([np.delete(nodes, n) for n in range(4)])
    return np.asarray(np.prod((steps[..., None] - others) / (nodes[:, None] - others), axis=2))
