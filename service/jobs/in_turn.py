"""Jobs done in this process, one after the other, where there is no service to queue them."""

from collections.abc import Sequence
from dataclasses import dataclass

from dxcore import Progress
from service.jobs.job import Job, Priority
from service.jobs.kinds import JOB_KINDS
from service.problems import Problem, ProblemError
from service.request.canonical import Order
from service.store.store import Store


def silent(stage: str, fraction: float) -> None:
    """For work that is too short for a progress bar."""


def run_now(store: Store, order: Order, progress: Progress) -> None:
    kind = JOB_KINDS[order.kind]
    task = kind.task(store, order)
    kind.record(store, order, task.function(*task.args, progress))


@dataclass(frozen=True)
class InTurn:
    """A `Queue` whose jobs are finished by the time that they have been submitted."""

    store: Store
    progress: Progress

    def submit(self, orders: Sequence[Order], priority: Priority) -> list[Job]:
        for done, order in enumerate(orders):
            if self.store.results.answering(order):
                continue
            self.progress(f"point {done + 1} of {len(orders)}", done / len(orders))
            try:
                run_now(self.store, order, silent)
            except ProblemError as error:
                self.store.journal.accept([order], priority)
                self.store.journal.fail([order.id], error.problem)
        return []

    def job(self, id: str, kind: str) -> None:
        """None is ever unfinished."""

    def failures(self, ids: Sequence[str], kind: str) -> dict[str, Problem]:
        return self.store.journal.failures(ids, kind)

    def cancel(self, jobs: Sequence[Job]) -> None:
        """Nor is there any to cancel."""
