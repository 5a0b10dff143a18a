"""The queue: who runs next, on what, and what becomes of the outcome.

A stored job is written to the journal before it is acknowledged, and leaves it in the transaction
that stores its result. The queue in memory is only a view of that journal.
"""

import itertools
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

from service import tasks
from service.canonical import Order
from service.jobs.cluster import Cluster
from service.jobs.processes import ProcessPool
from service.jobs.runner import Runner, Task, WorkerLostError, log
from service.problems import Problem, ProblemError, problem, refuse
from service.schemas.document import JobProgress, JobStatus
from service.settings import Settings
from service.store.store import Store

MAX_SWEEP_JOBS = 5000

_ATTEMPTS = 2
_WARM_UP_S = 120.0
_RETRY_AFTER = {"Retry-After": "5"}
_STOPPING = problem(503, "The service is shutting down. An accepted job goes on after the restart.")
_CANCELLED = problem(409, "The job was cancelled. Send the request again to restart it.")
WORKER_LOST = problem(
    500, "The worker died twice on this job; did it run out of memory? Try again."
)


class Priority(IntEnum):
    ERRAND = 0  # someone is waiting, and nothing is stored
    SINGLE = 1
    SWEEP = 2


@dataclass(eq=False)
class Ticket:
    """One piece of work. `outcome` gets a `Problem`, the task's value or the result's ID."""

    id: str
    priority: Priority
    work: Order | Task
    outcome: "Future[Any]" = field(default_factory=Future)
    progress: JobProgress | None = None
    taken: float | None = None  # when a worker was given to it
    begun: float | None = None  # when that worker, by then warm, began
    attempts: int = 0
    cancelled: bool = False

    @property
    def status(self) -> JobStatus:
        if self.taken is None:
            return JobStatus(
                id=self.id, status="queued", progress=JobProgress(stage="queued", fraction=0)
            )
        progress = self.progress or JobProgress(stage="starting", fraction=0)
        return JobStatus(id=self.id, status="running", progress=progress)

    def report(self, stage: str, fraction: float) -> None:
        self.begun = self.begun or time.monotonic()
        done = max(fraction, self.progress.fraction if self.progress else 0.0)
        self.progress = JobProgress(stage=stage, fraction=round(done, 3))


