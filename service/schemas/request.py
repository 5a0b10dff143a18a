"""What a waveform request may say. Every field is optional."""

from typing import Annotated, Literal

from pydantic import ConfigDict, Field, StrictBool

from dxcore import CoolingRequest, Tolerance
from electrodes import tolerable_kinds
from service.schemas.common import (
    ONE_ZERO,
    Name,
    Number,
    Numbered,
    Positive,
    Strict,
    Whole,
    one_message,
    spreads_of,
)

Species = Annotated[Name | Positive, one_message("use an isotope such as '40Ca+', or a mass in u")]
Charge = Annotated[Whole, Field(ge=1, le=1000)]
Place = Annotated[Number, Field(ge=-1e6, le=1e6)]
Volts = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=-1000, le=1000), ONE_ZERO]
StrayField = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=-1e5, le=1e5), ONE_ZERO]
Root = Annotated[
    Number | Annotated[list[Number], Field(min_length=2, max_length=2)],
    one_message("use a number, or [real, imaginary]"),
]


class Tolerate(spreads_of(tolerable_kinds(), "ErrorSpreads", Strict)):  # type: ignore[misc]
    """The errors that a `tolerant` protocol is to tolerate."""

    stray_field_v_per_m: Number = Tolerance.stray_field_v_per_m
    """An unknown axial field, anywhere within plus or minus this."""
    gain_error: Number = 0.0
    """The rms gain error of each channel, as a fraction."""
    cutoff_error: Number = 0.0
    """An error common to all filters' cutoff frequencies, within plus or minus this fraction."""


class ProtocolRequest(Strict):
    """The cooling protocol, on the ideal quartic potential."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"inner_distance_dc": 1.1}]})

    hot_ion: Species = "40Ca+"
    """An isotope ("40Ca+", "Yb171", "40Ar13+"), a molecule ("N2+", "CaH+"), or a mass in u."""
    coolant_ion: Species | None = None
    """Default: the hot ion's species, with one charge."""
    method: Literal["exact", "approximate", "nonrobust", "harmonic", "fastest", "tolerant"] = (
        "exact"
    )
    beta_max_n_per_m3: Positive | None = None
    """Default: 0.00085 on hoa2, else 58% of the largest that the trap reaches; less if that
    cannot be played."""
    outer_distance_dc: Positive | None = None
    """In critical distances. Default: 5; less if the trap has no room for that."""
    outer_distance_um: Positive | None = None
    inner_distance_dc: Positive | None = None
    """In critical distances, at least 1. Default: 1.05; more if that cannot be played."""
    inner_distance_um: Positive | None = None
    duration_us: Positive | None = None
    """Default: the cooling time."""
    initial_quanta: Positive = CoolingRequest.initial_quanta
    target_quanta: Positive = CoolingRequest.target_quanta
    eta: Positive = CoolingRequest.eta
    """The perturbation of the paper's robust costs: the ions' shift over the inner distance."""
    tolerate: Tolerate | None = None
    """For the method `tolerant` only."""
    beta_share: Positive | None = None
    """The fraction of beta_max to use. Default: 1; `tolerant` may use less for gain errors."""
    coolant_quanta: Annotated[Number, Field(ge=0)] = 0.0
    """The coolant's mean thermal energy."""
    axial_frequency_mhz: Positive | None = None
    """Each ion's frequency at the start and the end, in place of `beta_max_n_per_m3`."""
    hot_side: Literal["left", "right"] = "left"
    """Left is negative x."""
    hot_charge: Charge | None = None
    """In elementary charges. Default: what the name says, else 1."""
    coolant_charge: Charge | None = None


class RfRequest(Strict):
    amplitude_v: Positive | None = None
    """Zero to peak. Default: 100 V at 40 u, growing as the root of the hot ion's mass/charge."""
    frequency_mhz: Positive | None = None
    """Default: 45. If both defaults would not hold both ions, a drive is chosen that does."""
    radial_frequency_mhz: Positive | None = None
    """The hot ion's true secular frequency from the rf alone, in place of `amplitude_v`."""


class SpurRequest(Strict):
    """A sine on each channel where the noise enters, with a phase of its own on each."""

    frequency_khz: Positive
    rms_uv: Annotated[Number, Field(ge=0)]


