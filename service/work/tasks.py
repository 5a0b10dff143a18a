"""The work that runs in worker processes. Each task takes `progress` last, and touches no store."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

import dxcore
import electrodes
from dxcore import CoolingRequest, DesignError, Progress
from electrodes import ImportOptions, Ramps, Replay, Scenario
from service.request import translation
from service.request.canonical import Order
from service.request.translation import refusals
from service.schemas.document import ProtocolDocument, WaveformDocument
from service.schemas.equipment import TrapCapability, TrapOptions
from service.schemas.request import ProtocolRequest, WaveformRequest
from service.schemas.simulation import IonPath, SimulationRequest, SimulationResult, Trajectories
from service.work import documents, traps
from service.work.traps import Trap, Upload


@dataclass(frozen=True)
class Result:
    """A finished document, and what a listing shows of it.

    `as_asked` says that it also answers the request with the defaults spelled out.
    """

    id: str
    kind: str
    document: bytes
    as_asked: bool
    summary: str
    trap: str = ""
    hot_ion: str = ""
    coolant_ion: str = ""
    method: str = ""
    dac: str = ""


def compute(order: Order, trap: Trap | None, progress: Progress) -> Result:
    if trap is None:
        return _protocol(order, progress)
    request = WaveformRequest.model_validate_json(order.request)
    with refusals():
        rig = translation.rig(request, trap.basis)
        waveform = electrodes.design_waveform(
            translation.cooling_request(request.protocol),
            rig.basis,
            rig.hardware,
            rf=rig.rf,
            stray_field_v_per_m=rig.stray_field_v_per_m,
            ramps=Ramps(**request.ramps.model_dump()) if request.ramps else None,
            progress=progress,
        )
    id = order.shared_id if waveform.as_asked else order.id
    document = documents.waveform_document(id, request, trap.document, waveform)
    return _result(
        order, document, waveform.as_asked, request.protocol, request.trap, request.dac.preset
    )


def _protocol(order: Order, progress: Progress) -> Result:
    request = ProtocolRequest.model_validate_json(order.request)
    with refusals(prefix=""):
        design = electrodes.design_ideal(translation.cooling_request(request), progress)
    as_asked = design.as_asked
    document = documents.protocol_document(
        order.shared_id if as_asked else order.id, request, design
    )
    return _result(order, document, as_asked, request, "", "")


def _result(
    order: Order,
    document: WaveformDocument | ProtocolDocument,
    as_asked: bool,
    protocol: ProtocolRequest,
    trap: str,
    dac: str,
) -> Result:
    text, summary = document.model_dump_json().encode(), document.summary.model_dump_json()
    ions = str(protocol.hot_ion), str(protocol.coolant_ion)
    return Result(
        document.id, order.kind, text, as_asked, summary, trap, *ions, protocol.method, dac
    )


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
    protocol, across = document.request.protocol, request.transverse_field_v_per_m
    with refusals(prefix=""):
        replay = replay_of(document, trap)
        gains = _per_channel(replay, request.channel_gain_errors, "channel_gain_errors")
        scenario = Scenario(
            initial_quanta=protocol.initial_quanta
            if request.initial_quanta is None
            else request.initial_quanta,
            field_v_per_m=(request.stray_field_v_per_m, across.y, across.z),
            gain_error=(1 + request.gain_error) * (1 + gains) - 1,
            offset_error_v=_per_channel(replay, request.channel_offsets_v, "channel_offsets_v"),
            cutoff_error=request.cutoff_error,
            rf_error=request.rf_amplitude_error,
        )
        verdict = replay.verdict(scenario)
    lost, paths = not math.isfinite(verdict.hot_quanta), None
    if request.trajectories:
        motion = replay.trajectory(scenario)
        hot, coolant = (
            IonPath(x_um=x, y_um=y, z_um=z, quanta=quanta)
            for (x, y, z), quanta in zip(
                motion.position_um.transpose(1, 2, 0).tolist(),
                motion.quanta.T.tolist(),
                strict=True,
            )
        )
        paths = Trajectories(time_us=motion.time_us.tolist(), hot=hot, coolant=coolant)
    return SimulationResult(
        id=document.id,
        meets_target=verdict.hot_quanta < protocol.target_quanta,
        ions_lost=lost,
        trajectories=paths,
        **{
            name: value if math.isfinite(value) else None for name, value in asdict(verdict).items()
        },
    )


def _per_channel(replay: Replay, by_name: dict[str, float], field: str) -> np.ndarray:
    basis, channels = replay.rig.basis, replay.rig.hardware.channels
    values = np.zeros(len(channels))
    for name, value in by_name.items():
        own = basis.electrodes[basis.index(name, field)]
        index = next((i for i, channel in enumerate(channels) if own in channel.electrodes), None)
        if index is None or values[index]:
            why = (
                "is not driven by this waveform"
                if index is None
                else "is on a channel named before"
            )
            raise DesignError(field, f"{own} {why}. Leave it out.")
        values[index] = value
    return values


def import_trap(
    name: str,
    sha256: str,
    files: list[Upload],
    options: TrapOptions,
    scratch: Path,
    progress: Progress,
) -> Trap:
    with refusals(prefix=""):
        imported = electrodes.import_trap(files, ImportOptions(**options.model_dump()), scratch)
    document = traps.describe(imported, name, sha256, [file for file, _ in files], options)
    return Trap(document, traps.pack(imported.basis))


def trap_capability(trap: Trap, limit_v: float, progress: Progress) -> TrapCapability:
    return TrapCapability(**asdict(electrodes.capability(trap.basis, limit_v)))


def warm_up() -> None:
    """Compile every kernel, or load it from numba's cache."""
    dxcore.design_protocol(CoolingRequest(method="approximate", inner_distance_dc=1.4))
    electrodes.design_waveform()
