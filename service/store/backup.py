"""A consistent copy of a store that may be in use."""

import shutil
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from service.problems import refuse
from service.store.database import FILE_NAME, read_only, storage_errors
from service.store.traps import FOLDER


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
