"""An electrode's polygons as one shape, and electrodes that overlap."""

from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from dxcore import DesignError
from dxcore.units import Floats
from electrodes.importers.contents import BadFileError, Layout, scale_of
from electrodes.importers.merging import renamed
from electrodes.importers.options import MAX_POSITION_UM, MAX_VERTICES, ImportOptions

Shape = Any  # shapely has no types

SLIVER_UM = 0.01  # a drawing's rounding leaves overlaps and gaps that are narrower

_MOST_NAMED = 5
_SMALLEST_CHIP_UM = 20.0


def filled(ring: Floats) -> Shape:
    """All that a ring encloses. It may reach a hole through a cut, as GDSII has to."""
    return shapely.make_valid(shapely.Polygon(ring), method="structure", keep_collapsed=False)


def shape_of(rings: list[Floats]) -> Shape:
    """Overlaps count once, and a ring that lies inside another, wound the other way, is a hole."""
    parts, windings = np.array([filled(r) for r in rings]), np.array([_area(r) for r in rings])
    areas = shapely.area(parts)
    if (crossed := np.abs(np.abs(windings) - areas) > 1e-6 * areas).any():
        x, y = rings[np.argmax(crossed)][0]
        raise BadFileError(
            f"the polygon from [{x:g}, {y:g}] crosses itself. List its corners in their order."
        )
    tree, metal = shapely.STRtree(parts), dict[int, Shape]()
    for n in np.argsort(-areas, kind="stable").tolist():
        around = [
            m
            for m in tree.query(parts[n], "covered_by").tolist()
            if m in metal and windings[m] * windings[n] < 0 and areas[m] > areas[n] * (1 + 1e-9)
        ]
        metal |= {m: metal[m].difference(parts[n]) for m in around} or {n: parts[n]}
    return shapely.union_all(list(metal.values()))


def rings_of(shape: Shape) -> list[Floats]:
    """Anticlockwise around metal and clockwise around holes, with no needless vertex."""
    parts = shapely.get_parts(shapely.orient_polygons(shapely.simplify(shape, 0)))
    solid = [part for part in parts if part.area > 0]
    return [np.array(ring.coords)[:-1] for ring in shapely.get_rings(solid)] if solid else []


def settled(file: str, layout: Layout, options: ImportOptions) -> Layout:
    """In micrometres, with final names, and with no place in two electrodes."""
    scale = scale_of(file, layout.um_per_unit, options) or 1.0
    polygons = renamed(list(layout.polygons.items()), options)
    vertices = scale * np.vstack([ring for rings in polygons.values() for ring in rings])
    if len(vertices) > MAX_VERTICES:
        raise DesignError(
            "files",
            f"{file} has {len(vertices)} vertices, above the limit of {MAX_VERTICES}. Leave out "
            "what is far from the ions, or draw its curves more coarsely.",
        )
    if not np.abs(vertices).max() < MAX_POSITION_UM:
        raise DesignError("files", f"{file}: a position is beyond 10 m. Check the unit.")
    notes = list(layout.notes)
    if (size := np.ptp(vertices, axis=0).max()) < _SMALLEST_CHIP_UM:
        notes.append(f"The whole chip spans {size:.3g} um. Check options.length_unit.")
    shapes = {name: shape_of([scale * r for r in rings]) for name, rings in polygons.items()}
    overlaps = _part(shapes)
    warning = (
        f"These electrodes overlap: {'; '.join(overlaps[:_MOST_NAMED])}"
        f"{' and more' * (len(overlaps) > _MOST_NAMED)}. The smaller one was taken to lie on top. "
        "If it does not, correct the layout, or the waveforms are for another chip."
    )
    kept = {name: rings for name, shape in shapes.items() if (rings := rings_of(shape))}
    warnings = layout.warnings + [warning] * bool(overlaps)
    return replace(layout, polygons=kept, um_per_unit=1.0, notes=notes, warnings=warnings)


def is_more_than_a_sliver(shape: Shape) -> bool:
    return bool(shape.area > SLIVER_UM / 2 * shape.length)


def _part(shapes: dict[str, Shape]) -> list[str]:
    """Cut each overlap out of the larger electrode, and say which they were, the largest first."""
    names = sorted(shapes, key=lambda name: shapes[name].area)
    drawn, found = [shapes[name] for name in names], []
    for small, large in shapely.STRtree(drawn).query(drawn, "intersects").T.tolist():
        if small < large and is_more_than_a_sliver(both := drawn[small] & drawn[large]):
            shapes[names[large]] -= drawn[small]
            found.append((both.area, f"{names[small]} and {names[large]} by {both.area:.3g} um^2"))
    return [text for _, text in sorted(found, reverse=True)]


def _area(ring: Floats) -> float:
    """Positive if it runs anticlockwise."""
    x, y = (ring - ring[0]).T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2
