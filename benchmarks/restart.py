"""From a restart of the service to its first new waveform, and its memory when idle."""

import statistics
import time

from benchmarks.common import call, scratch
from benchmarks.fetch import print_memory
from tests.support.server import Server


def run() -> None:
    with scratch() as folder:

        def restart(number: int) -> float:
            started = time.perf_counter()
            with Server(folder / "data") as server:
                request = {"stray_field_v_per_m": number}
                call(server.connection(), "/v1/waveforms?wait=600", request)
                return time.perf_counter() - started

        times = [restart(number) for number in range(6)][1:]
        print(f"  from a restart to the first new waveform: {statistics.median(times):.1f} s")
        with Server(folder / "data") as server:
            time.sleep(6)  # The worker warms up once it is idle.
            print_memory(server, "idle, with a warm worker")
            print_memory(server, "idle, once that has retired", workers=False)
