"""Protocols on the ideal quartic potential."""

from fastapi import Request, Response

from service.request.canonical import protocol_order
from service.schemas.analyses import Analyses
from service.schemas.document import JobStatus, ProtocolDocument
from service.schemas.request import ProtocolRequest
from service.web.context import context
from service.web.routes.common import Wait, as_json, cached_or_pending, new_router
from service.web.routes.stored_jobs import cancel, fetch, finished, place, remove
from service.work.tasks import analyse

router = new_router("/v1/protocols", "protocols")


@router.post(
    "",
    status_code=201,
    response_model=ProtocolDocument,
    responses=cached_or_pending(ProtocolDocument, JobStatus),
)
async def design_protocol(request: Request, body: ProtocolRequest, wait: Wait = 30) -> Response:
    """Design alpha(t), beta(t) and gamma(t), with no electrodes or DAC."""
    return await place(request, protocol_order(body), wait)


@router.get(
    "/{id}", response_model=ProtocolDocument | JobStatus, responses={202: {"model": JobStatus}}
)
async def get_protocol(request: Request, id: str, wait: Wait = 0) -> Response:
    """The document; or its status, with 202 while it is unfinished."""
    return await fetch(request, "protocol", id, wait)


@router.get("/{id}/analyses", response_model=Analyses)
async def get_analyses(request: Request, id: str) -> Response:
    """The paper's analyses around a protocol. They take seconds, and are not stored."""
    stored = await finished(request, "protocol", id)
    return as_json(await context(request).compute(request, analyse, stored.body))


@router.post("/{id}/cancel", response_model=JobStatus)
async def cancel_protocol(request: Request, id: str) -> Response:
    """Stop an unfinished job."""
    return await cancel(request, "protocol", id)


@router.delete("/{id}", status_code=204)
async def delete_protocol(request: Request, id: str) -> None:
    await remove(request, "protocol", id)
