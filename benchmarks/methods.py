"""Each method's duration against what it tolerates. Redraws the manual's pictures."""

import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from dxcore import CoolingRequest, Tolerance
from electrodes import Scenario, Waveform, design_waveform
from service.plots.canvas import COOLANT, HOT, MICRO, MUTED, TIME, render

IMAGES = Path(__file__).parent.parent / "docs" / "images"
REQUESTS = {
    "fastest": CoolingRequest(method="fastest"),
    "exact": CoolingRequest(),
    "approximate": CoolingRequest(method="approximate"),
    "nonrobust": CoolingRequest(method="nonrobust"),
    "harmonic": CoolingRequest(method="harmonic"),
    **{
        f"tolerant, {field:g} V/m": CoolingRequest(method="tolerant", tolerate=Tolerance(field))
        for field in (1, 2, 3, 5)
    },
}


def run() -> None:
    waveforms = {}
    for name, request in REQUESTS.items():
        start = time.perf_counter()
        waveforms[name] = each = design_waveform(request)
        low, high = each.budget.stray_field_v_per_m
        c = each.protocol.constraints
        print(
            f"  {name}: {each.duration_us:.1f} us, {each.duration_us * c.axial_frequency_mhz:.1f} "
            f"cycles at {c.inner_distance_dc:g} d_c, {each.verdict.hot_quanta:.1g} quanta, "
            f"{low:.2f} to {high:.2f} V/m, gain {min(each.budget.channel_gain):.1g}, designed in "
            f"{time.perf_counter() - start:.1f} s"
        )
    (IMAGES / "methods.png").write_bytes(render(lambda f: _compare(f, waveforms), (9, 3.6), "png"))
    (IMAGES / "swap.png").write_bytes(
        render(lambda f: _swap(f, waveforms["exact"]), (9, 2.3), "png")
    )


def _compare(figure: Figure, waveforms: dict[str, Waveform]) -> None:
    left, right = figure.subplots(1, 2)
    fields = np.linspace(-3, 3, 301)
    for name, each in waveforms.items():
        forgiven = min(np.abs(each.budget.stray_field_v_per_m))
        if name == "approximate":  # it lands on `exact`
            continue
        (dot,) = left.semilogy(each.duration_us, forgiven, "o")
        below = name == "fastest"
        left.annotate(
            name,
            (each.duration_us, forgiven),
            (-16, -13) if below else (5, 4),
            textcoords="offset points",
        )
        if name in ("fastest", "exact", "tolerant, 2 V/m"):
            quanta = each.replay.hot_quanta([Scenario(10, (field, 0, 0)) for field in fields])
            right.semilogy(fields, quanta, color=dot.get_color(), label=name)
    left.set(title="Duration against tolerance", xlabel=f"duration ({MICRO}s)", xlim=(0, 58))
    left.set_ylabel("tolerated stray field (± V/m)")
    right.axhline(0.1, color=MUTED, linestyle="--", linewidth=0.8)
    right.set(
        title="From 10 quanta", xlabel="stray field (V/m)", ylabel="final quanta", ylim=(1e-4, 30)
    )
    right.legend(loc="lower left", fontsize=8)


def _swap(figure: Figure, waveform: Waveform) -> None:
    motion = waveform.replay.trajectory(Scenario())
    volts, paths, energy = figure.subplots(1, 3)
    volts.plot(motion.time_us, motion.line_v, color=MUTED, linewidth=0.8)
    for index, (name, colour) in enumerate((("hot ion", HOT), ("coolant", COOLANT))):
        paths.plot(motion.time_us, motion.position_um[:, index, 0], color=colour)
        energy.plot(motion.time_us, motion.quanta[:, index], color=colour, label=name)
    volts.set(title="The DAC plays", xlabel=TIME, ylabel="voltage (V)")
    paths.set(title="The ions meet", xlabel=TIME, ylabel=f"position ({MICRO}m)")
    energy.set(title="Their energy swaps", xlabel=TIME, ylabel="quanta")
    energy.legend(loc="center left")
