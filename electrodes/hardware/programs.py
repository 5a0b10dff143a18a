"""A program is what a DAC is given, and the thing that is optimised.

The codes that the DAC puts out in each of its cycles are linear in its `parameters`
[parameter, channel]:

    codes [cycle, channel] = matrix [cycle, parameter] @ parameters

Compensation, refinement, rounding and a calibration's corrections know a program through this
interface alone, and the filters, the playback and the exports see only its codes. Samples and
constants are its kinds here, and `splines.py` has another.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import inv

from dxcore.units import Flags, Floats, Integers
from electrodes.hardware.channels import Hardware

if TYPE_CHECKING:
    from electrodes.hardware.splines import Splines


@dataclass(frozen=True, eq=False)
class Program(ABC):
    """While it is being optimised, its parameters are not yet whole."""

    parameters: Floats

    @property
    @abstractmethod
    def matrix(self) -> sparse.csr_array:
        """[cycle, parameter]."""

    @property
    def inverse(self) -> sparse.csr_array:
        """[parameter, cycle]: gives the parameters that come closest to any codes."""
        matrix = self.matrix
        return sparse.csr_array(sparse.csr_array(inv((matrix.T @ matrix).tocsc())) @ matrix.T)

    @property
    def cycles(self) -> int:
        return len(self.render())

    @property
    def free(self) -> Flags:
        """[parameter]: those that may change, because the first and the last code do not."""
        return np.asarray(abs(self.matrix[[0, -1]]).sum(axis=0) == 0)

    def render(self) -> Floats:
        """The codes [cycle, channel], before they are cut to the DAC's bits."""
        return np.asarray(self.matrix @ self.parameters)

    def transposed(self, by_cycle: Floats) -> Floats:
        """From derivatives [cycle, ...] by the codes, to those [parameter, ...]."""
        return project(by_cycle, self.matrix)

    def with_parameters(self, parameters: Floats) -> Self:
        return replace(self, parameters=parameters)

    def fitted_to(self, codes: Floats) -> Self:
        return self.with_parameters(self.inverse @ codes)

    def quantise(self) -> Self:
        """With the nearest of the device's integers."""
        return self.with_parameters(np.rint(self.parameters))

    @property
    def codes(self) -> Integers:
        """Exactly what the DAC puts out for the quantised program."""
        return np.rint(self.quantise().render()).astype(np.int64)

    @property
    def splines(self) -> "Splines | None":
        """What the driver is given in place of the codes, if it takes splines."""
        return None

    @property
    def is_quantised(self) -> bool:
        return np.array_equal(self.parameters, np.rint(self.parameters))

    @property
    def output(self) -> Floats | Integers:
        """What to play: the exact `codes` once it is quantised, and else `render()`."""
        return self.codes if self.is_quantised else self.render()

    def keeps_limits(self, hardware: Hardware, spare_codes: float = 0.0) -> bool:
        return hardware.allows(hardware.volts(self.output), spare_codes)

    def held_until(self, cycles: int) -> "Program":
        """With its last codes held, so that it lasts so many cycles in all."""
        return join([self, ConstantProgram(self.render()[-1:], cycles - self.cycles)])


@dataclass(frozen=True, eq=False)
class SampleProgram(Program):
    """One code for each cycle."""

    @property
    def matrix(self) -> sparse.csr_array:
        return sparse.eye_array(len(self.parameters), format="csr")

    inverse = matrix

    def render(self) -> Floats:
        return self.parameters

    def transposed(self, by_cycle: Floats) -> Floats:
        return by_cycle


@dataclass(frozen=True, eq=False)
class ConstantProgram(Program):
    """One row of codes, which stays for `length` cycles."""

    length: int

    @property
    def matrix(self) -> sparse.csr_array:
        return sparse.csr_array(np.ones((self.length, 1)))

    def render(self) -> Floats:
        return np.repeat(self.parameters, self.length, axis=0)


@dataclass(frozen=True, eq=False)
class JoinedProgram(Program):
    """Its `parts`, one after the other. `join` makes one."""

    parts: tuple[Program, ...]

    @property
    def matrix(self) -> sparse.csr_array:
        return sparse.csr_array(sparse.block_diag([part.matrix for part in self.parts]))

    @property
    def inverse(self) -> sparse.csr_array:
        return sparse.csr_array(sparse.block_diag([part.inverse for part in self.parts]))

    def render(self) -> Floats:
        return np.concatenate([part.render() for part in self.parts])

    @property
    def codes(self) -> Integers:
        return np.concatenate([part.codes for part in self.parts])

    def with_parameters(self, parameters: Floats) -> Self:
        ends = np.cumsum([len(part.parameters) for part in self.parts])[:-1]
        shares = zip(self.parts, np.split(parameters, ends), strict=True)
        parts = tuple(part.with_parameters(share) for part, share in shares)
        return replace(self, parameters=parameters, parts=parts)

    def keeps_limits(self, hardware: Hardware, spare_codes: float = 0.0) -> bool:
        own = all(part.keeps_limits(hardware) for part in self.parts)
        return own and super().keeps_limits(hardware, spare_codes)


def join(programs: Sequence[Program]) -> Program:
    """One after the other. Empty ones are left out."""
    parts = tuple(each for each in programs if each.cycles)
    if len(parts) == 1:
        return parts[0]
    return JoinedProgram(np.concatenate([part.parameters for part in parts]), parts)


def project(by_cycle: Floats, basis: sparse.csr_array) -> Floats:
    """From derivatives [cycle, ...] to those by the weights of a `basis` [cycle, weight]."""
    flat = basis.T @ by_cycle.reshape(len(by_cycle), -1)
    return np.asarray(flat.reshape(-1, *by_cycle.shape[1:]))
