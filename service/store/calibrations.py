"""Calibrations and their measurements.

A measurement is on the disk before it is acknowledged. The one that completes a round also marks
the calibration as computing, and the round's outcome ends that, each in one transaction. So does
the replacement of a result from a round that is over.
"""

import json
import uuid
from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection, Row, delete, func, select, update
from sqlalchemy.dialects.sqlite import insert

from service.problems import bad_field, refuse
from service.schemas import calibration as schema
from service.schemas.calibration import CalibrationRequest, Measured
from service.store.database import Database, timestamp
from service.store.experiments import Experiments
from service.store.results import insert_result
from service.store.tables import calibrations, jobs, last_revisions
from service.work.calibrations import Advance, Saved, fingerprint

_LIGHT = calibrations.c["id", "created", "settings", "status", "outcome"]
_UNFINISHED = ("computing", "measuring")


class Calibrations:
    def __init__(self, database: Database) -> None:
        self._database = database

    def create(self, settings: CalibrationRequest, outcome: schema.Outcome) -> tuple[str, bool]:
        """Its ID, and whether it is new. No ID comes twice, since waveforms are cached under it."""
        id = uuid.uuid4().hex
        row = {
            "id": id,
            "created": timestamp(),
            "trap": settings.request.trap,
            "settings": settings.model_dump_json(),
            "status": "computing",
            "outcome": outcome.model_dump_json(),
        }
        with self._database.writing() as connection:
            if settings.key and (earlier := _with_settings(connection, settings)):
                return earlier, False
            connection.execute(insert(calibrations).values(row))
        return id, True

    def document(self, id: str) -> schema.CalibrationDocument:
        with self._database.reading() as connection:
            connection.exec_driver_sql("BEGIN")  # the status and the experiments of one moment
            row = _row(connection, id)
            own = Experiments(connection, id)
            asked, warnings = own.still_open() if row.status == "measuring" else [], own.warnings()
        return schema.CalibrationDocument(
            **dict(schema.Outcome.model_validate_json(row.outcome)),
            **_identity(row),
            settings=CalibrationRequest.model_validate_json(row.settings),
            experiments=asked,
            warnings=warnings,
        )

    def log(self, id: str) -> list[schema.LogLine]:
        with self._database.reading() as connection:
            return Experiments(connection, id).log()

    def line(self, id: str, experiment: str) -> schema.LogLine:
        with self._database.reading() as connection:
            return Experiments(connection, id).line(experiment)

    def revision(self, id: str) -> int:
        """How often one of its results was replaced or withdrawn, also after its deletion."""
        last = select(last_revisions.c.revision).where(last_revisions.c.calibration_id == id)
        with self._database.reading() as connection:
            return Experiments(connection, id).revision() or connection.scalar(last) or 0

    def page(self, limit: int, offset: int, id: str = "") -> schema.CalibrationPage:
        """`id` is the beginning of those to list."""
        chosen = calibrations.c.id.startswith(id, autoescape=True)
        query = select(*_LIGHT).where(chosen).order_by(calibrations.c.created.desc())
        with self._database.reading() as connection:
            rows = connection.execute(query.limit(limit).offset(offset)).all()
            total = connection.scalar(select(func.count()).where(chosen)) or 0
        items = [
            schema.CalibrationEntry(
                **dict(schema.Standing.model_validate_json(row.outcome)),
                **_identity(row),
            )
            for row in rows
        ]
        return schema.CalibrationPage(items=items, total=total)

    def computing(self) -> dict[str, str]:
        """The IDs of those whose next round is due, with their traps."""
        query = select(*calibrations.c["id", "trap"]).where(calibrations.c.status == "computing")
        with self._database.reading() as connection:
            return {row.id: row.trap for row in connection.execute(query)}

    def saved(self, id: str) -> Saved:
        with self._database.reading() as connection:
            return _saved(_row(connection, id, calibrations.c.state))

    def finished(self, id: str, field: str) -> Saved:
        """One that the request's `field` names. It must be over, as it also is if its job failed.

        A waveform needs one that has found the lab, whereas `start_from` can use any measurements.
        """
        with_job = calibrations.outerjoin(jobs, jobs.c.id == calibrations.c.id)
        query = select(calibrations, jobs.c.error).select_from(with_job)
        with self._database.reading() as connection:
            row = connection.execute(query.where(calibrations.c.id == id)).first()
        if row is None:
            raise bad_field(field, f"there is no calibration with the ID {id!r}.")
        saved = _saved(row)
        if row.status in _UNFINISHED and not row.error:
            message = f"the calibration {id} is still {row.status}. Finish it, or cancel it."
            raise bad_field(field, message)
        if saved.state is None:
            message = f"the calibration {id} ended before its first experiment. Leave it out."
            raise bad_field(field, message)
        if field != "start_from" and not saved.outcome.waveform_id:
            message = (
                f"the calibration {id} ended before it had measured enough for a waveform. Start "
                "a new one with `start_from`."
            )
            raise bad_field(field, message)
        return saved

    def add_results(self, id: str, results: Sequence[Measured], simulated: bool = False) -> None:
        """All or none. They are kept even if the calibration has been cancelled meanwhile."""
        with self._database.writing() as connection:
            row = _row(connection, id)
            if results and not simulated:
                _check_real(row)
            Experiments(connection, id).add(results, _rf_mhz(row))
            _end_a_complete_round(connection, row)

    def replace_result(self, id: str, experiment: str, result: Measured | None) -> bool:
        """None withdraws it. Returns whether a result has changed; the calibration then goes on.

        If a round that is over has changed, the open experiments were chosen on wrong grounds, and
        are no longer asked for.
        """
        with self._database.writing() as connection:
            row, own = _row(connection, id), Experiments(connection, id)
            _check_real(row)
            revision = own.revision()
            if own.replace(experiment, result, _rf_mhz(row)):
                own.close_all()
            if own.revision() == revision:  # It is the first result, or the same one.
                _end_a_complete_round(connection, row)
                return False
            status = "measuring" if own.open_ids() else "computing"
            outcome = schema.Outcome.model_validate_json(row.outcome)
            outcome.reason = outcome.lifetime_minutes = outcome.tolerated_quanta = None
            connection.execute(_change(id).values(status=status, outcome=outcome.model_dump_json()))
            return True

    def advance(self, id: str, step: Advance) -> None:
        """Store a round's outcome and close its job.

        A calibration stays as it is if it was cancelled, or if another process has stored this
        round meanwhile.
        """
        values = {"status": step.status, "state": step.state}
        with self._database.writing() as connection:
            connection.execute(delete(jobs).where(jobs.c.id == id))
            if fingerprint((own := Experiments(connection, id)).log()) != step.fingerprint:
                return
            change = _change(id).where(calibrations.c.status == "computing")
            outcome = step.outcome.model_dump_json()
            if not connection.execute(change.values(**values, outcome=outcome)).rowcount:
                return
            own.begin_round(step.experiments)
            if step.waveform:
                insert_result(connection, step.waveform)

    def cancel(self, id: str, reason: str) -> None:
        with self._database.writing() as connection:
            row = _row(connection, id)
            if row.status == "done":
                raise refuse(409, f"The calibration {id} is done. DELETE removes it.")
            if row.status in _UNFINISHED:
                outcome = schema.Outcome.model_validate_json(row.outcome)
                outcome.reason = reason
                text = outcome.model_dump_json()
                connection.execute(_change(id).values(status="failed", outcome=text))

    def delete(self, id: str) -> None:
        """With its measurements. Its waveforms stay."""
        with self._database.writing() as connection:
            _row(connection, id)
            if revision := Experiments(connection, id).revision():
                connection.execute(
                    insert(last_revisions).values(calibration_id=id, revision=revision)
                )
            connection.execute(delete(calibrations).where(calibrations.c.id == id))


