"""Whole calibrations in the simulated lab, against the paper's method in plain SciPy."""

import time
from pathlib import Path

import numpy as np

from benchmarks import design
from benchmarks.common import call, seconds, service
from service.client import Client
from tests.service.conftest import AWG_BENCH, FASTINO_BENCH
from tests.support.lab import Bench

_IMAGE = Path(__file__).parents[1] / "docs" / "images" / "calibration.png"
_SEED = 1


def run() -> None:
    slow = seconds(design.optimise_in_scipy)
    with service() as server:
        for name, request in (("AWG", AWG_BENCH), ("Fastino", FASTINO_BENCH)):
            client, started = Client(server.url), time.perf_counter()
            calibration, measuring = client.start_calibration(request), 0.0
            bench = Bench(calibration, _SEED)
            while calibration["status"] == "measuring":
                begun = time.perf_counter()
                results = bench.results(calibration)
                measuring += time.perf_counter() - begun
                calibration = client.send_results(calibration["id"], results)
            computing = time.perf_counter() - started - measuring
            samples = client.get(calibration["waveform_id"])["samples"]
            true = bench.lab.truth(np.array(samples["codes"]), samples["rest_positions_um"], 10)
            print(
                f"  {name}: {calibration['status']} after {calibration['measurements']} "
                f"measurements, leaving {true.hot_total_quanta:.2g} quanta; {computing:.0f} s of "
                f"computing, which is {computing / slow:.1f} baselines"
            )
        _IMAGE.write_bytes(call(server.connection(), f"/v1/calibrations/{calibration['id']}/plot"))
