"""Calibrate whole labs that are drawn at random, each from its own seed.

`python -m benchmarks.labs FIRST COUNT` takes other seeds than those of the manual. With `--counts`,
the labs count shots on their sidebands, and with `--no-probes` none has an oscilloscope.
"""

import argparse
import copy
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from threadpoolctl import threadpool_limits

import electrodes
from benchmarks.common import scratch
from dxcore import CoolingRequest, DesignError, Tolerance
from electrodes import (
    OPTIONAL_MEASUREMENTS,
    Basis,
    Calibration,
    CalibrationOptions,
    CalibrationSetup,
    Experiment,
    Hardware,
    Hold,
    Laser,
    Precisions,
    Result,
    Rig,
    SimulatedLab,
    butterworth,
    dac,
    in_series,
    rc,
)
from tests.support import trap_files

SEEDS, FEWER_SEEDS = range(84000, 84022), range(86000, 86004)

_PAIRS = (
    *((ion, ion) for ion in ("40Ca+", "40Ca+", "24Mg+", "88Sr+", "171Yb+")),
    ("43Ca+", "40Ca+"),
    ("40Ca+", "24Mg+"),
    ("171Yb+", "138Ba+"),
    ("88Sr+", "138Ba+"),
)
_LASERS = {  # Magnesium has a Raman pair, and the others a quadrupole transition.
    "Mg": Laser(280, 45, 40),
    **{
        name: Laser(nm, 45, 40)
        for name, nm in (("Ca", 729), ("Sr", 674), ("Yb", 411), ("Ba", 1762))
    },
}
_MISSING = 0.1  # In a lab that misses readings, each one is missing with this chance.
_LATER_MINUTES = 240  # A lab that drifts is calibrated again after so long.


@dataclass(frozen=True)
class Run:
    status: str
    measurements: int = 0
    true_quanta: float = np.nan
    predicted_quanta: float = np.nan
    seconds: float = 0.0
    shots: int = 0
    waveform_us: float = np.nan


@cache
def _trap(kind: str) -> Basis:
    if kind == "built-in trap":
        return electrodes.hoa2()
    with scratch() as folder:
        if kind == "imported grid":
            path = trap_files.write_sandia(folder / "grid", trap_files.small_grid(), noise_v=1e-7)
        else:
            (path := folder / "axis.csv").write_text(trap_files.table_text())
        return electrodes.import_trap([path]).basis


def draw(
    seed: int, counts: bool = False, probes: bool = True
) -> tuple[CalibrationSetup, SimulatedLab, bool, str]:
    """The setup, its lab, whether that misses readings at random, and a description."""
    random = np.random.default_rng([seed, 1])

    def pick(choices):
        return choices[random.integers(len(choices))]

    def between(low: float, high: float) -> float:
        return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.2g}")

    trap = pick(["built-in trap", "built-in trap", "imported grid", "imported axis"])
    (hot, coolant), basis, slow = pick(_PAIRS), _trap(trap), between(60, 200)
    name, line = pick(
        [
            ("two RC stages", rc([slow, slow * between(1.5, 5)])),
            ("Butterworth", butterworth(pick([2, 3, 4]), 1.5 * slow)),
            ("vacuum stage", in_series(rc([slow]), rc([between(300, 800)]).in_vacuum())),
        ]
    )
    device = dac(
        bits=pick([16, 16, 18]), period_ns=pick([100, 200, 400]), noise_nv_per_rthz=between(3, 15)
    )
    if random.random() < 0.25:
        device = dac("fastino", period_ns=1176, output_stage="published")
        name, line = "two RC stages", rc([between(20, 35), between(60, 90)])
    request = CoolingRequest(hot_ion=hot, coolant_ion=coolant, hot_side=pick(["left", "right"]))
    drifts, gaps = random.random(2) < 1 / 3
    if random.random() < 0.2:
        request = replace(request, method="tolerant", tolerate=Tolerance(between(0.3, 1.0)))
    rf = electrodes.drive_for(basis, request.ions)
    faster = between(0.9, 1.3)
    rf = electrodes.Rf(rf.amplitude_v * faster * between(0.9, 1.1), rf.frequency_mhz * faster)
    rig = Rig(basis, Hardware.plain(device, basis.driven, line), rf, request.ions)
    rig = replace(rig, heating_quanta_per_s=between(30, 500))
    coarser = pick([1, 1, 3])
    options = CalibrationOptions(
        precisions=Precisions(0.1 * coarser, 0.01 * coarser, 1e-4 * coarser, 1e-3 * coarser),
        without=[each for each in OPTIONAL_MEASUREMENTS if random.random() < 0.15],
        hottest_quanta=pick([1000, 1000, 200]),
        method_is_free=not request.tolerance,
    )
    if not probes:
        options = replace(options, without=sorted({*options.without, "probes"}))
    if counts:
        own, other = (_LASERS[each.strip("0123456789+")] for each in (hot, coolant))
        options = replace(options, laser=own, coolant_laser=other)
    setup = CalibrationSetup(rig, request, options, park=True)
    lab = SimulatedLab(setup.rig, seed, options)
    lab.camera_origin_um = random.normal(0, 50)
    lab.camera_scale = pick([1, 1, 1, -1]) * random.normal(1, 0.02)
    lab.drift = between(0.5, 1.5) * drifts
    words = [f"{hot}/{coolant}", trap, f"{device.preset} at {device.period_ns} ns", name]
    words += ["tolerant"] * bool(request.tolerance) + ["drift"] * int(drifts) + ["gaps"] * int(gaps)
    return setup, lab, bool(gaps), ", ".join(words + [f"no {each}" for each in options.without])