def _change(id: str) -> Any:
    return update(calibrations).where(calibrations.c.id == id)


def _row(connection: Connection, id: str, *more: Any) -> Row[Any]:
    if row := connection.execute(select(*_LIGHT, *more).where(calibrations.c.id == id)).first():
        return row
    raise refuse(404, f"There is no calibration with the ID {id[:64]!r}.")


def _end_a_complete_round(connection: Connection, row: Row[Any]) -> None:
    if row.status == "measuring" and not Experiments(connection, row.id).open_ids():
        connection.execute(_change(row.id).values(status="computing"))


def _check_real(row: Row[Any]) -> None:
    if _identity(row)["simulated"]:
        raise refuse(409, f"The calibration {row.id} is a dry run, and takes no measurements.")


def _rf_mhz(row: Row[Any]) -> float:
    rf_mhz = CalibrationRequest.model_validate_json(row.settings).request.rf.frequency_mhz
    assert rf_mhz is not None  # The stored request is canonical.
    return rf_mhz


def _with_settings(connection: Connection, settings: CalibrationRequest) -> str | None:
    """Stored settings are compared as parsed today, so that a field added since does not matter."""
    same_key = func.json_extract(calibrations.c.settings, "$.key") == settings.key
    for row in connection.execute(select(*calibrations.c["id", "settings"]).where(same_key)):
        stored = CalibrationRequest.model_validate_json(row.settings)
        stored.request.centre_um = stored.request.centre_um or 0.0  # Before this field, it was 0.
        if stored.model_dump() == settings.model_dump():
            return str(row.id)
    return None


def _identity(row: Row[Any]) -> dict[str, Any]:
    simulated = json.loads(row.settings).get("simulated") is not None
    return {"id": row.id, "status": row.status, "created": row.created, "simulated": simulated}


def _saved(row: Row[Any]) -> Saved:
    settings = CalibrationRequest.model_validate_json(row.settings)
    return Saved(row.id, settings, row.state, schema.Outcome.model_validate_json(row.outcome))
