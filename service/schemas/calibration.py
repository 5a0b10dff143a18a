"""Calibrations: what starts one, what it asks for, and what it has found."""

from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import AwareDatetime, Field, StrictBool, create_model

from electrodes import OPTIONAL_MEASUREMENTS, CalibrationOptions, Precisions
from service.problems import Problem
from service.schemas.common import Described, Name, Number, Strict, Whole
from service.schemas.document import JobProgress
from service.schemas.request import WaveformRequest

Status = Literal["computing", "measuring", "done", "failed"]

_Few = Annotated[list[Number | None], Field(max_length=4)]
_Trace = Annotated[list[Number | None], Field(max_length=50_000)]

PrecisionsRequest = create_model(
    "PrecisionsRequest",
    __base__=Strict,
    __doc__=Precisions.__doc__,
    **{name: (Number, size) for name, size in vars(Precisions()).items()},  # type: ignore[call-overload]
)


class CalibrationRequest(Strict):
    request: WaveformRequest = WaveformRequest()
    """The lab as it is described, and the cooling that is wanted."""
    max_measurements: Whole = CalibrationOptions.max_measurements
    """Of holds and plays together."""
    start_from: Name | None = None
    """The ID of a finished calibration of the same lab, which may have drifted since."""
    priors: Annotated[dict[Name, Number], Field(max_length=50)] = {}
    """The rms of any error, by its name in a waveform's budget, in place of the typical one."""
    precisions: PrecisionsRequest = PrecisionsRequest()
    without: Annotated[
        list[Name],
        Field(
            max_length=20, description=f"What the lab lacks: {', '.join(OPTIONAL_MEASUREMENTS)}."
        ),
    ] = []
    hottest_quanta: Number = CalibrationOptions.hottest_quanta
    """The top of the thermometer's scale. No trial is asked for that should read higher."""
    key: Name | None = None
    """Any text of your own. The same body with the same key is the same calibration."""
    simulated: Annotated[Whole, Field(ge=0, le=2**31)] | None = None
    """The seed of a simulated lab, for a rehearsal: `POST .../rehearse` makes its experiments."""


class ProbeExperiment(Described):
    """Record one line's answer to a step of its codes. It needs no ions."""

    kind: Literal["probe"] = "probe"
    id: str
    electrode: str
    duration_us: float | None = None
    """How long to record after the step, which shows a slow tail too."""


class HoldExperiment(Described):
    """Measure both ions at rest under constant codes."""

    kind: Literal["hold"] = "hold"
    id: str
    codes: list[int]
    way_in: list[list[int]]
    """[sample][electrode]: slowly from the waveform's first sample. Backward, it is the way out."""
    period_ns: int
    near_um: list[float]
    """Where on the axis the hot ion and the coolant are expected."""


class PlayExperiment(Described):
    """Prepare the hot ion at `initial_quanta`, play the codes, and take both ions' temperature."""

    kind: Literal["play"] = "play"
    id: str
    codes: list[list[int]]
    period_ns: int
    initial_quanta: float
    near_um: list[float]
    """Where on the axis the first sample holds the hot ion and the coolant."""


AnyExperiment = Annotated[
    ProbeExperiment | HoldExperiment | PlayExperiment, Field(discriminator="kind")
]


class Measured(Strict):
    """Leave out what was not measured, or give null for it, also within a list of readings.

    An experiment with nothing but its ID is skipped.
    """

    experiment: Name
    lost: StrictBool = False
    time_us: _Trace | None = None
    response: _Trace | None = None
    """In any unit, and from any level."""
    x_um: _Few | None = None
    """Of the hot ion and the coolant, from the trap's centre."""
    y_um: _Few | None = None
    """Likewise from the rf null, as is `z_um`."""
    z_um: _Few | None = None
    axial_modes_mhz: _Few | None = None
    """Both modes of the pair, in any order."""
    radial_modes_mhz: _Few | None = None
    """All four."""
    hot_quanta: Number | None = None
    """A reading of `hottest_quanta` means at least that."""
    coolant_quanta: Number | None = None
    rms: Annotated[dict[Name, Number | _Trace | None], Field(max_length=20)] | None = None
    """Your own error bars, by the readings' names and in their shapes. Default: `precisions`."""
    measured_at: AwareDatetime | None = None
    """Default: when the result arrives. Give it for all results or for none."""


class Results(Strict):
    results: Annotated[list[Measured], Field(max_length=1000)]
    """Of any of the open experiments. One that was sent before is ignored."""


class Finding(Described):
    quantity: str
    electrode: str | None
    unit: str
    described: float
    value: float
    rms: float


class Milestone(Described):
    measurements: int
    predicted_hot_quanta: float


class Reading(Described):
    """A play from the request's own initial energy, as the lab's measurement number so many."""

    measurements: int
    hot_quanta: float


class Report(Described):
    findings: list[Finding]
    residuals: dict[str, list[float | None]]
    """Each hold's twelve numbers and each play's two, less the model's, over their precisions."""
    outliers: list[str]
    history: list[Milestone]
    readings: list[Reading]


class Standing(Described):
    """What a round has come to."""

    measurements: int = 0
    """The holds and plays that have been taken in."""
    waveform_id: str | None = None
    """The best so far; null until the holds are over."""
    predicted_hot_quanta: float | None = None
    """Its mean axial result over all labs that fit the measurements."""
    reason: str | None = None
    """Why it has failed."""


class Outcome(Standing):
    electrodes: list[str]
    """The order of the codes."""
    asked: dict[str, Any] | None = None
    """The request of `settings`, without all that would be chosen anyway."""
    report: Report | None = None


class CalibrationEntry(Standing):
    id: str
    status: Status
    created: datetime
    simulated: bool = False
    """Whether it is only a rehearsal."""


class CalibrationDocument(Outcome, CalibrationEntry):
    settings: CalibrationRequest
    experiments: list[AnyExperiment]
    """Those that still lack a result."""
    progress: JobProgress | None = None
    error: Problem | None = None
    """If the service itself failed. Sending any list of results, even an empty one, tries again."""


class LogLine(Described):
    experiment: AnyExperiment
    result: Measured | None
    received: datetime | None


class CalibrationExport(CalibrationDocument):
    log: list[LogLine]
    """Every experiment that was asked for, in order."""


class CalibrationPage(Described):
    """The newest first."""

    items: list[CalibrationEntry]
    total: int
