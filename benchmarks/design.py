"""The optimisation and a whole request, against the paper's method in plain SciPy."""

import itertools

from benchmarks import baseline
from benchmarks.common import FASTINO, call, median_seconds, seconds, service
from dxcore import Constraints
from dxcore.ansatz import parameters_of, shape_of
from dxcore.branch import Landscape

DURATION_US, START = 14.2, (6.8, 6100.0)


def run() -> None:
    c, found = Constraints(), []
    slow = seconds(lambda: found.append(baseline.optimise(c, DURATION_US, START)))
    (a, b), evaluations = found[0]
    print(f"  SciPy: {slow:.2f} s, {evaluations} evaluations, A = {a:.3f}, B = {b:.0f}")

    def optimise() -> dict[str, float]:
        return parameters_of(c, Landscape(c).settle(DURATION_US, [shape_of(c, *START)], 1e-5))

    fast, ours = median_seconds(optimise, 200), optimise()
    print(
        f"  dxcore: {1e3 * fast:.2f} ms, A = {ours['A']:.3f}, B = {ours['B']:.0f}: "
        f"{slow / fast:.0f} times faster"
    )

    with service() as server:
        connection, count = server.connection(), itertools.count(1)
        for name, request in (("default", {}), ("Fastino, 500 kHz", FASTINO)):

            def uncached(request: dict = request) -> None:
                fresh = {**request, "protocol": {"initial_quanta": 10 + 1e-6 * next(count)}}
                call(connection, "/v1/waveforms", fresh)

            whole = median_seconds(uncached, 11)
            print(
                f"  whole request over HTTP, {name}: {whole:.3f} s: {slow / whole:.1f} times faster"
            )
