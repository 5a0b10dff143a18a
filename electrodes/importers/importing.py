"""From a lab's files to a `Basis`."""

import math
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from dxcore import DesignError
from electrodes.importers.archive import Named, unpack, without_meshes
from electrodes.importers.capability import capability
from electrodes.importers.centres import Centre, best_centre
from electrodes.importers.contents import FieldData, Layout
from electrodes.importers.grids import fields_of_data
from electrodes.importers.layouts.gapless import fields_of_layout
from electrodes.importers.layouts.shapes import settled
from electrodes.importers.merging import merge
from electrodes.importers.options import ImportOptions
from electrodes.importers.readers import read_file, refuse_pickles
from electrodes.importers.roles import looks_like_rf
from electrodes.importers.sizes import check_files, check_total
from electrodes.importers.tabulating import FEWEST_SEGMENTS, Site, site_of
from electrodes.trap.basis import Basis
from electrodes.trap.nearest import nearest_electrodes
from electrodes.voltages.mapping import distinct_fields

FIT_VERSION = 4  # part of a trap's ID: raise it when the same files would give another basis

_PLAUSIBLE_UM = (3.0, 3000.0)
_NOISY = 2e-6  # V per V; at half of this, a waveform on the HOA-2 model leaves 0.02 quanta
_FAR_BETTER = 3.0  # in beta_max: the swap is then 1.4 times quicker
_MOST_LAPLACIAN = 0.03  # of the curvature; exact data stays below 0.002, on coarse grids too
_MOST_RF_MISFIT = 0.02  # of the rf's variation around its null
_SAME_PLACE = 0.02  # feature sizes

Files = Sequence[Path | str | Named]


@dataclass(frozen=True)
class ImportedTrap:
    """A basis and how it came about. Positions are in the file's coordinates, in um.

    `axes` are the file's axes that became x, y and z. `centre_um` is the basis's origin, as (x, y,
    z) in that order, and the `layout` is in that order too. `residuals_v` is each electrode's rms
    misfit, per volt.
    """

    basis: Basis
    form: str
    axes: str
    centre_um: tuple[float, float, float]
    best_centre_um: float | None
    residuals_v: dict[str, float]
    warnings: list[str]
    layout: Layout | None = None


def import_trap(
    files: Files, options: ImportOptions | None = None, scratch: Path | None = None
) -> ImportedTrap:
    """Read and fit one trap.

    Args:
        files: Each is a path, or the pair of a name and a path.
        options: Whatever the files do not say, such as their unit of length.
        scratch: A folder under which zip files are unpacked. Default: the system's.

    Returns:
        Its `basis`, with the fit's residuals and warnings.

    Raises:
        DesignError: If the files leave something open. It names the option to set.
    """
    given = options or ImportOptions()
    with tempfile.TemporaryDirectory(dir=scratch, ignore_cleanup_errors=True) as folder:
        content = _content(files, given, Path(folder))

    def site_with(options: ImportOptions) -> Site:
        if isinstance(content, Layout):
            return site_of(fields_of_layout(content, options), options)
        return site_of(fields_of_data(content, options), options)

    def site_at(position_um: float) -> Site:
        place = dict(zip(site.fields.axes, (position_um, *site.origin_um[1:]), strict=True))
        return site_with(replace(given, centre_um=[place[axis] for axis in "xyz"]))

    site = site_with(given)
    own, best = best_centre(site, site_at)
    if content.form == "gdsii" and given.centre_um is None and best != own:
        site, own = site_at(best.position_um), best  # a mask's origin means nothing
    elsewhere = _elsewhere(own, best)
    lasting = (
        *site.fields.warnings,
        *_inconsistencies(site),
        *_off_centre(site, given),
        *_too_few_segments(site.basis),
        *elsewhere * (best.reach > _FAR_BETTER * own.reach),
    )
    found = [*site.fields.notes, *_warnings(site), *lasting, *elsewhere * (given.centre_um is None)]
    return ImportedTrap(
        basis=replace(site.basis, warnings=lasting),
        form=site.fields.form,
        axes=site.fields.axes,
        centre_um=site.origin_um,
        best_centre_um=best.position_um if best.reach else None,
        residuals_v=dict(zip(site.fields.names, site.fields.residuals, strict=True)),
        warnings=list(dict.fromkeys(found)),
        layout=site.fields.layout,
    )


def read_layout(
    files: Files, options: ImportOptions | None = None, scratch: Path | None = None
) -> Layout:
    """A chip's shapes in um, under the names that `import_trap` would give them. It needs no rf."""
    with tempfile.TemporaryDirectory(dir=scratch, ignore_cleanup_errors=True) as folder:
        content = _content(files, options or ImportOptions(), Path(folder))
    if not isinstance(content, Layout):
        raise DesignError("files", "they hold potentials. Only GDSII and layouts have shapes.")
    return content


