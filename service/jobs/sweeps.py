"""Sweeps: a grid of ordinary waveform jobs, with one document over them."""

import itertools
import json
import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel, TypeAdapter

from service.jobs.job import Job, Priority, Queue
from service.problems import Problem, ProblemError, bad_field, problem
from service.request.canonical import ID_LENGTH, Order, digest
from service.request.parsing import validated, with_fields
from service.schemas.request import WaveformRequest
from service.schemas.sweep import MAX_POINTS, SweepDocument, SweepPoint, SweepProgress, SweepRequest
from service.store.results import unknown
from service.store.store import Store

MAX_REQUEST_BYTES = 2**24  # of all points' requests together

_DELETED = problem(410, "Its waveform was deleted. Send the sweep again to compute it again.")


class _Point(BaseModel):
    """What is stored of a point: its job's IDs, or why it has no job."""

    values: dict[str, Any]
    ids: tuple[str, str] | None = None
    error: Problem | None = None


_POINTS = TypeAdapter(list[_Point])


@dataclass(frozen=True)
class Sweeps:
    store: Store
    queue: Queue

    def start(self, request: SweepRequest) -> tuple[str, bool]:
        """The sweep's ID, and whether anything is new. Temporary failures are tried again."""
        points, orders = self._expand(request)
        content = digest("sweep", list(request.axes), _POINTS.dump_python(points, mode="json"))
        id, refused = content[:ID_LENGTH], self.store.journal.refusals(o.id for o in orders)
        wanted = [order for order in orders if order.id not in refused]
        jobs = self.queue.submit(wanted, Priority.SWEEP)
        working = any(not job.outcome.done() for job in jobs)
        new = self.store.journal.add_sweep(
            id, request.model_dump_json(), _POINTS.dump_json(points).decode()
        )
        return id, new or working

    def jobs(self, id: str) -> list[Job]:
        return list(self._jobs(self._load(id)[1]).values())

    def document(self, id: str) -> SweepDocument:
        request, stored = self._load(id)
        # A result is stored before its job goes, so in this order none is missed.
        jobs = self._jobs(stored)
        pairs = [point.ids for point in stored if point.ids]
        failures = self.queue.failures([own for own, _ in pairs], "waveform")
        summaries = self.store.results.summaries(pairs)

        def shown(point: _Point) -> SweepPoint:
            own, values = point.ids[0] if point.ids else "", point.values
            if own in summaries:
                found, summary = summaries[own]
                return SweepPoint(values=values, status="done", waveform_id=found, summary=summary)
            if own in jobs:
                return SweepPoint(values=values, status=jobs[own].status.status)
            error = point.error or failures.get(own, _DELETED)
            return SweepPoint(values=values, status="failed", error=error)

        points = [shown(point) for point in stored]
        counts = Counter(point.status for point in points)
        done, failed = counts["done"], counts["failed"]
        share = round((done + failed) / len(points), 4)
        return SweepDocument(
            id=id,
            status="done" if done + failed == len(points) else "running",
            progress=SweepProgress(total=len(points), done=done, failed=failed, fraction=share),
            request=request,
            asked=request.base.model_dump(mode="json", exclude_defaults=True),
            points=points,
        )

    def cancel(self, id: str) -> None:
        """Stop the unfinished points, except any that were also requested singly."""
        self.queue.cancel([job for job in self.jobs(id) if job.priority == Priority.SWEEP])

    def delete(self, id: str) -> None:
        self.cancel(id)
        self.store.journal.delete_sweep(id)

    def _load(self, id: str) -> tuple[SweepRequest, list[_Point]]:
        row = self.store.journal.sweep(id)
        if row is None:
            raise unknown("sweep", id)
        return SweepRequest.model_validate_json(row[0]), _POINTS.validate_json(row[1])

    def _jobs(self, points: list[_Point]) -> dict[str, Job]:
        found = (self.queue.job(point.ids[0], "waveform") for point in points if point.ids)
        return {job.id: job for job in found if job}

    def _expand(self, request: SweepRequest) -> tuple[list[_Point], list[Order]]:
        _check_size(request)
        base, points, orders = request.base.model_dump(), [], []
        for combination in itertools.product(*request.axes.values()):
            values = dict(zip(request.axes, combination, strict=True))
            content = with_fields(base, values, "axes")
            try:
                orders.append(self.store.order(validated(WaveformRequest, content)))
                points.append(_Point(values=values, ids=(orders[-1].id, orders[-1].shared_id)))
            except ProblemError as error:
                if error.problem.status != 422:
                    raise
                points.append(_Point(values=values, error=error.problem))
        if not orders:
            assert points[0].error is not None
            detail = f"No point of the sweep is valid. The first: {points[0].error.detail}"
            raise ProblemError(problem(422, detail, points[0].error.errors))
        return points, orders


def _check_size(request: SweepRequest) -> None:
    count = math.prod(map(len, request.axes.values()))
    if count > MAX_POINTS:
        raise bad_field(
            "axes", f"they make {count} points, above the limit of {MAX_POINTS}. Split them."
        )
    for outer, inner in itertools.permutations(request.axes, 2):
        if inner.startswith(f"{outer}."):
            raise bad_field("axes", f"{inner} lies within {outer}, so one would undo the other.")
    try:
        size = len(request.base.model_dump_json()) + sum(
            len(json.dumps(values, allow_nan=False, ensure_ascii=False).encode()) // len(values)
            for values in request.axes.values()
        )
    except ValueError:
        raise bad_field("axes", "a value is NaN, infinite or not valid text.") from None
    if count * size > MAX_REQUEST_BYTES:
        raise bad_field(
            "axes",
            f"{count} requests of {size} bytes are above the limit of {MAX_REQUEST_BYTES} in all. "
            "Use fewer points, or give a measured filter by its fitted poles.",
        )
