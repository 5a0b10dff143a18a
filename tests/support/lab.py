"""The simulated lab, for experiments as the service writes them."""

from dataclasses import asdict

from pydantic import TypeAdapter

from electrodes import CalibrationOptions, SimulatedLab
from service.request import translation
from service.schemas.calibration import AnyExperiment, CalibrationRequest
from service.work.conversion import from_schema
from service.work.traps import built_in

LAB = {
    "dac": {"period_ns": 200, "noise_nv_per_rthz": 8},
    "filter": {"type": "rc", "cutoffs_khz": [150, 400]},
    "heating_quanta_per_s": 300,
    "park": True,
}
LASER = {"wavelength_nm": 729.347, "angle_deg": 45, "rabi_khz": 100}
UNFILTERED = {"dac": {"period_ns": 200, "noise_nv_per_rthz": 1}}  # Its rounds are the cheapest.


class Bench:
    def __init__(self, calibration, seed):
        settings = CalibrationRequest.model_validate(calibration["settings"])
        setup = translation.setup(settings, built_in().basis)
        self.lab = SimulatedLab(setup.rig, seed, CalibrationOptions(laser=setup.options.laser))

    def measure(self, experiment):
        asked = TypeAdapter(AnyExperiment).validate_python(experiment)
        return asdict(self.lab.measure(from_schema(asked, self.lab.rig.hardware)))

    def results(self, calibration):
        return [self.measure(each) for each in calibration["experiments"]]
