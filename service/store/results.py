"""Finished documents. Once written, a document never changes; only its notes do."""

import gzip
import hashlib
import json
import threading
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

from sqlalchemy import (
    BindParameter,
    ColumnElement,
    Connection,
    Row,
    Text,
    bindparam,
    cast,
    delete,
    func,
    or_,
    select,
    update,
)
from sqlalchemy.dialects.sqlite import insert

from service.problems import ProblemError, refuse
from service.request.canonical import Order
from service.schemas.document import Notes, Summary, WaveformEntry
from service.store.database import Database, timestamp
from service.store.tables import aliases, documents, jobs, labels, results
from service.work.tasks import FinishedDocument

_CACHE_BYTES = 48 * 2**20


@dataclass(frozen=True)
class Stored:
    """A document whose checksum has been verified."""

    id: str
    kind: str
    trap: str
    as_asked: bool
    sha256: str
    body: bytes

    @cached_property
    def gzipped(self) -> bytes:
        return gzip.compress(self.body, 3, mtime=0)


@dataclass(frozen=True)
class Selection:
    """Which waveforms to list. Each of `labels` must be there, and `species` is either ion's.

    `id` is the beginning of an ID, and `text` a part of a label or of the note.
    """

    labels: Sequence[str] = ()
    traps: Sequence[str] | None = None
    species: str | None = None
    since: datetime | None = None
    until: datetime | None = None
    id: str | None = None
    method: str | None = None
    dac: str | None = None
    text: str | None = None


class Results:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._recent: OrderedDict[str, Stored] = OrderedDict()
        self._lock = threading.Lock()
        self._bytes = self._deletions = 0

    def get(self, id: str, most_bytes: int = 2**62) -> Stored | None:
        """A verified document. One larger than `most_bytes` counts as missing."""
        with self._lock:
            if id in self._recent:
                self._recent.move_to_end(id)
                return self._recent[id]
        deletions = self._deletions
        with self._database.reading() as connection:
            row = connection.execute(_FETCH, {"wanted": id, "most_bytes": most_bytes}).first()
        if row is None:
            return None
        found = Stored(**row._asdict())
        if (
            not isinstance(found.body, bytes)
            or hashlib.sha256(found.body).hexdigest() != found.sha256
        ):
            raise refuse(
                500,
                f"{found.id} fails its checksum: the store is damaged, so it is not served. "
                "Restore a backup, or delete it and send its request again.",
            )
        with self._lock:
            if deletions == self._deletions and id not in self._recent:
                self._recent[id] = found
                self._bytes += len(found.body)
                while self._bytes > _CACHE_BYTES:
                    self._bytes -= len(self._recent.popitem(last=False)[1].body)
        return found

    def answering(self, order: Order) -> Stored | None:
        """The stored document that answers an order."""
        shared = self.get(order.shared_id) if order.shared_id != order.id else None
        return shared if shared and shared.as_asked else self.get(order.id)

    def summaries(self, orders: Sequence[tuple[str, str]]) -> dict[str, tuple[str, Summary]]:
        """For each (ID, shared ID) that has a waveform, map the ID to that one's ID and summary."""
        with self._database.reading() as connection:
            return {
                id: (row.id, _summary(connection, row.id, row.summary))
                for id, row in _answers(connection, orders).items()
            }

    def answered(self, orders: Sequence[tuple[str, str]]) -> dict[str, str]:
        """For each (ID, shared ID) that has a result, map the ID to the result's ID."""
        with self._database.reading() as connection:
            return {id: row.id for id, row in _answers(connection, orders).items()}

    def put(self, job_id: str, result: FinishedDocument) -> None:
        """Store a result and close its job, both or neither."""
        with self._database.writing() as connection:
            insert_result(connection, result)
            if job_id != result.id:
                alias = insert(aliases).values(id=job_id, result_id=result.id)
                connection.execute(alias.on_conflict_do_nothing())
            connection.execute(delete(jobs).where(jobs.c.id == job_id))

    def delete(self, id: str, kind: str) -> bool:
        gone = self._database.change(delete(results).where(_is(id), results.c.kind == kind))
        with self._lock:
            self._recent.clear()
            self._bytes, self._deletions = 0, self._deletions + 1
        return bool(gone)

    def page(
        self, selection: Selection, limit: int, offset: int, asked: bool = False
    ) -> tuple[list[WaveformEntry], int]:
        """Some waveforms, the newest first, and how many there are in all."""
        where = [_WAVEFORM, *_conditions(selection)]
        with self._database.reading() as connection:
            total = connection.scalar(select(func.count()).select_from(results).where(*where))
            entries = _entries(connection, where, limit, offset)
            for entry in entries if asked else ():
                found = connection.scalar(_ASKED.where(documents.c.id == entry.id))
                entry.asked = json.loads(found) if found else None
        return entries, total or 0

    def entry(self, id: str) -> WaveformEntry:
        with self._database.reading() as connection:
            return _entry(connection, id)

    def annotate(self, id: str, notes: Notes) -> WaveformEntry:
        with self._database.writing() as connection:
            own = _entry(connection, id).id
            if notes.note is not None:
                connection.execute(
                    update(results).where(results.c.id == own).values(note=notes.note)
                )
            if notes.labels is not None:
                connection.execute(delete(labels).where(labels.c.id == own))
                for label in set(notes.labels):
                    connection.execute(insert(labels).values(id=own, label=label))
            return _entry(connection, own)


