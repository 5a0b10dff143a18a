"""What a basis file cannot say about itself, and the limits on what is read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dxcore.errors import DesignError, require_between

MAX_UPLOAD_BYTES = 2**30
MAX_UNPACKED_BYTES = 2**30
MAX_POSITION_UM = 1e7
MAX_FILES = 1000
MAX_ELECTRODES = 500
MAX_VERTICES = 20_000  # of a layout's electrodes together
MAX_VALUES = 100_000_000  # coordinates and potentials, in all files together

UM_PER_UNIT = {"m": 1e6, "cm": 1e4, "mm": 1e3, "um": 1.0, "nm": 1e-3, "in": 25400.0, "mil": 25.4}


@dataclass(frozen=True)
class PseudopotentialScale:
    """The drive, zero to peak, and the ion for which a file's pseudopotential is in eV."""

    amplitude_v: float
    frequency_mhz: float
    mass_u: float


@dataclass(frozen=True)
class ImportOptions:
    """Settings for `import_trap`; a file's own axes are called x, y and z.

    `length_unit` is a unit such as "mm", a scale such as "40 um", or a number of micrometres.
    `centre_um` is where the ions are to meet: a position along the trap axis, or a point in the
    file's axes. The axis runs through the rf null nearest to that point, or with no rf through the
    point itself. `names` replaces every name in order, or maps some to new ones. `rf_electrode` is
    one name, or all that carry the rf in phase.

    `pseudopotential_for` gives a pseudopotential its scale. `radial_frequencies_mhz` stands in for
    the rf altogether: the two that the default drive, 100 V at 45 MHz, gives an ion of 40 u.
    `layers` (each a number, or "layer/datatype") and `cell` pick the electrodes of a GDSII file.
    """

    length_unit: str | float | None = None
    axial_axis: str | None = None
    centre_um: float | Sequence[float] | None = None
    names: Sequence[str] | Mapping[str, str] | None = None
    rf_electrode: str | Sequence[str] | None = None
    rf_is_pseudopotential: bool | None = None
    radial_frequencies_mhz: Sequence[float] | None = None
    pseudopotential_for: PseudopotentialScale | None = None
    layers: Sequence[int | str] | None = None
    cell: str | None = None

    def __post_init__(self) -> None:
        if self.radial_frequencies_mhz is not None:
            if len(self.radial_frequencies_mhz) != 2:
                raise option_error(
                    "radial_frequencies_mhz", "give two, for the two transverse axes."
                )
            for frequency in self.radial_frequencies_mhz:
                require_between("options.radial_frequencies_mhz", frequency, 0.1, 50)
        if scale := self.pseudopotential_for:
            if self.radial_frequencies_mhz:
                raise option_error(
                    "pseudopotential_for", "give it or radial_frequencies_mhz, not both."
                )
            for name, value in vars(scale).items():
                require_between(f"options.pseudopotential_for.{name}", value, 0.1, 1e4)


def option_error(option: str, message: str) -> DesignError:
    return DesignError(f"options.{option}", message)
