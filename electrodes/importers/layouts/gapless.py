"""The gapless-plane model: an electrode's potential is its solid angle over 2 pi."""

import numpy as np

from dxcore.units import Floats
from electrodes.importers.contents import Layout, length_unit, option_error
from electrodes.importers.fields import (
    HALF_WINDOW,
    TrapFields,
    axis_order,
    centre_of,
    dc_names,
    find_rf,
    stated_axis,
)
from electrodes.importers.merging import renamed
from electrodes.importers.options import ImportOptions
from electrodes.importers.rf_null import rough_null
from electrodes.trap.basis import Potentials


def fields_of_layout(layout: Layout, options: ImportOptions) -> TrapFields:
    if options.length_unit and length_unit(options.length_unit) != 1:
        raise option_error("length_unit", "a layout is always in um. Leave the option out.")
    polygons = renamed(list(layout.polygons.items()), options)
    rf_name, _ = find_rf(polygons, options)
    names = dc_names(polygons, rf_name)
    if rf_name is None or not names:
        raise option_error(
            "rf_electrode",
            f"a layout needs dc electrodes and one named RF; it has {', '.join(polygons)}.",
        )
    axial = stated_axis(options)
    if axial is None:
        axial = int(np.argmax(np.ptp(np.vstack(polygons[rf_name]), axis=0)))
    if axial == 2:
        raise option_error("axial_axis", "z is the height above a layout. Set x or y.")
    order = axis_order(axial)
    polygons = {name: [p[:, order[:2]] for p in each] for name, each in polygons.items()}
    rails = np.vstack(polygons[rf_name])
    centre, _ = centre_of(options, order, rails[:, 0].min(), rails[:, 0].max())
    origin = np.array([centre, *_null(polygons[rf_name], centre)])
    reach = HALF_WINDOW * origin[2]
    return TrapFields(
        form="layout",
        names=names,
        dc=_potentials([polygons[name] for name in names], origin),
        rf=_potentials([polygons[rf_name]], origin),
        axes="".join("xyz"[axis] for axis in order),
        origin_um=origin,
        range_um=(-reach, reach),
        feature_um=origin[2],
        axial_only=False,
        residuals=[0.0] * len(names),
        notes=["The gapless-plane model leaves out gaps, slots and anything above the chip."],
    )


def _null(rails: list[Floats], centre: float) -> Floats:
    """Search ever finer boxes above the rails, since their pads may be far wider than they are."""
    rf = _potentials([rails], np.array([centre, 0.0, 0.0]))
    starts, ends = np.vstack(rails), np.vstack([np.roll(polygon, 1, axis=0) for polygon in rails])
    crossing = (starts[:, 0] <= centre) != (ends[:, 0] <= centre)
    a, b = starts[crossing], ends[crossing]
    edges = a[:, 1] + (centre - a[:, 0]) * (b[:, 1] - a[:, 1]) / (b[:, 0] - a[:, 0])
    for height in np.ptp(edges) * np.array([1.0, 0.25, 0.06]) if len(edges) else ():
        y, z = np.meshgrid(
            np.linspace(edges.min(), edges.max(), 121), np.linspace(0.1, 1, 40) * height
        )
        across = np.column_stack([y.ravel(), z.ravel()])
        found = (
            rough_null(across, rf(np.zeros((1, 1)), *across.T)[0, :, 0], False) if height else None
        )
        if found is not None:
            return found
    raise option_error(
        "rf_electrode",
        f"it has no null above the chip at {centre:g} um. Check axial_axis and centre_um.",
    )


def _potentials(electrodes: list[list[Floats]], origin: Floats) -> Potentials:
    def potentials(x: Floats, y: Floats, z: Floats) -> Floats:
        at = (x + origin[0], y + origin[1], z + origin[2])
        return np.stack([sum(_solid_angle(p, *at) for p in each) for each in electrodes], -1) / (
            2 * np.pi
        )

    return potentials


def _solid_angle(polygon: Floats, x: Floats, y: Floats, z: Floats) -> Floats:
    """The sum over the triangles that each edge makes with the point's foot."""
    total = np.zeros(np.broadcast_shapes(x.shape, y.shape))
    for (x1, y1), (x2, y2) in zip(polygon, np.roll(polygon, -1, axis=0), strict=True):
        ax, ay, bx, by = x1 - x, y1 - y, x2 - x, y2 - y
        a, b = np.sqrt(ax * ax + ay * ay + z * z), np.sqrt(bx * bx + by * by + z * z)
        total += 2 * np.arctan2(ax * by - ay * bx, (a + z) * (b + z) + ax * bx + ay * by)
    return np.abs(total)
