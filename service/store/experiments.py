"""The experiments of one calibration and their results, within its transaction."""

from collections.abc import Sequence
from typing import Any

from pydantic import TypeAdapter
from sqlalchemy import Connection, func, select, update
from sqlalchemy.dialects.sqlite import insert

from electrodes import check_result
from service.problems import ProblemError, bad_field, refuse, within
from service.request import translation
from service.request.mistakes import likely_mistakes
from service.schemas.calibration import AnyExperiment, LogLine, Measured, PlayExperiment, Replaced
from service.store.database import timestamp
from service.store.tables import experiments

_EXPERIMENT: TypeAdapter[AnyExperiment] = TypeAdapter(AnyExperiment)
_REPLACED = TypeAdapter(list[Replaced])
_IS_OPEN = experiments.c.result.is_(None) & ~experiments.c.closed


class Experiments:
    def __init__(self, connection: Connection, calibration_id: str) -> None:
        self._connection, self._id = connection, calibration_id
        self._own = experiments.c.calibration_id == calibration_id

    def log(self, *conditions: Any) -> list[LogLine]:
        query = select(experiments).where(self._own, *conditions).order_by(experiments.c.number)
        return [
            LogLine(
                experiment=_EXPERIMENT.validate_json(row.body),
                result=row.result and Measured.model_validate_json(row.result),
                received=row.received,
                replaced=_REPLACED.validate_json(row.replaced),
            )
            for row in self._connection.execute(query)
        ]

    def line(self, name: str) -> LogLine:
        if not (lines := self.log(experiments.c.id == name)):
            raise self._unknown(name)
        return lines[0]

    def still_open(self) -> list[AnyExperiment]:
        return [line.experiment for line in self.log(_IS_OPEN)]

    def open_ids(self) -> list[str]:
        return self._column(experiments.c.id, _IS_OPEN)

    def warnings(self) -> list[str]:
        return self._column(experiments.c.warning, experiments.c.warning.is_not(None))

    def revision(self) -> int:
        """How often a result was replaced or withdrawn."""
        return sum(self._column(func.json_array_length(experiments.c.replaced)))

    def begin_round(self, asked: Sequence[AnyExperiment]) -> None:
        """A probe whose trace was withdrawn is asked for again under its own ID."""
        self.close_all()
        for each in asked:
            row = {"id": each.id, "kind": each.kind, "body": each.model_dump_json()}
            new = insert(experiments).values(calibration_id=self._id, **row)
            self._connection.execute(
                new.on_conflict_do_update(["calibration_id", "id"], set_={"closed": False})
            )

    def close_all(self) -> None:
        self._connection.execute(update(experiments).where(self._own).values(closed=True))

    def add(self, results: Sequence[Measured], rf_mhz: float) -> None:
        """One that was sent before is ignored."""
        names = experiments.c.id.in_({each.experiment for each in results})
        query = select(*experiments.c["id", "kind", "body", "result"]).where(self._own, names)
        asked = {each.id: each for each in self._connection.execute(query)}
        known = {name: each.result for name, each in asked.items() if each.result}
        for number, result in enumerate(results):
            name, text = result.experiment, _text(result)
            # Parsed results are compared, since one time has many spellings.
            if name not in asked or Measured.model_validate_json(known.get(name, text)) != result:
                raise self._misplaced(number, name, name in asked)
            with within(f"results.{number}"):
                _check(asked[name].body, result, rf_mhz)
            if name not in known:
                known[name] = text
                self._change(name, result=text, received=timestamp())
        self._renew_warnings({name: each.kind for name, each in asked.items()})

    def replace(self, name: str, result: Measured | None, rf_mhz: float) -> bool:
        """None withdraws the result. Returns whether a round that is over has changed."""
        query = select(experiments).where(self._own, experiments.c.id == name)
        if not (row := self._connection.execute(query).first()):
            raise self._unknown(name)
        if result:
            _check(row.body, result, rf_mhz)
        if result == (before := row.result and Measured.model_validate_json(row.result)):
            return False
        replaced = _REPLACED.validate_json(row.replaced)
        if is_change := bool(before or (replaced and row.closed)):
            replaced.append(Replaced(result=before, received=row.received, until=timestamp()))
        self._change(
            name,
            result=result and _text(result),
            received=result and (row.received or timestamp()),
            replaced=_REPLACED.dump_json(replaced, exclude_defaults=True).decode(),
        )
        self._renew_warnings({name: row.kind})
        return is_change and bool(row.closed)

    def _renew_warnings(self, changed: dict[str, str]) -> None:
        """For these IDs with their kinds. Static measurements are compared with each other too."""
        these = experiments.c.id.in_(changed) | experiments.c.kind.in_(
            {"hold"} & {*changed.values()}
        )
        self._connection.execute(update(experiments).where(self._own, these).values(warning=None))
        lines = self.log(these, experiments.c.result.is_not(None))
        for name, warning in likely_mistakes(lines).items():
            self._change(name, warning=warning)

    def _change(self, name: str, **values: Any) -> None:
        change = update(experiments).where(self._own, experiments.c.id == name)
        self._connection.execute(change.values(**values))

    def _column(self, column: Any, *conditions: Any) -> list[Any]:
        query = select(column).where(self._own, *conditions).order_by(experiments.c.number)
        return list(self._connection.scalars(query))

    def _unknown(self, name: str) -> ProblemError:
        return refuse(404, f"The calibration {self._id[:64]} never asked for {name[:64]!r}.")

    def _misplaced(self, number: int, name: str, was_asked: bool) -> ProblemError:
        route = f"/v1/calibrations/{self._id}/results/{name}"
        why = (
            f"already has another result. PUT {route} replaces it"
            if was_asked
            else "was never asked for"
        )
        message = f"{name!r} {why}. Still open: {', '.join(self.open_ids()) or 'none'}."
        return bad_field(f"results.{number}.experiment", message)


def _text(result: Measured) -> str:
    return result.model_dump_json(exclude_defaults=True)


def _check(body: str, result: Measured, rf_mhz: float) -> None:
    asked = _EXPERIMENT.validate_json(body)
    with translation.refusals(prefix=""):
        pulses = translation.pulses(asked.pulses if isinstance(asked, PlayExperiment) else ())
        check_result(asked.kind, translation.result(result), rf_mhz, pulses)
