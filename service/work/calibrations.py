"""The tasks of a calibration: one round, and another waveform for the lab that it measured."""

from contextlib import suppress
from dataclasses import asdict, dataclass

import numpy as np

from dxcore import DesignError, Progress
from electrodes import Calibration, Experiment, Hardware, Hold, Play, Probe, Result, Waveform
from service.request import translation
from service.request.canonical import ID_LENGTH, Order, digest
from service.request.translation import refusals
from service.schemas import calibration as schema
from service.schemas.calibration import AnyExperiment, CalibrationRequest, Measured
from service.schemas.document import MeasuredLab
from service.schemas.request import WaveformRequest
from service.work import documents
from service.work.tasks import FinishedDocument, waveform_result
from service.work.traps import Trap

_REHEARSED = "These codes are for the simulated lab of a rehearsal. Do not play them in a real one."


@dataclass(frozen=True)
class Saved:
    """A calibration between two rounds. `state` is None before the first."""

    id: str
    settings: CalibrationRequest
    state: bytes | None
    outcome: schema.Outcome

    def opened(self, trap: Trap) -> Calibration:
        assert self.state is not None
        return Calibration.from_bytes(translation.setup(self.settings, trap.basis), self.state)


@dataclass(frozen=True)
class Advance:
    """What a round adds to the store. `waveform` is None if the best one is still the same."""

    status: str
    state: bytes
    outcome: schema.Outcome
    experiments: list[AnyExperiment]
    waveform: FinishedDocument | None


def advance(
    saved: Saved, trap: Trap, results: list[Measured], earlier: Saved | None, progress: Progress
) -> Advance:
    """`results` are all so far, in the order of their experiments."""
    before = None if saved.state is None else saved.opened(trap)
    with refusals(names={"calibration": "start_from"}):
        if before is None:
            setup = translation.setup(saved.settings, trap.basis)
            now = Calibration.start(setup, earlier.opened(trap) if earlier else None, progress)
            latest = []
        else:
            latest = results[-len(before.experiments) :]
            now = before.after((Result(**each.model_dump()) for each in latest), progress)
    progress("writing the report", 0.9)
    predicted, waveform = now.history[-1].predicted_hot_quanta, None
    if now.has_waveform and not _only_confirms(now, before):
        id = digest(saved.id, len(results))[:ID_LENGTH]
        with suppress(DesignError):  # codes that lose an ion are no one's best waveform
            best = now.waveform()
            waveform = _stored(id, saved.settings.request, trap, best, saved, now, predicted)
    readings = saved.outcome.report.readings if saved.outcome.report else []
    outcome = schema.Outcome(
        electrodes=saved.outcome.electrodes,
        asked=saved.outcome.asked,
        measurements=now.measurements,
        waveform_id=waveform.id if waveform else saved.outcome.waveform_id,
        predicted_hot_quanta=predicted,
        reason=now.reason,
        report=schema.Report(
            findings=[schema.Finding(**asdict(each)) for each in now.findings()],
            residuals=dict(now.residuals),
            outliers=list(now.outliers),
            history=[schema.Milestone(**asdict(each)) for each in now.history],
            readings=readings + (_readings(before, latest) if before else []),
        ),
    )
    experiments = [as_schema(each, now.setup.rig.hardware) for each in now.experiments]
    return Advance(now.status, now.to_bytes(), outcome, experiments, waveform)


def design_for_the_lab(
    order: Order, trap: Trap, saved: Saved, progress: Progress
) -> FinishedDocument:
    request = WaveformRequest.model_validate_json(order.request)
    with refusals():
        setup = translation.setup(CalibrationRequest(request=request), trap.basis)
        calibration = saved.opened(trap)
        waveform, predicted = calibration.design(setup, progress)
    return _stored(order.id, request, trap, waveform, saved, calibration, predicted)


def as_schema(experiment: Experiment, hardware: Hardware) -> AnyExperiment:
    if isinstance(experiment, Probe):
        return schema.ProbeExperiment(id=experiment.id, electrode=experiment.electrode)
    columns, fields = documents.channel_of_each_electrode(hardware), vars(experiment)
    codes = {k: v[..., columns].tolist() for k, v in fields.items() if isinstance(v, np.ndarray)}
    kind = schema.HoldExperiment if isinstance(experiment, Hold) else schema.PlayExperiment
    return kind.model_validate(fields | codes)


def _only_confirms(now: Calibration, before: Calibration | None) -> bool:
    """Whether the same codes are still being measured."""
    if before is None or not before.has_waveform or now.status != "measuring":
        return False
    return np.array_equal(now.codes, before.codes)


def _readings(before: Calibration, results: list[Measured]) -> list[schema.Reading]:
    initial, count, readings = before.setup.request.initial_quanta, before.measurements, []
    for asked, result in zip(before.experiments, results, strict=True):
        count += not isinstance(asked, Probe) and result != Measured(experiment=asked.id)
        own = isinstance(asked, Play) and asked.initial_quanta == initial
        if own and result.hot_quanta is not None:
            readings.append(schema.Reading(measurements=count, hot_quanta=result.hot_quanta))
    return readings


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
    lab = MeasuredLab(
        id=saved.id,
        predicted_hot_quanta=predicted,
        confirmed=real and measured,
        errors={name: size.tolist() for name, size in calibration.errors.items()},
    )
    document = documents.waveform_document(id, request, trap.document, waveform, lab)
    if not real:
        document.warnings.insert(0, _REHEARSED)
    elif not measured:
        document.warnings.insert(
            0,
            "These codes were not measured to meet the target. Over all labs that fit the "
            f"calibration they leave {predicted:.2g} quanta. To confirm a waveform, finish its "
            "calibration, or start one for it with `start_from`.",
        )
    return waveform_result(document, as_asked=False)
