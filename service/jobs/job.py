"""A piece of work, and the interfaces of the queues and the runners that do it."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, Protocol

from dxcore import Progress
from service.problems import Problem, ProblemError, problem
from service.request.canonical import Order
from service.schemas.document import JobProgress, JobStatus

log = logging.getLogger("dxwave")
_WARM_UP_S = 120.0


@dataclass(frozen=True)
class Task:
    """`function(*args, progress)`, to be called in another process."""

    function: Callable[..., Any]
    args: tuple[Any, ...]

    def attempt(self, progress: Progress) -> Any:
        """The function's value, or the `Problem` that stopped it."""
        try:
            progress("starting", 0.0)
            return self.function(*self.args, progress)
        except ProblemError as error:
            return error.problem
        except Exception as error:
            log.exception("%s failed", self.function.__name__)
            return problem(
                500, f"The computation failed with {error!r:.200}. The log has the details."
            )


class WorkerLostError(Exception):
    """The worker died before it answered."""


class Runner(Protocol):
    def run(self, task: Task, progress: Progress, stop: Callable[[], Problem | None]) -> Any:
        """The task's outcome; or, as soon as `stop` gives a problem, that problem."""

    def release(self) -> None:
        """Make the runner available again."""


class Priority(IntEnum):
    INTERACTIVE = 0  # someone is waiting for the answer, which is not stored
    SINGLE = 1
    SWEEP = 2


@dataclass(eq=False)
class Job:
    """`outcome` gets a `Problem`, a task's value or the ID of an order's result."""

    id: str
    priority: Priority
    work: Order | Task
    outcome: "Future[Any]" = field(default_factory=Future)
    progress: JobProgress | None = None
    taken: float | None = None  # when a worker was given to it
    begun: float | None = None  # when that worker, having started up, began the task
    attempts: int = 0
    cancelled: bool = False
    give_up_at: float = math.inf  # set once nobody waits for it any more

    @property
    def status(self) -> JobStatus:
        if self.taken is None:
            progress = JobProgress(stage="queued", fraction=0)
            return JobStatus(id=self.id, status="queued", progress=progress)
        progress = self.progress or JobProgress(stage="starting", fraction=0)
        return JobStatus(id=self.id, status="running", progress=progress)

    def report(self, stage: str, fraction: float) -> None:
        self.begun = self.begun or time.monotonic()
        done = max(fraction, self.progress.fraction if self.progress else 0.0)
        self.progress = JobProgress(stage=stage, fraction=round(done, 3))

    def has_run_for(self, seconds: float) -> bool:
        """The time that a new worker takes to start does not count, up to `_WARM_UP_S`."""
        return time.monotonic() > (self.begun or (self.taken or 0) + _WARM_UP_S) + seconds


class Queue(Protocol):
    """A service's `Dispatcher`, which describes these methods, or the command line's `InTurn`."""

    def submit(self, orders: Sequence[Order], priority: Priority) -> list[Job]: ...
    def job(self, id: str, kind: str) -> Job | None: ...
    def jobs(self) -> list[Job]: ...
    def cancel(self, jobs: Sequence[Job]) -> None: ...
    def failures(self, ids: Sequence[str], kind: str) -> dict[str, Problem]: ...
    def forget(self, id: str, kind: str) -> bool: ...
