"""The whole error budget, against what a typical lab holds."""

from matplotlib.figure import FigureBase

from service.plots.canvas import COOLANT, HOT, MUTED
from service.schemas.document import Budget, ErrorLimit

_WIDEST = 1e6  # for a kind of which nothing is forgiven


def draw_budget(figure: FigureBase, budget: Budget) -> None:
    axes, kinds = figure.subplots(), budget.errors
    if not kinds:
        axes.set_axis_off()
        axes.set_title("This waveform is from a release that did not rank its errors")
        return
    excess = [max(kind.excess or _WIDEST, 1 / _WIDEST) for kind in kinds]
    rows, colours = range(len(kinds)), [HOT if each > 1 else COOLANT for each in excess]
    axes.hlines(rows, 1, excess, colors=colours, linewidth=7)
    axes.axvline(1, color=MUTED, linewidth=0.8)
    axes.set(xscale="log", ylim=(len(kinds) - 0.5, -0.5))
    axes.set_xlabel("a typical lab's error before calibration, over the one that is forgiven")
    axes.set_yticks(rows, [kind.description for kind in kinds])
    sizes = axes.secondary_yaxis("right")
    sizes.set_yticks(rows, [f"{_size(k, k.forgiven)} of {_size(k, k.typical)}" for k in kinds])
    axes.set_title("forgiven, of typical", loc="right", x=1.22, color=MUTED, fontweight="normal")
    axes.set_title("The error budget: each error alone")
    for side, name in ((axes, "left"), (sizes, "right")):
        side.tick_params(axis="y", length=0)
        side.spines[name].set_visible(False)
    axes.grid(axis="x", linewidth=0.4, alpha=0.5)


def _size(kind: ErrorLimit, value: float) -> str:
    rounded = float(f"{value:.2g}")
    return f"{rounded:g} {kind.unit}" if kind.unit else f"{100 * rounded:g}%"
