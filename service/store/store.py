"""The store's parts, opened together, and a consistent copy of a store that may be in use."""

import shutil
import sqlite3
import tempfile
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from dxcore import ion
from service.problems import bad_field, refuse, within
from service.request import canonical, translation
from service.request.canonical import Order, brief
from service.request.translation import refusals
from service.schemas.calibration import CalibrationRequest, Outcome
from service.schemas.request import WaveformRequest
from service.store.calibrations import Calibrations
from service.store.database import FILE_NAME, Database, read_only, storage_errors
from service.store.journal import Journal
from service.store.results import Results, Selection
from service.store.traps import FOLDER, StoredTraps
from service.work.documents import electrodes_of


class Store:
    def __init__(self, data_dir: Path) -> None:
        self._database = Database(data_dir)
        self.results = Results(self._database)
        self.journal = Journal(self._database)
        self.calibrations = Calibrations(self._database)
        self.traps = StoredTraps(self._database, data_dir)

    def order(self, request: WaveformRequest, to_calibrate: bool = False) -> Order:
        """Check a request against the trap that its name means now."""
        trap = self.traps.named_in_request(request.trap)
        revision = self.calibrations.revision(request.calibration) if request.calibration else 0
        order = canonical.waveform_order(
            request, trap.document.id, trap.document.sha256, trap.basis, revision, to_calibrate
        )
        if request.calibration and self.results.answering(order) is None:
            self._check_same_trap(request.calibration, "calibration", trap.document.id)
        return order

    def begin_calibration(self, body: CalibrationRequest) -> tuple[str, bool]:
        """Make every check that takes no time, and write it down: its ID, and whether it is new."""
        if body.request.calibration:
            raise bad_field("request.calibration", "name it as `start_from`.")
        with within("request"):
            order = self.order(body.request, to_calibrate=True)
        request = WaveformRequest.model_validate_json(order.request)
        settings = body.model_copy(update={"request": request})
        with refusals(prefix=""):
            translation.calibration_options(settings).check_lasers(
                translation.cooling_request(request.protocol).ions
            )
        if body.start_from:
            self._check_same_trap(body.start_from, "start_from", request.trap)
            earlier = self.calibrations.finished(body.start_from, "start_from").settings
            if earlier.simulated is not None and body.simulated is None:
                message = "that was a dry run on a simulated lab, which says nothing of yours."
                raise bad_field("start_from", message)
        basis = self.traps.named_in_request(request.trap).basis
        outcome = Outcome(
            electrodes=electrodes_of(translation.rig(request, basis, fit=False).hardware),
            asked=brief(request, basis),
            # The canonical request always names a method, and a key is matched on that request.
            method_is_free="method" not in body.request.protocol.model_fields_set,
        )
        return self.calibrations.create(settings, outcome)

    def _check_same_trap(self, calibration: str, field: str, trap_id: str) -> None:
        if (own := self.calibrations.finished(calibration, field).settings.request.trap) != trap_id:
            raise bad_field(field, f"it measured the trap {own}, not {trap_id}.")

    def selection(
        self,
        label: Sequence[str] = (),
        trap: str | None = None,
        species: str | None = None,
        **others: Any,
    ) -> Selection:
        """A listing's filters, with names in any spelling. A trap's name means all its uploads."""
        if species:
            with refusals():
                is_mass = species.replace(".", "", 1).isdecimal()
                species = str(
                    canonical.species(ion(float(species) if is_mass else species, "species"))
                )
        ids = [document.id for document in self.traps.documents(trap)] if trap else None
        return Selection(label, ids, species, **others)

    def close(self) -> None:
        self._database.close()


def back_up(data_dir: Path, target: Path) -> None:
    """Make `target` a data folder with the same content. It appears whole or not at all."""
    if not (data_dir / FILE_NAME).is_file():
        raise refuse(404, f"There is no store in {data_dir}. Name its folder with --data-dir.")
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise refuse(409, f"{target} exists and is not an empty folder. Name a new one.")
    with storage_errors():
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
            staged = Path(scratch) / "store"
            staged.mkdir()
            with (
                closing(read_only(data_dir / FILE_NAME)) as source,
                closing(sqlite3.connect(staged / FILE_NAME)) as copy,
            ):
                source.backup(copy)
                verdict = copy.execute("PRAGMA integrity_check").fetchone()[0]
                if verdict != "ok":
                    raise refuse(500, f"The store is damaged ({verdict}), so no backup was made.")
                trap_ids = [row[0] for row in copy.execute("SELECT id FROM traps")]
            # A trap's folder is complete before its row exists, and never changes.
            for id in trap_ids:
                shutil.copytree(data_dir / FOLDER / id, staged / FOLDER / id)
            if target.exists():
                target.rmdir()
            staged.rename(target)
