"""Local worker processes. Each can be killed without touching the others."""

import contextlib
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

from threadpoolctl import threadpool_limits

from dxcore import Progress
from service.jobs.job import Task, WorkerLostError, log
from service.problems import Problem
from service.work import tasks

_POLL_S = 0.1
_IDLE_S = 20.0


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
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        process = context.Process(
            target=_serve, args=(theirs, warm_up), name="dxwave worker", daemon=True
        )
        process.start()
        self._process = process
        self._ready = False
        theirs.close()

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
    """Up to `size` workers and a spare. The first stays warm; the others live only while needed.

    Only the dispatcher's thread may call `acquire` and `tend`.
    """

    def __init__(self, size: int) -> None:
        self._workers = [Worker() for _ in range(size + 1)]

    def start(self) -> None:
        self._workers[0].start()
        self._workers[0].wait_until_ready()

    def acquire(self, may_use_spare: bool) -> Worker | None:
        free = [worker for worker in self._workers if not worker.busy]
        if len(free) <= (0 if may_use_spare else 1):
            return None
        worker = max(free, key=lambda each: each.alive)
        worker.busy = True
        return worker

    def tend(self) -> None:
        """Replace the first worker before a job needs it, and retire the others once idle."""
        first, *others = self._workers
        if not first.busy and not first.alive:
            log.info("starting a new worker")
            first.start()
        for worker in others:
            if not worker.busy and time.monotonic() - worker.idle_since > _IDLE_S:
                worker.kill()

    def close(self) -> None:
        for worker in self._workers:
            worker.kill()


def _send(pipe: Any, task: Task) -> None:
    with contextlib.suppress(OSError):
        pipe.send(task)


def _serve(pipe: Connection, warm_up: bool) -> None:
    for sign in (signal.SIGINT, signal.SIGTERM):  # the service decides when its workers end
        signal.signal(sign, signal.SIG_IGN)
    threading.Thread(target=_die_with_parent, daemon=True).start()
    if hasattr(os, "nice"):
        os.nice(10)  # a fetch matters more than any computation
    threadpool_limits(1)  # threads would only contend, and could change the last bits
    if warm_up:
        tasks.warm_up()
    with contextlib.suppress(EOFError, OSError):
        pipe.send(("ready", None))
        while True:
            task = pipe.recv()
            pipe.send(("outcome", task.attempt(lambda *report: pipe.send(("progress", report)))))


def _die_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(0)
