"""The SQLite file: opening, migrating, transactions, and what its failures mean."""

import errno
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, Executable, create_engine, event
from sqlalchemy.exc import DBAPIError

from service.problems import ProblemError, problem, refuse

FILE_NAME = "dxwave.sqlite3"
FORMAT = 4  # Each format is the revision of one migration.

LOCKED = problem(
    503,
    "The database is locked by another program. Stored waveforms can still be fetched. Close that "
    "program's transaction and try again.",
)

_BUSY_TIMEOUT_S = 3.0


def timestamp(moment: datetime | None = None) -> str:
    """In UTC and of fixed width, so that text order is time order. A time with no zone is UTC."""
    moment = moment or datetime.now(UTC)
    moment = moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    return moment.isoformat(timespec="microseconds")


class Database:
    """Opens the file in a data folder, and brings it to this release's format."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        with storage_errors():
            folder.mkdir(parents=True, exist_ok=True)
            found = self._stored_format()
        if found and found not in map(str, range(1, FORMAT + 1)):
            raise refuse(
                500,
                f"{self.path} has store format {found}, from a newer release of dxwave; this one "
                f"knows formats up to {FORMAT}. It was left untouched: upgrade dxwave, or use "
                "another data folder.",
            )
        self._engine = create_engine(
            URL.create("sqlite", database=str(self.path)),
            connect_args={"timeout": _BUSY_TIMEOUT_S, "isolation_level": None},
            max_overflow=-1,  # writers that wait for a lock must not starve the readers
        )
        event.listen(self._engine, "connect", _configure)
        if found != str(FORMAT):
            self._migrate()

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        with storage_errors(), self._engine.connect() as connection:
            yield connection

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """One transaction, which is on the disk when it ends."""
        with storage_errors(), self._engine.begin() as connection:
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    def change(self, statement: Executable) -> int:
        """Run one statement as a transaction, and return the number of rows that it changed."""
        with self.writing() as connection:
            return connection.execute(statement).rowcount

    def close(self) -> None:
        self._engine.dispose()

    def _migrate(self) -> None:
        from alembic import command  # Importing it would take a tenth of every start.
        from alembic.config import Config

        config = Config()
        config.set_main_option("script_location", "service.store:migrations")
        with self.writing() as connection:
            config.attributes["connection"] = connection
            command.upgrade(config, str(FORMAT))

    def _stored_format(self) -> str | None:
        if not self.path.exists():
            return None
        with closing(read_only(self.path)) as connection:
            tables = {row[0] for row in connection.execute("SELECT name FROM sqlite_master")}
            if "alembic_version" not in tables:
                return None
            return connection.execute("SELECT max(version_num) FROM alembic_version").fetchone()[0]


def read_only(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", _BUSY_TIMEOUT_S, uri=True)


def _configure(connection: sqlite3.Connection, _: Any) -> None:
    for pragma in ("journal_mode=WAL", "synchronous=FULL", "foreign_keys=ON"):
        connection.execute(f"PRAGMA {pragma}")


@contextmanager
def storage_errors() -> Iterator[None]:
    """Say what a failure of the disk or the database means."""
    try:
        yield
    except DBAPIError as error:
        if not isinstance(error.orig, sqlite3.Error):
            raise
        raise _explained(error.orig) from error
    except (sqlite3.Error, OSError) as error:
        raise _explained(error) from error


def _explained(error: sqlite3.Error | OSError) -> ProblemError:
    name = getattr(error, "sqlite_errorname", "")
    if name.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
        return ProblemError(LOCKED)
    full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    if full or name.startswith(("SQLITE_FULL", "SQLITE_IOERR_WRITE", "SQLITE_IOERR_SHMSIZE")):
        return refuse(
            507,
            f"The disk of the data folder is full or cannot be written ({error}). Stored waveforms "
            "can still be fetched. Free some space and try again.",
        )
    return refuse(
        500,
        f"The data folder cannot be used ({error}). Check its permissions, or restore a backup.",
    )
