"""The paper's constants, and its figures on ions that start at rest."""

import numpy as np
from matplotlib.figure import Figure

from dxcore import analyses
from service.plots.canvas import ALPHA, BETA, MICRO, TIME, render
from service.reproduction.common import (
    PAPER,
    RUN_TIME,
    Reproduced,
    Row,
    draw_envelope,
    draw_map,
    mark_target,
)


def constants() -> list[Row]:
    exchange = PAPER.exchange_time_us(PAPER.outer_distance_um)
    return [
        Row("d_c (um)", 14.0, PAPER.critical_distance_um),
        Row("d_0 (um)", 70.1, PAPER.outer_distance_um),
        Row("omega_0 / 2 pi at 1.1 d_c (MHz)", 0.45, PAPER.axial_frequency_mhz),
        Row("exchange time at d_0 (us)", 442, exchange),
        Row("field of eta = 0.015 at 1.1 d_c (V/m)", 1.0, PAPER.stray_field_v_per_m(0.015)),
    ]


def one_parameter() -> Reproduced:
    times = np.arange(15, 50.1, 0.25)
    found = {
        m: analyses.excitation(analyses.optimised(PAPER, times, m))
        for m in ("harmonic", "nonrobust")
    }

    def draw(figure: Figure) -> None:
        left, right = figure.subplots(1, 2)
        for method, each in found.items():
            left.semilogy(times, np.maximum(each.quanta, 1e-18), ".", markersize=3, label=method)
            right.plot(times, each.a, ".", markersize=3)
        mark_target(left)
        left.set(title="a) Excitation with one parameter", xlabel=RUN_TIME, ylabel="quanta")
        left.legend(loc="upper right")
        right.set(title="b) The optimal A", xlabel=RUN_TIME, ylabel="A")

    gap = np.log10(found["harmonic"].quanta[0] / max(found["nonrobust"].quanta[0], 1e-18))
    return render(draw, (9, 3.6), "png"), [
        Row("decades from harmonic to nonrobust at 15 us", "> 10", gap)
    ]


def example() -> Reproduced:
    (protocol,) = analyses.optimised(PAPER, [30.0], "nonrobust")
    modes = analyses.auxiliary_functions(protocol)

    def draw(figure: Figure) -> None:
        panels = figure.subplot_mosaic("aabbcc;dddeee")
        for axes, pair, label in (
            (
                panels["a"],
                (modes.rho_plus, np.ones_like(modes.rho_plus)),
                "\N{GREEK SMALL LETTER RHO}",
            ),
            (
                panels["b"],
                (modes.frequency_plus_mhz, modes.frequency_minus_mhz),
                "mode frequency (MHz)",
            ),
        ):
            axes.plot(modes.time_us, np.transpose(pair), label=["stretch", "centre of mass"])
            axes.set_ylabel(label)
        panels["a"].legend(fontsize=7, loc="lower left")
        for name, values, label in (
            ("c", 1e15 * protocol.alpha_n_per_m, f"{ALPHA} (fN/m)"),
            ("d", 1e3 * protocol.beta_n_per_m3, f"{BETA} (mN/m³)"),
            ("e", protocol.distance_um, f"distance ({MICRO}m)"),
        ):
            panels[name].plot(protocol.time_us, values, color="black")
            panels[name].set_ylabel(label)
        for name, axes in panels.items():
            axes.set(title=f"{name})", xlabel=TIME)

    return render(draw, (10, 5.5), "png"), [
        Row("closest distance at 30 us (um)", 15.4, protocol.distance_um.min())
    ]


def robustness() -> Reproduced:
    times, etas = np.arange(10, 40.1, 0.15), np.linspace(-0.12, 0.12, 61)
    methods = ("nonrobust", "approximate", "exact")
    maps = {m: analyses.field_map(analyses.optimised(PAPER, times, m), etas) for m in methods}
    fits = {m: analyses.critical_time(PAPER, m) for m in methods[1:]}

    def draw(figure: Figure) -> None:
        top, bottom = figure.subplots(2, 3, sharex=True, height_ratios=(1, 2))
        top[0].set_axis_off()
        for letter, method, above, axes in zip("abc", methods, top, bottom, strict=True):
            mesh = draw_map(axes, maps[method], "darkorange", (-4, 3))
            axes.set_title(f"{letter}) {method}")
            if method in fits:
                draw_envelope(above, fits[method])
        figure.colorbar(mesh, ax=bottom, label="log10 of the final quanta")

    rows = [
        Row("T_crit, approximate cost (us)", 27.5, fits["approximate"].critical_time_us),
        Row("T_crit, exact cost (us)", 14.2, fits["exact"].critical_time_us),
    ]
    return render(draw, (12, 6), "png"), rows
