"""The client's methods, done in this process on the local store."""

import json
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from dxcore import Progress
from service import plots
from service.exports import export
from service.exports.common import ExportOptions
from service.exports.sweep import export_sweep
from service.jobs.in_turn import InTurn, run_now, silent
from service.jobs.sweeps import Sweeps
from service.problems import ProblemError
from service.request.canonical import calibration_order
from service.request.parsing import validated
from service.schemas.calibration import CalibrationRequest, Results
from service.schemas.document import Notes
from service.schemas.request import WaveformRequest
from service.schemas.simulation import SimulationRequest
from service.schemas.sweep import SweepDocument, SweepRequest
from service.store.results import Stored, unknown
from service.store.store import Store
from service.work import tasks, traps
from service.work.rehearsal import rehearse
from service.work.simulation import simulate
from service.work.traps import Trap


class Local:
    """Safe beside a running service on the same store."""

    def __init__(self, data_dir: Path) -> None:
        self._store = Store(data_dir)
        threadpool_limits(1)  # as in a worker, so that both give the same codes

    def design(self, request: Mapping[str, Any], progress: Progress) -> dict[str, Any]:
        order = self._store.order(validated(WaveformRequest, request))
        if self._store.results.answering(order) is None:
            run_now(self._store, order, progress)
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
            run_now(self._store, calibration_order(id, trap), silent)
        return self._store.calibrations.document(id).model_dump(mode="json")

    def send_results(self, id: str, results: list[dict[str, Any]]) -> dict[str, Any]:
        self._store.calibrations.add_results(id, validated(Results, {"results": results}).results)
        return self.calibration(id)

    def rehearse(self, id: str) -> dict[str, Any]:
        document = self._store.calibrations.document(id)
        results = rehearse(document, self._trap(document.settings.request.trap), silent)
        self._store.calibrations.add_results(id, results, simulated=True)
        return self.calibration(id)

    def calibrations(self, id: str) -> Iterator[dict[str, Any]]:
        entries = self._store.calibrations.page(sys.maxsize, 0, id).items
        return (entry.model_dump(mode="json") for entry in entries)

    def simulate(self, id: str, /, **errors: Any) -> dict[str, Any]:
        stored, request = self._waveform(id), validated(SimulationRequest, errors)
        return simulate(stored.body, self._trap(stored.trap), request, silent).model_dump()

    def sweep(
        self, base: Mapping[str, Any], axes: Mapping[str, Any], progress: Progress
    ) -> dict[str, Any]:
        request = validated(SweepRequest, {"base": base, "axes": axes})
        id, _ = Sweeps(self._store, InTurn(self._store, progress)).start(request)
        return self._sweep(id).model_dump(mode="json")

    def export_sweep(self, id: str, format: str, waveform_format: str, log2_width: int) -> bytes:
        options = ExportOptions(log2_width)
        return export_sweep(
            self._sweep(id), format, self._store.results.get, waveform_format, options
        )

    def plot_sweep(self, id: str, quantity: str, format: str) -> bytes:
        return plots.plot_sweep(self._sweep(id), quantity, format, silent)

    def get(self, id: str) -> dict[str, Any]:
        return json.loads(self._waveform(id).body)

    def export(self, id: str, format: str, **options: Any) -> bytes:
        return export(self._waveform(id).body, format, ExportOptions(**options)).content

    def plot(self, id: str, kind: str, format: str) -> bytes:
        stored = self._waveform(id)
        return plots.plot_waveform(stored.body, self._trap(stored.trap), kind, format, silent)

    def annotate(
        self, id: str, labels: list[str] | None = None, note: str | None = None
    ) -> dict[str, Any]:
        notes = validated(Notes, {"labels": labels, "note": note})
        return self._store.results.annotate(id, notes).model_dump(mode="json")

    def waveforms(self, **filters: Any) -> Iterator[dict[str, Any]]:
        selection, offset = self._store.selection(**filters), 0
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
                name, traps.content_hash(uploads, settled), uploads, settled, scratch, silent
            )
        return self._store.traps.add(name, trap, uploads).model_dump(mode="json")

    def picture(self, trap: str, format: str) -> bytes:
        return plots.plot_trap(self._trap(trap), format, silent)

    def picture_of_files(self, files: list[Path], options: Mapping[str, Any], format: str) -> bytes:
        settled = traps.parsed_options(json.dumps(options).encode())
        with self._store.traps.scratch() as scratch:
            uploads = [(path.name, path) for path in files]
            return plots.plot_files(uploads, settled, scratch, format, silent)

    def read_step_response(self, file: Path, column: int | None = None) -> dict[str, Any]:
        return tasks.read_step_response(file, column, silent).model_dump()

    def _sweep(self, id: str) -> SweepDocument:
        return Sweeps(self._store, InTurn(self._store, silent)).document(id)

    def _trap(self, id: str) -> Trap:
        return self._store.traps.named_in_request(id)

    def _waveform(self, id: str) -> Stored:
        stored = self._store.results.get(id.strip())
        if stored is None or stored.kind != "waveform":
            raise unknown("finished waveform", id)
        return stored