class Dispatcher:
    def __init__(
        self, store: Store, settings: Settings, on_finish: Callable[[str, float], None]
    ) -> None:
        self._store, self._settings, self._on_finish = store, settings, on_finish
        self._cluster = (
            Cluster(settings.scheduler, settings.job_timeout_s) if settings.scheduler else None
        )
        self._pool = ProcessPool(0 if self._cluster else settings.workers)
        self._tickets: dict[str, Ticket] = {}
        self._unrecorded: dict[str, Problem] = {}  # failures that the store could not take
        self._changed = threading.Condition()
        self._journal_lock = threading.Lock()  # keeps the journal and the tickets in step
        self._threads: list[threading.Thread] = []
        self._errands = itertools.count()
        self._stopping = False

    def start(self) -> None:
        """Returns once a worker is warm."""
        self._pool.start()
        for order, priority in self._store.journal.pending():
            self._tickets[order.id] = Ticket(order.id, Priority(priority), order)
        log.info("ready, with %d jobs to finish", len(self._tickets))
        self._spawn(self._dispatch)

    def stop(self) -> None:
        """Abandon the running jobs; they stay in the journal."""
        with self._changed:
            self._stopping = True
            self._changed.notify_all()
        for thread in list(self._threads):
            thread.join()
        self._pool.close()
        if self._cluster:
            self._cluster.close()

    def submit(self, orders: Sequence[Order], priority: Priority) -> list[Ticket]:
        """A ticket for each order. Equal orders share one, and no order is taken unless all are."""
        with self._journal_lock:
            known = {
                order.id: self._tickets[order.id] for order in orders if order.id in self._tickets
            }
            new = {order.id: order for order in orders if order.id not in known}
            answered = self._store.results.summaries([(o.id, o.shared_id) for o in new.values()])
            fresh = [order for order in new.values() if order.id not in answered]
            if fresh:
                self._check_room(priority, len(fresh))
                self._store.journal.accept(fresh, priority)
            with self._changed:
                for id, order in new.items():
                    known[id] = Ticket(id, priority, order)
                    if id in answered:  # finished since the caller looked
                        known[id].outcome.set_result(answered[id][0])
                    else:
                        self._tickets[id] = known[id]
                        self._unrecorded.pop(id, None)
                for ticket in known.values():
                    ticket.priority = min(ticket.priority, priority)
                self._changed.notify_all()
        return [known[order.id] for order in orders]

    def errand(self, task: Task) -> Ticket:
        """Run a task on this machine, ahead of the stored jobs."""
        self._check_room(Priority.ERRAND, 1)
        ticket = Ticket(f"errand {next(self._errands)}", Priority.ERRAND, task)
        with self._changed:
            self._tickets[ticket.id] = ticket
            self._changed.notify_all()
        return ticket

    def ticket(self, id: str, kind: str) -> Ticket | None:
        found = self._tickets.get(id)
        return (
            found if found and isinstance(found.work, Order) and found.work.kind == kind else None
        )

    def tickets(self) -> list[Ticket]:
        """The stored jobs that are unfinished."""
        with self._changed:
            return [ticket for ticket in self._tickets.values() if isinstance(ticket.work, Order)]

    def failures(self, ids: Sequence[str], kind: str) -> dict[str, Problem]:
        unrecorded = dict(self._unrecorded)
        return {
            id: unrecorded[id] for id in ids if id in unrecorded
        } | self._store.journal.failures(ids, kind)

    def cancel(self, tickets: Sequence[Ticket]) -> None:
        with self._journal_lock:
            live = [ticket for ticket in tickets if self._tickets.get(ticket.id) is ticket]
            self._store.journal.fail([ticket.id for ticket in live], _CANCELLED)
            for ticket in live:
                ticket.cancelled = True
                self._close(ticket, _CANCELLED)

    def _check_room(self, priority: Priority, more: int) -> None:
        limit = MAX_SWEEP_JOBS if priority == Priority.SWEEP else self._settings.max_queue
        with self._changed:
            waiting = sum(
                t.priority == priority and t.taken is None for t in self._tickets.values()
            )
        if self._stopping:
            raise ProblemError(_STOPPING, _RETRY_AFTER)
        if waiting + more > limit:
            detail = (
                f"The queue is full: {waiting} jobs are waiting, and the limit is {limit}. Try "
                "again later."
            )
            raise refuse(429, detail, _RETRY_AFTER)

    def _spawn(self, target: Callable[..., None], *args: Any) -> None:
        thread = threading.Thread(target=target, args=args, daemon=True)
        thread.start()
        self._threads = [*filter(threading.Thread.is_alive, self._threads), thread]

    def _dispatch(self) -> None:
        while not self._stopping:
            try:
                self._pool.tend()
                if self._cluster:
                    self._cluster.tend()
            except OSError:
                log.exception("could not start a worker")
            with self._changed:
                if not self._stopping and not self._start_next():
                    self._changed.wait(1.0)

    def _start_next(self) -> bool:
        firsts: dict[Priority, Ticket] = {}
        sweeping = False
        for ticket in self._tickets.values():
            if ticket.taken is None:
                firsts.setdefault(ticket.priority, ticket)
            else:
                sweeping |= ticket.priority == Priority.SWEEP
        for priority, ticket in sorted(firsts.items()):
            runner: Runner | None = self._cluster.acquire() if self._cluster and priority else None
            # The spare keeps errands, and single requests behind a sweep, from waiting.
            urgent = priority == Priority.ERRAND or (priority == Priority.SINGLE and sweeping)
            if runner := runner or self._pool.acquire(may_use_spare=urgent):
                ticket.taken = time.monotonic()
                self._spawn(self._run, ticket, runner)
                return True
        return False

    def _run(self, ticket: Ticket, runner: Runner) -> None:
        started, work = time.monotonic(), ticket.work
        try:
            if isinstance(work, Order):
                trap = self._store.traps.named_in_request(work.trap_id) if work.trap_id else None
                work = Task(tasks.compute, (work, trap))
            outcome = runner.run(work, ticket.report, lambda: self._reason_to_stop(ticket))
        except ProblemError as error:
            outcome = error.problem
        except (WorkerLostError, OSError):
            ticket.attempts += 1
            log.warning("job %s lost its worker, attempt %d", ticket.id, ticket.attempts)
            outcome = WORKER_LOST
        with self._changed:
            runner.release()
            self._changed.notify_all()
            if outcome is WORKER_LOST and ticket.attempts < _ATTEMPTS:
                ticket.taken = ticket.begun = None
                return
        with self._journal_lock:
            if ticket.cancelled:
                return
            if isinstance(ticket.work, Order) and outcome is not _STOPPING:
                outcome = self._record(ticket.id, outcome)
                verdict = str(outcome.status) if isinstance(outcome, Problem) else "done"
                self._on_finish(verdict, time.monotonic() - started)
                log.info("job %s: %s after %.2f s", ticket.id, verdict, time.monotonic() - started)
            self._close(ticket, outcome)

    def _reason_to_stop(self, ticket: Ticket) -> Problem | None:
        limit = self._settings.job_timeout_s
        if time.monotonic() > (ticket.begun or (ticket.taken or 0) + _WARM_UP_S) + limit:
            return problem(
                504,
                f"The job passed its time limit of {limit:g} s. Ask for less, or raise "
                "--job-timeout.",
            )
        return _STOPPING if self._stopping else _CANCELLED if ticket.cancelled else None

    def _record(self, id: str, outcome: tasks.Result | Problem) -> str | Problem:
        try:
            if isinstance(outcome, Problem):
                self._store.journal.fail([id], outcome)
                return outcome
            self._store.results.put(id, outcome)
            return outcome.id
        except ProblemError as error:
            log.error("job %s could not be stored: %s", id, error)
            self._unrecorded[id] = outcome if isinstance(outcome, Problem) else error.problem
            return self._unrecorded[id]

    def _close(self, ticket: Ticket, outcome: Any) -> None:
        with self._changed:
            del self._tickets[ticket.id]
        ticket.outcome.set_result(outcome)
