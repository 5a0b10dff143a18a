"""Waveforms, and protocols on the ideal potential. Both are stored jobs, with one life cycle."""

import asyncio
from datetime import datetime
from functools import partial
from typing import Annotated
from weakref import WeakKeyDictionary

from fastapi import Query, Request, Response
from pydantic import Field

from service import plots
from service.exports import FORMATS, export
from service.exports.common import ExportOptions
from service.jobs.job import Priority
from service.problems import Problem, ProblemError, refuse
from service.request.canonical import Order, protocol_order
from service.schemas.analyses import Analyses
from service.schemas.document import (
    JobStatus,
    Notes,
    ProtocolDocument,
    WaveformDocument,
    WaveformEntry,
    WaveformPage,
)
from service.schemas.request import ProtocolRequest, WaveformRequest
from service.schemas.simulation import SimulationRequest, SimulationResult
from service.store.results import Stored, unknown
from service.web.context import context
from service.web.routes.common import (
    IMAGE,
    Comments,
    DmaEventNs,
    EventSpreading,
    FormatName,
    Log2Width,
    Wait,
    as_json,
    cacheable,
    cached_or_pending,
    choose_format,
    exported,
    files,
    image,
    new_router,
)
from service.work.simulation import simulate
from service.work.tasks import analyse

router = new_router("/v1/waveforms", "waveforms")
protocols = new_router("/v1/protocols", "protocols")

_HUGE = 2**23  # bytes of a document whose export would hold up other requests

Moment = Annotated[
    Annotated[datetime, Field(gt=datetime(1970, 1, 1), lt=datetime(9000, 1, 1))] | None,
    Query(description="A date or a time; UTC unless it says otherwise."),
]
_SMALL = 2**19  # bytes of a document that is read without leaving the event loop
# A document's headers are kept for as long as the store keeps the document in memory.
_OUTCOMES: WeakKeyDictionary[Stored, dict[str, str]] = WeakKeyDictionary()


@router.get(
    "/{id}",
    response_model=WaveformDocument | JobStatus,
    responses={
        200: files(
            "The document or an export.", *(f.media_type for f in FORMATS.values() if f.write)
        ),
        202: {"model": JobStatus},
        304: {"description": "Unchanged."},
    },
)
async def get_waveform(
    request: Request,
    id: str,
    format: FormatName = None,
    wait: Wait = 0,
    log2_width: Log2Width = 0,
    comments: Comments = True,
    event_spreading: EventSpreading = None,
    dma_event_ns: DmaEventNs = None,
) -> Response:
    """The document or an export. Until it is done, JSON gives its status and other formats 409."""
    chosen = choose_format(request, format)
    if chosen.write is None:
        return await _fetch(request, "waveform", id, wait)
    stored = await _finished(request, "waveform", id, wait)
    run = (
        partial(context(request).compute, request)
        if len(stored.body) > _HUGE
        else asyncio.to_thread
    )
    options = ExportOptions(log2_width, comments, event_spreading, dma_event_ns)
    made = await run(export, stored.body, chosen.name, options)
    return await exported(request, made, chosen, stored.id)


@router.post(
    "",
    status_code=201,
    response_model=WaveformDocument,
    responses=cached_or_pending(WaveformDocument, JobStatus),
)
async def design_waveform(request: Request, body: WaveformRequest, wait: Wait = 30) -> Response:
    """DAC codes that cool the ion. A request that cannot meet its target gets 422."""
    return await _place(request, await asyncio.to_thread(context(request).store.order, body), wait)


