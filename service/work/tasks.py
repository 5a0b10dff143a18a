"""The work that runs in worker processes. Each task takes `progress` last, and touches no store."""

from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from pathlib import Path

import dxcore
import electrodes
from dxcore import CoolingRequest, Progress, analyses
from electrodes import Hardware
from service.request import site, translation
from service.request.canonical import Order, opened
from service.request.translation import refusals
from service.schemas.analyses import Analyses
from service.schemas.document import ProtocolDocument, WaveformDocument
from service.schemas.equipment import StepResponseDocument, TrapCapability, TrapOptions
from service.schemas.request import ProtocolRequest, StepResponseFilter, WaveformRequest
from service.work import documents, traps
from service.work.traps import Trap, Upload


@dataclass(frozen=True)
class FinishedDocument:
    """A finished document, and what a listing shows of it.

    `as_asked` says that it also answers the request with the defaults spelled out.
    """

    id: str
    kind: str
    document: bytes
    as_asked: bool
    summary: str
    hot_ion: str
    coolant_ion: str
    method: str
    trap: str = ""
    dac: str = ""


def design_waveform(order: Order, trap: Trap, progress: Progress) -> FinishedDocument:
    request = WaveformRequest.model_validate_json(order.request)
    with refusals():
        rig = translation.rig(request, trap.basis)
        cooling, ramps = translation.cooling_request(request.protocol), translation.ramps(request)
        waveform = electrodes.design_on(
            rig, cooling, ramps, request.park, progress, site.zones(request)
        )
    id = order.id
    if waveform.as_asked:  # a shared document must not show which of its requests came first
        id, request = order.shared_id, opened(request, rig.basis)
    document = documents.waveform_document(id, request, trap, waveform)
    return waveform_result(document, waveform.as_asked)


def waveform_result(document: WaveformDocument, as_asked: bool) -> FinishedDocument:
    request = document.request
    found = _result("waveform", document, as_asked, request.protocol)
    return replace(found, trap=request.trap, dac=request.dac.preset)


def design_protocol(order: Order, progress: Progress) -> FinishedDocument:
    request = ProtocolRequest.model_validate_json(order.request)
    with refusals(prefix=""):
        design = electrodes.design_ideal(translation.cooling_request(request), progress)
    as_asked = design.as_asked
    document = documents.protocol_document(
        order.shared_id if as_asked else order.id, request, design
    )
    return _result("protocol", document, as_asked, request)


def _result(
    kind: str, document: WaveformDocument | ProtocolDocument, as_asked: bool, asked: ProtocolRequest
) -> FinishedDocument:
    text, summary = document.model_dump_json().encode(), document.summary.model_dump_json()
    ions = str(asked.hot_ion), str(asked.coolant_ion)
    return FinishedDocument(document.id, kind, text, as_asked, summary, *ions, asked.method)


def analyse(stored: bytes, progress: Progress) -> Analyses:
    return _analyses_of(stored)


@lru_cache(maxsize=4)  # they take seconds, and a stored document never changes
def _analyses_of(stored: bytes) -> Analyses:
    document = ProtocolDocument.model_validate_json(stored)
    request = translation.cooling_request(document.request)
    duration = document.summary.protocol_duration_us
    with refusals(prefix=""):
        survey = analyses.survey(request, duration, document.protocol.parameters)
    return Analyses.model_validate({"id": document.id, "skipped": survey.skipped, **survey.found})


def import_trap(
    name: str,
    sha256: str,
    files: list[Upload],
    options: TrapOptions,
    scratch: Path,
    progress: Progress,
) -> Trap:
    with refusals(prefix=""):
        imported = electrodes.import_trap(files, translation.import_options(options), scratch)
    document = traps.describe(imported, name, sha256, [file for file, _ in files], options)
    return Trap(document, traps.pack(imported.basis, imported.layout))


def read_step_response(path: Path, column: int | None, progress: Progress) -> StepResponseDocument:
    with refusals(
        prefix="", names=dict.fromkeys(("filter", "filter.response", "filter.time_us"), "file")
    ):
        trace = electrodes.read_trace(path, column)
        fit, warnings = trace.fit()
    return StepResponseDocument(
        filter=StepResponseFilter(
            type="step_response", time_us=trace.time_us, response=trace.response
        ),
        fit=documents.described_fit(fit),
        reading=trace.reading,
        time_unit=trace.time_unit,
        edges=trace.edges,
        warnings=warnings,
    )


def trap_capability(trap: Trap, limit_v: float, progress: Progress) -> TrapCapability:
    return TrapCapability(**asdict(electrodes.capability(trap.basis, limit_v)))


def has_cached_kernels() -> bool:
    """Load the kernels of the default design, and say whether numba's cache had them all."""
    electrodes.design_waveform()
    return not dxcore.has_compiled()


def warm_up() -> None:
    """Compile every kernel, or load it from numba's cache."""
    dxcore.design_protocol(CoolingRequest(method="approximate"))
    hardware = Hardware.plain(
        electrodes.dac(period_ns=100), electrodes.hoa2().driven, electrodes.rc([500])
    )
    electrodes.design_waveform(hardware=hardware)
