"""The waveforms that the search finds for slow DACs and filters."""

import json

from benchmarks.common import FASTINO, behind, call, service

REQUESTS = {
    "Fastino, 500 kHz": FASTINO,
    "Fastino, 79.6 and 26.8 kHz": behind({"preset": "fastino"}, 79.6, 26.8),
    "1 us, 300 kHz": behind({"period_ns": 1000}, 300),
    "14 bits, 20 ns": {"dac": {"bits": 14}},
    "Zotino, 71 and 741 kHz": behind({"preset": "zotino"}, 71, 741),
}


def run() -> None:
    with service() as server:
        for name, request in REQUESTS.items():
            document = json.loads(call(server.connection(), "/v1/waveforms?wait=600", request))
            summary = document["summary"]
            print(
                f"  {name}: {summary['duration_us']:.1f} us, "
                f"{summary['hot_quanta'] + summary['hot_radial_quanta']:.1g} quanta, "
                f"{summary['contributions']['noise']:.1g} from noise, "
                f"beta_max {summary['beta_max_n_per_m3']:g} N/m^3, "
                f"{summary['inner_distance_um'] / summary['critical_distance_um']:.2f} d_c"
            )
