"""The optimisation and a whole request, against the paper's method in plain SciPy."""

import itertools
from contextlib import suppress
from functools import partial

from benchmarks import baseline
from benchmarks.common import FASTINO, RefusedError, behind, call, median_seconds, seconds, service
from dxcore import Constraints
from dxcore.ansatz import parameters_of, shape_of
from dxcore.branch import Landscape
from dxcore.units import Floats

DURATION_US, START = 14.2, (6.8, 6100.0)


def _tolerant(field_v_per_m: float, **ions: str) -> dict:
    tolerate = {"stray_field_v_per_m": field_v_per_m}
    return {"protocol": {"method": "tolerant", "tolerate": tolerate, **ions}}


USUAL = {"the default": {}, "Fastino, 500 kHz": FASTINO, "tolerant, 2 V/m": _tolerant(2)}
HARD = {
    "tolerant, 5 V/m": _tolerant(5),
    "tolerant, 9 V/m": _tolerant(9),
    "tolerant, Be+ cooled by Mg+": _tolerant(2, hot_ion="9Be+", coolant_ion="25Mg+"),
    "tolerant, on IonControl": _tolerant(2) | behind({"preset": "ioncontrol"}, 100),
    "a Zotino": behind({"preset": "zotino"}, 71, 741),
    "a proton in a poor drive": {
        "protocol": {"hot_ion": "1H+", "coolant_ion": "9Be+"},
        "rf": {"amplitude_v": 8},
    },
}


def optimise_in_scipy() -> tuple[Floats, int]:
    """The baseline."""
    return baseline.optimise(Constraints(), DURATION_US, START)


def run() -> None:
    c, found, count = Constraints(), [], itertools.count(1)
    slow = seconds(lambda: found.append(optimise_in_scipy()))
    (a, b), evaluations = found[0]
    print(f"  SciPy: {slow:.2f} s, {evaluations} evaluations, A = {a:.3f}, B = {b:.0f}")

    def optimise() -> dict[str, float]:
        start = shape_of(c, *START) + 1e-12 * next(count)  # or the result would be remembered
        return parameters_of(c, Landscape(c).settle(DURATION_US, [start], 1e-5))

    fast, ours = median_seconds(optimise, 200), optimise()
    print(
        f"  dxcore: {1e3 * fast:.2f} ms, A = {ours['A']:.3f}, B = {ours['B']:.0f}: "
        f"{slow / fast:.0f} times faster"
    )

    with service() as server:
        connection = server.connection()

        def uncached(request: dict) -> None:
            protocol = {**request.get("protocol", {}), "initial_quanta": 10 + 1e-6 * next(count)}
            call(connection, "/v1/waveforms?wait=600", {**request, "protocol": protocol})

        for name, request in USUAL.items():
            whole = median_seconds(partial(uncached, request), 9)
            print(f"  over HTTP, {name}: {whole:.3f} s: {slow / whole:.1f} times faster")

        def answered(request: dict) -> None:
            with suppress(RefusedError):
                uncached(request)

        hard = {name: seconds(partial(answered, request)) for name, request in HARD.items()}
        for name, whole in hard.items():
            print(f"    {name}: {whole:.1f} s")
        print(f"  the slowest answer or refusal: {max(hard.values()) / slow:.1f} baselines")
