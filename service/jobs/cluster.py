"""The same jobs on a Dask cluster. Its workers need this release of dxwave, and no files."""

import time
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

from threadpoolctl import threadpool_limits

from dxcore import Progress
from service.jobs.job import Task, WorkerLostError
from service.problems import Problem, refuse
from service.version import VERSION

_POLL_S = 0.25
_CONNECT_S = 20


class Cluster:
    """Takes as many jobs at a time as the cluster has threads."""

    def __init__(self, address: str, time_limit_s: float) -> None:
        try:
            import distributed
        except ImportError:
            raise refuse(
                500, "--scheduler needs Dask: install dxwave with its 'cluster' extra."
            ) from None
        self._address, self._time_limit_s = address, time_limit_s
        self._dask, self._topic = distributed, f"dxwave-{uuid.uuid4().hex}"
        self._listeners: dict[str, Progress] = {}
        self._taken: list[None] = []
        self._threads, self._counted = 0, 0.0
        try:
            self._connect(_CONNECT_S)
        except (OSError, ValueError) as error:
            raise refuse(503, f"No Dask scheduler answers at {address} ({error}).") from None

    def acquire(self) -> "Cluster | None":
        if len(self._taken) >= self._threads:
            return None
        self._taken.append(None)
        return self

    def release(self) -> None:
        self._taken.pop()

    def tend(self) -> None:
        """Follow the cluster's size. While the scheduler is away, jobs wait."""
        if time.monotonic() - self._counted > 1:
            try:
                if self._client.status == "closed":
                    self._connect(1)
                running = self._client.status == "running"
                self._threads = (
                    sum(self._client.nthreads(callback_timeout=2).values()) if running else 0
                )
            except (OSError, RuntimeError, CancelledError):
                self._threads = 0
            self._counted = time.monotonic()

    def run(self, task: Task, progress: Progress, stop: Callable[[], Problem | None]) -> Any:
        key = f"dxwave-{uuid.uuid4().hex}"
        self._listeners[key] = progress
        try:
            future = self._client.submit(
                _remote, task, VERSION, self._topic, key, self._time_limit_s, key=key
            )
            while not (reason := stop()):
                try:
                    return future.result(_POLL_S)
                except TimeoutError:
                    continue
            future.cancel()
            return reason
        except Exception as error:  # whatever Dask raises, the task itself did not
            raise WorkerLostError from error
        finally:
            del self._listeners[key]

    def close(self) -> None:
        self._client.close()

    def _connect(self, timeout_s: float) -> None:
        self._client = self._dask.Client(self._address, timeout=timeout_s, set_as_default=False)
        self._client.subscribe_topic(self._topic, self._heard)

    def _heard(self, event: tuple[float, Any]) -> None:
        key, stage, fraction = event[1]
        if listener := self._listeners.get(key):
            listener(stage, fraction)


def _remote(task: Task, version: str, topic: str, key: str, time_limit_s: float) -> Any:
    from distributed import get_worker

    if version != VERSION:
        return refuse(
            500, f"A Dask worker has dxwave {VERSION}, not {version}. Upgrade it."
        ).problem
    worker, deadline = get_worker(), time.monotonic() + time_limit_s

    def progress(stage: str, fraction: float) -> None:
        # Dask cannot kill a thread, so a job that was given up has to end itself.
        state = getattr(worker.state.tasks.get(key), "state", "cancelled")
        if time.monotonic() > deadline or state == "cancelled":
            raise refuse(504, "The job was given up.")
        worker.log_event(topic, (key, stage, fraction))

    with threadpool_limits(1):
        return task.attempt(progress)
