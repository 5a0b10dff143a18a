"""Jobs done in this process, one after the other, where there is no service to queue them."""

from collections.abc import Sequence

from dxcore import Progress
from service.jobs.job import Job, Priority
from service.jobs.kinds import JOB_KINDS
from service.problems import Problem, ProblemError
from service.request.canonical import Order
from service.store.store import Store


def silent(stage: str, fraction: float) -> None:
    """Report no progress."""


class InTurn:
    """A `Queue` whose jobs are finished by the time that `submit` returns.

    A pending job in the journal belongs to a service, so this queue never adds, runs or fails one.
    """

    def __init__(self, store: Store) -> None:
        self.progress: Progress = silent
        self._store = store
        self._failures: dict[str, Problem] = {}  # also those that the journal could not take

    def submit(self, orders: Sequence[Order], priority: Priority) -> list[Job]:
        jobs = [Job(order.id, priority, order) for order in orders]
        for done, (job, order) in enumerate(zip(jobs, orders, strict=True)):
            if stored := self._store.results.answering(order):
                job.outcome.set_result(stored.id)
            elif priority == Priority.SWEEP:
                self.progress(f"point {done + 1} of {len(jobs)}", done / len(jobs))
                job.outcome.set_result(self._outcome(order, silent))
            else:
                job.outcome.set_result(self._outcome(order, self.progress))
        return jobs

    def job(self, id: str, kind: str) -> None:
        """No job is ever unfinished."""

    def jobs(self) -> list[Job]:
        return []

    def cancel(self, jobs: Sequence[Job]) -> None:
        """There is no unfinished job to cancel."""

    def failures(self, ids: Sequence[str], kind: str) -> dict[str, Problem]:
        own = {id: self._failures[id] for id in ids if id in self._failures}
        return self._store.journal.failures(ids, kind) | own

    def forget(self, id: str, kind: str) -> bool:
        self._failures.pop(id, None)
        return bool(self.failures([id], kind)) and self._store.journal.forget(id, kind)

    def _outcome(self, order: Order, progress: Progress) -> str | Problem:
        kind = JOB_KINDS[order.kind]
        self._failures.pop(order.id, None)
        try:
            task = kind.task(self._store, order)
            return kind.record(self._store, order, task.function(*task.args, progress))
        except ProblemError as error:
            self._failures[order.id] = error.problem
            self._store.journal.add_failure(order, error.problem)
            return error.problem