def insert_result(connection: Connection, result: FinishedDocument) -> None:
    """An ID keeps its first document."""
    row = asdict(result)
    body = row.pop("document")
    rows = {
        results: {**row, "created": timestamp(), "note": ""},
        documents: {"id": result.id, "sha256": hashlib.sha256(body).hexdigest(), "body": body},
    }
    for table, values in rows.items():
        connection.execute(insert(table).values(values).on_conflict_do_nothing())


def unknown(kind: str, id: str) -> ProblemError:
    return refuse(
        404, f"There is no {kind} with the ID {id[:64]!r}. Check it, or send its request again."
    )


_WAVEFORM = results.c.kind == "waveform"


def _is(id: str | BindParameter[str]) -> ColumnElement[bool]:
    real = select(aliases.c.result_id).where(aliases.c.id == id).scalar_subquery()
    return results.c.id == func.coalesce(real, id)


# Built once: building a statement takes longer than running it.
_FETCH = (
    select(*results.c["id", "kind", "trap", "as_asked"], *documents.c["sha256", "body"])
    .join(documents)
    .where(_is(bindparam("wanted")), func.length(documents.c.body) <= bindparam("most_bytes"))
)


_TEXT = cast(documents.c.body, Text)
_ASKED = select(
    func.coalesce(func.json_extract(_TEXT, "$.asked"), func.json_extract(_TEXT, "$.request"))
).where(func.json_valid(_TEXT))


_TARGET_AND_PREDICTION = select(
    func.json_extract(_TEXT, "$.request.protocol.target_quanta"),
    func.json_extract(_TEXT, "$.calibration.predicted_hot_quanta"),
).where(func.json_valid(_TEXT))


def _answers(connection: Connection, orders: Sequence[tuple[str, str]]) -> dict[str, Row[Any]]:
    query = select(*results.c["id", "summary", "as_asked"])
    ids = {each for pair in orders for each in pair}
    rows = {row.id: row for row in connection.execute(query.where(results.c.id.in_(ids)))}
    shared = {id: rows[other] for id, other in orders if other in rows and rows[other].as_asked}
    return {id: row for id, _ in orders if (row := shared.get(id) or rows.get(id))}


def _summary(connection: Connection, id: str, stored: str) -> Summary:
    """A summary that an earlier release stored is completed from its document."""
    summary = Summary.model_validate_json(stored)
    if summary.meets_target is None:
        for row in connection.execute(_TARGET_AND_PREDICTION.where(documents.c.id == id)):
            summary.complete(*row)
    return summary


def _conditions(selection: Selection) -> Iterator[ColumnElement[bool]]:
    def labelled(how: ColumnElement[bool]) -> ColumnElement[bool]:
        return results.c.id.in_(select(labels.c.id).where(how))

    yield from (labelled(labels.c.label == label) for label in selection.labels)
    if selection.traps is not None:
        yield results.c.trap.in_(selection.traps)
    if selection.species:
        yield or_(*(results.c[ion] == selection.species for ion in ("hot_ion", "coolant_ion")))
    if selection.since:
        yield results.c.created >= timestamp(selection.since)
    if selection.until:
        yield results.c.created < timestamp(selection.until)
    if selection.id:
        yield results.c.id.startswith(selection.id, autoescape=True)
    if selection.method:
        yield results.c.method == selection.method
    if selection.dac:
        yield results.c.dac == selection.dac
    if text := selection.text:
        in_note = results.c.note.icontains(text, autoescape=True)
        yield in_note | labelled(labels.c.label.icontains(text, autoescape=True))


def _entry(connection: Connection, id: str) -> WaveformEntry:
    for entry in _entries(connection, [_WAVEFORM, _is(id)], 1, 0):
        return entry
    raise unknown("finished waveform", id)


def _entries(
    connection: Connection, where: list[ColumnElement[bool]], limit: int, offset: int
) -> list[WaveformEntry]:
    query = (
        select(results).where(*where).order_by(results.c.created.desc()).limit(limit).offset(offset)
    )
    rows = connection.execute(query).mappings().all()
    tags: dict[str, list[str]] = {row["id"]: [] for row in rows}
    for id, label in connection.execute(
        select(labels).where(labels.c.id.in_(tags)).order_by(labels.c.label)
    ):
        tags[id].append(label)
    return [
        WaveformEntry.model_validate(
            {
                **row,
                "summary": _summary(connection, row["id"], row["summary"]),
                "labels": tags[row["id"]],
            }
        )
        for row in rows
    ]
