"""What a basis file cannot say about itself, and the limits on what is read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

MAX_UPLOAD_BYTES = 2**30
MAX_UNPACKED_BYTES = 2**30
MAX_POSITION_UM = 1e7
MAX_FILES = 1000
MAX_ELECTRODES = 500
MAX_VALUES = 100_000_000  # coordinates and potentials, in all files together

UM_PER_UNIT = {"m": 1e6, "cm": 1e4, "mm": 1e3, "um": 1.0, "nm": 1e-3}


@dataclass(frozen=True)
class ImportOptions:
    """Settings for `import_trap`; a file's own axes are called x, y and z.

    `centre_um` is where the ions are to meet: a position along the trap axis, or a point in the
    file's axes if there is no rf to find the axis from. `names` replaces every name in order, or
    maps some to new ones. `radial_frequencies_mhz` stands in for the rf potential: the two radial
    frequencies that the default drive, 100 V at 45 MHz, gives an ion of 40 u.
    """

    length_unit: str | None = None
    axial_axis: str | None = None
    centre_um: float | Sequence[float] | None = None
    names: Sequence[str] | Mapping[str, str] | None = None
    rf_electrode: str | None = None
    rf_is_pseudopotential: bool | None = None
    radial_frequencies_mhz: Sequence[float] | None = None
