"""Waveforms: design, fetch, export, list, annotate, simulate, plot and delete."""

import asyncio
import hashlib
from datetime import datetime
from functools import partial
from typing import Annotated

from fastapi import Query, Request, Response
from pydantic import Field

from service import plots
from service.exports import FORMATS, export
from service.exports.common import ExportOptions
from service.schemas.document import JobStatus, Notes, WaveformDocument, WaveformEntry, WaveformPage
from service.schemas.request import WaveformRequest
from service.schemas.simulation import SimulationRequest, SimulationResult
from service.web.context import context
from service.web.routes.common import (
    IMAGE,
    Log2Width,
    Wait,
    as_json,
    cached_or_pending,
    files,
    image,
    new_router,
)
from service.web.routes.negotiation import attachment, cacheable, choose_format
from service.web.routes.stored_jobs import cancel, fetch, finished, place, remove
from service.work.simulation import simulate

router = new_router("/v1/waveforms", "waveforms")

_KIND = "waveform"
_HUGE = 2**23  # bytes of a document whose export would hold up other requests

Moment = Annotated[
    Annotated[datetime, Field(gt=datetime(1970, 1, 1), lt=datetime(9000, 1, 1))] | None,
    Query(description="A date or a time; UTC unless it says otherwise."),
]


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
    format: Annotated[
        str | None, Query(description=f"One of {', '.join(FORMATS)}. Overrides Accept.")
    ] = None,
    wait: Wait = 0,
    log2_width: Log2Width = 0,
    comments: Annotated[
        bool, Query(description="For `csv`: the provenance, in lines with #.")
    ] = True,
    event_spreading: Annotated[
        bool | None, Query(description="For `fastino`: in place of the request's.")
    ] = None,
    dma_event_ns: Annotated[
        float | None, Query(ge=1, le=1e4, description="For `fastino`: in place of the request's.")
    ] = None,
) -> Response:
    """The document or an export. Until it is done, JSON gives its status and other formats 409."""
    chosen = choose_format(request, format)
    if chosen.write is None:
        return await fetch(request, _KIND, id, wait)
    stored = await finished(request, _KIND, id, wait)
    run = (
        partial(context(request).compute, request)
        if len(stored.body) > _HUGE
        else asyncio.to_thread
    )
    options = ExportOptions(log2_width, comments, event_spreading, dma_event_ns)
    made = await run(export, stored.body, chosen.name, options)
    headers = {
        **made.headers,
        **attachment(f"dxwave_{stored.id}{chosen.suffix}"),
        "X-Dxwave-Id": stored.id,
    }
    tag = hashlib.sha256(made.content).hexdigest()[:32]
    return await cacheable(request, made.content, chosen.media_type, tag, headers)


@router.post(
    "",
    status_code=201,
    response_model=WaveformDocument,
    responses=cached_or_pending(WaveformDocument, JobStatus),
)
async def design_waveform(request: Request, body: WaveformRequest, wait: Wait = 30) -> Response:
    """DAC codes that cool the ion. A request that cannot meet its target gets 422."""
    return await place(request, await asyncio.to_thread(context(request).store.order, body), wait)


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
    app, stored = context(request), await finished(request, _KIND, id)
    trap = await asyncio.to_thread(app.store.traps.named_in_request, stored.trap)
    return as_json(await app.compute(request, simulate, stored.body, trap, body))


@router.get("/{id}/plot", response_class=Response, responses=IMAGE)
async def plot_waveform(
    request: Request, id: str, kind: plots.Kind = "all", format: plots.ImageFormat = "png"
) -> Response:
    app, stored = context(request), await finished(request, _KIND, id)
    trap = await asyncio.to_thread(app.store.traps.named_in_request, stored.trap)
    return await image(request, plots.plot_waveform, stored.body, trap, kind, format=format)


@router.post("/{id}/cancel", response_model=JobStatus)
async def cancel_waveform(request: Request, id: str) -> Response:
    """Stop an unfinished job. A finished waveform stays, and the answer is 409."""
    return await cancel(request, _KIND, id)


@router.delete("/{id}", status_code=204)
async def delete_waveform(request: Request, id: str) -> None:
    """Remove a waveform or a failed job, or cancel and remove an unfinished one."""
    await remove(request, _KIND, id)
