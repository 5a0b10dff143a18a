"""How a calibration went, and what it found of each line."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from service.plots.canvas import COOLANT, HOT, MUTED, render
from service.schemas.calibration import CalibrationDocument, Report

_EMPTY = Report(findings=[], residuals={}, outliers=[], history=[], readings=[])
_FAINTEST = 1e-3  # quanta: a reading of zero still shows


def draw(calibration: CalibrationDocument, format: str) -> bytes:
    report = calibration.report or _EMPTY

    def plot(figure: Figure) -> None:
        (quanta, residuals), (gains, cutoffs) = figure.subplots(2, 2)
        _quanta(quanta, report, calibration.settings.request.protocol.target_quanta)
        quanta.set_title(f"{calibration.status} after {calibration.measurements} measurements")
        _residuals(residuals, report)
        _per_line(gains, report, "gain", "Gains")
        _per_line(cutoffs, report, "corner", "Cutoff frequencies")

    return render(plot, (10, 6.4), format)


def _quanta(axes: Axes, report: Report, target: float) -> None:
    history, readings = report.history, report.readings
    predicted = [each.predicted_hot_quanta for each in history]
    axes.plot(
        [each.measurements for each in history], predicted, "o-", color=HOT, label="predicted"
    )
    measured = [max(each.hot_quanta, _FAINTEST) for each in readings]
    axes.plot(
        [each.measurements for each in readings], measured, "x", color=COOLANT, label="measured"
    )
    axes.axhline(target, color=MUTED, linestyle="--", label="target")
    axes.set(yscale="log", xlabel="measurements", ylabel="the hot ion's final quanta")
    axes.legend()


def _residuals(axes: Axes, report: Report) -> None:
    axes.axhspan(-2, 2, color=MUTED, alpha=0.15, linewidth=0)
    for number, (id, values) in enumerate(report.residuals.items(), 1):
        colour = HOT if id in report.outliers else COOLANT
        axes.plot([number] * len(values), np.array(values, float), ".", color=colour)
    title = "Residuals" + " (orange: with an outlier)" * bool(report.outliers)
    axes.set(title=title, xlabel="measurement", ylabel="standard deviations")


def _per_line(axes: Axes, report: Report, quantity: str, title: str) -> None:
    found = [each for each in report.findings if each.quantity.startswith(quantity)]
    names = list(dict.fromkeys(str(each.electrode) for each in found))
    for kind in (kinds := dict.fromkeys(each.quantity for each in found)):
        these = [each for each in found if each.quantity == kind]
        axes.errorbar(
            [names.index(str(each.electrode)) for each in these],
            [100 * (each.value / each.described - 1) for each in these],
            [100 * each.rms / each.described for each in these],
            fmt="o",
            ms=3,
            label=kind.replace("corner", "cutoff frequency"),
        )
    axes.axhline(0, color=MUTED, linewidth=0.8)
    axes.set_xticks(range(len(names)), names, rotation=90)
    axes.set(title=title, ylabel="% above the described value")
    if len(kinds) > 1:
        axes.legend()
