"""A trap from above, with its electrodes' names."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import shapely
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from electrodes import Layout
from service.plots.canvas import MICRO, render
from service.work.traps import Trap

_IDLE, _RF = "#e5e7eb", "#9ca3af"
_VIEW = np.array([5.5, 3.2])  # each way from the ions, in ion heights
_BEYOND = 2.0  # The view reaches at least so many ion heights past the ions.
_SMALLEST_NAMED = 2e-4  # of the view's area


def draw_layout(layout: Layout, format: str) -> bytes:
    """The whole chip, and the part in which most of its small electrodes end."""
    names = list(layout.polygons)
    colours = {name: colormaps["tab20"](n % 20) for n, name in enumerate(names)}

    def both(figure: Figure) -> None:
        whole, near = figure.subplots(2)
        vertices = np.vstack([ring for rings in layout.polygons.values() for ring in rings])
        _chip(whole, layout, colours, vertices.min(axis=0), vertices.max(axis=0))
        middle = np.median(vertices, axis=0)
        distances = [_shape(r).distance(shapely.Point(middle)) for r in layout.polygons.values()]
        half = max(1.3 * np.percentile(distances, 80), np.ptp(vertices, axis=0).max() / 50)
        _chip(near, layout, colours, middle - half * _VIEW / 4, middle + half * _VIEW / 4)
        whole.set_title("The chip, from above")
        near.set_title("The middle of the chip")

    return render(both, (10, 12), format)


def draw_trap(trap: Trap, format: str) -> bytes:
    driven = trap.document.default_electrodes
    shades = colormaps["turbo"](np.linspace(0.05, 0.95, len(driven)))

    def site(figure: Figure) -> None:
        axes = figure.subplots()
        axes.plot(
            *draw_site(axes, trap, dict(zip(driven, shades, strict=True))), "k+", markersize=12
        )

    return render(site, (9, 5.5), format)


def draw_site(
    axes: Axes, trap: Trap, driven: Mapping[str, Any], places_um: Sequence[float] = (0.0,)
) -> tuple[float, float]:
    """Draw the trap around these places, and return where the trap's centre is in the plot."""
    document, layout = trap.document, trap.layout
    if layout is None:  # a basis holds no shapes, so show where each electrode acts
        basis = trap.basis
        potentials = basis.matrices(basis.x_um, ((0, 0, 0),))[:, 0]
        for name, values in zip(basis.electrodes, potentials.T, strict=True):
            if name in driven:
                axes.plot(basis.x_um, values, color=driven[name], linewidth=1)
                axes.text(basis.x_um[values.argmax()], values.max(), name[:16], fontsize=6.5)
        axes.set(
            title=f"The driven electrodes of {document.name}",
            xlabel=f"x ({MICRO}m)",
            ylabel="potential on the axis (V/V)",
        )
        return 0.0, 0.0
    x, y, height = document.centre_um
    rf = {name: _RF for name in layout.polygons if name not in document.electrodes}
    middle = np.array([x + (min(places_um) + max(places_um)) / 2, y])
    half = _VIEW * max(height, (np.ptp(places_um) / 2 + _BEYOND * height) / _VIEW[0])
    _chip(axes, layout, rf | dict(driven), middle - half, middle + half)
    axes.set(
        title=f"{document.name}, from above",
        xlabel=f"{document.axes[0]} ({MICRO}m)",
        ylabel=f"{document.axes[1]} ({MICRO}m)",
    )
    return x, y


def _chip(
    axes: Axes, layout: Layout, colours: Mapping[str, Any], low: np.ndarray, high: np.ndarray
) -> None:
    view = shapely.box(*low, *high)
    for name, rings in layout.polygons.items():
        outline = Path.make_compound_path(*(Path([*ring, ring[0]], closed=True) for ring in rings))
        axes.add_patch(PathPatch(outline, fc=colours.get(name, _IDLE), ec="white", alpha=0.65))
        seen = _shape(rings) & view
        if seen.area > _SMALLEST_NAMED * view.area:
            x, y = seen.centroid.coords[0]
            if not seen.equals(seen.convex_hull):
                x, y = shapely.maximum_inscribed_circle(seen.buffer(0)).coords[0]
            axes.text(x, y, name[:16], ha="center", va="center", fontsize=6.5, clip_on=True)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect=1)
    axes.set(xlabel=f"x ({MICRO}m)", ylabel=f"y ({MICRO}m)")


def _shape(rings: list[np.ndarray]) -> Any:
    return shapely.build_area(shapely.union_all([shapely.LinearRing(ring) for ring in rings]))
