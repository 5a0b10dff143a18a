"""How a calibration went, and what it found of each line."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from service.plots.canvas import COOLANT, HOT, MICRO, MUTED, render
from service.schemas.calibration import CalibrationDocument, Counts, Report

_EMPTY = Report(findings=[], residuals={}, outliers=[], history=[], readings=[])
_COLOURS = {"hot": HOT, "coolant": COOLANT}
_FAINTEST = 1e-3  # quanta: a reading of zero still shows


def draw(calibration: CalibrationDocument, format: str) -> bytes:
    report = calibration.report or _EMPTY
    rows = 3 if report.counts else 2

    def plot(figure: Figure) -> None:
        (quanta, residuals), (gains, cutoffs), *more = figure.subplots(rows, 2)
        for against_model, latest in more:
            _counts(against_model, report.counts, calibration.shots)
            _pulses(latest, report.counts[-1])
        _quanta(quanta, report, calibration.settings.request.protocol.target_quanta)
        quanta.set_title(f"{calibration.status} after {calibration.measurements} measurements")
        _residuals(residuals, report)
        _per_line(gains, report, "gain", "Gains")
        _per_line(cutoffs, report, "corner", "Cutoff frequencies")

    return render(plot, (10, 3.2 * rows), format)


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
    _legend_below(axes)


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
            label=kind.replace("corner", "cutoff"),
        )
    axes.axhline(0, color=MUTED, linewidth=0.8)
    axes.set_xticks(range(len(names)), names, rotation=90)
    axes.set(title=title, ylabel="% above the described value")
    if len(kinds) > 1:
        _legend_below(axes)


def _counts(axes: Axes, trials: list[Counts], shots: int) -> None:
    every = [
        row for each in trials for row in zip(each.pulses, each.expected, each.excited, strict=True)
    ]
    for ion, colour in _COLOURS.items():
        if own := [(pulse.shots, *counts) for pulse, *counts in every if pulse.ion == ion]:
            total, expected, excited = np.transpose(own)
            bars = _error_bars(excited, total)
            axes.errorbar(
                expected / total, excited / total, bars, fmt=".", lw=0.5, color=colour, label=ion
            )
    axes.axline((0, 0), (1, 1), color=MUTED, linewidth=0.8)
    axes.set(
        title=f"All {shots} shots",
        xlabel="predicted excitation probability",
        ylabel="measured excitation probability",
    )
    _legend_below(axes)


def _pulses(axes: Axes, trial: Counts) -> None:
    total, excited = np.array([each.shots for each in trial.pulses]), np.array(trial.excited)
    places = np.arange(len(total))
    axes.bar(
        places, trial.expected / total, color=[_COLOURS[e.ion] for e in trial.pulses], alpha=0.35
    )
    axes.errorbar(places, excited / total, _error_bars(excited, total), fmt="k.", lw=0.8)
    labels = [f"{e.ion[0]}\n{e.sideband:+d}\n{e.duration_us:.2g}" for e in trial.pulses]
    step = 1 + len(labels) // 17
    axes.set_xticks(places[::step], labels[::step], fontsize=8)
    axes.set(title=f"{trial.experiment}: counts (points) and the model (bars)", ylim=(0, 1.05))
    axes.set(
        xlabel=f"ion, sideband and duration ({MICRO}s)", ylabel="measured excitation probability"
    )


def _error_bars(excited: np.ndarray, shots: np.ndarray) -> np.ndarray:
    """By Laplace's rule, so that a count of 0 has one too."""
    share = (excited + 1) / (shots + 2)
    return np.sqrt(share * (1 - share) / shots)


def _legend_below(axes: Axes) -> None:
    """In a band of its own at the bottom, where it covers no data."""
    to_axes = axes.transScale + axes.transLimits
    axes.autoscale_view()
    axes.set_ylim(bottom=to_axes.inverted().transform((0, -0.15))[1])
    axes.legend(loc="lower center", ncols=4, fontsize=8, borderaxespad=0.1, columnspacing=1)
