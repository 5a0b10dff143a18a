"""Calibrations: what starts one, what it asks for, and what it has found."""

from dataclasses import fields
from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import AwareDatetime, Field, StrictBool, create_model

from electrodes import OPTIONAL_MEASUREMENTS, CalibrationOptions, Precisions, ScanOptions
from service.problems import Problem
from service.schemas.common import Described, Name, Number, Strict, Whole
from service.schemas.document import JobProgress, Splines
from service.schemas.request import WaveformRequest

Status = Literal["computing", "measuring", "done", "failed"]

MOST_PULSES = 400
_Few = Annotated[list[Number | None], Field(max_length=4)]
_Trace = Annotated[list[Number | None], Field(max_length=50_000)]

PrecisionsRequest = create_model(
    "PrecisionsRequest",
    __base__=Strict,
    __doc__=Precisions.__doc__,
    **{name: (Number, size) for name, size in vars(Precisions()).items()},  # type: ignore[call-overload]
)


class LaserRequest(Strict):
    """The beam that drives an ion's sidebands. For a Raman pair, that is their difference."""

    wavelength_nm: Number
    angle_deg: Number
    """Its angle to the trap's axis."""
    rabi_khz: Number
    """The carrier's Rabi frequency for an ion at rest: a pi pulse takes 500 / `rabi_khz` us."""


class CalibrationRequest(Strict):
    request: WaveformRequest = WaveformRequest()
    """The lab as it is described, and the cooling that is wanted."""
    max_measurements: Whole = CalibrationOptions.max_measurements
    """The most static measurements and waveform trials together. Probes do not count."""
    start_from: Name | None = None
    """The ID of a done, failed or cancelled calibration of this lab, which may have drifted."""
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
    laser: LaserRequest | None = None
    """With it, every trial names its `pulses` and is answered with counts."""
    coolant_laser: LaserRequest | None = None
    """The coolant's, if it has another."""
    key: Name | None = None
    """Any text of your own. The same body with the same key is the same calibration."""
    simulated: Annotated[Whole, Field(ge=0, le=2**31)] | None = None
    """The seed of a simulated lab, for a dry run: `POST .../rehearse` makes its experiments."""


class ProbeExperiment(Described):
    """Record one line's response to a step of its codes. It needs no ions."""

    kind: Literal["probe"] = "probe"
    id: str
    electrode: str
    duration_us: float | None = None
    """How long to record after the step, which shows a slow tail too."""


class HoldExperiment(Described):
    """A static measurement: measure both ions at rest under constant codes."""

    kind: Literal["hold"] = "hold"
    id: str
    codes: list[int]
    way_in: list[list[int]]
    """[sample][electrode]: slowly from the waveform's first sample. Backward, it is the way out."""
    period_ns: int
    near_um: list[float]
    """Where on the axis the hot ion and the coolant are expected."""
    expected: dict[str, list[float]] | None = None
    """What to measure, by its name in a result, and roughly what it should read."""
    splines: Splines | None = None
    """For a spline DAC: what makes `way_in`."""
    return_splines: Splines | None = None
    """The splines for the return, since splines cannot be played backward."""


class Pulse(Strict):
    """In each of so many `shots`: play the trial, drive one `ion`, and detect its state."""

    ion: Literal["hot", "coolant"]
    sideband: Whole
    """0 is the carrier, -1 the first red sideband of the axial motion, and so on."""
    duration_us: Number
    shots: Whole


class PlayExperiment(Described):
    """A waveform trial: give the hot ion `initial_quanta`, play the codes, and read both ions."""

    kind: Literal["play"] = "play"
    id: str
    codes: list[list[int]]
    period_ns: int
    initial_quanta: float
    near_um: list[float]
    """Where on the axis the first sample holds the hot ion and the coolant."""
    expected: dict[str, float | list[float]] | None = None
    """What to measure, by its name in a result, and what it would read in the likeliest lab."""
    pulses: list[Pulse] = []
    """With a `laser`: how to read the ions. The result is then `excited`."""
    splines: Splines | None = None
    """For a spline DAC: what makes `codes`."""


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
    """The axial positions of the hot ion and the coolant, as the camera reads them."""
    y_um: _Few | None = None
    """Their positions across the axis, counted from the rf null, as is `z_um`."""
    z_um: _Few | None = None
    axial_modes_mhz: _Few | None = None
    """Both modes of the pair, in any order."""
    radial_modes_mhz: _Few | None = None
    """All four radial modes of the pair, in any order."""
    hot_quanta: Number | None = None
    """A reading of `hottest_quanta` means at least that."""
    coolant_quanta: Number | None = None
    excited: Annotated[list[Number | None], Field(max_length=MOST_PULSES)] | None = None
    """For each pulse of a trial, how many shots excited the ion."""
    pulses: Annotated[list[Pulse], Field(max_length=MOST_PULSES)] | None = None
    """The pulses that were made, if they are not those that were asked for."""
    rms: Annotated[dict[Name, Number | _Trace | None], Field(max_length=20)] | None = None
    """Your own error bars, by the readings' names and in their shapes. Default: `precisions`."""
    measured_at: AwareDatetime | None = None
    """An RFC 3339 time with its zone, from which drift is fitted. Default: when it arrives."""


