"""A sweep on two Dask workers, against two local ones."""

from benchmarks.common import scratch, seconds, service
from service import Client
from tests.support.server import dask_cluster

POINTS = 60


def _sweep_seconds(*flags: str) -> float:
    with service(*flags) as server:
        client = Client(server.url)
        client.sweep({}, {"stray_field_v_per_m": range(-8, 0)})  # Dask's workers start cold
        return seconds(lambda: client.sweep({}, {"stray_field_v_per_m": range(POINTS)}))


def run() -> None:
    local = _sweep_seconds()
    with scratch() as folder, dask_cluster(folder) as (address, _):
        remote = _sweep_seconds("--scheduler", address)
    print(
        f"  {POINTS} points: {local:.1f} s locally, {remote:.1f} s on Dask ({remote / local:.2f} "
        f"times, {1e3 * (remote - local) / POINTS:+.0f} ms a point)"
    )
