"""Local worker processes. Each can be killed without touching the others."""

import contextlib
import threading
import time
from collections.abc import Callable
from typing import Any

from dxcore import Progress
from service.jobs.job import Task, WorkerLostError, log
from service.jobs.worker import spawn
from service.problems import Problem

_POLL_S = 0.1
_IDLE_S = 20.0  # An idle worker other than the first ends after so long.


class Worker:
    """One process, started again whenever it is found dead."""

    def __init__(self) -> None:
        self.busy, self.idle_since = False, time.monotonic()
        self._process: Any = None

    @property
    def alive(self) -> bool:
        return self._process is not None and self._process.is_alive()

    def start(self, warm_up: bool = True) -> None:
        """A worker that a task is waiting for skips the warm-up, and loads only what it uses."""
        self.kill()
        self._process, self._pipe = spawn(warm_up)
        self._ready = False

    def wait_until_ready(self) -> None:
        self._receive(lambda: None)
        self._ready = True

    def run(self, task: Task, progress: Progress, stop: Callable[[], Problem | None]) -> Any:
        if not self.alive:
            self.start(warm_up=False)
        if not self._ready:
            kind, value = self._receive(stop)
            if kind == "stopped":
                return value
            self._ready = True
        # A frozen worker would block a large send for ever, and nothing could stop the job.
        threading.Thread(target=_send, args=(self._pipe, task), daemon=True).start()
        while True:
            kind, value = self._receive(stop)
            if kind != "progress":
                return value
            progress(*value)

    def release(self) -> None:
        self.busy, self.idle_since = False, time.monotonic()

    def kill(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._process = None

    def _receive(self, stop: Callable[[], Problem | None]) -> tuple[str, Any]:
        try:
            while not (reason := stop()):
                if self._pipe.poll(_POLL_S):
                    return self._pipe.recv()
        except (EOFError, OSError):
            self.kill()
            raise WorkerLostError from None
        self.kill()
        return "stopped", reason


class ProcessPool:
    """Up to `size` workers and a spare. The first stays for `keep_warm_s` after the last job.

    Only the dispatcher's thread may call `acquire` and `tend`.
    """

    def __init__(self, size: int, keep_warm_s: float) -> None:
        self._workers = [Worker() for _ in range(size + 1)]
        self._keep_warm_s, self._expected_until = keep_warm_s, dict[str, float]()

    def start(self) -> None:
        self._workers[0].start()
        self._workers[0].wait_until_ready()
        self._workers[0].release()

    def expect_a_job(self, id: str, within_s: float) -> None:
        """Keep the first worker for so long, in place of what was expected for this ID before."""
        if within_s:
            self._expected_until[id] = time.monotonic() + within_s
        else:
            self._expected_until.pop(id, None)

    def acquire(self, may_use_spare: bool) -> Worker | None:
        free = [worker for worker in self._workers if not worker.busy]
        if len(free) <= (0 if may_use_spare else 1):
            return None
        worker = max(free, key=lambda each: each.alive)
        worker.busy = True
        return worker

    def tend(self) -> None:
        """Retire idle workers. Until then, replace the first one before a job needs it."""
        first, now = self._workers[0], time.monotonic()
        last_worked = max(now if each.busy else each.idle_since for each in self._workers)
        warm_until = max([last_worked + self._keep_warm_s, *self._expected_until.copy().values()])
        for worker in (each for each in self._workers if not each.busy):
            if now > (warm_until if worker is first else worker.idle_since + _IDLE_S):
                worker.kill()
            elif worker is first and not worker.alive:
                log.info("starting a new worker")
                worker.start()

    def close(self) -> None:
        for worker in self._workers:
            worker.kill()


def _send(pipe: Any, task: Task) -> None:
    with contextlib.suppress(OSError):
        pipe.send(task)
