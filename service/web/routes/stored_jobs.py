"""The life of a stored job over HTTP, which is the same for waveforms and protocols."""

import asyncio

from fastapi import Request, Response

from service.jobs.job import Priority
from service.problems import Problem, ProblemError, refuse
from service.request.canonical import Order
from service.schemas.document import JobStatus
from service.store.results import Stored, unknown
from service.web.context import context
from service.web.routes.common import as_json
from service.web.routes.negotiation import cacheable

_SMALL = 2**19


async def place(request: Request, order: Order, wait: float) -> Response:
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
    return await _document_response(request, await finished(request, order.kind, outcome), 201)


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


async def fetch(request: Request, kind: str, id: str, wait: float) -> Response:
    """The document, or the status of a job that has none."""
    found = await _look_up(request, kind, id, wait)
    if isinstance(found, JobStatus):
        return _status_response(request, kind, found)
    return await _document_response(request, found)


async def finished(request: Request, kind: str, id: str, wait: float = 0) -> Stored:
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


async def cancel(request: Request, kind: str, id: str) -> Response:
    app = context(request)
    if job := app.queue.job(id, kind):
        await app.write(app.queue.cancel, [job])
    found = await _look_up(request, kind, id)
    if not isinstance(found, JobStatus):
        raise refuse(409, f"The {kind} {id} is finished. DELETE removes it.")
    return _status_response(request, kind, found)


async def remove(request: Request, kind: str, id: str) -> None:
    app = context(request)
    had_job = await app.write(app.queue.forget, id, kind)
    if not (await app.write(app.store.results.delete, id, kind) or had_job):
        raise unknown(kind, id)


async def _document_response(request: Request, stored: Stored, status: int = 200) -> Response:
    headers = _location(request, stored.kind, stored.id) if request.method == "POST" else {}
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
