"""The wait between a calibration's rounds, in a lab with a filter stage in the vacuum."""

import statistics
import time
from dataclasses import replace

import electrodes
from benchmarks import baseline, design
from benchmarks.common import seconds
from dxcore import Constraints
from electrodes import Calibration, Play, Probe, SimulatedLab
from service.request import translation
from service.schemas.calibration import CalibrationRequest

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
_SEEDS = range(5001, 5004)


def run() -> None:
    slow = seconds(lambda: baseline.optimise(Constraints(), design.DURATION_US, design.START))
    settings = CalibrationRequest.model_validate({"request": _REQUEST, "max_measurements": 1000})
    setup, waits = translation.setup(settings, electrodes.hoa2()), []
    for seed in _SEEDS:
        lab, calibration = SimulatedLab(setup.rig, seed), Calibration.start(setup)
        while calibration.status == "measuring":
            results = [lab.measure(each) for each in calibration.experiments]
            started = time.perf_counter()
            calibration = calibration.after(results)
            waits.append((time.perf_counter() - started) / slow)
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
                each = replace(each, initial_quanta=each.initial_quanta + 1e-6 * number)
            if not isinstance(each, Probe):
                again = replace(each, id=f"{each.id}-{number}")
                log.append((again, lab.measure(again)))
    started = time.perf_counter()
    calibration.with_log(log)
    return time.perf_counter() - started
