"""One calibration at its start and at its end, which several files of tests share."""

from dataclasses import replace

import numpy as np
import pytest

from electrodes import Calibration, Result, SimulatedLab
from tests.support.calibration import RIG, SETUP


def finish(calibration, measure):
    while calibration.status == "measuring":
        calibration = calibration.after(map(measure, calibration.experiments))
    return calibration


@pytest.fixture(scope="session")
def first():
    return Calibration.start(SETUP)


@pytest.fixture(scope="session")
def run(first):
    """In a lab whose camera is off centre and mirrored, and that also gives one wild frequency,
    loses the ions once and saturates once.
    """
    lab, log = SimulatedLab(RIG, 1), {}
    lab.camera_origin_um, lab.camera_scale = 40.0, -1.03
    slips = {
        "hold-2": lambda r: replace(r, radial_modes_mhz=np.add(r.radial_modes_mhz, [0, 0, 0, 0.1])),
        "hold-4": lambda r: Result(r.experiment, lost=True),
        "play-9": lambda r: replace(r, hot_quanta=1000),
    }

    def measure(experiment):
        result = slips.get(experiment.id, lambda r: r)(lab.measure(experiment))
        log[experiment.id] = experiment, result
        return result

    return lab, finish(first, measure), log
