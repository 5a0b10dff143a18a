"""What the routes work with, in a service and in the command line."""

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from fastapi import Request
from filelock import FileLock, Timeout
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from service.jobs import memory
from service.jobs.calibrations import CalibrationJobs
from service.jobs.dispatcher import Dispatcher
from service.jobs.in_turn import silent
from service.jobs.job import Job, Queue, Task
from service.jobs.sweeps import Sweeps
from service.problems import Problem, ProblemError, refuse
from service.settings import Settings
from service.store.database import storage_errors
from service.store.store import Store
from service.work.traps import built_in

T = TypeVar("T")


class Metrics:
    """What /metrics tells Prometheus."""

    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.requests = Histogram(
            "dxwave_request_seconds",
            "Time to answer an HTTP request.",
            ["method", "route", "status"],
            buckets=(0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10, 60),
            registry=registry,
        )
        self.jobs = Histogram(
            "dxwave_job_seconds",
            "Run time of finished jobs; the outcome is 'done' or the problem's status.",
            ["outcome"],
            buckets=(0.25, 0.5, 1, 2.5, 10, 30, 60, 300),
            registry=registry,
        )
        self.cache_hits = Counter(
            "dxwave_cache_hits", "Requests answered from the store.", registry=registry
        )
        self.unfinished = Gauge(
            "dxwave_unfinished_jobs",
            "Jobs that are queued or running.",
            ["status"],
            registry=registry,
        )

    def job_finished(self, outcome: str, seconds: float) -> None:
        self.jobs.labels(outcome).observe(seconds)


class Context:
    """The store and a queue. Without a service, all work is done at once in the calling thread."""

    def __init__(self, store: Store, queue: Queue, metrics: Metrics | None = None) -> None:
        self.store, self.queue, self.metrics = store, queue, metrics or Metrics()
        self.sweeps, self.calibrations = Sweeps(store, queue), CalibrationJobs(store, queue)

    async def wait(self, jobs: Sequence[Job], seconds: float | None) -> None:
        """Wait until the jobs are finished, the time is up or the service stops."""

    async def write(self, function: Callable[..., T], *args: Any) -> T:
        """Call `function(*args)`, which changes the store and so may have to wait for a lock."""
        return function(*args)

    async def compute(self, request: Request, function: Callable[..., T], *args: Any) -> T:
        """Call `function(*args, progress)`, a computation whose result is not stored."""
        return function(*args, silent)


class ServiceContext(Context):
    """Gives the work to threads and workers. Only one service may run jobs from a store."""

    def __init__(self, settings: Settings) -> None:
        store, metrics = Store(settings.data_dir), Metrics()
        self._lock = FileLock(settings.data_dir / "service.lock", thread_local=False)
        with storage_errors():
            try:
                self._lock.acquire(timeout=2)
            except Timeout:
                detail = (
                    f"Another dxwave serves {settings.data_dir}. Stop it, or use another "
                    "--data-dir."
                )
                raise refuse(409, detail) from None
        store.traps.clear_scratch()
        self._dispatcher = Dispatcher(store, settings, metrics.job_finished)
        super().__init__(store, self._dispatcher, metrics)
        self._writers = ThreadPoolExecutor(16, "writer")
        self._waiters: set[asyncio.Event] = set()
        self._closing = False

    def start(self) -> None:
        built_in()
        memory.return_freed()
        self._dispatcher.start()

    def release_waiters(self) -> None:
        """Let every waiting request answer now, so that shutdown need not wait for it."""
        self._closing = True
        for waiter in self._waiters:
            waiter.set()

    def close(self) -> None:
        self._dispatcher.stop()
        self._writers.shutdown(cancel_futures=True)
        self.store.close()
        self._lock.release()

    async def wait(self, jobs: Sequence[Job], seconds: float | None) -> None:
        loop = asyncio.get_running_loop()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                for job in jobs:
                    if self._closing or job.outcome.done():
                        continue
                    waiter = asyncio.Event()

                    def wake(_: "Future[Any]", waiter: asyncio.Event = waiter) -> None:
                        with contextlib.suppress(RuntimeError):  # the loop has ended
                            loop.call_soon_threadsafe(waiter.set)

                    job.outcome.add_done_callback(wake)
                    self._waiters.add(waiter)
                    try:
                        await waiter.wait()
                    finally:
                        self._waiters.discard(waiter)

    async def write(self, function: Callable[..., T], *args: Any) -> T:
        """Writers have threads of their own, so that they never hold up a fetch."""
        return await asyncio.wrap_future(self._writers.submit(function, *args))

    async def compute(self, request: Request, function: Callable[..., T], *args: Any) -> T:
        """A worker process does it, and is stopped if the client leaves first."""
        job = self._dispatcher.submit_task(Task(function, args))
        waiting, left = map(asyncio.create_task, (self.wait([job], None), _until_gone(request)))
        try:
            await asyncio.wait((waiting, left), return_when=asyncio.FIRST_COMPLETED)
            if left.done() and not job.outcome.done():
                self._dispatcher.abandon(job)
                await waiting
        finally:
            waiting.cancel()
            left.cancel()
        if not job.outcome.done():
            raise refuse(503, "The service is shutting down. Try again.", {"Retry-After": "5"})
        outcome = job.outcome.result()
        if isinstance(outcome, Problem):
            raise ProblemError(outcome)
        return outcome


async def _until_gone(request: Request) -> None:
    while (await request.receive())["type"] != "http.disconnect":
        pass


def context(request: Request) -> Context:
    return request.app.state.context
