"""Whole cycles from two zones: their designs against the baseline, and their calibrations."""

import json
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from threadpoolctl import threadpool_limits

import electrodes
from benchmarks import design, labs
from benchmarks.common import call, seconds, service
from service.request import translation
from service.schemas.calibration import CalibrationRequest
from tests.service.conftest import AWG_BENCH, FASTINO_BENCH

ZONES = {"zones_um": {"hot": -350, "coolant": 140}}
REQUESTS = {
    "AWG": AWG_BENCH | ZONES,
    "Fastino": FASTINO_BENCH | ZONES,
    "AWG, 1.1 mm apart": AWG_BENCH | {"zones_um": {"hot": -560, "coolant": 560}},
}
_IMAGE = Path(__file__).parents[1] / "docs" / "images" / "cycle.png"
SEEDS = range(6210, 6214)


def calibrate(seed: int) -> labs.Run:
    threadpool_limits(1)
    settings = CalibrationRequest.model_validate({"request": REQUESTS["AWG"]})
    setup, started = translation.setup(settings, electrodes.hoa2()), time.process_time()
    lab = electrodes.SimulatedLab(setup.rig, seed)
    calibration = electrodes.calibrate(setup, lab.measure)
    if calibration.reason:
        print(f"  {seed} failed. {calibration.reason}", flush=True)
    return labs.judged(calibration, lab, time.process_time() - started)


def run() -> None:
    slow = seconds(design.optimise_in_scipy)
    with service() as server:
        call(server.connection(), "/v1/waveforms?wait=600", {})
        for name, request in REQUESTS.items():
            started = time.perf_counter()
            document = json.loads(call(server.connection(), "/v1/waveforms?wait=600", request))
            baselines, summary = (time.perf_counter() - started) / slow, document["summary"]
            print(
                f"  {name}: {len(document['samples']['electrodes'])} electrodes, "
                f"{summary['duration_us']:.1f} us, with {summary['transport_us']:.1f} each way; "
                f"{summary['hot_quanta'] + summary['hot_radial_quanta']:.1g} quanta of motion, "
                f"{summary['expected_hot_quanta']:.2g} in all; took {baselines:.2f} baselines"
            )
            if name == "AWG":
                _IMAGE.write_bytes(
                    call(server.connection(), f"/v1/waveforms/{document['id']}/plot")
                )
    with ProcessPoolExecutor() as pool:
        labs.summarise("  Calibrations of the AWG's cycle", list(pool.map(calibrate, SEEDS)))
