"""Keeps a job running for each calibration whose next round is due. The job has its ID."""

import threading
from collections.abc import Sequence

from service.jobs.job import Job, Priority, Queue
from service.problems import Problem, ProblemError
from service.request.canonical import calibration_order
from service.schemas.calibration import (
    CalibrationDocument,
    CalibrationEntry,
    CalibrationPage,
    Measured,
)
from service.store.store import Store

_KIND = "calibration"


class CalibrationJobs:
    def __init__(self, store: Store, queue: Queue) -> None:
        self._store, self._queue = store, queue
        self._lock = threading.Lock()  # so that no round is started twice

    def add_results(self, id: str, results: Sequence[Measured], simulated: bool = False) -> None:
        self._store.calibrations.add_results(id, results, simulated)
        if self._queue.failures([id], _KIND):
            self._queue.forget(id, _KIND)

    def replace_result(self, id: str, experiment: str, result: Measured | None) -> None:
        """A round that is being computed from the old result is stopped."""
        with self._lock:
            if self._store.calibrations.replace_result(id, experiment, result):
                self._queue.forget(id, _KIND)

    def job(self, id: str) -> Job | None:
        """That of the round that is due. It is started if a crash or a full queue kept it out."""
        with self._lock:
            if job := self._queue.job(id, _KIND):
                return job
            trap = self._store.calibrations.computing().get(id)
            if trap is None or self._queue.failures([id], _KIND):
                return None
            try:
                return self._queue.submit([calibration_order(id, trap)], Priority.SINGLE)[0]
            except ProblemError:  # it stays due, and the next look at it tries again
                return None

    def document(self, id: str) -> CalibrationDocument:
        job, document = self._queue.job(id, _KIND), self._store.calibrations.document(id)
        document.error = self._note_failure(document)
        if job and document.status == "computing":
            document.progress = job.status.progress
        return document

    def page(self, limit: int, offset: int, id: str) -> CalibrationPage:
        page = self._store.calibrations.page(limit, offset, id)
        for entry in page.items:
            self._note_failure(entry)
        return page

    def cancel(self, id: str) -> None:
        with self._lock:
            failure = self._queue.failures([id], _KIND).get(id)
            self._store.calibrations.cancel(id, failure.detail if failure else "It was cancelled.")
            self._queue.forget(id, _KIND)

    def delete(self, id: str) -> None:
        with self._lock:
            self._queue.forget(id, _KIND)
            self._store.calibrations.delete(id)

    def _note_failure(self, entry: CalibrationEntry) -> Problem | None:
        failure = self._queue.failures([entry.id], _KIND).get(entry.id)
        if failure is None or entry.status != "computing":
            return None
        entry.status, entry.reason = "failed", failure.detail
        return failure
