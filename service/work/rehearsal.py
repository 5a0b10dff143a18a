"""The task that makes a calibration's experiments in a simulated lab."""

from dataclasses import asdict

import numpy as np

from dxcore import Progress
from electrodes import Experiment, Hardware, Hold, Play, Probe, SimulatedLab
from service.problems import refuse
from service.request import translation
from service.schemas import calibration as schema
from service.schemas.calibration import AnyExperiment, CalibrationDocument, Measured
from service.work import documents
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


def from_schema(experiment: AnyExperiment, hardware: Hardware) -> Experiment:
    channels = documents.channel_of_each_electrode(hardware)
    if isinstance(experiment, schema.ProbeExperiment):
        channel = channels[documents.electrodes_of(hardware).index(experiment.electrode)]
        return Probe(experiment.id, channel, experiment.electrode)
    columns = [channels.index(number) for number in range(len(hardware.channels))]
    codes, (hot, coolant) = np.array(experiment.codes)[..., columns], experiment.near_um
    if isinstance(experiment, schema.HoldExperiment):
        way_in = np.array(experiment.way_in)[:, columns]
        return Hold(experiment.id, codes, way_in, experiment.period_ns, (hot, coolant))
    quanta = experiment.initial_quanta
    return Play(experiment.id, codes, experiment.period_ns, quanta, (hot, coolant))
