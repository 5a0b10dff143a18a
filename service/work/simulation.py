"""The task that plays a stored waveform again."""

import math
from dataclasses import replace

import numpy as np

from dxcore import Progress
from electrodes import KnownErrors, Replay, Scenario, Trajectory
from service.request import translation, wiring
from service.schemas.document import WaveformDocument
from service.schemas.simulation import IonPath, SimulationRequest, SimulationResult, Trajectories
from service.work.traps import Trap

_FIGURES = [name for name in SimulationResult.model_fields if name.endswith("_quanta")]
_FIELDS = {"dac.output_stage": "output_stage"}


def replay_of(document: WaveformDocument, trap: Trap) -> Replay:
    rig, samples = translation.rig(document.request, trap.basis), document.samples
    if document.calibration:
        rig = replace(rig, known=KnownErrors(document.calibration.errors))
    columns = [samples.channels.index(channel.number) for channel in rig.hardware.channels]
    hot, coolant = samples.rest_positions_um
    codes = np.array(samples.codes)[:, columns]
    return Replay(rig, codes, (hot, coolant), document.summary.axial_frequency_mhz)


def simulate(
    stored: bytes, trap: Trap, request: SimulationRequest, progress: Progress
) -> SimulationResult:
    document = WaveformDocument.model_validate_json(stored)
    protocol = document.request.protocol
    scenario = Scenario(
        protocol.initial_quanta if request.initial_quanta is None else request.initial_quanta,
        coolant_quanta=protocol.coolant_quanta
        if request.coolant_quanta is None
        else request.coolant_quanta,
        errors=request.errors(),
        seed=request.seed,
        wait_us=request.wait_us,
    )
    with translation.refusals(prefix="", names=request.FIELD_OF_KIND | _FIELDS):
        replay = _rewired(replay_of(document, trap), document, request)
        verdict = replay.verdict(scenario)
    lost = not math.isfinite(verdict.hot_quanta)
    figures = {name: getattr(verdict, name) for name in _FIGURES}
    return SimulationResult(
        id=document.id,
        meets_target=verdict.hot_total_quanta < protocol.target_quanta,
        meets_target_with_noise=verdict.expected_hot_quanta + verdict.hot_radial_quanta
        < protocol.target_quanta,
        ions_lost=lost,
        contributions=None if lost else verdict.contributions,
        unstable=verdict.unstable,
        trajectories=_paths(replay.trajectory(scenario)) if request.trajectories else None,
        **{name: value if math.isfinite(value) else None for name, value in figures.items()},
    )


def _rewired(replay: Replay, document: WaveformDocument, request: SimulationRequest) -> Replay:
    """The same codes on the filters that the simulation names."""
    rig, dac = replay.rig, replay.rig.hardware.dac
    lines = {f"line_filters.{name}": spec for name, spec in request.line_filters.items()}
    wiring.check_step_responses({"filter": request.filter, **lines})
    specs = [request.filter, *lines.values()]
    numbers = {name: number for number, name in enumerate(request.line_filters, 1)}
    chosen = [specs[int(number)] for number in rig.per_channel(numbers, "line_filters")]
    channels = tuple(
        replace(channel, filter=wiring.line_filter(spec)) if spec else channel
        for channel, spec in zip(rig.hardware.channels, chosen, strict=True)
    )
    if request.output_stage:
        stage = None if request.output_stage == "none" else request.output_stage
        dac = wiring.dac_of(document.request.dac.model_copy(update={"output_stage": stage}))
    hardware = replace(rig.hardware, dac=dac, channels=channels)
    return replace(replay, rig=replace(rig, hardware=hardware))


def _paths(motion: Trajectory) -> Trajectories:
    places, energies = motion.position_um.transpose(1, 2, 0).tolist(), motion.quanta.T.tolist()
    hot, coolant = (
        IonPath(x_um=x, y_um=y, z_um=z, quanta=quanta)
        for (x, y, z), quanta in zip(places, energies, strict=True)
    )
    return Trajectories(time_us=motion.time_us.tolist(), hot=hot, coolant=coolant)