class Replacement(Measured):
    """A result in place of an experiment's earlier one. The path names the experiment."""

    experiment: Name | None = None  # type: ignore[assignment]


class Results(Strict):
    results: Annotated[list[Measured], Field(max_length=1000)]
    """The results of any of the open experiments. One that was sent before is ignored."""


class ResultFile(Described):
    """What a file holds. Nothing of it has been stored."""

    results: list[Measured]
    """Those of the experiments that are filled in."""
    problems: list[str] = []
    """Why other experiments of it could not be read."""
    warnings: list[str] = []
    remarks: list[str] = []
    """How each scan that it names was read."""


ScanRequest = create_model(
    "ScanRequest",
    __base__=Strict,
    __doc__=ScanOptions.__doc__,
    **{each.name: (each.type, each.default) for each in fields(ScanOptions)},  # type: ignore[call-overload]
)


class ScanDocument(Described):
    """A mode from a scan over frequency, or counts from one over a pulse's duration."""

    reading: str
    """How the file was read."""
    measured_at: datetime | None
    warnings: list[str]
    frequency_mhz: float | None
    rms_mhz: float | None
    durations_us: list[float]
    shots: list[int]
    excited: list[int]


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
    """A trial from the request's own initial energy. `measurements` is its number in the run."""

    measurements: int
    hot_quanta: float


class Counts(Described):
    """One trial's counts, beside those that the fit expects."""

    experiment: str
    pulses: list[Pulse]
    excited: list[int]
    expected: list[float]
    hot_quanta: float | None
    """What these counts alone say, if that ion was read."""
    coolant_quanta: float | None


class Report(Described):
    findings: list[Finding]
    residuals: dict[str, list[float | None]]
    """By experiment, each reading less the model's value, in standard deviations."""
    outliers: list[str]
    history: list[Milestone]
    readings: list[Reading]
    remarks: list[str] = []
    """What the calibration has decided on its own, and why."""
    counts: list[Counts] = []


class Standing(Described):
    """The state after the latest round."""

    measurements: int = 0
    """The static measurements and waveform trials that have been fitted."""
    shots: int = 0
    """With a `laser`: the shots of those trials."""
    waveform_id: str | None = None
    """The best waveform so far. It is null until one has been designed for the measured lab."""
    predicted_hot_quanta: float | None = None
    """Its final axial quanta, averaged over the posterior."""
    tolerated_quanta: float | None = None
    """Once it is done: its mean result at the worst of any errors that are to be tolerated."""
    lifetime_minutes: float | None = None
    """Once it is done: how long its codes are expected to meet the target as the lab drifts.

    It has two digits. The largest is 10000, which means at least a week.
    """
    reason: str | None = None
    """Why it has failed."""


class Outcome(Standing):
    electrodes: list[str]
    """The order of the codes."""
    asked: dict[str, Any] | None = None
    """The request of `settings`, without all that would be chosen anyway."""
    method_is_free: bool = False
    """Whether the request named no method, so that the calibration may move to `tolerant`."""
    report: Report | None = None


class CalibrationEntry(Standing):
    id: str
    status: Status
    created: datetime
    simulated: bool = False
    """Whether it is only a dry run."""


class CalibrationDocument(Outcome, CalibrationEntry):
    settings: CalibrationRequest
    experiments: list[AnyExperiment]
    """Those that still lack a result."""
    warnings: list[str] = []
    """Of results that look like mistakes, each with its experiment's ID and the likeliest cause."""
    progress: JobProgress | None = None
    error: Problem | None = None
    """If the service itself failed. Sending any list of results, even an empty one, tries again."""


class Replaced(Described):
    """What an experiment had until its result was replaced or withdrawn."""

    result: Measured | None
    received: datetime | None
    until: datetime


class LogLine(Described):
    experiment: AnyExperiment
    result: Measured | None
    """As it was sent."""
    received: datetime | None
    """When the result arrived. That is its time, unless it has `measured_at` or is a dry run's.

    A replacement keeps that of the result that it corrects.
    """
    replaced: list[Replaced] = []
    """The oldest first."""


class CalibrationExport(CalibrationDocument):
    log: list[LogLine]
    """Every experiment that was asked for, in order."""


class CalibrationPage(Described):
    """The newest first."""

    items: list[CalibrationEntry]
    total: int