@router.get("")
def list_waveforms(
    request: Request,
    label: Annotated[
        list[str], Query(max_length=32, description="Repeat it to demand several.")
    ] = [],  # noqa: B006
    trap: Annotated[str | None, Query(description="A name or an ID.")] = None,
    species: Annotated[str | None, Query(description="That of either ion.")] = None,
    since: Moment = None,
    until: Moment = None,
    id: Annotated[str | None, Query(max_length=64, description="An ID's beginning.")] = None,
    method: Annotated[str | None, Query(max_length=64)] = None,
    dac: Annotated[str | None, Query(max_length=64, description="A preset.")] = None,
    text: Annotated[
        str | None, Query(max_length=200, description="A part of a label or of the note.")
    ] = None,
    asked: Annotated[bool, Query(description="Add each one's request.")] = False,
    limit: Annotated[int, Query(ge=1, le=500)] = 50,
    offset: Annotated[int, Query(ge=0, le=10**9)] = 0,
) -> WaveformPage:
    """The finished waveforms, without their samples."""
    store = context(request).store
    selection = store.selection(
        label, trap, species, since=since, until=until, id=id, method=method, dac=dac, text=text
    )
    items, total = store.results.page(selection, limit, offset, asked)
    following = request.url.include_query_params(offset=offset + limit)
    more = f"{following.path}?{following.query}" if offset + limit < total else None
    return WaveformPage(items=items, total=total, limit=limit, offset=offset, next=more)


@router.get("/{id}/notes")
def get_notes(request: Request, id: str) -> WaveformEntry:
    """A waveform's labels and note. They are not part of its document, which never changes."""
    return context(request).store.results.entry(id)


@router.patch("/{id}/notes")
def set_notes(request: Request, id: str, body: Notes) -> WaveformEntry:
    return context(request).store.results.annotate(id, body)


@router.post("/{id}/simulate", response_model=SimulationResult)
async def simulate_waveform(request: Request, id: str, body: SimulationRequest) -> Response:
    """Play the stored codes under errors."""
    app, stored = context(request), await _finished(request, "waveform", id)
    trap = await asyncio.to_thread(app.store.traps.named_in_request, stored.trap)
    return as_json(await app.compute(request, simulate, stored.body, trap, body))


@router.get("/{id}/plot", response_class=Response, responses=IMAGE)
async def plot_waveform(
    request: Request, id: str, kind: plots.Kind = "all", format: plots.ImageFormat = "png"
) -> Response:
    app, stored = context(request), await _finished(request, "waveform", id)
    trap = await asyncio.to_thread(app.store.traps.named_in_request, stored.trap)
    return await image(request, plots.plot_waveform, stored.body, trap, kind, format=format)


@router.post("/{id}/cancel", response_model=JobStatus)
async def cancel_waveform(request: Request, id: str) -> Response:
    """Stop an unfinished job. A finished waveform stays, and the answer is 409."""
    return await _cancel(request, "waveform", id)


@router.delete("/{id}", status_code=204)
async def delete_waveform(request: Request, id: str) -> None:
    """Remove a waveform or a failed job, or cancel and remove an unfinished one."""
    await _remove(request, "waveform", id)


@protocols.post(
    "",
    status_code=201,
    response_model=ProtocolDocument,
    responses=cached_or_pending(ProtocolDocument, JobStatus),
)
async def design_protocol(request: Request, body: ProtocolRequest, wait: Wait = 30) -> Response:
    """Design alpha(t), beta(t) and gamma(t), with no electrodes or DAC."""
    return await _place(request, protocol_order(body), wait)


@protocols.get(
    "/{id}", response_model=ProtocolDocument | JobStatus, responses={202: {"model": JobStatus}}
)
async def get_protocol(request: Request, id: str, wait: Wait = 0) -> Response:
    """The document; or its status, with 202 while it is unfinished."""
    return await _fetch(request, "protocol", id, wait)


@protocols.get("/{id}/analyses", response_model=Analyses)
async def get_analyses(request: Request, id: str) -> Response:
    """The paper's analyses around a protocol. They take seconds, and are not stored."""
    stored = await _finished(request, "protocol", id)
    return as_json(await context(request).compute(request, analyse, stored.body))


@protocols.post("/{id}/cancel", response_model=JobStatus)
async def cancel_protocol(request: Request, id: str) -> Response:
    """Stop an unfinished job."""
    return await _cancel(request, "protocol", id)


@protocols.delete("/{id}", status_code=204)
async def delete_protocol(request: Request, id: str) -> None:
    await _remove(request, "protocol", id)