class DacRequest(Strict):
    """What is left out comes from the preset; `GET /v1/dacs` lists them."""

    preset: Name = "generic"
    period_ns: Annotated[Whole | Positive | None, one_message("use a number of nanoseconds")] = None
    """On `generic` and `awg` it may be a fraction. The exports then repeat each sample."""
    bits: Whole | None = None
    """12 to 20, for `generic` and `awg`."""
    limit_v: Positive | None = None
    """The full scale of `generic` and `awg`. On other presets it narrows the range in use."""
    min_samples: Whole | None = None
    sample_step: Whole | None = None
    """The number of samples is a multiple of this; the last sample is repeated to get there."""
    output_stage: Literal["published"] | None = None
    """Puts the board's own filter in series before `filter`, which otherwise is everything."""
    noise_nv_per_rthz: Annotated[Number, Field(ge=0)] | None = None
    """Each channel's one-sided white noise where it enters `filter`. Default: the board's, or 0."""
    rtio_clock_mhz: Whole | None = None
    """For `fastino`: the crate's clock, 125 or 100. A frame is 392 or 490 ns."""
    event_spreading: StrictBool = False
    """For `fastino` and `shuttler`: whether the board's own core has `sed_spread_enable=1`."""
    dma_event_ns: Positive | None = None
    """For those too: what one DMA event costs. Default: 65, as in ARTIQ 9; ARTIQ 8 takes 195."""
    spurs: Annotated[list[SpurRequest], Field(max_length=32)] = []


class _Filter(Strict):
    in_vacuum: StrictBool = False
    """It lies beyond the point that a probe can reach, so a calibration measures it with ions."""


class RcFilter(_Filter):
    """A cascade of independent real poles."""

    type: Literal["rc"]
    cutoffs_khz: Annotated[list[Positive], Field(min_length=1, max_length=8)]


class ButterworthFilter(_Filter):
    type: Literal["butterworth"]
    order: Whole
    cutoff_khz: Positive


class Stage(Strict):
    resistance_ohm: Annotated[Positive, Field(ge=1e-3)]
    capacitance_nf: Annotated[Positive, Field(ge=1e-6)]


class LadderFilter(_Filter):
    """RC stages from the DAC on, which load each other. Add the chip's capacitance to the last."""

    type: Literal["rc_ladder"]
    stages: Annotated[list[Stage], Field(min_length=1, max_length=8)]


class PoleZeroFilter(_Filter):
    """Roots in the s-plane over 2 pi: an RC stage of 500 kHz has its pole at -500."""

    type: Literal["poles_zeros"]
    poles_khz: Annotated[list[Root], Field(min_length=1, max_length=8)]
    """Numbers, or [real, imaginary] with the conjugate listed too."""
    zeros_khz: Annotated[list[Root], Field(max_length=8)] = []


class StepResponseFilter(_Filter):
    """A line's response to a step, in any unit. The filter and the step's time are fitted."""

    type: Literal["step_response"]
    time_us: Annotated[list[Number], Field(min_length=20, max_length=20_000)]
    response: Annotated[list[Number], Field(min_length=20, max_length=20_000)]


_Single = RcFilter | ButterworthFilter | LadderFilter | PoleZeroFilter | StepResponseFilter


class SeriesFilter(_Filter):
    """Filters one after the other, none of which loads the one before it."""

    type: Literal["series"]
    filters: Annotated[
        list[Annotated[_Single, Field(discriminator="type")]], Field(min_length=1, max_length=4)
    ]


Filter = Annotated[_Single | SeriesFilter, Field(discriminator="type")]


class Line(Strict):
    """One channel's own settings. It puts out gain x (the DAC's nominal volts) + offset_v."""

    filter: Filter | None = None
    """This line's filter, in place of the request's `filter`."""
    gain: Number = 1.0
    offset_v: Volts = 0.0
    min_v: Volts | None = None
    max_v: Volts | None = None
    slew_v_per_us: Positive | None = None


