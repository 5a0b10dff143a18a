"""The documents that the service stores and returns."""

from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from service.problems import Problem
from service.schemas.common import Described, Name, Strict
from service.schemas.request import ProtocolRequest, WaveformRequest

Interval = Annotated[list[float], Field(min_length=2, max_length=2)]

# In every release, a warning that begins so is what marks the document of a dry run.
DRY_RUN = "These codes are for the simulated lab"


class ProtocolSummary(Described):
    hot_mass_u: float
    coolant_mass_u: float
    critical_distance_um: float
    outer_distance_um: float
    inner_distance_um: float
    axial_frequency_mhz: float
    protocol_duration_us: float
    motional_cycles: float
    hot_quanta: float
    """The hot ion's final axial energy, averaged over its initial phase."""
    coolant_quanta: float
    beta_max_n_per_m3: float | None = None
    """Null in older documents."""
    hot_charge: int = 1
    coolant_charge: int = 1


class Spread(Described):
    """The hot ion's final quanta over the tolerated errors."""

    median_quanta: float
    percentile_90_quanta: float
    worst_quanta: float
    cases: int


class Summary(ProtocolSummary):
    """The quanta come from playing the integer codes, in the real rf and on the DAC's own clock.

    `hot_quanta` is the motion alone, with the coolant at rest.
    """

    duration_us: float
    """The duration of all samples together."""
    peak_v: float
    hot_radial_quanta: float
    hot_zero_point_quanta: float
    """What squeezed zero-point motion adds to the classical `hot_quanta`."""
    ideal_hot_quanta: float
    """The protocol's result on the ideal potential."""
    tolerated: Spread | None = None
    expected_hot_quanta: float | None = None
    """What a thermometer should read. The documents of the first release lack it."""
    contributions: dict[str, float] = {}
    """Its parts: `motion`, `zero_point`, `coolant`, `noise` and `heating`, and for a calibrated lab
    the `uncertainty` that its measurements leave."""
    radial_frequency_mhz: float | None = None
    """The hot ion's frequency in the rf alone. Null in older documents, or with no rf."""
    meets_target: bool | None = None
    """Whether `expected_hot_quanta` and `hot_radial_quanta` together are below the target. Null for
    the waveforms of the first release, which were judged without noise and on an even clock."""
    transport_us: float | None = None
    """The time from the ions' zones or the static voltages to the protocol; the way back takes as
    long. It is 0 without either, and null in older documents."""
    rest_frequencies_mhz: Interval | None = None
    """The hot ion's and the coolant's axial frequency at both ends. Null in older documents."""

    def complete(self, target_quanta: float, predicted_quanta: float | None) -> None:
        """Fill in `meets_target`, counting a calibration's prediction if there is one."""
        if self.meets_target is not None:
            return
        if self.expected_hot_quanta is None or not self.contributions:
            self.expected_hot_quanta = self.hot_quanta
            return
        if predicted_quanta is not None:
            uncertainty = max(predicted_quanta - self.expected_hot_quanta, 0.0)
            self.contributions = {**self.contributions, "uncertainty": uncertainty}
            self.expected_hot_quanta += uncertainty
        self.meets_target = self.expected_hot_quanta + self.hot_radial_quanta < target_quanta


class ProtocolCurves(Described):
    """V(x) = gamma x + alpha x^2 + beta x^4, as designed on the ideal potential."""

    parameters: dict[str, float]
    time_us: list[float]
    alpha_n_per_m: list[float]
    beta_n_per_m3: list[float]
    gamma_n: list[float]
    distance_um: list[float]


class HeldOutput(Described):
    """A DAC output on an electrode that is not driven."""

    electrode: str
    channel: int
    code: int
    volts: float


