"""What every way of running a task has in common."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from dxcore import Progress
from service.problems import Problem, ProblemError, problem

log = logging.getLogger("dxwave")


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
