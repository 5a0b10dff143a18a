"""Sweeps over a request's fields."""

import asyncio
from typing import Annotated, Literal

from fastapi import Query, Request, Response

from service import plots
from service.exports import find_format
from service.exports.common import ExportOptions
from service.exports.sweep import as_archive, as_table
from service.problems import refuse
from service.schemas.sweep import SweepDocument, SweepRequest
from service.web.context import context
from service.web.routes.common import (
    IMAGE,
    Log2Width,
    Wait,
    as_json,
    attachment,
    cached_or_pending,
    files,
    image,
    new_router,
)

router = new_router("/v1/sweeps", "sweeps")


@router.post(
    "",
    status_code=201,
    response_model=SweepDocument,
    responses=cached_or_pending(SweepDocument, SweepDocument),
)
async def start_sweep(request: Request, body: SweepRequest, wait: Wait = 30) -> Response:
    """Design a waveform at every point of a grid. A point that fails does not stop the others."""
    app = context(request)
    id, new = await app.write(app.sweeps.start, body)
    sweep = await _awaited(request, id, wait)
    status = 202 if sweep.status != "done" else 201 if new else 200
    return as_json(sweep, status, {"Location": f"{request.url.path}/{id}"})


@router.get(
    "/{id}",
    response_model=SweepDocument,
    responses={
        200: files("The finished sweep.", "text/csv", "application/zip"),
        202: {"model": SweepDocument},
    },
)
async def get_sweep(
    request: Request,
    id: str,
    wait: Wait = 0,
    format: Literal["json", "csv", "zip"] = "json",
    waveform_format: Annotated[
        str, Query(description="The format of the zip's waveforms.")
    ] = "json",
    log2_width: Log2Width = 0,
) -> Response:
    """The document, with 202 while it runs; once done, also a table or one archive."""
    sweep = await _awaited(request, id, wait)
    if format == "json":
        return as_json(sweep, 200 if sweep.status == "done" else 202)
    if sweep.status != "done":
        raise refuse(
            409, f"The sweep is {sweep.progress.fraction:.0%} done. Wait for it with ?wait=."
        )
    headers = attachment(f"dxwave_sweep_{sweep.id}.{format}")
    if format == "csv":
        return Response(await asyncio.to_thread(as_table, sweep), 200, headers, "text/csv")
    fetch, chosen = context(request).store.results.get, find_format(waveform_format)
    content = await asyncio.to_thread(as_archive, sweep, fetch, chosen, ExportOptions(log2_width))
    return Response(content, 200, headers, "application/zip")


@router.get("/{id}/plot", response_class=Response, responses=IMAGE)
async def plot_sweep(
    request: Request,
    id: str,
    quantity: plots.Quantity = "hot_quanta",
    format: plots.ImageFormat = "png",
) -> Response:
    """Plot one quantity against the last axis, with a line for each value of the other axes."""
    sweep = await _awaited(request, id, 0)
    return await image(request, plots.plot_sweep, sweep, quantity, format=format)


@router.post("/{id}/cancel")
def cancel_sweep(request: Request, id: str) -> SweepDocument:
    """Stop the unfinished points, except any that were also requested singly."""
    context(request).sweeps.cancel(id)
    return context(request).sweeps.document(id)


@router.delete("/{id}", status_code=204)
def delete_sweep(request: Request, id: str) -> None:
    """Cancel a sweep and forget it. Its finished waveforms stay."""
    context(request).sweeps.delete(id)


async def _awaited(request: Request, id: str, wait: float) -> SweepDocument:
    app = context(request)
    if wait:
        await app.wait(await asyncio.to_thread(app.sweeps.jobs, id), wait)
    return await asyncio.to_thread(app.sweeps.document, id)
