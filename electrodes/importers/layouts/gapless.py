"""The gapless-plane model: an electrode's potential is its solid angle over 2 pi."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from dxcore import DesignError
from dxcore.units import Floats
from electrodes.importers.contents import Layout
from electrodes.importers.fields import (
    HALF_WINDOW,
    TrapFields,
    axis_order,
    centre_of,
    stated_axis,
)
from electrodes.importers.layouts.rails import edges_across, likely_rf
from electrodes.importers.options import ImportOptions, option_error
from electrodes.importers.rf_null import other_nulls, rough_nulls
from electrodes.importers.roles import as_option, roles_of
from electrodes.trap.basis import Potentials

_SURVEY_STEPS, _MOST_SURVEYED = 6, 4000  # in each ion height, and in all
_TRIED_PLACES = 9


def fields_of_layout(layout: Layout, options: ImportOptions) -> TrapFields:
    roles = roles_of(layout.polygons, options)
    if roles.is_pseudopotential:
        raise option_error("rf_electrode", "a layout has electrodes, and no pseudopotential.")
    if not roles.rf or not roles.dc:
        raise option_error(
            "rf_electrode",
            f"a layout needs dc electrodes and an rf one; it has {', '.join(layout.polygons)}. "
            + _advice(layout, []),
        )
    rails = [ring for name in roles.rf for ring in layout.polygons[name]]
    axial = stated_axis(options)
    if axial is None:
        axial = int(np.argmax(np.ptp(np.vstack(rails), axis=0)))
    if axial == 2:
        raise option_error("axial_axis", "z is the height above a layout. Set x or y.")
    order = axis_order(axial)
    # Swapping x and y would turn the rings' sense around.
    polygons = {
        name: [ring[:: -1 if axial else 1, order[:2]] for ring in rings]
        for name, rings in layout.polygons.items()
    }
    rails, dc = [r for name in roles.rf for r in polygons[name]], [polygons[n] for n in roles.dc]
    ends = np.vstack(rails)[:, 0].min(), np.vstack(rails)[:, 0].max()
    centre, stated = centre_of(options, order, *ends)
    if not (nulls := _nulls(rails, centre, stated)):
        raise _no_null(layout, roles.rf, rails, centre, ends)
    origin, height = np.array([centre, *nulls[0]]), nulls[0][1]

    def whole_axis() -> tuple[Floats, Floats]:
        corners = np.vstack([ring for rings in dc for ring in rings])[:, 0]
        low, high = max(ends[0], corners.min()), min(ends[1], corners.max())
        low, high = min(low - 2 * height, centre - height), max(high + 2 * height, centre + height)
        x = np.linspace(low, high, min(_MOST_SURVEYED, int(_SURVEY_STEPS * (high - low) / height)))
        return x, _potentials(dc, origin)(x[:, None] - centre, np.zeros(1), np.zeros(1))[:, 0]

    return TrapFields(
        form=layout.form,
        names=roles.dc,
        dc=_potentials(dc, origin),
        rf=_potentials([rails], origin),
        axes="".join("xyz"[axis] for axis in order),
        origin_um=origin,
        range_um=(-HALF_WINDOW * height, HALF_WINDOW * height),
        feature_um=height,
        axial_only=False,
        residuals=[0.0] * len(dc),
        notes=[
            "The gapless-plane model takes gaps for grounded metal, and leaves out slots and "
            "anything above the chip.",
            *layout.notes,
        ],
        whole_axis=whole_axis,
        warnings=[*layout.warnings, *other_nulls(nulls, stated)],
        layout=replace(layout, polygons=polygons),
    )


def _advice(layout: Layout, tried: list[str]) -> str:
    likely = [as_option(group) for group in likely_rf(layout) if set(group) != set(tried)]
    guess = f"By its shape the rf is likeliest {', or else '.join(likely)}. " if likely else ""
    return f"{guess}`dxwave trap picture` or POST /v1/traps/picture draws the chip with its names."


def _no_null(
    layout: Layout, rf: list[str], rails: list[Floats], centre: float, ends: tuple[float, float]
) -> DesignError:
    fault = f"{'+'.join(rf)} has no null above the chip at {centre:g} um"
    places = np.linspace(*ends, _TRIED_PLACES + 2)[1:-1].round()
    for place in places[np.argsort(np.abs(places - np.mean(ends)), kind="stable")].tolist():
        if _nulls(rails, place, None):
            return option_error("centre_um", f"{fault}. It has one at {place:g} um.")
    return option_error(
        "rf_electrode", f"{fault}. Name all its rails, and check axial_axis. {_advice(layout, rf)}"
    )


def _nulls(rails: list[Floats], centre: float, stated: list[float] | None) -> list[Floats]:
    """Search ever finer boxes above the rails, since their pads may be far wider than they are."""
    rf, edges = _potentials([rails], np.array([centre, 0.0, 0.0])), edges_across(rails, centre)
    if len(edges) < 4 or not np.ptp(edges):
        return []
    found: list[Floats] = []
    for height in np.ptp(edges) * np.array([1.0, 0.25, 0.06]):
        y, z = np.meshgrid(np.linspace(edges[0], edges[-1], 121), np.linspace(0.1, 1, 40) * height)
        across = np.column_stack([y.ravel(), z.ravel()])
        found += rough_nulls(across, rf(np.zeros((1, 1)), *across.T)[0, :, 0], False, stated)
        if found and not stated:
            break
    return sorted(found, key=partial(math.dist, stated)) if stated else found


def _potentials(electrodes: list[list[Floats]], origin: Floats) -> Potentials:
    def potentials(x: Floats, y: Floats, z: Floats) -> Floats:
        at = (x + origin[0], y + origin[1], z + origin[2])
        angles = [sum(_solid_angle(ring, *at) for ring in rings) for rings in electrodes]
        return np.stack(angles, -1) / (2 * np.pi)

    return potentials


def _solid_angle(ring: Floats, x: Floats, y: Floats, z: Floats) -> Floats:
    """The sum over the triangles that each edge makes with the point's foot; below 0 for a hole."""
    total = np.zeros(np.broadcast_shapes(x.shape, y.shape))
    for (x1, y1), (x2, y2) in zip(ring, np.roll(ring, -1, axis=0), strict=True):
        ax, ay, bx, by = x1 - x, y1 - y, x2 - x, y2 - y
        a, b = np.sqrt(ax * ax + ay * ay + z * z), np.sqrt(bx * bx + by * by + z * z)
        total += 2 * np.arctan2(ax * by - ay * bx, (a + z) * (b + z) + ax * bx + ay * by)
    return total
