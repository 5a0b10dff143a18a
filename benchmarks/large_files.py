"""Refusing and reading files at their limits, against counting their lines."""

import multiprocessing
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np

import electrodes
from benchmarks.common import scratch, seconds
from dxcore import DesignError

_MOST_ROWS, _PERIOD_ROWS = 30_000_000, 100_000
_MOST_NUMBERS = 100_000_000


def _write_trace(path: Path, rows: int) -> Path:
    """A square wave behind an RC filter, with a row for each nanosecond."""
    rise = 1 - np.exp(-np.arange(_PERIOD_ROWS // 2) / 1500)
    period = "".join(f"@{n:05},{volts:.4f}\n" for n, volts in enumerate(np.r_[rise, 1 - rise]))
    with path.open("w") as file:
        file.write("time (ns),CH1\n")
        for number in range(rows // _PERIOD_ROWS):
            file.write(period.replace("@", f"{number + 100}"))
    return path


def _write_table(path: Path, numbers: int) -> Path:
    with path.open("w") as file:
        file.write("x (um),y (um),z (um),A,B\n")
        for _ in range(numbers // 50_000):
            file.write("12.34567,12.34567,12.34567,0.123456,0.123456\n" * 10_000)
    return path


def _count_lines(path: Path) -> int:
    with path.open("rb") as file:
        return sum(block.count(b"\n") for block in iter(lambda: file.read(2**20), b""))


def _import(path: Path) -> None:
    electrodes.import_trap([path])


def _peak_mb() -> float:
    """Of this process alone, or NaN off Linux. `getrusage` would include its parent's peak."""
    status = Path("/proc/self/status")
    found = status.exists() and re.search(r"VmHWM:\s*(\d+)", status.read_text())
    return int(found[1]) * 1024 / 1e6 if found else np.nan


def _measure(read: Callable[[Path], object], path: Path) -> str:
    before, outcome = _peak_mb(), ["refused"]

    def attempt() -> None:
        with suppress(DesignError):
            read(path)
            outcome[0] = "read"

    taken, counting = seconds(attempt), seconds(lambda: _count_lines(path))
    return (
        f"{outcome[0]} in {taken:.1f} s, or {taken / counting:.1f} times as long as counting its "
        f"lines, with {_peak_mb() - before:.0f} MB more"
    )


def run() -> None:
    cases = {
        "a table just over the limit": (_import, _write_table, _MOST_NUMBERS + 100_000),
        "a trace just over the limit": (electrodes.read_trace, _write_trace, _MOST_ROWS + 100_000),
        "a trace at the limit": (electrodes.read_trace, _write_trace, _MOST_ROWS),
    }
    for name, (read, write, size) in cases.items():
        fresh = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        with scratch() as folder, fresh:
            path = write(folder / "large.csv", size)
            found = fresh.submit(_measure, read, path).result()
            print(f"  {name}, of {path.stat().st_size / 1e6:.0f} MB: {found}")
