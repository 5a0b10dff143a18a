"""The paper's figures on the energy swap."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from dxcore import Constraints, analyses, ion
from service.plots.canvas import MUTED, render
from service.reproduction.common import (
    ETA,
    PAPER,
    RUN_TIME,
    Reproduced,
    Row,
    draw_envelope,
    draw_map,
    mark_target,
)

_INNER = (1.0, 1.05, 1.1, 1.15, 1.2, 1.25)
_FINAL = "hot ion's final quanta"


def _at(inner: float) -> Constraints:
    return replace(PAPER, inner_distance_dc=inner)


def cooling() -> Reproduced:
    times = np.arange(10, 30.01, 0.05)
    curves = {x: analyses.cooling_curve(_at(x), times) for x in _INNER}
    fits = {x: analyses.critical_time(_at(x)) for x in _INNER}

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        for x, curve in curves.items():
            (line,) = axes.semilogy(times, curve.quanta, label=f"{x:g} d_c")
            critical = fits[x].critical_time_us
            axes.plot(critical, np.interp(critical, times, curve.quanta), "kx")
            if x <= 1.05:
                cold = fits[x].excitation
                axes.semilogy(
                    cold.duration_us, cold.quanta, "--", color=line.get_color(), linewidth=0.7
                )
        mark_target(axes)
        axes.axhline(10, color=MUTED, linestyle="-.", linewidth=0.8)
        axes.set(xlabel=RUN_TIME, ylabel=_FINAL, xlim=(10, 30), ylim=(1e-4, 20))
        axes.set_title("Cooling from 10 quanta. Crosses: T_crit. Dashed: ions at rest")
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))

    rows = [
        Row("T_c at 1.05 d_c (us)", 14.2, curves[1.05].cooling_time_us),
        Row("T_c at 1.05 d_c (cycles)", 6.3, curves[1.05].cooling_cycles),
        Row("T_c at 1.1 d_c (us)", 16.6, curves[1.1].cooling_time_us),
        Row("quanta after the first swap at 1.0 d_c", "> 0.1", curves[1.0].lowest_quanta),
    ]
    return render(draw, (8, 4.6), "png"), rows


def phase_and_energy() -> Reproduced:
    (protocol,) = analyses.optimised(PAPER, [16.6])
    phases = analyses.phase_dependence(protocol)
    energies = analyses.energy_dependence(protocol, np.linspace(0, 20.5, 42))

    def draw(figure: Figure) -> None:
        left, right = figure.subplots(1, 2)
        left.plot(phases.phase, phases.quanta, "o-", markersize=3)
        left.axhline(phases.mean_quanta, color=MUTED, linestyle="--", linewidth=0.8)
        left.set(title="a) From 10 quanta", xlabel="initial phase (rad)", ylabel=_FINAL)
        right.plot(energies.initial_quanta, energies.quanta)
        right.set(title="b) Up to the Doppler limit", xlabel="initial quanta", ylabel=_FINAL)

    return render(draw, (9, 3.4), "png"), [
        Row("quanta left of 20.5, at 1.1 d_c", "< 0.1", energies.quanta[-1])
    ]


def scaling() -> Reproduced:
    inners, factors = _INNER[1:], (0.1, 1, 10, 100)
    found = [analyses.scaling(_at(x), factors) for x in inners]
    fastest = _at(inners[0])
    curve, fit = analyses.cooling_curve(fastest), analyses.critical_time(fastest)

    def draw(figure: Figure) -> None:
        panels = figure.subplot_mosaic("ac;bc")
        panels["a"].semilogy(curve.duration_us * fastest.axial_frequency_mhz, curve.quanta)
        mark_target(panels["a"])
        panels["a"].set(title="a) The swap at 1.05 d_c", xlabel="motional cycles", ylabel=_FINAL)
        draw_envelope(panels["b"], fit, fastest.axial_frequency_mhz)
        panels["b"].set(title="b) Its transport", xlabel="motional cycles")
        for number, (factor, marker) in enumerate(zip(factors, "osx+", strict=True)):
            for name, colour in (("cooling_cycles", "C3"), ("critical_cycles", "C0")):
                label = f"{factor:g} beta_max" if colour == "C3" else None
                cycles = [getattr(each, name)[number] for each in found]
                panels["c"].plot(
                    inners, cycles, marker, color=colour, fillstyle="none", label=label
                )
        panels["c"].set(
            title="c) T_c (red) and T_crit (blue)",
            xlabel="inner distance (d_c)",
            ylabel="motional cycles",
        )
        panels["c"].legend()

    spread = max(np.ptp(each.cooling_cycles) for each in found)
    rows = [
        Row("spread of T_c, 0.1 to 100 beta_max (cycles)", "none seen", spread),
        Row(
            "lowest T_crit of those (cycles)",
            "6 to 7",
            min(each.critical_cycles.min() for each in found),
        ),
        Row(
            "highest T_crit of those (cycles)",
            "6 to 7",
            max(each.critical_cycles.max() for each in found),
        ),
        Row(
            "omega_0 / 2 pi at 100 beta_max, 1.05 d_c (MHz)", 1.76, found[0].axial_frequency_mhz[-1]
        ),
        Row(
            "omega_0 / 2 pi at 100 beta_max, 1.25 d_c (MHz)",
            1.92,
            found[-1].axial_frequency_mhz[-1],
        ),
    ]
    return render(draw, (10, 5.5), "png"), rows


def resonance() -> Reproduced:
    times, etas, inners = np.arange(11, 22.01, 0.05), np.linspace(-0.06, 0.06, 121), (1.05, 1.1)
    protocols = [analyses.optimised(_at(x), times) for x in inners]
    swaps = [analyses.cooling_curve(_at(x), []).protocol for x in inners]
    fits = [analyses.resonance(swap) for swap in swaps]

    def draw(figure: Figure) -> None:
        grid = figure.subplots(1, 4, sharey=True, width_ratios=(1, 2.5, 1, 2.5)).reshape(2, 2)
        for x, (cut, axes), each, swap, fit in zip(
            inners, grid, protocols, swaps, fits, strict=True
        ):
            mesh = draw_map(axes, analyses.field_map(each, etas, 10), "red", (-2, 1.3))
            axes.contour(
                times,
                etas,
                analyses.field_map(each, etas).quanta.T,
                [0.1],
                colors="white",
                linewidths=0.7,
            )
            axes.axvline(swap.duration_us, color="white", linestyle="--", linewidth=0.7)
            axes.set(title=f"{x:g} d_c", ylabel="", ylim=etas[[0, -1]])
            cut.plot(fit.quanta, fit.eta, ".", markersize=2)
            cut.plot(fit.fitted, fit.eta, color="black", linewidth=0.8)
            cut.set(title=f"k = {fit.k:.3f}", xlabel="quanta at T_c", ylabel=ETA)
        figure.colorbar(mesh, ax=grid, label=f"log10 of the {_FINAL}")

    rows = [
        Row("Lorentzian k at 1.05 d_c", 0.678, fits[0].k),
        Row("Lorentzian k at 1.1 d_c", 0.679, fits[1].k),
        Row("eta_1/2 at 1.05 d_c", 0.048, fits[0].eta_half),
        Row("eta_1/2 at 1.1 d_c", 0.038, fits[1].eta_half),
        Row("tolerable eta at 1.05 d_c", 0.0048, fits[0].tolerable_eta),
        Row("tolerable eta at 1.1 d_c", 0.0038, fits[1].tolerable_eta),
        Row("tolerable field at 1.05 d_c (V/m)", 0.22, fits[0].tolerable_field_v_per_m),
    ]
    return render(draw, (12, 4.2), "png"), rows


def unequal_masses() -> Reproduced:
    """At 1.25 d_c, where the paper's frequencies belong."""
    pairs = {
        r: replace(_at(1.25), coolant_ion=ion(PAPER.hot_ion.mass_u / r)) for r in (1.25, 2, 5, 10)
    }
    times = np.arange(9, 30.01, 0.1)
    cold = {
        n: analyses.excitation(analyses.optimised(pairs[2], times[::2], "nonrobust", parameters=n))
        for n in (1, 2)
    }
    curves = {r: analyses.cooling_curve(pair, times, "nonrobust") for r, pair in pairs.items()}

    def draw(figure: Figure) -> None:
        left, right = figure.subplots(1, 2, width_ratios=(2, 3))
        for count, label in ((1, "A alone"), (2, "A and B")):
            left.semilogy(
                times[::2], np.maximum(cold[count].quanta, 1e-18), ".", markersize=3, label=label
            )
        for ratio, curve in curves.items():
            right.semilogy(times, curve.quanta, label=f"mass ratio {ratio:g}")
        left.set(title="a) Ions at rest, mass ratio 2", xlabel=RUN_TIME, ylabel="quanta")
        right.set(
            title="b) Cooling from 10 quanta", xlabel=RUN_TIME, ylabel=_FINAL, ylim=(1e-4, 20)
        )
        for axes, place in ((left, "center right"), (right, "lower right")):
            mark_target(axes)
            axes.legend(loc=place)

    rows = [
        Row(
            "omega_0 / 2 pi, mass ratio 2, 1.1 d_c (MHz)",
            0.55,
            replace(pairs[2], inner_distance_dc=1.1).axial_frequency_mhz,
        ),
        *(
            Row(
                f"omega_0 / 2 pi, mass ratio {r:g}, 1.25 d_c (MHz)",
                paper,
                pairs[r].axial_frequency_mhz,
            )
            for r, paper in ((1.25, 0.51), (2, 0.55), (10, 0.62))
        ),
        *(
            Row(f"quanta at T_c, mass ratio {r:g}", "< 0.1", c.lowest_quanta)
            for r, c in curves.items()
        ),
    ]
    return render(draw, (11, 4), "png"), rows
