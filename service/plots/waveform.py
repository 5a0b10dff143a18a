"""The six panels of a waveform, and its error budget."""

from functools import cached_property

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure, FigureBase

from electrodes import Scenario, Trajectory
from service.plots.canvas import ALPHA, BETA, COOLANT, GAMMA, HOT, MICRO, MUTED, TIME, render
from service.plots.chip import draw_site
from service.schemas.document import Budget, ErrorLimit, WaveformDocument
from service.work.simulation import replay_of
from service.work.traps import Trap

_PANELS = ("voltages", "controls", "paths", "energy", "stray_field", "layout")
_IONS = (("hot ion", HOT), ("coolant", COOLANT))
_MOST_IN_LEGEND = 24
_WIDEST = 1e6  # the bar of an error that is not tolerated at all


def draw(document: WaveformDocument, trap: Trap, kind: str, format: str) -> bytes:
    if kind == "budget":
        return render(lambda figure: _draw_budget(figure, document.budget), (10.8, 4.4), format)
    panels = _Panels(document, trap)
    if kind != "all":
        return render(getattr(panels, kind), (5.8, 3.5), format)

    def everything(figure: Figure) -> None:
        headline = document.headline.replace(" us ", f" {MICRO}s ")
        figure.suptitle(f"{headline}, waveform {document.id}")
        for name, part in zip(_PANELS, figure.subfigures(3, 2, squeeze=False).flat, strict=True):
            getattr(panels, name)(part)

    return render(everything, (11.6, 10), format)


