"""A sweep's summary against its last axis."""

import json
import math

from matplotlib.figure import Figure

from service.plots.canvas import HOT, render
from service.schemas.sweep import SweepDocument, SweepPoint

_MOST_IN_LEGEND = 12
_WIDE = 100  # the ratio of values above which a logarithmic axis has at least two labels


def draw(sweep: SweepDocument, quantity: str, format: str) -> bytes:
    *others, last = sweep.request.axes
    ticks = sweep.request.axes[last]
    numeric = all(isinstance(value, int | float) and abs(value) < 1e100 for value in ticks)

    def text(value: object) -> str:
        return (value if isinstance(value, str) else json.dumps(value))[:30]

    def plot(figure: Figure) -> None:
        axes, x = figure.subplots(), ticks if numeric else list(range(len(ticks)))
        for start in range(0, len(sweep.points), len(ticks)):
            row = sweep.points[start : start + len(ticks)]
            label = ", ".join(
                f"{name.rsplit('.')[-1]} = {text(row[0].values[name])}" for name in others
            )
            y = [getattr(point.summary, quantity, math.nan) for point in row]
            (line,) = axes.plot(
                *zip(*sorted(zip(x, y, strict=True)), strict=True), "o-", ms=4, label=f" {label}"
            )
            missed = [n for n, point in enumerate(row) if _misses(point)]
            axes.plot(
                [x[n] for n in missed], [y[n] for n in missed], "o", ms=9, mfc="none", color=HOT
            )
            failed = [at for at, point in zip(x, row, strict=True) if point.error]
            axes.plot(
                failed,
                [1] * len(failed),
                "x",
                color=line.get_color(),
                clip_on=False,
                transform=axes.get_xaxis_transform(),
            )
        if not numeric:
            axes.set_xticks(x, [text(value) for value in ticks], rotation=20, ha="right")
        values = [value for p in sweep.points if (value := getattr(p.summary, quantity, None))]
        if values and max(values) > _WIDE * min(values):
            axes.set_yscale("log")
        progress = sweep.progress
        note = f", {progress.failed} failed (crosses at the top)" if progress.failed else ""
        if misses := sum(map(_misses, sweep.points)):
            note = f", {misses} miss the target (rings){note}"
        axes.set(
            title=f"{progress.done} of {progress.total} points{note}", xlabel=last, ylabel=quantity
        )
        if others and len(sweep.points) <= _MOST_IN_LEGEND * len(ticks):
            axes.legend()

    return render(plot, (6.4, 4), format)


def _misses(point: SweepPoint) -> bool:
    return point.summary is not None and point.summary.meets_target is False
