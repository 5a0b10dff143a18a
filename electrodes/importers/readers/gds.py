"""GDSII masks: the polygons, paths and labels of one cell, with all that it refers to."""

import tempfile
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from electrodes.importers.contents import BadFileError, Layout
from electrodes.importers.layouts.nets import layout_of
from electrodes.importers.layouts.shapes import filled
from electrodes.importers.options import (
    MAX_ELECTRODES,
    MAX_POSITION_UM,
    MAX_VERTICES,
    ImportOptions,
    option_error,
)
from electrodes.importers.readers.gds_records import MAX_POINTS, checked

_MOST_BYTES = 2**25
_MOST_POLYGONS = MAX_VERTICES // 4
_MOST_LISTED = 30
_ROUNDNESS_UM = 0.02  # of a path's round ends


def recognises(head: bytes) -> bool:
    return head.startswith(b"\0\6\0\2") and head[8:10] == b"\1\2"


def read(path: Path, options: ImportOptions) -> Layout:
    if path.stat().st_size > _MOST_BYTES:
        raise BadFileError(f"a mask may have {_MOST_BYTES} bytes. Export only the electrodes.")
    stream, points = checked(path.read_bytes())
    unit_um, cell = _cell(stream, options)

    def check(count: int, limit: int, what: str) -> None:
        if count > limit:
            raise _too_large(cell, points, f"{count} {what}, above the limit of {limit}")

    check(points[cell.name], MAX_POINTS, "points")
    polygons = _on_layers(cell.get_polygons(), options)
    check(len(polygons), _MOST_POLYGONS, "polygons on these layers")
    check(sum(each.size for each in polygons), 5 * MAX_VERTICES, "vertices as drawn")
    if not all(np.all(np.abs(polygon.points) < MAX_POSITION_UM) for polygon in polygons):
        raise BadFileError("a position is beyond 10 m. Check its unit.")
    labels = [
        (label.text.strip(), label.origin)
        for label in cell.get_labels()
        if label.text.strip() and np.isfinite(label.origin).all()
    ]
    layout = layout_of([filled(each.points.round(6)) for each in polygons], labels)
    if not layout.polygons:
        raise BadFileError("none of its polygons has an area.")
    check(len(layout.polygons), MAX_ELECTRODES, "electrodes")
    check(
        sum(len(r) for rings in layout.polygons.values() for r in rings), MAX_VERTICES, "vertices"
    )
    own = {name: [ring / unit_um for ring in rings] for name, rings in layout.polygons.items()}
    return replace(layout, polygons=own, form="gdsii", um_per_unit=unit_um)


def _too_large(cell: Any, points: dict[str, int], excess: str) -> Exception:
    """A wafer or a reticle has the chip as one of its cells."""
    fault = f"the cell {cell.name[:40]!r} has {excess}."
    remedy = "only the electrodes near the ions, without fill patterns and with coarser curves."
    inner = [each.name for each in cell.dependencies(True) if points[each.name] <= MAX_POINTS]
    if not inner:
        return BadFileError(f"{fault} Export {remedy}")
    listed = ", ".join(
        f"{name[:40]!r} with {points[name]} points"
        for name in sorted(inner, key=lambda name: (-points[name], name))[:_MOST_LISTED]
    )
    return option_error(
        "cell", f"{fault} Name the cell with one chip; within it are {listed}. Or export {remedy}"
    )


def _cell(stream: bytes, options: ImportOptions) -> tuple[float, Any]:
    """The file's own unit, and the chosen cell in um."""
    import gdstk  # seldom needed

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (path := Path(folder, "mask.gds")).write_bytes(stream)
        unit, precision = gdstk.gds_units(path)
        if not 1e-15 < precision <= unit <= 1:
            raise BadFileError(f"its units, {unit:g} and {precision:g} m, are those of no mask.")
        library = gdstk.read_gds(path, unit=1e-6, tolerance=_ROUNDNESS_UM)
    cells = {cell.name: cell for cell in library.cells}
    tops = [cell.name for cell in library.top_level() if not cell.name.startswith("$$$")]
    if (options.cell is None and len(tops) != 1) or options.cell not in (None, *cells):
        listed = ", ".join(repr(name[:40]) for name in sorted(tops)[:_MOST_LISTED]) or "none"
        raise option_error("cell", f"name the one with the chip. The top cells are {listed}.")
    return float(f"{1e6 * unit:.9g}"), cells[options.cell or tops[0]]


def _on_layers(polygons: list[Any], options: ImportOptions) -> list[Any]:
    counts = Counter((polygon.layer, polygon.datatype) for polygon in polygons)
    if not counts:
        raise BadFileError("its cell has no polygons.")
    wanted = [str(layer).replace(" ", "") for layer in options.layers or ()]
    spellings = {key: {str(key[0]), f"{key[0]}/{key[1]}"} for key in counts}
    if set(wanted) - set().union(*spellings.values()) or (not wanted and len(counts) > 1):
        listed = ", ".join(
            f'"{layer}/{datatype}" with {count}'
            for (layer, datatype), count in counts.most_common(_MOST_LISTED)
        )
        raise option_error(
            "layers", f"list those that face the ions. The polygons are on {listed}."
        )
    return [p for p in polygons if not wanted or spellings[p.layer, p.datatype] & set(wanted)]
