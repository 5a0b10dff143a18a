"""Fetching a cached Fastino waveform by its ID, against /healthz."""

import json
import random
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np

from benchmarks.common import FASTINO, call, seconds, service
from tests.support.server import Server, until

STORED, REPEATS = 10_000, 3000


def _multiply(database: Path, id: str) -> list[str]:
    """Store copies of one waveform under other IDs."""
    ids = [f"{number:032x}" for number in range(STORED - 1)]
    with closing(sqlite3.connect(database)) as connection, connection:
        for table in ("results", "documents"):
            _, *rest = connection.execute(f"SELECT * FROM {table} WHERE id = ?", [id]).fetchone()
            marks = ", ".join("?" * (1 + len(rest)))
            connection.executemany(
                f"INSERT INTO {table} VALUES ({marks})", ([i, *rest] for i in ids)
            )
    return ids


def _measure(server: Server, name: str, ids: list[str]) -> None:
    connection, times = server.connection(), []
    for number in range(REPEATS):
        paths = "/healthz", f"/v1/waveforms/{ids[number % len(ids)]}"
        times.append([seconds(lambda path=path: call(connection, path)) for path in paths])
    health, fetch = np.median(times, axis=0)
    tail = np.percentile(np.array(times)[:, 1], 99)
    print(
        f"  {name}: /healthz {1e3 * health:.2f} ms, fetch {1e3 * fetch:.2f} ms "
        f"({fetch / health:.2f} times), 99th percentile {1e3 * tail:.2f} ms ({tail / fetch:.1f} "
        "medians)"
    )


def run() -> None:
    with service() as server:
        id = json.loads(call(server.connection(), "/v1/waveforms", FASTINO))["id"]
        _measure(server, "idle", [id])
        for number in range(40):
            request = {"protocol": {"method": "tolerant", "initial_quanta": 10 + number / 100}}
            call(server.connection(), "/v1/waveforms?wait=0", request)
        until(lambda: call(server.connection(), "/v1/jobs").count(b'"running"') == 2)
        _measure(server, "workers busy", [id])
        others = _multiply(server.data_dir / "dxwave.sqlite3", id)
        _measure(server, f"workers busy, {STORED} stored", [id])
        random.Random(0).shuffle(others)
        _measure(server, "the same, each ID fetched for the first time", others)
        if call(server.connection(), "/v1/jobs").count(b'"running"') != 2:
            raise RuntimeError("the workers ran out of work")
