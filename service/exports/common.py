"""What the exports share."""

import io
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from electrodes import DMA_EVENT_NS, Dac
from service.request.wiring import dac_of
from service.schemas.document import ExperimentDocument, WaveformDocument, WaveformHead

Playable = WaveformDocument | ExperimentDocument

_MARGIN = 0.15  # on the cost of a DMA event, which was measured on one crate


@dataclass(frozen=True)
class ExportOptions:
    """`log2_width` is the Fastino gateware's. `comments` puts the provenance above a CSV.

    `event_spreading` and `dma_event_ns` describe an ARTIQ crate, in place of the request's `dac`.
    """

    log2_width: int = 0
    comments: bool = True
    event_spreading: bool | None = None
    dma_event_ns: float | None = None


def meets_target(document: WaveformHead | ExperimentDocument) -> bool | None:
    """None if that is unknown, as it is of any experiment."""
    return document.summary.meets_target if isinstance(document, WaveformHead) else None


def is_confirmed(document: Playable) -> bool | None:
    """Whether a calibration has measured these very codes to cool; None for an experiment."""
    if isinstance(document, ExperimentDocument):
        return None
    return bool(document.calibration and document.calibration.confirmed)


def outcome(document: WaveformHead | ExperimentDocument) -> dict[str, str]:
    """What the lab should expect of the codes."""
    if isinstance(document, WaveformHead):
        facts = {"expected_hot_quanta": f"{document.summary.expected_hot_quanta:.3g}"}
    else:
        own = document.model_dump(include={"experiment", "initial_quanta", "measure_at_sample"})
        facts = {name: str(value) for name, value in own.items() if value is not None}
    return {
        "meets_target": {True: "true", False: "false", None: "unknown"}[meets_target(document)],
        **facts,
        "dry_run": str(document.dry_run).lower(),
    }


def outcome_headers(document: WaveformHead | ExperimentDocument) -> dict[str, str]:
    return {f"X-Dxwave-{k.title().replace('_', '-')}": v for k, v in outcome(document).items()}


def provenance(document: Playable) -> dict[str, str]:
    """Facts that hold none of a user's text, so any format can carry them."""
    source = document.provenance
    return {
        "id": document.id,
        **outcome(document),
        "dxwave_version": source.dxwave_version,
        "algorithm_version": str(source.algorithm_version),
        "created": source.created.isoformat(),
        "trap_sha256": source.trap_sha256,
        "dac": document.request.dac.preset,
        "period_ns": str(period_ns(document)),
        "codes_sha256": document.samples.sha256,
    }


def dac_in_crate(document: Playable, options: ExportOptions) -> Dac:
    """The request's, in the crate that the `options` describe."""
    crate = {name: getattr(options, name) for name in ("event_spreading", "dma_event_ns")}
    given = {name: value for name, value in crate.items() if value is not None}
    return replace(dac_of(document.request.dac), period_ns=document.samples.period_ns, **given)


def crates_to_check(dac: Dac) -> dict[str, Dac]:
    """The DAC in its own crate and in slower ones, by how a warning of an underflow opens."""
    cases = {"DMA underflows": dac}
    if dac.dma_event_ns is None:
        cases["On ARTIQ 8, DMA underflows"] = replace(dac, dma_event_ns=DMA_EVENT_NS[8])
    slower = replace(dac, dma_event_ns=(1 + _MARGIN) * dac.event_queue.event_ns)
    return cases | {f"If events cost {_MARGIN:.0%} more than assumed, DMA underflows": slower}


def period_ns(document: Playable) -> float:
    """That of the DAC's own samples."""
    samples = document.samples
    return samples.period_ns if samples.repeat == 1 else samples.period_ns / samples.repeat


def outputs_in_use(document: Playable) -> list[int]:
    samples = document.samples
    return sorted({*samples.channels, *(held.channel for held in samples.held)})


def codes_by_output(document: Playable, outputs: Iterable[int]) -> NDArray[np.int64]:
    """[sample, output]. An output that is not driven has its held code, or else the idle one."""
    samples = document.samples
    codes = np.array(samples.codes, np.int64)
    known = {held.channel: np.full(len(codes), held.code) for held in samples.held}
    known |= dict(zip(samples.channels, codes.T, strict=True))
    idle = np.full(len(codes), samples.idle_code)
    return np.column_stack([known.get(n, idle) for n in outputs]).repeat(samples.repeat, axis=0)


def zipped(members: Iterable[tuple[str, bytes]]) -> bytes:
    """A zip without dates, so that the same members give the same bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members:
            member = zipfile.ZipInfo(name)
            member.external_attr = 0o644 << 16
            archive.writestr(member, content, zipfile.ZIP_DEFLATED, 3)
    return buffer.getvalue()


def spreadsheet_text(text: str) -> str:
    """Keep a spreadsheet from taking text for a formula."""
    return (
        f"'{text}"
        if text.lstrip()[:1] in ("=", "+", "-", "@") or text[:1] in ("\t", "\r")
        else text
    )