class Splines(Described):
    """What a spline DAC is given. It makes `codes` of this, one in each of its cycles."""

    device: Literal["shuttler", "pdq"]
    cycles: int
    start_cycles: list[int]
    """Of each segment, from 0. The last segment is a constant."""
    coefficients: list[list[list[int]]]
    """[segment][electrode][4]: the driver's signed integers a0 to a3. A PDQ's shift is 0."""


class Samples(Described):
    electrodes: list[str]
    channels: list[int]
    """Each electrode's DAC output. Joined electrodes share one."""
    period_ns: int
    codes: list[list[int]]
    """[sample][electrode]. The first and the last sample are equal."""
    volts: list[list[float]]
    """Exactly what `codes` put out, calibration included."""
    zero_code: int
    codes_per_volt: float
    """The DAC's nominal volts are (code - zero_code) / codes_per_volt."""
    held: list[HeldOutput]
    idle_code: int
    """The code of every other output."""
    protocol_start_us: float
    """The time from the start of the first sample to the protocol's time 0."""
    rest_positions_um: Interval
    """Where the hot ion and the coolant start and end."""
    sha256: str
    """The checksum of the codes, written as JSON without spaces."""
    splines: Splines | None = None
    repeat: int = 1
    """Each sample is so many of the DAC's own, whose period is no whole number of nanoseconds."""


class ChannelBudget(Described):
    electrodes: list[str]
    channel: int
    gain: float
    offset_v: float
    filter_cutoff: float | None = None
    """The tolerated fractional error in the cutoff frequencies of this line alone."""


class ErrorLimit(Described):
    """One kind of error, in its `unit`; a fraction has none."""

    name: str
    """As `simulate` and `tolerate` take it."""
    description: str
    unit: str
    forgiven: float
    """The tolerated error: the nearer end of `interval`, or else an rms over all its parts."""
    typical: float
    """An estimate of the rms in a careful lab, before calibration."""
    excess: float | None
    """The typical error divided by the tolerated one; null if none is tolerated."""
    interval: Interval | None
    channels: list[float] | None
    """The tolerance of each channel alone, for either sign, in the order of `budget.channels`."""


class Budget(Described):
    """How much of each error, alone, the codes tolerate before the hot ion misses its target.

    Errors of gain, cutoff frequency and rf amplitude are fractions. Null means not applicable.
    """

    stray_field_v_per_m: Interval
    transverse_field_y_v_per_m: Interval | None
    transverse_field_z_v_per_m: Interval | None
    common_gain: Interval
    filter_cutoff: Interval | None
    rf_amplitude: Interval | None
    channels: list[ChannelBudget]
    """Each figure holds for both signs."""
    worst_gain: ChannelBudget
    worst_offset: ChannelBudget
    errors: list[ErrorLimit] = []
    """Every kind of error, in falling order of `excess`."""
    wait_us: float | None = None
    """How long the last sample can be held before the energy flows back; null if no
    experiment waits that long."""
    max_initial_quanta: float
    thermal_hot_quanta: float | None
    """The mean result for a thermal state of `initial_quanta`; null if the
    hottest ions of that distribution are lost."""
    lowest_radial_frequency_mhz: float | None
    peak_slew_v_per_us: float
    headroom_v: float
    closest_distance_um: float


class Attempt(Described):
    """One set of parameters that the search tried."""

    beta_max_n_per_m3: float
    beta_share: float
    inner_distance_dc: float
    duration_us: float | None
    """Null if no protocol was found."""
    quanta: float | None
    """The final quanta, to compare with the target; null if there was no result."""
    obstacle: str | None


class Provenance(Described):
    document_version: int
    dxwave_version: str
    algorithm_version: int
    libraries: dict[str, str]
    created: datetime


class WaveformProvenance(Provenance):
    trap: str
    trap_sha256: str


class ProtocolDocument(Described):
    id: str
    status: Literal["done"]
    request: ProtocolRequest
    summary: ProtocolSummary
    protocol: ProtocolCurves
    warnings: list[str]
    provenance: Provenance


