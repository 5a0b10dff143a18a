"""What a worker process runs. It sets itself up before it imports the numerical libraries."""

import contextlib
import gc
import multiprocessing
import os
import signal
import threading
from multiprocessing.connection import Connection

from threadpoolctl import threadpool_limits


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
