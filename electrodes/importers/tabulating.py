"""From smooth fields to the table that a `Basis` holds."""

from dataclasses import dataclass, replace

import numpy as np

from dxcore.units import Floats
from electrodes.importers.fields import TrapFields
from electrodes.importers.options import ImportOptions
from electrodes.importers.rf_null import exact_null, field_square, rf_from_frequencies
from electrodes.importers.roles import is_no_channel
from electrodes.trap.basis import Basis, FitErrors, Potentials, tabulate
from electrodes.trap.nearest import nearest_electrodes
from electrodes.trap.taylor import POWERS, term

FEWEST_SEGMENTS = 3  # to set the distance of two ions and their frequency

_POINTS_PER_FEATURE = 35
_HOLDING_MHZ = (4.0, 4.0)  # keeps the ions on the axis where nothing is known off it
_MOST_NOISE = 0.01
_NEGLIGIBLE_V_PER_UM = (
    3e-11  # per volt: a thousandth of the field that the most sensitive design tolerates
)


@dataclass(frozen=True)
class Site:
    """One place on a trap. `origin_um` is in the file's coordinates, in the order of its `axes`.

    `noisy` are the electrodes whose shape is that of the mesh.
    """

    fields: TrapFields
    basis: Basis
    origin_um: tuple[float, float, float]
    noisy: list[str]


def site_of(trap: TrapFields, options: ImportOptions) -> Site:
    low, high = trap.range_um
    step = min(trap.feature_um / _POINTS_PER_FEATURE, (high - low) / 40)
    x_um = step * np.arange(np.ceil(low / step), np.floor(high / step) + 1)
    small = trap.feature_um * 1e-3
    y0, z0 = exact_null(trap.rf, trap.rf_is_square, small) if trap.rf else (0.0, 0.0)

    def table(potentials: Potentials) -> Floats:
        radius = trap.feature_um / _POINTS_PER_FEATURE
        found = tabulate(lambda x, y, z: potentials(x, y + y0, z + z0), x_um, radius)
        found[..., [trap.axial_only and any(power[1:]) for power in POWERS]] = 0
        return found

    potential = None
    if trap.axial_only or options.radial_frequencies_mhz:
        stated = None if trap.axial_only else options.radial_frequencies_mhz
        rf = rf_from_frequencies(len(x_um), stated or _HOLDING_MHZ)
    else:
        assert trap.rf is not None
        rf = table(trap.rf if trap.rf_is_square else field_square(trap.rf, small))[:, 0]
        potential = None if trap.rf_is_square else table(trap.rf)[:, 0]
    errors = None
    if trap.fit_errors and len(trap.names) >= FEWEST_SEGMENTS:  # else noise is not the obstacle
        shapes, sizes = trap.fit_errors()
        errors = FitErrors(table(shapes), sizes)
        field = np.median(np.linalg.norm(errors.shapes[..., term(1)], axis=1)) * sizes.max()
        errors = errors if field > _NEGLIGIBLE_V_PER_UM else None
    names = tuple(trap.names)
    basis = Basis(names, x_um, table(trap.dc), rf, (), trap.axial_only, None, potential, errors)
    x, y, z = (trap.origin_um + np.array([0, y0, z0])).tolist()
    noisy = _mostly_noise(trap, basis)
    unfit = tuple(name for name in names if name in noisy or is_no_channel(name))
    driven = nearest_electrodes(basis, trap.feature_um, unfit)
    return Site(trap, replace(basis, driven=driven, unfit=unfit), (x, y, z), noisy)


def _mostly_noise(trap: TrapFields, basis: Basis) -> list[str]:
    """Driven, their ripples would pass for a well."""
    fields = np.linalg.norm(basis.matrices(basis.x_um, ((1, 0, 0), (0, 1, 0), (0, 0, 1))), axis=1)
    shapes = np.sqrt((fields**2).mean(axis=0)) * trap.feature_um
    noisy = np.array(trap.residuals) > _MOST_NOISE * shapes
    return [name for name, is_noisy in zip(trap.names, noisy, strict=True) if is_noisy]
