"""The task that makes a calibration's experiments in a simulated lab."""

from dataclasses import asdict

import numpy as np

from dxcore import Progress
from electrodes import SimulatedLab
from service.problems import refuse
from service.request import translation
from service.schemas.calibration import CalibrationDocument, Measured
from service.work.conversion import from_schema
from service.work.traps import Trap


def rehearse(calibration: CalibrationDocument, trap: Trap, progress: Progress) -> list[Measured]:
    """The open experiments' results: the same each time, so that asking twice is harmless."""
    if (seed := calibration.settings.simulated) is None:
        raise refuse(409, f"The calibration {calibration.id} is of a real lab. Send it results.")
    setup = translation.setup(calibration.settings, trap.basis)
    lab = SimulatedLab(setup.rig, seed, setup.options)
    lab.random = np.random.default_rng([seed, 1 + calibration.measurements])
    asked = [from_schema(each, setup.rig.hardware) for each in calibration.experiments]
    return [Measured(**asdict(lab.measure(each))) for each in asked]
