"""Importing a Sandia file of the HOA-2's size, while another client fetches; and its noise."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil

import electrodes
from benchmarks.common import FASTINO, call, scratch, seconds, service
from service import Client
from tests.support.trap_files import on_the_true_trap, write_sandia

AXES = (-2350 + 5.0 * np.arange(941), -30 + 5.0 * np.arange(13), 40 + 5.0 * np.arange(15))


def run() -> None:
    _while_fetching()
    for noise_v in (0, 1e-7, 1e-6):
        with scratch() as folder:
            basis = electrodes.import_trap([write_sandia(folder / "hoa2.bin", AXES, noise_v)]).basis
        waveform = electrodes.design_waveform(basis=basis)
        limit, spare = waveform.budget.limits.get("fit_errors"), 0.1 - waveform.verdict.hot_quanta
        print(
            f"  with {noise_v:g} V of noise, the budget expects "
            f"{spare * limit.excess**2 if limit else 0:.1g} quanta, and "
            f"{on_the_true_trap(waveform):.1g} are left on the true model"
        )


def _while_fetching() -> None:
    with scratch() as folder, service() as server, ThreadPoolExecutor(1) as pool:
        path, connection = (
            write_sandia(folder / "hoa2.bin", AXES, noise_v=1e-7),
            server.connection(),
        )
        fetch = f"/v1/waveforms/{json.loads(call(connection, '/v1/waveforms', FASTINO))['id']}"
        main = psutil.Process(server.process.pid)

        def memory() -> float:
            return sum(process.memory_info().rss for process in [main, *main.children()]) / 1e6

        idle, peak, waits = memory(), 0.0, []
        upload = pool.submit(seconds, lambda: Client(server.url).import_trap("hoa2-file", [path]))
        while not upload.done():
            waits.append(seconds(lambda: call(connection, fetch)))
            peak = max(peak, memory())
        median, tail, worst = 1e3 * np.percentile(waits, [50, 99, 100])
        print(
            f"  {path.stat().st_size / 1e6:.0f} MB in {upload.result():.1f} s; the whole service "
            f"grew from {idle:.0f} to {peak:.0f} MB; fetches meanwhile took {median:.2f} ms "
            f"(median), {tail:.1f} ms (99th percentile) and {worst:.0f} ms at worst"
        )