def calibrate(seed: int, counts: bool, probes: bool) -> list[Run]:
    """The first calibration, and in a lab that drifts another from it. Each prints its line."""
    threadpool_limits(1)
    (setup, lab, gaps, description), runs, earlier = draw(seed, counts, probes), [], None
    random = np.random.default_rng([seed, 2])

    def measure(experiment: Experiment) -> Result:
        result = lab.measure(experiment)
        if not (gaps and isinstance(experiment, Hold)):
            return result
        lists = {name: each for name, each in vars(result).items() if isinstance(each, list)}
        for readings in lists.values():
            readings[:] = [None if random.random() < _MISSING else each for each in readings]
        return result

    while True:
        started = time.process_time()
        try:
            earlier = Calibration.start(setup, earlier)
        except DesignError as error:
            print(f"  {seed}: {description}: refused. {error}", flush=True)
            return [*runs, Run("refused")]
        while earlier.status == "measuring":
            earlier = earlier.after(map(measure, earlier.experiments))
        runs.append(run := judged(earlier, lab, time.process_time() - started))
        left = f"{run.true_quanta:.2g} quanta are left, and {run.predicted_quanta:.2g} predicted."
        print(
            f"  {seed}: {description}: {run.status} after {run.measurements} measurements and "
            f"{run.seconds:.0f} s. {earlier.reason or left}",
            flush=True,
        )
        if not (lab.drift and run.status == "done" and len(runs) == 1):
            return runs
        lab.wait(_LATER_MINUTES)
        description = f"{_LATER_MINUTES} minutes later"


def judged(calibration: Calibration, lab: SimulatedLab, seconds: float) -> Run:
    """The true result is the mean over the field's jitter, in the real rf."""
    true = np.inf
    if calibration.status == "done":
        near = calibration.waveform().rest_positions_um
        both = [copy.deepcopy(lab), copy.deepcopy(lab)]
        for each, way in zip(both, (-1, 1), strict=True):
            each.errors["stray_field_v_per_m"] += way * lab.options.precisions.field_jitter_v_per_m
        played = calibration.codes, near, calibration.request.initial_quanta
        true = np.mean([each.truth(*played).hot_total_quanta for each in both])
    predicted = calibration.history[-1].predicted_hot_quanta
    length_us = len(calibration.codes) * lab.rig.hardware.period_us
    return Run(
        calibration.status,
        calibration.measurements,
        true,
        predicted,
        seconds,
        calibration.shots,
        length_us,
    )


def summarise(title: str, runs: list[Run]) -> None:
    begun = [each for each in runs if each.status != "refused"]
    done = [each for each in begun if each.status == "done"]
    print(
        f"{title}: {len(runs) - len(begun)} refused at the start, {len(done)} of {len(begun)} done"
    )
    if done:
        for name in ("measurements", "shots", "true_quanta", "waveform_us", "seconds"):
            low, median, high = np.percentile([getattr(each, name) for each in done], [0, 50, 100])
            print(f"  {name}: {low:.5g} to {high:.5g}, with a median of {median:.5g}")
        close = sum(0.5 < each.predicted_quanta / each.true_quanta < 2 for each in done)
        print(f"  {close} of {len(done)} predictions were within a factor of two")


def run(seeds: range = SEEDS, counts: bool = False, probes: bool = True) -> None:
    with ProcessPoolExecutor() as pool:
        found = list(pool.map(partial(calibrate, counts=counts, probes=probes), seeds))
    summarise("First calibrations", [each[0] for each in found])
    summarise("After drift", [each[1] for each in found if len(each) > 1])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first_and_count", type=int, nargs="*")
    parser.add_argument("--counts", action="store_true")
    parser.add_argument("--no-probes", action="store_true")
    options = parser.parse_args()
    seeds = FEWER_SEEDS if options.counts or options.no_probes else SEEDS
    first, count = options.first_and_count or (seeds.start, len(seeds))
    run(range(first, first + count), options.counts, not options.no_probes)
