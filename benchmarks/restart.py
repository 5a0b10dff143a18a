"""From a restart of the service to its first new waveform, and its memory when idle."""

import itertools
import statistics
import time
from contextlib import suppress

import psutil

from benchmarks.common import call, scratch, seconds
from tests.support.server import Server, until


def _print_memory(server: Server, name: str) -> None:
    main = psutil.Process(server.process.pid)
    each = []
    for process in [main, *main.children()]:
        with suppress(psutil.NoSuchProcess):  # a worker that has just retired
            each.append(process.memory_full_info())
    resident, proportional = (
        sum(getattr(m, key, m.rss) for m in each) / 1e6 for key in ("rss", "pss")
    )
    print(
        f"  {name}: {resident:.0f} MB resident, or {proportional:.0f} MB with shared libraries "
        "counted once"
    )


def run() -> None:
    numbers = itertools.count()

    def design(server: Server) -> None:
        request = {"stray_field_v_per_m": next(numbers)}
        call(server.connection(), "/v1/waveforms?wait=600", request)

    with scratch() as folder:

        def restart() -> float:
            started = time.perf_counter()
            with Server(folder / "data") as server:
                design(server)
                return time.perf_counter() - started

        times = [restart() for _ in range(6)][1:]
        print(f"  from a restart to the first new waveform: {statistics.median(times):.1f} s")
        with Server(folder / "data") as server:
            design(server)
            time.sleep(3)  # The worker then returns its freed memory.
            _print_memory(server, "just after a request")
            until(lambda: not server.workers())
            _print_memory(server, "idle")
            print(f"  a new waveform then takes {seconds(lambda: design(server)):.1f} s")
