"""Uploaded traps: a row for each, and a folder with its basis and the original files."""

import hashlib
import json
import os
import shutil
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

from sqlalchemy import delete, func, select
from sqlalchemy.dialects.sqlite import insert

from service.problems import bad_field, refuse
from service.schemas.equipment import TrapDocument
from service.store.database import Database, storage_errors
from service.store.tables import calibrations, jobs, results, trap_names, traps
from service.work.traps import BUILT_IN, Trap, Upload, built_in

FOLDER = "traps"


class StoredTraps:
    def __init__(self, database: Database, data_dir: Path) -> None:
        self._database = database
        self._folder, self._scratch = data_dir / FOLDER, data_dir / "scratch"
        self._packed = lru_cache(maxsize=2)(self._read_basis)
        self._lock = threading.Lock()

    def documents(self, name_or_id: str | None = None) -> list[TrapDocument]:
        """All traps, or those that ever had this name or have this ID; the newest first."""
        if name_or_id and name_or_id.casefold() == BUILT_IN:
            return [built_in().document]
        query = (
            select(trap_names.c.name, traps.c.document)
            .join(traps)
            .order_by(trap_names.c.number.desc())
        )
        if name_or_id:
            query = query.where((trap_names.c.name == name_or_id) | (traps.c.id == name_or_id))
        with self._database.reading() as connection:
            found = [
                TrapDocument.model_validate_json(text).model_copy(update={"name": name})
                for name, text in connection.execute(query)
            ]
        # An ID means its own trap, even if someone has used it as a name.
        return (
            sorted(found, key=lambda d: d.id != name_or_id)
            if name_or_id
            else [built_in().document, *found]
        )

    def find(self, name_or_id: str) -> Trap | None:
        for document in self.documents(name_or_id):
            return (
                built_in() if document.id == BUILT_IN else Trap(document, self._packed(document.id))
            )
        return None

    def named_in_request(self, name_or_id: str) -> Trap:
        if trap := self.find(name_or_id):
            return trap
        names = ", ".join(dict.fromkeys(document.name for document in self.documents()))
        raise bad_field("trap", f"{name_or_id!r} is none of {names[:500]}. Upload it first.")

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """A folder on the store's disk, removed afterwards."""
        with storage_errors():
            self._scratch.mkdir(exist_ok=True)
            folder = Path(tempfile.mkdtemp(dir=self._scratch))
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def clear_scratch(self) -> None:
        """Remove what a killed service left."""
        shutil.rmtree(self._scratch, ignore_errors=True)

    def add(self, name: str, trap: Trap, files: Sequence[Upload]) -> TrapDocument:
        """Keep a trap with its original files. The row comes last, so it never lacks them."""
        id = trap.document.id
        with self._lock, self.scratch() as scratch, storage_errors():
            if not self.documents(id):
                staged = scratch / id
                (staged / "upload").mkdir(parents=True)
                for number, (_, path) in enumerate(files):
                    shutil.copyfile(path, staged / "upload" / str(number))
                (staged / "upload.json").write_text(json.dumps([file for file, _ in files]))
                (staged / "basis.npz").write_bytes(trap.packed)
                for path in filter(Path.is_file, staged.rglob("*")):
                    with path.open("r+b") as file:
                        os.fsync(file.fileno())
                self._folder.mkdir(exist_ok=True)
                shutil.rmtree(self._folder / id, ignore_errors=True)
                staged.rename(self._folder / id)
            row = {
                "id": id,
                "document": trap.document.model_dump_json(),
                "basis_sha256": hashlib.sha256(trap.packed).hexdigest(),
            }
            with self._database.writing() as connection:
                connection.execute(insert(traps).values(row).on_conflict_do_nothing())
                connection.execute(delete(trap_names).filter_by(name=name, trap_id=id))
                connection.execute(insert(trap_names).values(name=name, trap_id=id))
        return trap.document.model_copy(update={"name": name})

    def delete(self, id: str) -> None:
        """Refused while a waveform, a calibration or a pending job needs the trap."""
        with self._lock:
            with self._database.writing() as connection:
                users = sum(
                    connection.scalar(select(func.count()).where(*where)) or 0
                    for where in (
                        [results.c.trap == id],
                        [calibrations.c.trap == id],
                        [jobs.c.trap_id == id, jobs.c.error.is_(None)],
                    )
                )
                if id == BUILT_IN or users:
                    why = (
                        "is built in"
                        if id == BUILT_IN
                        else f"has {users} waveforms, calibrations or jobs; delete them first"
                    )
                    raise refuse(409, f"The trap {id} {why}.")
                connection.execute(delete(traps).where(traps.c.id == id))
            self._packed.cache_clear()
            shutil.rmtree(self._folder / id, ignore_errors=True)

    def _read_basis(self, id: str) -> bytes:
        with self._database.reading() as connection:
            expected = connection.scalar(select(traps.c.basis_sha256).where(traps.c.id == id))
            packed = (self._folder / id / "basis.npz").read_bytes()
        if hashlib.sha256(packed).hexdigest() != expected:
            raise refuse(500, f"The basis of the trap {id} fails its checksum. Restore a backup.")
        return packed