class MeasuredLab(Described):
    """The calibration that a waveform was designed with. The codes were played in its
    likeliest lab."""

    id: str
    predicted_hot_quanta: float
    """The mean over all labs that fit the measurements."""
    confirmed: bool
    """Whether these very codes were measured to meet the target."""
    errors: dict[str, float | list[float] | list[list[float]]]
    """The likeliest lab, which simulations start from. Many are known only in combination."""


class WaveformHead(Described):
    """A waveform's document up to its long arrays."""

    id: str
    status: Literal["done"]
    request: WaveformRequest
    """With every default and every choice of the service filled in."""
    asked: dict[str, Any] | None = None
    """The request with every choice left open: the one to change. Null in older documents."""
    summary: Summary
    budget: Budget
    warnings: list[str]
    search: list[Attempt] = []
    """The attempts in order. The last is this waveform."""
    calibration: MeasuredLab | None = None
    provenance: WaveformProvenance

    @staticmethod
    def of(stored: bytes) -> "WaveformHead":
        """Read a stored document, without parsing its arrays."""
        return WaveformHead.model_validate_json(stored[: stored.rindex(b',"protocol":')] + b"}")

    @model_validator(mode="after")
    def _complete_the_summary(self) -> Self:
        predicted = self.calibration.predicted_hot_quanta if self.calibration else None
        self.summary.complete(self.request.protocol.target_quanta, predicted)
        return self

    @property
    def dry_run(self) -> bool:
        """Whether the codes are for the simulated lab of a calibration with `simulated`."""
        return any(warning.startswith(DRY_RUN) for warning in self.warnings)

    @property
    def headline(self) -> str:
        summary, protocol = self.summary, self.request.protocol
        verdict = {True: "Meets the", False: "MISSES the", None: "Was not shown to meet the"}
        return (
            f"{verdict[summary.meets_target]} target of {protocol.target_quanta:g}: "
            f"{protocol.initial_quanta:g} quanta to {summary.expected_hot_quanta:.2g} in "
            f"{summary.duration_us:.4g} us (simulated)"
        )


class WaveformDocument(WaveformHead):
    protocol: ProtocolCurves  # `WaveformHead.of` cuts a stored document here
    samples: Samples


class ExperimentDocument(Described):
    """The codes of a calibration's experiment, which export as those of a waveform do.

    They are made to measure the lab, and not to cool. Only a trial ends on its first sample in any
    case; a static measurement does if it has both its approach and its return.
    """

    id: str
    calibration: str
    experiment: str
    request: WaveformRequest
    initial_quanta: float | None
    """Of a trial: what to give the hot ion before it is played."""
    measure_at_sample: int | None
    """Of a static measurement: the sample, from 0, at which to stay while the ions are measured."""
    dry_run: bool
    warnings: list[str]
    provenance: WaveformProvenance
    samples: Samples


class JobProgress(Described):
    stage: str
    fraction: float


class JobStatus(Described):
    """The answer in place of a document that is unfinished or has failed."""

    id: str
    status: Literal["queued", "running", "failed"]
    progress: JobProgress | None = None
    error: Problem | None = None


class Notes(Strict):
    """The user's labels and note. In an update, a field that is left out stays as it is."""

    labels: Annotated[list[Name], Field(max_length=32)] | None = None
    note: Annotated[str, Field(max_length=10_000)] | None = None


class WaveformEntry(Described):
    id: str
    status: Literal["done"] = "done"
    created: datetime
    trap: str
    hot_ion: str
    coolant_ion: str
    method: str
    dac: str
    summary: Summary
    labels: list[str]
    note: str
    asked: dict[str, Any] | None = None
    """In a listing with `asked=true`: the document's `asked`, or else its `request`."""


class WaveformPage(Described):
    """Stored waveforms, the newest first."""

    items: list[WaveformEntry]
    total: int
    limit: int
    offset: int
    next: str | None = None
    """The path of the next page."""
