"""Calibrations: start one, answer its experiments, and read what it found."""

import asyncio
from typing import Annotated

from fastapi import Query, Request, Response

from service import plots
from service.schemas.calibration import (
    CalibrationDocument,
    CalibrationExport,
    CalibrationPage,
    CalibrationRequest,
    Results,
)
from service.web.context import context
from service.web.routes.common import (
    IMAGE,
    Wait,
    as_json,
    attachment,
    cached_or_pending,
    new_router,
)
from service.work.rehearsal import rehearse

router = new_router("/v1/calibrations", "calibrations")

_FRESH = {"Cache-Control": "no-store"}


@router.post(
    "",
    status_code=201,
    response_model=CalibrationDocument,
    responses=cached_or_pending(CalibrationDocument, CalibrationDocument),
)
async def start_calibration(
    request: Request, body: CalibrationRequest, wait: Wait = 30
) -> Response:
    """Its first experiments. A request that the described lab cannot meet ends as `failed`."""
    app = context(request)
    id, new = await app.write(app.store.begin_calibration, body)
    document = await _awaited(request, id, wait)
    status = 202 if document.status == "computing" else 201 if new else 200
    return as_json(document, status, {"Location": f"{request.url.path}/{id}", **_FRESH})


@router.get("")
def list_calibrations(
    request: Request,
    limit: Annotated[int, Query(ge=1, le=500)] = 50,
    offset: Annotated[int, Query(ge=0, le=10**9)] = 0,
    id: Annotated[str, Query(max_length=64, description="The beginning of one.")] = "",
) -> CalibrationPage:
    return context(request).calibrations.page(limit, offset, id)


@router.get("/{id}", response_model=CalibrationDocument)
async def get_calibration(request: Request, id: str, wait: Wait = 0) -> Response:
    """`wait` is for the end of `computing`."""
    return as_json(await _awaited(request, id, wait), 200, _FRESH)


@router.post("/{id}/results", response_model=CalibrationDocument)
async def add_results(request: Request, id: str, body: Results, wait: Wait = 30) -> Response:
    """Store all of these results or none. The last one of a round starts the next."""
    app = context(request)
    await app.write(app.calibrations.add_results, id, body.results)
    return as_json(await _awaited(request, id, wait), 200, _FRESH)


@router.post("/{id}/rehearse", response_model=CalibrationDocument)
async def rehearse_calibration(request: Request, id: str, wait: Wait = 30) -> Response:
    """One round of a dry run: the simulated lab of a `simulated` calibration measures it."""
    app = context(request)
    document = await asyncio.to_thread(app.calibrations.document, id)
    trap = await asyncio.to_thread(app.store.traps.named_in_request, document.settings.request.trap)
    results = await app.compute(request, rehearse, document, trap)
    await app.write(app.calibrations.add_results, id, results, True)
    return as_json(await _awaited(request, id, wait), 200, _FRESH)


@router.get("/{id}/export", response_model=CalibrationExport)
def export_calibration(request: Request, id: str) -> Response:
    """The calibration with every experiment and its result."""
    app = context(request)
    whole = CalibrationExport(
        **dict(app.calibrations.document(id)), log=app.store.calibrations.log(id)
    )
    return as_json(whole, 200, attachment(f"dxwave_calibration_{whole.id}.json") | _FRESH)


@router.get("/{id}/plot", response_class=Response, responses=IMAGE)
async def plot_calibration(
    request: Request, id: str, format: plots.ImageFormat = "png"
) -> Response:
    """Quanta against measurements, the residuals, and each line's gain and cutoff frequencies."""
    app = context(request)
    document = await asyncio.to_thread(app.calibrations.document, id)
    image = await app.compute(request, plots.plot_calibration, document, format)
    return Response(image, 200, _FRESH, plots.MEDIA_TYPES[format])


@router.post("/{id}/cancel")
def cancel_calibration(request: Request, id: str) -> CalibrationDocument:
    """End it as `failed`. Its measurements and its best waveform stay."""
    context(request).calibrations.cancel(id)
    return context(request).calibrations.document(id)


@router.delete("/{id}", status_code=204)
def delete_calibration(request: Request, id: str) -> None:
    """Remove it with its measurements. Its waveforms stay."""
    context(request).calibrations.delete(id)


async def _awaited(request: Request, id: str, wait: float) -> CalibrationDocument:
    app = context(request)
    if job := await app.write(app.calibrations.job, id):
        await app.wait([job], wait)
    return await asyncio.to_thread(app.calibrations.document, id)
