"""Timing, and a service to time."""

import http.client
import json
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tests.support.server import Server

FASTINO = {"dac": {"preset": "fastino"}, "filter": {"type": "rc", "cutoffs_khz": [500]}}


def behind(dac: dict, *cutoffs_khz: float) -> dict:
    """The request for a DAC behind RC stages."""
    return {"dac": dac, "filter": {"type": "rc", "cutoffs_khz": cutoffs_khz}}


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def median_seconds(work: Callable[[], Any], repeats: int) -> float:
    work()
    return statistics.median(seconds(work) for _ in range(repeats))


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


@contextmanager
def service(*flags: str) -> Iterator[Server]:
    with scratch() as folder, Server(folder / "data", *flags) as server:
        yield server


class RefusedError(RuntimeError):
    """The service answered 422."""


def call(connection: http.client.HTTPConnection, path: str, body: Any = None) -> bytes:
    connection.request(
        "GET" if body is None else "POST", path, None if body is None else json.dumps(body)
    )
    response = connection.getresponse()
    content = response.read()
    if response.status >= 300:
        raise (RefusedError if response.status == 422 else RuntimeError)(content)
    return content
