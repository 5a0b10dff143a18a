"""The task that plays a stored waveform again."""

import math

import numpy as np

from dxcore import Progress
from electrodes import Replay, Scenario, Trajectory
from service.request import translation
from service.schemas.document import WaveformDocument
from service.schemas.simulation import IonPath, SimulationRequest, SimulationResult, Trajectories
from service.work.traps import Trap


def replay_of(document: WaveformDocument, trap: Trap) -> Replay:
    rig, samples = translation.rig(document.request, trap.basis), document.samples
    columns = [samples.channels.index(channel.number) for channel in rig.hardware.channels]
    hot, coolant = samples.rest_positions_um
    codes = np.array(samples.codes)[:, columns]
    return Replay(rig, codes, (hot, coolant), document.summary.axial_frequency_mhz)


def simulate(
    stored: bytes, trap: Trap, request: SimulationRequest, progress: Progress
) -> SimulationResult:
    document = WaveformDocument.model_validate_json(stored)
    protocol = document.request.protocol
    initial = protocol.initial_quanta if request.initial_quanta is None else request.initial_quanta
    scenario = Scenario(initial, errors=request.errors(), seed=request.seed)
    with translation.refusals(prefix="", names=request.FIELD_OF_KIND):
        replay = replay_of(document, trap)
        verdict = replay.verdict(scenario)
    figures = {name: getattr(verdict, name) for name in _FIGURES}
    return SimulationResult(
        id=document.id,
        meets_target=verdict.hot_total_quanta < protocol.target_quanta,
        ions_lost=not math.isfinite(verdict.hot_quanta),
        unstable=verdict.unstable,
        trajectories=_paths(replay.trajectory(scenario)) if request.trajectories else None,
        **{name: value if math.isfinite(value) else None for name, value in figures.items()},
    )


_FIGURES = [name for name in SimulationResult.model_fields if name.endswith("_quanta")]


def _paths(motion: Trajectory) -> Trajectories:
    places, energies = motion.position_um.transpose(1, 2, 0).tolist(), motion.quanta.T.tolist()
    hot, coolant = (
        IonPath(x_um=x, y_um=y, z_um=z, quanta=quanta)
        for (x, y, z), quanta in zip(places, energies, strict=True)
    )
    return Trajectories(time_us=motion.time_us.tolist(), hot=hot, coolant=coolant)