async def _place(request: Request, order: Order, wait: float) -> Response:
    """Answer 200 from the store, 201 if it is computed within `wait` seconds, or else 202."""
    app = context(request)
    if stored := await asyncio.to_thread(app.store.results.answering, order):
        app.metrics.cache_hits.inc()
        return await _document_response(request, stored)
    if refusals := await asyncio.to_thread(app.store.journal.refusals, [order.id]):
        raise ProblemError(refusals[order.id])
    (job,) = await app.write(app.queue.submit, [order], Priority.SINGLE)
    await app.wait([job], wait)
    if not job.outcome.done():
        return _status_response(request, order.kind, job.status)
    if isinstance(outcome := job.outcome.result(), Problem):
        raise ProblemError(outcome)
    return await _document_response(request, await _finished(request, order.kind, outcome), 201)


async def _look_up(request: Request, kind: str, id: str, wait: float = 0) -> Stored | JobStatus:
    app = context(request)
    # Readers never wait for a lock, so a small document is quicker read than handed to a thread.
    stored = app.store.results.get(id, _SMALL)
    if stored is None:
        # A result is stored before its job goes, so look for the job first.
        if job := app.queue.job(id, kind):
            await app.wait([job], wait)
            if not job.outcome.done():
                return job.status
        stored = await asyncio.to_thread(app.store.results.get, id)
    if stored and stored.kind == kind:
        return stored
    if failure := (await asyncio.to_thread(app.queue.failures, [id], kind)).get(id):
        return JobStatus(id=id, status="failed", error=failure)
    raise unknown(kind, id)


async def _fetch(request: Request, kind: str, id: str, wait: float) -> Response:
    """The document, or the status of a job that has none."""
    found = await _look_up(request, kind, id, wait)
    if isinstance(found, JobStatus):
        return _status_response(request, kind, found)
    return await _document_response(request, found)


async def _finished(request: Request, kind: str, id: str, wait: float = 0) -> Stored:
    """The stored document, for a request such as an export that a status cannot answer."""
    found = await _look_up(request, kind, id, wait)
    if isinstance(found, JobStatus):
        why = (
            f"has failed: {found.error.detail}"
            if found.error
            else f"is {found.status}. Wait for it with ?wait=."
        )
        raise refuse(409, f"The {kind} {id} {why}")
    return found


async def _cancel(request: Request, kind: str, id: str) -> Response:
    app = context(request)
    if job := app.queue.job(id, kind):
        await app.write(app.queue.cancel, [job])
    found = await _look_up(request, kind, id)
    if not isinstance(found, JobStatus):
        raise refuse(409, f"The {kind} {id} is finished. DELETE removes it.")
    return _status_response(request, kind, found)


async def _remove(request: Request, kind: str, id: str) -> None:
    app = context(request)
    had_job = await app.write(app.queue.forget, id, kind)
    if not (await app.write(app.store.results.delete, id, kind) or had_job):
        raise unknown(kind, id)


async def _document_response(request: Request, stored: Stored, status: int = 200) -> Response:
    headers = _location(request, stored.kind, stored.id) if request.method == "POST" else {}
    if stored.kind == "waveform":
        if (outcome := _OUTCOMES.get(stored)) is None:
            outcome = _OUTCOMES[stored] = export(stored.body, "json", ExportOptions()).headers
        headers |= outcome
    return await cacheable(
        request,
        stored.body,
        "application/json",
        stored.sha256[:32],
        headers,
        status,
        lambda: stored.gzipped,
    )


def _status_response(request: Request, kind: str, status: JobStatus) -> Response:
    if status.status == "failed":
        return as_json(status, 200, {"Cache-Control": "no-store"})
    return as_json(status, 202, {**_location(request, kind, status.id), "Retry-After": "1"})


def _location(request: Request, kind: str, id: str) -> dict[str, str]:
    return {"Location": f"{request.scope.get('root_path', '')}/v1/{kind}s/{id}"}
