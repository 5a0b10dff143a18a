"""The client's methods, done in this process on the local store."""

import json
from collections.abc import Iterator, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from dxcore import Progress
from service import plots
from service.exports import export
from service.exports.common import ExportOptions
from service.jobs.kinds import JOB_KINDS
from service.problems import ProblemError
from service.request.canonical import Order, calibration_order
from service.request.parsing import validated
from service.schemas.calibration import CalibrationRequest, Results
from service.schemas.document import Notes
from service.schemas.request import WaveformRequest
from service.store.results import Stored, unknown
from service.store.store import Store
from service.work import tasks, traps
from service.work.traps import Trap


def _silent(stage: str, fraction: float) -> None:
    """For work that is too short for a progress bar."""


class Local:
    """Safe beside a running service on the same store."""

    def __init__(self, data_dir: Path) -> None:
        self._store = Store(data_dir)
        threadpool_limits(1)  # as in a worker, so that both give the same codes

    def design(self, request: Mapping[str, Any], progress: Progress) -> dict[str, Any]:
        order = self._store.order(validated(WaveformRequest, request))
        if self._store.results.answering(order) is None:
            self._run(order, progress)
        stored = self._store.results.answering(order)
        assert stored is not None
        return json.loads(stored.body)

    def start_calibration(self, request: Mapping[str, Any], **settings: Any) -> dict[str, Any]:
        body = validated(CalibrationRequest, {"request": request, **settings})
        id, _ = self._store.begin_calibration(body)
        try:
            return self.calibration(id)
        except ProblemError:  # nothing has been measured, and nothing ever will be
            self._store.calibrations.delete(id)
            raise

    def calibration(self, id: str) -> dict[str, Any]:
        if trap := self._store.calibrations.computing().get(id):
            self._run(calibration_order(id, trap), _silent)
        return self._store.calibrations.document(id).model_dump(mode="json")

    def send_results(self, id: str, results: list[dict[str, Any]]) -> dict[str, Any]:
        self._store.calibrations.add_results(id, validated(Results, {"results": results}).results)
        return self.calibration(id)

    def trap(self, id: str) -> Trap:
        return self._store.traps.named_in_request(id)

    def export(self, id: str, format: str, **options: Any) -> bytes:
        return export(self._waveform(id).body, format, ExportOptions(**options)).content

    def plot(self, id: str, kind: str, format: str) -> bytes:
        stored = self._waveform(id)
        return plots.plot_waveform(
            stored.body, self._store.traps.named_in_request(stored.trap), kind, format, _silent
        )

    def annotate(
        self, id: str, labels: list[str] | None = None, note: str | None = None
    ) -> dict[str, Any]:
        notes = validated(Notes, {"labels": labels, "note": note})
        return self._store.results.annotate(id, notes).model_dump(mode="json")

    def waveforms(
        self,
        label: list[str],
        trap: str | None,
        species: str | None,
        since: datetime | None,
        until: datetime | None,
    ) -> Iterator[dict[str, Any]]:
        selection, offset = self._store.selection(label, trap, species, since, until), 0
        while entries := self._store.results.page(selection, 500, offset)[0]:
            yield from (entry.model_dump(mode="json") for entry in entries)
            offset += len(entries)

    def traps(self) -> list[dict[str, Any]]:
        return [document.model_dump(mode="json") for document in self._store.traps.documents()]

    def import_trap(
        self, name: str, files: list[Path], options: Mapping[str, Any]
    ) -> dict[str, Any]:
        settled = traps.checked_options(name, json.dumps(options).encode())
        uploads = [(path.name, path) for path in files]
        with self._store.traps.scratch() as scratch:
            trap = tasks.import_trap(
                name, traps.content_hash(uploads, settled), uploads, settled, scratch, _silent
            )
        return self._store.traps.add(name, trap, uploads).model_dump(mode="json")

    def picture(self, trap: str, format: str) -> bytes:
        return plots.plot_trap(self.trap(trap), format, _silent)

    def picture_of_files(self, files: list[Path], options: Mapping[str, Any], format: str) -> bytes:
        settled = traps.parsed_options(json.dumps(options).encode())
        with self._store.traps.scratch() as scratch:
            uploads = [(path.name, path) for path in files]
            return plots.plot_files(uploads, settled, scratch, format, _silent)

    def step_response(self, file: Path, column: int | None = None) -> dict[str, Any]:
        return tasks.read_step_response(file, column, _silent).filter.model_dump()

    def _run(self, order: Order, progress: Progress) -> None:
        kind = JOB_KINDS[order.kind]
        task = kind.task(self._store, order)
        kind.record(self._store, order, task.function(*task.args, progress))

    def _waveform(self, id: str) -> Stored:
        stored = self._store.results.get(id.strip())
        if stored is None or stored.kind != "waveform":
            raise unknown("finished waveform", id)
        return stored
