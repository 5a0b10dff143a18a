"""The service's queue: it gives each job to a worker, and records the outcome.

A stored job is written to the journal before it is acknowledged, and leaves it in the transaction
that stores its result. The queue in memory is only a view of that journal.
"""

import itertools
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from service.jobs.cluster import Cluster
from service.jobs.job import Job, Priority, Runner, Task, WorkerLostError, log
from service.jobs.kinds import JOB_KINDS
from service.jobs.processes import ProcessPool
from service.problems import Problem, ProblemError, problem, refuse
from service.request.canonical import Order
from service.settings import Settings
from service.store.database import LOCKED
from service.store.store import Store

MAX_SWEEP_JOBS = 5000

_ATTEMPTS = 2
_GRACE_S = 1.0
_JOURNAL_WAIT_S = 4.0
_RETRY_AFTER = {"Retry-After": "5"}
_STOPPING = problem(503, "The service is shutting down. An accepted job goes on after the restart.")
_CANCELLED = problem(409, "The job was cancelled. Send the request again to restart it.")
_BROKEN = problem(500, "The service failed on this job. Its log has the details; try again.")
WORKER_LOST = problem(
    500, "The worker died twice on this job; did it run out of memory? Try again."
)


class Dispatcher:
    def __init__(
        self, store: Store, settings: Settings, on_finish: Callable[[str, float], None]
    ) -> None:
        self._store, self._settings, self._on_finish = store, settings, on_finish
        self._cluster = (
            Cluster(settings.scheduler, settings.job_timeout_s) if settings.scheduler else None
        )
        self._pool = ProcessPool(0 if self._cluster else settings.workers, settings.keep_warm_s)
        self._jobs: dict[str, Job] = {}
        self._unrecorded: dict[str, Problem] = {}  # failures that the store could not take
        self._changed = threading.Condition()
        self._journal_lock = threading.Lock()  # keeps the journal and the queue in step
        self._threads: list[threading.Thread] = []
        self._task_numbers = itertools.count()
        self._stopping = False

    def start(self) -> None:
        """Queue the journal's pending jobs, and return once a worker is ready."""
        self._pool.start()
        for order, priority in self._store.journal.pending():
            self._jobs[order.id] = Job(order.id, Priority(priority), order)
        log.info("ready, with %d jobs to finish", len(self._jobs))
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

    def submit(self, orders: Sequence[Order], priority: Priority) -> list[Job]:
        """A job for each order. Equal orders share one, and no order is taken unless all are."""
        with self._journal():
            known = {order.id: self._jobs[order.id] for order in orders if order.id in self._jobs}
            new = {order.id: order for order in orders if order.id not in known}
            answered = self._store.results.answered([(o.id, o.shared_id) for o in new.values()])
            fresh = [order for order in new.values() if order.id not in answered]
            if fresh:
                self._check_room(priority, len(fresh))
                self._store.journal.accept(fresh, priority)
            if promoted := [id for id, job in known.items() if job.priority > priority]:
                self._store.journal.promote(promoted, priority)
            with self._changed:
                for id, order in new.items():
                    known[id] = Job(id, priority, order)
                    if id in answered:  # finished since the caller looked
                        known[id].outcome.set_result(answered[id])
                    else:
                        self._jobs[id] = known[id]
                        self._unrecorded.pop(id, None)
                for job in known.values():
                    job.priority = min(job.priority, priority)
                self._changed.notify_all()
        return [known[order.id] for order in orders]

    def submit_task(self, task: Task) -> Job:
        """Run a task on this machine, ahead of the stored jobs. Its result is not stored."""
        self._check_room(Priority.INTERACTIVE, 1)
        job = Job(f"task {next(self._task_numbers)}", Priority.INTERACTIVE, task)
        with self._changed:
            self._jobs[job.id] = job
            self._changed.notify_all()
        return job

    def abandon(self, job: Job) -> None:
        """Give up a task. A running one gets a moment to finish, which saves its worker."""
        with self._changed:
            job.give_up_at = time.monotonic() + _GRACE_S
            if job.taken is None and not job.outcome.done():
                self._close(job, _CANCELLED)
        log.info("%s: its client has gone", job.id)

    def job(self, id: str, kind: str) -> Job | None:
        found = self._jobs.get(id)
        return (
            found if found and isinstance(found.work, Order) and found.work.kind == kind else None
        )

    def jobs(self) -> list[Job]:
        """The stored jobs that are unfinished."""
        with self._changed:
            return [job for job in self._jobs.values() if isinstance(job.work, Order)]

    def failures(self, ids: Sequence[str], kind: str) -> dict[str, Problem]:
        unrecorded = dict(self._unrecorded)
        return {
            id: unrecorded[id] for id in ids if id in unrecorded
        } | self._store.journal.failures(ids, kind)

    def cancel(self, jobs: Sequence[Job]) -> None:
        with self._journal():
            live = [job for job in jobs if self._jobs.get(job.id) is job]
            self._store.journal.fail([job.id for job in live], _CANCELLED)
            for job in live:
                job.cancelled = True
                self._close(job, _CANCELLED)

    def forget(self, id: str, kind: str) -> bool:
        """Cancel a job if it is unfinished, and remove its record; False if it has none."""
        if job := self.job(id, kind):
            self.cancel([job])
        found = self._store.journal.forget(id, kind)
        self._unrecorded.pop(id, None)
        self._pool.expect_a_job(id, 0)
        return found

    @contextmanager
    def _journal(self) -> Iterator[None]:
        """Take the journal's lock, but do not queue for long behind a locked database."""
        if not self._journal_lock.acquire(timeout=_JOURNAL_WAIT_S):
            raise ProblemError(LOCKED)
        try:
            yield
        finally:
            self._journal_lock.release()

    def _check_room(self, priority: Priority, more: int) -> None:
        limit = MAX_SWEEP_JOBS if priority == Priority.SWEEP else self._settings.max_queue
        with self._changed:
            waiting = sum(t.priority == priority and t.taken is None for t in self._jobs.values())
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
                with self._changed:
                    if not self._start_next() and not self._stopping:
                        self._changed.wait(1.0)
                self._pool.tend()
                if self._cluster:
                    self._cluster.tend()
            except Exception:  # without this thread, no job would ever run again
                log.exception("could not start a worker or a job")
                time.sleep(1.0)

    def _start_next(self) -> bool:
        firsts: dict[Priority, Job] = {}
        sweeping = False
        for job in self._jobs.values():
            if job.taken is None:
                firsts.setdefault(job.priority, job)
            else:
                sweeping |= job.priority == Priority.SWEEP
        for priority, job in sorted(firsts.items()):
            runner: Runner | None = self._cluster.acquire() if self._cluster and priority else None
            # The spare keeps interactive tasks, and single requests behind a sweep, from waiting.
            urgent = priority == Priority.INTERACTIVE or (priority == Priority.SINGLE and sweeping)
            if runner := runner or self._pool.acquire(may_use_spare=urgent):
                try:
                    self._spawn(self._run, job, runner)
                except RuntimeError:  # no thread to be had just now
                    runner.release()
                    raise
                job.taken = time.monotonic()
                return True
        return False

    def _run(self, job: Job, runner: Runner) -> None:
        with self._changed:  # until the dispatcher has marked the job as taken
            started = time.monotonic()
        outcome = self._outcome(job, runner)
        with self._changed:
            runner.release()
            self._changed.notify_all()
            if outcome is WORKER_LOST and job.attempts < _ATTEMPTS:
                job.taken = job.begun = None
                return
        if isinstance(job.work, Task):
            self._close(job, outcome)
            return
        while not self._settle(job, job.work, outcome, time.monotonic() - started):
            job.report("waiting for a locked database", 0.0)
            time.sleep(0.5)

    def _outcome(self, job: Job, runner: Runner) -> Any:
        work = job.work
        try:
            if isinstance(work, Order):
                work = JOB_KINDS[work.kind].task(self._store, work)
            return runner.run(work, job.report, lambda: self._reason_to_stop(job))
        except ProblemError as error:
            return error.problem
        except (WorkerLostError, OSError):
            job.attempts += 1
            log.warning("job %s lost its worker, attempt %d", job.id, job.attempts)
            return WORKER_LOST
        except Exception:
            log.exception("job %s failed", job.id)
            return _BROKEN

    def _settle(self, job: Job, order: Order, outcome: Any, seconds: float) -> bool:
        """Record an order's outcome and close its job; False if that is worth trying again."""
        with self._journal_lock:
            if job.cancelled:
                return True
            answer = _STOPPING if outcome is _STOPPING else self._record(order, outcome)
            if answer is LOCKED and not self._stopping:
                return False
            if answer is not _STOPPING:
                verdict = str(answer.status) if isinstance(answer, Problem) else "done"
                self._on_finish(verdict, seconds)
                log.info("job %s: %s after %.2f s", job.id, verdict, seconds)
            self._close(job, answer)
            return True

    def _reason_to_stop(self, job: Job) -> Problem | None:
        limit = self._settings.job_timeout_s
        if job.has_run_for(limit):
            return problem(
                504,
                f"The job passed its time limit of {limit:g} s. Ask for less, or raise "
                "--job-timeout.",
            )
        unwanted = job.cancelled or time.monotonic() > job.give_up_at
        return _STOPPING if self._stopping else _CANCELLED if unwanted else None

    def _record(self, order: Order, outcome: Any) -> str | Problem:
        id = order.id
        try:
            if isinstance(outcome, Problem):
                self._store.journal.fail([id], outcome)
                return outcome
            kind = JOB_KINDS[order.kind]
            if not self._cluster:
                self._pool.expect_a_job(id, kind.next_within_s(outcome))
            return kind.record(self._store, order, outcome)
        except Exception as error:
            failure = error.problem if isinstance(error, ProblemError) else _BROKEN
            if failure is not LOCKED:
                log.error("job %s could not be stored: %r", id, error, exc_info=failure is _BROKEN)
                self._unrecorded[id] = failure
            return failure

    def _close(self, job: Job, outcome: Any) -> None:
        with self._changed:
            del self._jobs[job.id]
        job.outcome.set_result(outcome)
