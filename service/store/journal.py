"""Accepted jobs and sweeps, written down so that a restart can finish them."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict

from sqlalchemy import ColumnElement, delete, select, update
from sqlalchemy.dialects.sqlite import insert

from service.problems import Problem
from service.request.canonical import Order
from service.store.database import Database, timestamp
from service.store.tables import jobs, sweeps
from service.version import VERSION

_FAILED = jobs.c.error.is_not(None)


class Journal:
    def __init__(self, database: Database) -> None:
        self._database = database

    def accept(self, orders: Sequence[Order], priority: int) -> None:
        """Write jobs down, in place of any earlier failure under their IDs."""
        with self._database.writing() as connection:
            connection.execute(delete(jobs).where(jobs.c.id.in_([order.id for order in orders])))
            connection.execute(
                insert(jobs), [asdict(order) | {"priority": priority} for order in orders]
            )

    def pending(self) -> list[tuple[Order, int]]:
        """Every unfinished job with its priority, the oldest first."""
        query = select(jobs).where(~_FAILED).order_by(jobs.c.number)
        with self._database.reading() as connection:
            rows = connection.execute(query).all()
        return [(Order(r.kind, r.id, r.shared_id, r.request, r.trap_id), r.priority) for r in rows]

    def promote(self, ids: Sequence[str], priority: int) -> None:
        self._database.change(update(jobs).where(jobs.c.id.in_(ids)).values(priority=priority))

    def fail(self, ids: Sequence[str], problem: Problem) -> None:
        self._database.change(update(jobs).where(jobs.c.id.in_(ids)).values(_failure(problem)))

    def add_failure(self, order: Order, problem: Problem) -> None:
        """Record the failure of a job that was never accepted. A pending job stays as it is."""
        row = insert(jobs).values(asdict(order) | _failure(problem) | {"priority": 0})
        self._database.change(
            row.on_conflict_do_update(["id"], set_=_failure(problem), where=_FAILED)
        )

    def failures(self, ids: Iterable[str], kind: str) -> dict[str, Problem]:
        return self._errors(ids, jobs.c.kind == kind)

    def refusals(self, ids: Iterable[str]) -> dict[str, Problem]:
        """The final failures: this release's 422s. Any other may succeed when tried again."""
        found = self._errors(ids, jobs.c.failed_in == VERSION)
        return {id: problem for id, problem in found.items() if problem.status == 422}

    def _errors(self, ids: Iterable[str], where: ColumnElement[bool]) -> dict[str, Problem]:
        query = select(jobs.c.id, jobs.c.error).where(jobs.c.id.in_(list(ids)), _FAILED, where)
        with self._database.reading() as connection:
            return {
                id: Problem.model_validate_json(error) for id, error in connection.execute(query)
            }

    def forget(self, id: str, kind: str) -> bool:
        return bool(self._database.change(delete(jobs).filter_by(id=id, kind=kind)))

    def add_sweep(self, id: str, request: str, points: str) -> bool:
        """Store a sweep, and return whether it is new."""
        if self.sweep(id):
            return False
        row = {"id": id, "created": timestamp(), "request": request, "points": points}
        return bool(self._database.change(insert(sweeps).values(row).on_conflict_do_nothing()))

    def delete_sweep(self, id: str) -> None:
        self._database.change(delete(sweeps).where(sweeps.c.id == id))

    def sweep(self, id: str) -> tuple[str, str] | None:
        """A sweep's request and points, as JSON."""
        with self._database.reading() as connection:
            row = connection.execute(select(sweeps).where(sweeps.c.id == id)).first()
        return (row.request, row.points) if row else None


def _failure(problem: Problem) -> dict[str, str]:
    return {"error": problem.model_dump_json(), "failed_in": VERSION, "request": ""}
