"""The wait between a calibration's rounds, in a lab with a filter stage in the vacuum."""

import statistics
import time
from dataclasses import replace

import numpy as np

from benchmarks import design
from benchmarks.common import seconds, service
from electrodes import Calibration, Play, Probe, SimulatedLab
from service import Client
from tests.service.conftest import stored
from tests.support.lab import Bench

_TOLERATE = {"stray_field_v_per_m": 0.7, "rf_amplitude_error": 0.002}
_STAGES = [
    {"type": "rc", "cutoffs_khz": [100]},
    {"type": "rc", "cutoffs_khz": [330], "in_vacuum": True},
]
_REQUEST = {
    "protocol": {"method": "tolerant", "tolerate": _TOLERATE},
    "dac": {"period_ns": 100, "noise_nv_per_rthz": 10},
    "filter": {"type": "series", "filters": _STAGES},
    "heating_quanta_per_s": 200,
    "park": True,
}
_SEEDS = range(8010, 8013)


def run() -> None:
    with service() as server:
        client, waits = Client(server.url), []
        for seed in _SEEDS:
            slow = seconds(design.optimise_in_scipy)
            document = client.start_calibration(_REQUEST, max_measurements=1000)
            bench = Bench(document, seed)
            while document["status"] == "measuring":
                results, started = bench.results(document), time.perf_counter()
                document = client.send_results(document["id"], results)
                waits.append((time.perf_counter() - started) / slow)
        lab, calibration = bench.lab, stored(server, document)
    print(
        f"  {len(waits)} rounds of {len(_SEEDS)} calibrations took a median of "
        f"{statistics.median(waits):.2f} baselines, and at most {max(waits):.2f}"
    )
    usual, long = (_refitting(calibration, lab, times) for times in (1, 10))
    print(
        f"  with ten times its {calibration.measurements} measurements, a round takes "
        f"{long / usual:.1f} times as long"
    )


def _refitting(calibration: Calibration, lab: SimulatedLab, times: int) -> float:
    """The seconds of a round after every measurement with ions was made anew so many `times`."""
    log = [(each, result) for each, result in calibration.log if isinstance(each, Probe)]
    for number in range(times):
        for each, _ in calibration.log:
            if isinstance(each, Play):  # Trials that are all alike would be played only once.
                each = replace(each, codes=each.codes.copy())
                if np.ptp(each.codes, axis=0).any():
                    each.codes[len(each.codes) // 2, 0] += number
            if not isinstance(each, Probe):
                again = replace(each, id=f"{each.id}-{number}")
                log.append((again, lab.measure(again)))
    started = time.perf_counter()
    calibration.with_log(log)
    return time.perf_counter() - started
