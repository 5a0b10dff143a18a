"""Waveforms for the spline DACs, against the paper's method in plain SciPy."""

import json
import time

from benchmarks import design
from benchmarks.common import call, seconds, service

LINES = {"type": "rc", "cutoffs_khz": [100, 330, 6000]}
DACS = {
    "Shuttler with spreading": {"preset": "shuttler", "event_spreading": True},
    "Shuttler without": {"preset": "shuttler"},
    "Shuttler without, on ARTIQ 8": {"preset": "shuttler", "dma_event_ns": 195},
    "PDQ": {"preset": "pdq"},
}


def run() -> None:
    slow = seconds(design.optimise_in_scipy)
    print(f"  a baseline takes {slow:.1f} s")
    with service() as server:
        call(server.connection(), "/v1/waveforms?wait=600", {})
        for name, dac in DACS.items():
            started, request = time.perf_counter(), {"dac": dac, "filter": LINES}
            content = call(server.connection(), "/v1/waveforms?wait=600", request)
            baselines, document = (time.perf_counter() - started) / slow, json.loads(content)
            summary, starts = document["summary"], document["samples"]["splines"]["start_cycles"]
            print(
                f"  {name}: {len(starts)} segments in {summary['duration_us']:.1f} us leave "
                f"{summary['hot_quanta'] + summary['hot_radial_quanta']:.1g} quanta; designed in "
                f"{baselines:.2f} baselines"
            )
