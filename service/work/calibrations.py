"""The tasks of a calibration: one round, and another waveform for the lab that it measured."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from datetime import datetime, timedelta
from statistics import median_high

import numpy as np

from dxcore import DesignError, Progress
from electrodes import (
    Calibration,
    CalibrationSetup,
    Experiment,
    Hardware,
    KnownErrors,
    Play,
    Probe,
    Result,
    Waveform,
)
from service.request import translation
from service.request.canonical import ID_LENGTH, Order, digest
from service.request.translation import refusals
from service.schemas import calibration as schema
from service.schemas.calibration import AnyExperiment, CalibrationRequest, LogLine, Measured
from service.schemas.document import DRY_RUN, MeasuredLab
from service.schemas.request import WaveformRequest
from service.sheets.layout import READINGS, Reading, fields_of
from service.work import documents
from service.work.conversion import as_schema, from_schema
from service.work.tasks import FinishedDocument, waveform_result
from service.work.traps import Trap

_DRY_RUN = f"{DRY_RUN} of a dry run. Do not play them in a real lab."
_LOST = 1e9  # These quanta stand for a lost ion, since JSON has no infinity.
_FURTHEST = timedelta(days=365)  # No calibration lasts so long, so such a time is a wrong clock's.
_LONGEST_DETOUR = timedelta(hours=6)  # One measurement is rarely made so far out of its turn.


@dataclass(frozen=True)
class Saved:
    """A calibration between two rounds. `state` is None before the first."""

    id: str
    settings: CalibrationRequest
    state: bytes | None
    outcome: schema.Outcome

    def setup(self, trap: Trap) -> CalibrationSetup:
        return translation.setup(self.settings, trap.basis, self.outcome.method_is_free)

    def opened(self, trap: Trap) -> Calibration:
        assert self.state is not None
        return Calibration.from_bytes(self.setup(trap), self.state)

    def log(self, lines: list[LogLine], hardware: Hardware) -> list[tuple[Experiment, Result]]:
        """The experiments that have results, as the physics takes them."""
        times, _ = self.times(lines)
        return [
            (
                from_schema(line.experiment, hardware),
                replace(translation.result(line.result), measured_at=times.get(line.experiment.id)),
            )
            for line in lines
            if line.result
        ]

    def times(self, lines: list[LogLine]) -> tuple[dict[str, datetime], list[str]]:
        """When each measurement with ions was made, and a remark on any times that are left out.

        A dry run has no time of arrival, so that it gives the same codes however long it takes.
        """
        real = self.settings.simulated is None
        times = {
            line.experiment.id: time
            for line in lines
            if line.result and _is_measurement(line.experiment.kind, line.result)
            if (time := line.result.measured_at or (line.received if real else None))
        }
        if not (absurd := _of_a_wrong_clock(times)):
            return times, []
        return {id: time for id, time in times.items() if id not in absurd}, [
            f"The times of {', '.join(absurd)} were left out of the fit of the drift, because they "
            "are far from those of the other measurements. Check the clock that gives "
            "`measured_at`."
        ]


def _of_a_wrong_clock(times: dict[str, datetime]) -> list[str]:
    """Those that are far from all others, or from two neighbours that are close to each other."""
    middle, ids = median_high(times.values()) if times else datetime.min, list(times)
    wrong = {id for id in ids if abs(times[id] - middle) > _FURTHEST}
    rest = [id for id in ids if id not in wrong]
    for before, id, after in zip(rest, rest[1:], rest[2:], strict=False):
        nearest = min(abs(times[id] - times[each]) for each in rest if each != id)
        if nearest > max(_LONGEST_DETOUR, 10 * abs(times[after] - times[before])):
            wrong.add(id)
    return [id for id in ids if id in wrong]


@dataclass(frozen=True)
class Advance:
    """What a round adds to the store, if the log still has the `fingerprint` that it began with.

    `waveform` is None if the best one is still the same.
    """

    fingerprint: str
    status: str
    state: bytes
    outcome: schema.Outcome
    experiments: list[AnyExperiment]
    waveform: FinishedDocument | None


def advance(
    saved: Saved,
    trap: Trap,
    lines: list[LogLine],
    earlier: tuple[Saved, list[LogLine]] | None,
    progress: Progress,
) -> Advance:
    """The round that follows from the stored log, all of whose `lines` have their results."""
    before = None if saved.state is None else saved.opened(trap)
    with refusals(names={"calibration": "start_from"}):
        if before is None:
            now = Calibration.start(
                saved.setup(trap), _ended(*earlier, trap) if earlier else None, progress
            )
        else:
            now = before.with_log(saved.log(lines, before.setup.rig.hardware), progress)
    progress("writing the report", 0.9)
    predicted, waveform = now.history[-1].predicted_hot_quanta if now.history else _LOST, None
    if now.has_waveform and not _only_confirms(now, before):
        id = digest(saved.id, fingerprint(lines))[:ID_LENGTH]
        request = translation.with_method_of(saved.settings.request, now.request)
        with suppress(DesignError):  # Codes that lose an ion are not worth keeping.
            waveform = _stored(id, request, trap, now.waveform(), saved, now, predicted)
    counts = [schema.Counts(**asdict(each)) for each in now.counts]
    outcome = schema.Outcome(
        electrodes=saved.outcome.electrodes,
        asked=saved.outcome.asked,
        method_is_free=saved.outcome.method_is_free,
        measurements=now.measurements,
        shots=now.shots,
        waveform_id=waveform.id if waveform else saved.outcome.waveform_id,
        predicted_hot_quanta=predicted,
        tolerated_quanta=now.tolerated_quanta and min(_LOST, now.tolerated_quanta),
        lifetime_minutes=now.lifetime_minutes,
        reason=now.reason,
        report=schema.Report(
            findings=[schema.Finding(**asdict(each)) for each in now.findings()],
            residuals=dict(now.residuals),
            outliers=list(now.outliers),
            history=[schema.Milestone(**asdict(each)) for each in now.history],
            readings=_readings(now, counts),
            counts=counts,
            remarks=[*now.remarks, *saved.times(lines)[1], *_about_outliers(now)],
        ),
    )
    experiments = [as_schema(each, now.setup.rig.hardware) for each in now.experiments]
    return Advance(fingerprint(lines), now.status, now.to_bytes(), outcome, experiments, waveform)


def design_for_the_lab(
    order: Order, trap: Trap, saved: Saved, progress: Progress
) -> FinishedDocument:
    request = WaveformRequest.model_validate_json(order.request)
    with refusals():
        setup = translation.setup(CalibrationRequest(request=request), trap.basis)
        calibration = saved.opened(trap)
        waveform, predicted = calibration.design(setup, progress)
    return _stored(order.id, request, trap, waveform, saved, calibration, predicted)


def fingerprint(lines: list[LogLine]) -> str:
    """Changes whenever an experiment is added, or a result is given, replaced or withdrawn."""
    results = (line.result and line.result.model_dump_json(exclude_defaults=True) for line in lines)
    revision = sum(len(line.replaced) for line in lines)
    return digest(*results, *([revision] if revision else []))


def _ended(saved: Saved, lines: list[LogLine], trap: Trap) -> Calibration:
    """Unless it is done, it has every stored result, also those of a round that was left open."""
    if (calibration := saved.opened(trap)).status == "done":
        return calibration
    return calibration.cancelled(saved.log(lines, calibration.setup.rig.hardware))


def _only_confirms(now: Calibration, before: Calibration | None) -> bool:
    """Whether the same codes are still being measured."""
    if before is None or not before.has_waveform or {before.status, now.status} != {"measuring"}:
        return False
    return np.array_equal(now.codes, before.codes)


def _about_outliers(now: Calibration) -> Iterator[str]:
    """Each names its worst reading as the spreadsheet does."""
    for asked, result in (each for each in now.log if each[0].id in now.outliers):
        sizes = np.abs(np.nan_to_num(np.array(now.residuals.get(asked.id, [0]), float)))
        if isinstance(asked, Probe):
            yield f"{asked.id} was left out, since its trace is not that of its line's filter."
            continue
        fields = fields_of(asked.kind, isinstance(asked, Play) and bool(asked.pulses))
        worst = [each for name in fields for each in _as_fitted(name, result)][int(sizes.argmax())]
        yield (
            f"{asked.id} is an outlier: its {worst.label} is {sizes.max():.0f} standard deviations "
            "from what the other results say. If that was mistyped, correct it."
        )


def _as_fitted(name: str, result: Result) -> list[Reading]:
    """A field's readings in the order of the residuals, which have the modes sorted."""
    if "modes" not in name or (modes := getattr(result, name)) is None:
        return list(READINGS[name])
    return [READINGS[name][number] for number in np.argsort(np.array(modes, float))]


