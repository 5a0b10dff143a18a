"""The table's rows, and the pieces that several figures draw."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from dxcore import Constraints
from dxcore.analyses import Envelope, FieldMap
from service.plots.canvas import MICRO, MUTED

PAPER = Constraints(inner_distance_dc=1.1)  # its table 1
TARGET = 0.1
RUN_TIME = f"run-time ({MICRO}s)"
ETA = "\N{GREEK SMALL LETTER ETA}"


@dataclass(frozen=True)
class Row:
    """`paper` is a number, or the bound that the paper states as text."""

    quantity: str
    paper: float | str
    ours: float

    def cells(self) -> tuple[str, str, str, str]:
        if isinstance(self.paper, str):
            return self.quantity, self.paper, f"{self.ours:.3g}", ""
        difference = self.ours / self.paper - 1
        return self.quantity, f"{self.paper:g}", f"{self.ours:.4g}", f"{difference:+.1%}"


Reproduced = tuple[bytes, list[Row]]


def as_markdown(rows: list[Row]) -> str:
    lines = [("quantity", "paper", "dxwave", "difference"), *(row.cells() for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    cells = [
        [cell.ljust(width) for cell, width in zip(line, widths, strict=True)] for line in lines
    ]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def mark_target(axes: Axes) -> None:
    axes.axhline(TARGET, color=MUTED, linestyle=":", linewidth=1)


def draw_map(
    axes: Axes, found: FieldMap, colour: str, limits: tuple[float, float]
) -> ScalarMappable:
    """The decimal logarithm of the quanta, with a contour at the target."""
    logarithm = np.log10(np.clip(found.quanta.T, 1e-12, 1e12))
    mesh = axes.pcolormesh(found.duration_us, found.eta, logarithm, vmin=limits[0], vmax=limits[1])
    axes.contour(
        found.duration_us,
        found.eta,
        logarithm,
        [np.log10(TARGET)],
        colors=colour,
        linewidths=0.9,
        linestyles="-",
    )
    axes.set(xlabel=RUN_TIME, ylabel=ETA)
    return mesh


def draw_envelope(axes: Axes, fit: Envelope, per_us: float = 1.0) -> None:
    time = fit.excitation.duration_us
    axes.semilogy(per_us * time, fit.excitation.quanta, ".", markersize=3, label="ions at rest")
    axes.semilogy(per_us * time, fit.fitted(time), linewidth=0.7, label="fit")
    axes.semilogy(per_us * time, fit.envelope(time), color="black", linewidth=0.9, label="envelope")
    axes.axvspan(
        per_us * time[0],
        per_us * fit.critical_time_us,
        color=MUTED,
        alpha=0.15,
        label="below T_crit",
    )
    mark_target(axes)
    axes.set(ylabel="quanta", ylim=(1e-5, 3 * fit.excitation.quanta.max()))
    axes.legend(loc="upper right", ncols=2, fontsize=7)
