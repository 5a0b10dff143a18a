"""A calibration's experiments, between the physics' channels and the API's electrodes."""

from dataclasses import asdict
from typing import Any

import numpy as np

from electrodes import (
    Experiment,
    Hardware,
    Hold,
    Play,
    Probe,
    Splines,
)
from service.request import translation
from service.schemas import calibration as schema
from service.schemas.calibration import AnyExperiment
from service.work import documents


def as_schema(experiment: Experiment, hardware: Hardware) -> AnyExperiment:
    if isinstance(experiment, Probe):
        return schema.ProbeExperiment.model_validate(vars(experiment))
    columns, fields = documents.channel_of_each_electrode(hardware), vars(experiment)
    codes = {k: v[..., columns].tolist() for k, v in fields.items() if isinstance(v, np.ndarray)}
    splines = {k: documents.splines_of(v, hardware) for k, v in fields.items() if "splines" in k}
    kind = schema.HoldExperiment if isinstance(experiment, Hold) else schema.PlayExperiment
    return kind.model_validate(asdict(experiment) | codes | splines)


def from_schema(experiment: AnyExperiment, hardware: Hardware) -> Experiment:
    channels = documents.channel_of_each_electrode(hardware)
    if isinstance(experiment, schema.ProbeExperiment):
        channel = channels[documents.electrodes_of(hardware).index(experiment.electrode)]
        return Probe(experiment.id, channel, experiment.electrode, experiment.duration_us)
    columns = [channels.index(number) for number in range(len(hardware.channels))]
    codes, (hot, coolant) = np.array(experiment.codes)[..., columns], experiment.near_um
    splines: dict[str, Any] = {
        name: Splines(
            e.device, e.cycles, np.array(e.start_cycles), np.array(e.coefficients)[:, columns]
        )
        for name, e in experiment
        if e and "splines" in name
    }
    if isinstance(experiment, schema.HoldExperiment):
        way_in = np.array(experiment.way_in)[:, columns]
        return Hold(experiment.id, codes, way_in, experiment.period_ns, (hot, coolant), **splines)
    quanta, pulses = experiment.initial_quanta, translation.pulses(experiment.pulses)
    return Play(
        experiment.id, codes, experiment.period_ns, quanta, (hot, coolant), pulses=pulses, **splines
    )
