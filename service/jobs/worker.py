"""What a worker process runs. It sets itself up before it imports the numerical libraries."""

import atexit
import contextlib
import gc
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess

from threadpoolctl import threadpool_limits

from service.jobs import memory

_NAME = "dxwave worker"
_IDLE_S = 1.0  # After so long without a task, freed memory goes back to the system.

_started_early: list[tuple[BaseProcess, Connection]] = []


def spawn(warm_up: bool) -> tuple[BaseProcess, Connection]:
    """A worker, and the pipe to it."""
    if _started_early:
        return _started_early.pop()
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=serve, args=(theirs, warm_up), name=_NAME, daemon=True)
    process.start()
    theirs.close()
    # At exit, multiprocessing would send a signal that workers ignore, and then wait for them.
    atexit.unregister(_kill_workers)
    atexit.register(_kill_workers)
    return process, ours


def _kill_workers() -> None:
    for child in multiprocessing.active_children():
        if child.name == _NAME:
            child.kill()


@contextlib.contextmanager
def started_early() -> Iterator[None]:
    """Let the first worker load on another core, while the service itself does."""
    _started_early.append(spawn(warm_up=True))
    try:
        yield
    finally:
        if _started_early:
            _started_early.pop()[0].kill()


def serve(pipe: Connection, warm_up: bool) -> None:
    for sign in (signal.SIGINT, signal.SIGTERM):  # the service decides when its workers end
        signal.signal(sign, signal.SIG_IGN)
    threading.Thread(target=_die_with_parent, daemon=True).start()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # or its idle threads would spin as it is loaded
    gc.disable()  # modules last for good, so collecting while they load is wasted work
    from service.work import tasks

    gc.freeze()
    gc.enable()
    if hasattr(os, "nice"):
        os.nice(10)  # a fetch matters more than any computation
    threadpool_limits(1)  # threads would only contend, and could change the last bits
    memory.keep_freed()
    # Compiling takes a minute, which no request should wait for. Other kernels load when idle.
    if warm_up and not tasks.has_cached_kernels():
        tasks.warm_up()
    with contextlib.suppress(EOFError, OSError):
        pipe.send(("ready", None))
        if warm_up and not pipe.poll(_IDLE_S):
            tasks.warm_up()
        while True:
            if not pipe.poll(_IDLE_S):
                memory.return_freed()
            task = pipe.recv()
            pipe.send(("outcome", task.attempt(lambda *report: pipe.send(("progress", report)))))


def _die_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(0)
