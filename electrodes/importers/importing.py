"""From a lab's files to a `Basis`."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dxcore import DesignError
from dxcore.errors import require_between
from electrodes.importers.archive import Named, unpack
from electrodes.importers.capability import best_centre_um, nearest_electrodes
from electrodes.importers.contents import FieldData, Layout, option_error
from electrodes.importers.fields import TrapFields
from electrodes.importers.layouts.gapless import fields_of_layout
from electrodes.importers.grids import fields_of_data
from electrodes.importers.merging import merge
from electrodes.importers.options import MAX_VALUES, ImportOptions
from electrodes.importers.readers import read_file
from electrodes.importers.rf_null import exact_null, field_square, rf_from_frequencies
from electrodes.trap.basis import Basis, tabulate
from electrodes.trap.taylor import POWERS

FIT_VERSION = 2  # part of a trap's ID: raise it when the same files would give another basis

_POINTS_PER_FEATURE = 35
_HOLDING_MHZ = (4.0, 4.0)  # keeps the ions on the axis where nothing is known off it
_MOST_NOISE = 0.01
_PLAUSIBLE_UM = (3.0, 3000.0)
_NOISY = 2e-6  # V per V; at half of this, a waveform on the HOA-2 model leaves 0.02 quanta


@dataclass(frozen=True)
class ImportedTrap:
    """A basis and how it came about. Positions are in the file's coordinates, in um.

    `axes` are the file's axes that became x, y and z. `centre_um` is the basis's origin, as (x, y,
    z) in that order. `residuals_v` is each electrode's rms misfit, per volt.
    """

    basis: Basis
    form: str
    axes: str
    centre_um: tuple[float, float, float]
    best_centre_um: float | None
    residuals_v: dict[str, float]
    warnings: list[str]


def import_trap(
    files: Sequence[Path | str | Named],
    options: ImportOptions | None = None,
    scratch: Path | None = None,
) -> ImportedTrap:
    """Read and fit one trap. A file is a path, or the pair of a name and a path.

    Zip files are unpacked in a temporary folder under `scratch`.
    """
    options = options or ImportOptions()
    if options.radial_frequencies_mhz is not None:
        if len(options.radial_frequencies_mhz) != 2:
            raise option_error("radial_frequencies_mhz", "give two, for the two transverse axes.")
        for frequency in options.radial_frequencies_mhz:
            require_between("options.radial_frequencies_mhz", frequency, 0.1, 50)
    named = [each if isinstance(each, tuple) else (Path(each).name, Path(each)) for each in files]
    with tempfile.TemporaryDirectory(dir=scratch, ignore_cleanup_errors=True) as folder:
        trap = _read_fields(unpack(named, Path(folder)), options)
    basis, origin = _tabulated(trap, options)
    unfit = _mostly_noise(trap, basis)
    basis = replace(basis, driven=nearest_electrodes(basis, trap.feature_um, unfit))
    best = best_centre_um(basis, trap.feature_um, unfit)
    return ImportedTrap(
        basis=basis,
        form=trap.form,
        axes=trap.axes,
        centre_um=origin,
        best_centre_um=None if best is None else best + origin[0],
        residuals_v=dict(zip(trap.names, trap.residuals, strict=True)),
        warnings=trap.notes + _warnings(trap, basis, best, unfit, options),
    )


def _read_fields(files: list[Named], options: ImportOptions) -> TrapFields:
    parts: list[tuple[str, FieldData]] = []
    values = 0
    for name, path in files:
        content = read_file(name, path)
        if isinstance(content, Layout):
            if len(files) > 1:
                raise DesignError(
                    "files", f"{name} is a layout, which is a whole trap. Upload it alone."
                )
            return fields_of_layout(content, options)
        values += len(content.points) * (3 + len(content.columns))
        if values > MAX_VALUES:
            raise DesignError(
                "files", f"together they hold over {MAX_VALUES:.3g} numbers, the limit."
            )
        parts.append((name, content))
    return fields_of_data(merge(parts, options), options)


def _tabulated(
    trap: TrapFields, options: ImportOptions
) -> tuple[Basis, tuple[float, float, float]]:
    low, high = trap.range_um
    step = min(trap.feature_um / _POINTS_PER_FEATURE, (high - low) / 40)
    x_um = step * np.arange(np.ceil(low / step), np.floor(high / step) + 1)
    small = trap.feature_um * 1e-3
    y0, z0 = exact_null(trap.rf, np.zeros(2), small) if trap.rf else (0.0, 0.0)
    radius = trap.feature_um / _POINTS_PER_FEATURE
    dc = tabulate(lambda x, y, z: trap.dc(x, y + y0, z + z0), x_um, radius)
    potential = None
    if trap.axial_only:
        dc[..., [any(power[1:]) for power in POWERS]] = 0
        rf = rf_from_frequencies(len(x_um), _HOLDING_MHZ)
    elif options.radial_frequencies_mhz:
        rf = rf_from_frequencies(len(x_um), options.radial_frequencies_mhz)
    else:
        known = trap.rf
        assert known is not None
        square = field_square(known, small)
        potential = tabulate(lambda x, y, z: known(x, y + y0, z + z0), x_um, radius)[:, 0]
        rf = tabulate(lambda x, y, z: square(x, y + y0, z + z0), x_um, radius)[:, 0]
    basis = Basis(tuple(trap.names), x_um, dc, rf, (), trap.axial_only, None, potential)
    x, y, z = (trap.origin_um + np.array([0, y0, z0])).tolist()
    return basis, (x, y, z)


def _mostly_noise(trap: TrapFields, basis: Basis) -> list[str]:
    """Electrodes whose shape is that of the mesh. Driven, their ripples would pass for a well."""
    fields = np.linalg.norm(basis.matrices(basis.x_um, ((1, 0, 0), (0, 1, 0), (0, 0, 1))), axis=1)
    shapes = np.sqrt((fields**2).mean(axis=0)) * trap.feature_um
    noisy = np.array(trap.residuals) > _MOST_NOISE * shapes
    return [name for name, is_noisy in zip(trap.names, noisy, strict=True) if is_noisy]


def _warnings(
    trap: TrapFields, basis: Basis, best: float | None, unfit: list[str], options: ImportOptions
) -> list[str]:
    found = []
    if trap.axial_only:
        found.append(
            "The data is on the axis only. Waveforms are played in 1D, and transverse effects are "
            "not checked."
        )
    if not _PLAUSIBLE_UM[0] < trap.feature_um < _PLAUSIBLE_UM[1]:
        found.append(
            f"The fields change over {trap.feature_um:.2g} um, which is unlike any ion trap. "
            "Check options.length_unit."
        )
    if near := [name for name in nearest_electrodes(basis, trap.feature_um) if name in unfit]:
        found.append(f"{', '.join(near)}: mostly the simulation's noise, so not driven by default.")
    residuals = dict(zip(trap.names, trap.residuals, strict=True))
    found += fit_warnings({name: residuals[name] for name in basis.driven})
    if best and options.centre_um is None:
        found.append(
            f"The ions meet at {trap.origin_um[0]:.4g} um. The quartic well is stronger at "
            f"{trap.origin_um[0] + best:.4g} um; options.centre_um moves them there."
        )
    return found


def fit_warnings(residuals_v: dict[str, float]) -> list[str]:
    """A warning if any of these electrodes was fitted too poorly to rely on, else nothing."""
    residual, worst = max(((r, name) for name, r in residuals_v.items()), default=(0.0, ""))
    warning = (
        f"The fit leaves {residual:.2g} V per volt on {worst}. Waveforms cool in the fitted model; "
        "data this noisy does not pin the real fields down to what they need."
    )
    return [warning] if residual > _NOISY else []