class _Panels:
    def __init__(self, document: WaveformDocument, trap: Trap) -> None:
        self.document, self.trap, self.replay = document, trap, replay_of(document, trap)
        self.protocol, self.hardware = document.request.protocol, self.replay.rig.hardware
        shades = colormaps["turbo"](np.linspace(0.05, 0.95, len(self.hardware.channels)))
        self.colours = [tuple(shade) for shade in shades]

    @cached_property
    def motion(self) -> Trajectory:
        return self.replay.trajectory(Scenario(self.protocol.initial_quanta))

    def voltages(self, figure: FigureBase) -> None:
        axes, volts = figure.subplots(), self.hardware.volts(self.replay.codes)
        edges = np.arange(len(volts) + 1) * self.hardware.period_us
        for channel, values, colour in zip(
            self.hardware.channels, volts.T, self.colours, strict=True
        ):
            axes.plot(
                edges,
                [*values, values[-1]],
                drawstyle="steps-post",
                color=colour,
                lw=1,
                label=f" {channel.name[:16]}",
            )
        for limit in np.unique(np.round(self.hardware.volt_range, 2)):
            axes.axhline(limit, color=MUTED, linestyle="--", linewidth=0.8)
        axes.set(title="DAC voltages and their limits", xlabel=TIME, ylabel="voltage (V)")
        if len(volts.T) <= _MOST_IN_LEGEND:
            axes.legend(
                loc="center left",
                bbox_to_anchor=(1, 0.5),
                fontsize=7,
                labelspacing=0.2,
                handlelength=1,
            )

    def controls(self, figure: FigureBase) -> None:
        curves = self.document.protocol
        time = np.array(curves.time_us) + self.document.samples.protocol_start_us
        rows = figure.subplots(3, sharex=True)
        for axes, values, scale, label in zip(
            rows,
            (curves.alpha_n_per_m, curves.beta_n_per_m3, curves.gamma_n),
            (1e15, 1e3, 1e18),
            (f"{ALPHA} (fN/m)", f"{BETA} (mN/m³)", f"{GAMMA} (aN)"),
            strict=True,
        ):
            axes.plot(time, scale * np.array(values), color="black")
            axes.set_ylabel(label)
        rows[0].set_title(f"The design: V = {GAMMA}x + {ALPHA}x² + {BETA}x⁴")
        rows[-1].set_xlabel(TIME)

    def paths(self, figure: FigureBase) -> None:
        self._both_ions(
            figure, self.motion.position_um[:, :, 0], "The ions' paths, as played", f"x ({MICRO}m)"
        )

    def energy(self, figure: FigureBase) -> None:
        self._both_ions(figure, self.motion.quanta, "The energy swap", "axial energy (quanta)")

    def stray_field(self, figure: FigureBase) -> None:
        axes, (low, high) = figure.subplots(), self.document.budget.stray_field_v_per_m
        fields = np.linspace(-2, 2, 81) * max(-low, high)
        quanta = self.replay.hot_quanta(
            [Scenario(self.protocol.initial_quanta, (f, 0, 0)) for f in fields]
        )
        target = self.protocol.target_quanta
        axes.semilogy(fields, quanta, color=HOT)
        axes.axhline(target, color=MUTED, linestyle="--", linewidth=0.8, label="target")
        axes.axvspan(low, high, color=COOLANT, alpha=0.08, label=f"{low:g} to {high:g} V/m")
        axes.set(
            title="Sensitivity to a stray field",
            xlabel="axial field (V/m)",
            ylabel="final quanta, without noise and heating",
        )
        axes.set_ylim(bottom=max(min(quanta) / 2, 1e-3 * target))
        axes.legend(loc="lower right")

    def layout(self, figure: FigureBase) -> None:
        driven = {
            name: colour
            for channel, colour in zip(self.hardware.channels, self.colours, strict=True)
            for name in channel.electrodes
        }
        axes, centre = figure.subplots(), self.replay.rig.basis.frame.origin_um
        rests = self.replay.rest_positions_um
        x, y = draw_site(axes, self.trap, driven, [centre, *rests])
        places = self.motion.position_um[:, :, 0]
        closest = places[np.argmin(np.ptp(places, axis=1))]
        for rest, swap, (name, colour) in zip(rests, closest, _IONS, strict=True):
            axes.plot(x + rest, y, "o", color=colour, label=name)
            if self.document.summary.transport_us:
                arrow = {"arrowstyle": "<->", "color": colour, "shrinkA": 4, "shrinkB": 0}
                axes.annotate("", (x + swap, y), (x + rest, y), arrowprops=arrow)
        axes.legend(loc="upper right", fontsize=7)

    def _both_ions(self, figure: FigureBase, values: np.ndarray, title: str, label: str) -> None:
        axes = figure.subplots()
        for series, (name, colour) in zip(values.T, _IONS, strict=True):
            axes.plot(self.motion.time_us, series, color=colour, label=name)
        if transport_us := self.document.summary.transport_us:
            start, summary = self.document.samples.protocol_start_us, self.document.summary
            end = start + summary.protocol_duration_us
            axes.axvspan(start - transport_us, start, color=MUTED, alpha=0.1, label="transport")
            axes.axvspan(end, end + transport_us, color=MUTED, alpha=0.1)
        axes.set(title=title, xlabel=TIME, ylabel=label)
        axes.legend(loc="center left")


def _draw_budget(figure: FigureBase, budget: Budget) -> None:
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
    axes.set_xlabel("typical error before calibration, divided by the tolerated error")
    axes.set_yticks(rows, [kind.description for kind in kinds])
    sizes = axes.secondary_yaxis("right")
    sizes.set_yticks(
        rows, [f"tolerated {_size(k, k.forgiven)}, typical {_size(k, k.typical)}" for k in kinds]
    )
    axes.set_title("The error budget: each error alone")
    for side, name in ((axes, "left"), (sizes, "right")):
        side.tick_params(axis="y", length=0)
        side.spines[name].set_visible(False)
    axes.grid(axis="x", linewidth=0.4, alpha=0.5)


def _size(kind: ErrorLimit, value: float) -> str:
    rounded = float(f"{value:.2g}")
    return f"{rounded:g} {kind.unit}" if kind.unit else f"{100 * rounded:g}%"