def _readings(now: Calibration, counts: list[schema.Counts]) -> list[schema.Reading]:
    """A control trial, whose codes are constant, says nothing of the cooling and is left out."""
    made = [each for each in now.log if _is_measurement(each[0].kind, each[1])]
    counted = {each.experiment: each.hot_quanta for each in counts}
    return [
        schema.Reading(measurements=number, hot_quanta=quanta)
        for number, (asked, result) in enumerate(made, 1)
        if isinstance(asked, Play)
        if (quanta := counted.get(asked.id, result.hot_quanta)) is not None
        if asked.initial_quanta == now.request.initial_quanta and np.ptp(asked.codes, axis=0).any()
    ]


def _is_measurement(kind: str, result: Result | Measured) -> bool:
    """Whether it was made with ions, and not skipped."""
    others = ("experiment", "lost", "rms", "measured_at", "pulses")
    readings = (value for name, value in vars(result).items() if name not in others)
    taken = (np.isfinite(np.array(each, float)).any() for each in readings)
    return kind != "probe" and (result.lost or any(taken))


def _stored(
    id: str,
    request: WaveformRequest,
    trap: Trap,
    waveform: Waveform,
    saved: Saved,
    calibration: Calibration,
    predicted: float,
) -> FinishedDocument:
    request = request.model_copy(update={"calibration": saved.id})
    real = saved.settings.simulated is None
    measured = calibration.status == "done" and np.array_equal(waveform.codes, calibration.codes)
    measured &= request.protocol.initial_quanta == calibration.request.initial_quanta
    known = waveform.rig.known  # For the other hot side, this mirrors the calibration's errors.
    assert isinstance(known, KnownErrors)
    lab = MeasuredLab(
        id=saved.id,
        predicted_hot_quanta=predicted,
        confirmed=real and measured,
        errors={name: np.asarray(size).tolist() for name, size in known.errors.items()},
    )
    document = documents.waveform_document(id, request, trap, waveform, lab)
    if not real:
        document.warnings.insert(0, _DRY_RUN)
    elif not measured:
        document.warnings.insert(
            0,
            "These codes were not measured to meet the target. Averaged over the calibration's "
            f"uncertainty, they leave {predicted:.2g} quanta. To confirm a waveform, finish its "
            "calibration, or start one for it with `start_from`.",
        )
    return waveform_result(document, as_asked=False)