class Wiring(Strict):
    """Which electrodes are driven, and from which DAC outputs. All others are grounded."""

    electrodes: Annotated[list[Numbered], Field(max_length=500)] | None = None
    """The electrodes to drive. Default: the trap's own choice, less any in `background_v`."""
    joined: Annotated[
        list[Annotated[list[Numbered], Field(min_length=2, max_length=500)]], Field(max_length=250)
    ] = []
    """Groups of electrodes that share one wire."""
    background_v: Annotated[dict[Name, Volts], Field(max_length=500)] = {}
    """Fixed voltages on electrodes that are not driven."""
    channels: Annotated[dict[Name, Whole], Field(max_length=500)] | None = None
    """Each electrode's DAC output, from 0. Default: in order. Undriven ones are held there."""
    map_file: Annotated[str, Field(max_length=100_000)] | None = None
    """The text of an IonControl map file, in place of `channels`."""
    idle_v: Volts = 0.0
    """The voltage of outputs that reach no electrode but that an export has to write."""
    slew_v_per_us: Positive | None = None
    """The slew limit of every channel that has none of its own."""
    lines: Annotated[dict[Name, Line], Field(max_length=500)] = {}
    """Each channel's own settings, under the name of an electrode on it."""


class TransverseField(Strict):
    y: StrayField = 0.0
    z: StrayField = 0.0


class RampsRequest(Strict):
    """The lab's own static voltages, on which the waveform starts and ends."""

    static_v: Annotated[dict[Name, Volts], Field(max_length=500)]
    """A voltage for every driven electrode."""
    duration_us: Annotated[Positive, Field(le=2000)] | None = None
    """The duration of each ramp. Default: the shortest that the limits allow with a margin."""


class ZonePlaces(Strict):
    """Positions on the axis, from the trap's centre. Either ion may be on the left."""

    hot: Place
    coolant: Place


class ZoneFrequencies(Strict):
    """Each ion's axial frequency in its zone. Default: that of the protocol."""

    hot: Positive | None = None
    coolant: Positive | None = None


EXAMPLES = [
    {
        "dac": {"preset": "fastino", "period_ns": 1176, "output_stage": "published"},
        "filter": {"type": "rc", "cutoffs_khz": [79.6, 26.8]},
        "heating_quanta_per_s": 500,
        "park": True,
    },
    {},
    {"zones_um": {"hot": -350, "coolant": 140}, "dac": {"period_ns": 100}},
    {"protocol": {"hot_ion": "40Ca+", "coolant_ion": "24Mg+"}, "stray_field_v_per_m": 5},
    {"protocol": {"method": "tolerant", "tolerate": {"stray_field_v_per_m": 2}}},
]


class WaveformRequest(Strict):
    model_config = ConfigDict(json_schema_extra={"examples": EXAMPLES})  # type: ignore[dict-item]

    protocol: ProtocolRequest = ProtocolRequest()
    trap: Numbered = "hoa2"
    """The name or the ID of a trap."""
    rf: RfRequest = RfRequest()
    dac: DacRequest = DacRequest()
    filter: Filter | None = None
    """All that lies between the DAC's codes, or its output stage, and each electrode."""
    wiring: Wiring = Wiring()
    stray_field_v_per_m: StrayField = 0.0
    """A known axial field, positive toward +x, that the waveform is to cancel."""
    transverse_field_v_per_m: TransverseField = TransverseField()
    """A known field across the axis, which the waveform is to cancel."""
    ramps: RampsRequest | None = None
    heating_quanta_per_s: Annotated[Number, Field(ge=0)] = 0.0
    """Each ion's axial heating rate."""
    park: StrictBool = False
    """Start and end in detuned wells, in which the ions exchange nothing while they wait."""
    calibration: Name | None = None
    """The ID of a finished calibration: design for the lab as that measured it."""
    centre_um: Place | None = None
    """Where on the axis the ions meet, from the trap's centre. The default electrodes follow.
    Default: 0, or with `zones_um` a good place between them."""
    zones_um: ZonePlaces | None = None
    """Where the ions rest before and after. With `ramps`, which of its wells hold them."""
    zone_frequencies_mhz: ZoneFrequencies = ZoneFrequencies()
    transport_us: Annotated[Positive, Field(le=2000)] | None = None
    """The time from the zones to the protocol, and back. Default: the shortest that the limits
    allow with a margin."""