def _content(files: Files, options: ImportOptions, folder: Path) -> FieldData | Layout:
    named = [each if isinstance(each, tuple) else (Path(each).name, Path(each)) for each in files]
    named, others = without_meshes(unpack(named, folder))
    refuse_pickles(named)
    check_files([path for _, path in named])
    parts: list[tuple[str, FieldData]] = []
    values = 0
    for name, path in named:
        content = read_file(name, path, options)
        if isinstance(content, Layout):
            if len(named) > 1:
                raise DesignError(
                    "files", f"{name} is a layout, which is a whole trap. Upload it alone."
                )
            return settled(name, content, options)
        values += len(content.points) * (3 + len(content.columns))
        check_total(values, "in the files together")
        parts.append((name, content))
    data = merge(parts, options)
    if others:
        data.notes.append(f"Only the VTK grids were read, and not {', '.join(others)[:300]}.")
    return data


def _elsewhere(own: Centre, best: Centre) -> list[str]:
    if best == own:
        return []
    gain = f"{round(best.reach / own.reach, 1):g} times stronger" if own.reach else "within reach"
    return [
        f"The trap was imported around {own.position_um:.6g} um. Along all of it, the best "
        f"centre is {best.position_um:.6g} um, where the quartic well is {gain}: import it with "
        "that as options.centre_um."
    ]


def _inconsistencies(site: Site) -> Iterator[str]:
    """Where the data near the axis cannot be what the basis takes it for."""
    trap = site.fields
    far = set(trap.names) - set(nearest_electrodes(site.basis, trap.feature_um))
    shares = {name: share for name, share in trap.laplacians.items() if name not in far}
    if wrong := [name for name, share in shares.items() if share > _MOST_LAPLACIAN]:
        yield (
            f"{', '.join(wrong)}: near the axis the data does not obey Laplace's equation; its "
            f"Laplacian is up to {max(shares.values()):.0%} of its curvature. The basis obeys it, "
            "so it is not the data's. Check that each column is a potential in the vacuum, that "
            "the axes are in order and in one unit, and that the mesh and the grid are fine enough."
        )
    if trap.rf_misfit > _MOST_RF_MISFIT:
        yield (
            f"Near the axis the rf data differs from its fit by {trap.rf_misfit:.0%} of its "
            "variation, so the null and the radial frequencies are uncertain. Export it from a "
            "finer mesh, and check options.rf_electrode."
        )


def _off_centre(site: Site, options: ImportOptions) -> Iterator[str]:
    if not isinstance(asked := options.centre_um, int | float | None):
        taken = [site.origin_um[site.fields.axes.index(axis)] for axis in "xyz"]
        if (distance := math.dist(asked, taken)) > _SAME_PLACE * site.fields.feature_um:
            yield (
                f"options.centre_um is {distance:.3g} um from "
                f"{'the line of the data' if site.fields.axial_only else 'the nearest rf null'}. "
                f"The ions meet there instead, at [{', '.join(f'{v:z.2f}' for v in taken)}] um."
            )


def _too_few_segments(basis: Basis) -> Iterator[str]:
    segments = distinct_fields(basis.matrices(basis.x_um, ((1, 0, 0),))[:, 0])
    if segments < FEWEST_SEGMENTS:
        yield (
            f"The electrodes make only {segments} distinct field(s) along the axis. However exact "
            "the data, a double well needs at least three segments around the centre."
        )


def _warnings(site: Site) -> Iterator[str]:
    trap, basis = site.fields, site.basis
    if trap.axial_only:
        yield (
            "The data is on the axis only. Waveforms are played in 1D, and transverse effects are "
            "not checked."
        )
    if not _PLAUSIBLE_UM[0] < trap.feature_um < _PLAUSIBLE_UM[1]:
        yield (
            f"The fields change over {trap.feature_um:.2g} um, which is unlike any ion trap. "
            "Check options.length_unit."
        )
    if rf := [name for name in trap.names if looks_like_rf(name)]:
        yield (
            f"{', '.join(rf)}: named like rf but not in options.rf_electrode, so grounded unless a "
            "request drives it."
        )
    if near := [name for name in nearest_electrodes(basis, trap.feature_um) if name in site.noisy]:
        yield f"{', '.join(near)}: mostly the simulation's noise, so not driven by default."
    residuals = dict(zip(trap.names, trap.residuals, strict=True))
    yield from fit_warnings({name: residuals[name] for name in basis.driven})
    if obstacle := capability(basis).obstacle:
        yield f"The default request cannot work here: {obstacle}"


def fit_warnings(residuals_v: dict[str, float]) -> list[str]:
    """A warning if any of these electrodes was fitted too poorly to rely on, else nothing."""
    residual, worst = max(((r, name) for name, r in residuals_v.items()), default=(0.0, ""))
    warning = (
        f"The fit leaves {residual:.2g} V per volt on {worst}. Waveforms cool in the fitted model; "
        "data this noisy does not pin the real fields down to what they need."
    )
    return [warning] if residual > _NOISY else []
