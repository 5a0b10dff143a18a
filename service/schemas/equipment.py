"""Traps and DACs."""

from datetime import datetime
from typing import Annotated

from pydantic import Field, StrictBool

from service.schemas.common import Described, Name, Number, Numbered, Positive, Strict, one_message
from service.schemas.document import Interval
from service.schemas.request import StepResponseFilter

TRAP_NAME = r"[A-Za-z0-9][A-Za-z0-9 ._+-]{0,63}"


class PseudopotentialFor(Strict):
    """The drive, zero to peak, and the ion for which a pseudopotential is in eV."""

    amplitude_v: Positive
    frequency_mhz: Positive
    mass_u: Positive


class TrapOptions(Strict):
    """What a file cannot say about itself."""

    length_unit: Annotated[Name | Positive | None, one_message("use a unit, or a number of um")] = (
        None
    )
    """m, cm, mm, um, nm, in or mil; a scale such as "40 um"; or a number of um."""
    axial_axis: Name | None = None
    """x, y or z."""
    centre_um: Annotated[
        Number | list[Number] | None, one_message("use a number, or [x, y, z]")
    ] = None
    """Where the ions meet: along the axis, or as [x, y, z], which picks the nearest rf null."""
    names: Annotated[
        list[Numbered] | dict[Name, Numbered] | None,
        one_message("use a list of names, or {old: new}"),
    ] = None
    rf_electrode: Annotated[
        Numbered | Annotated[list[Numbered], Field(min_length=1, max_length=500)] | None,
        one_message("use a name, or a list of names"),
    ] = None
    """The electrodes that carry the rf, all in phase."""
    rf_is_pseudopotential: StrictBool | None = None
    radial_frequencies_mhz: list[Number] | None = None
    """In place of the rf potential: the two that 100 V at 45 MHz gives an ion of 40 u."""
    pseudopotential_for: PseudopotentialFor | None = None
    layers: Annotated[list[Numbered], Field(min_length=1, max_length=256)] | None = None
    """The layers of a GDSII file that face the ions, each a number or "layer/datatype"."""
    cell: Annotated[str, Field(max_length=1000)] | None = None
    """The cell that holds the chip, in a GDSII file with several top cells or a wafer."""


class TrapCapability(Described):
    """For two 40Ca+ ions under the default rf, with the default electrodes within +-`limit_v`."""

    limit_v: float
    reachable_beta_max_n_per_m3: float | None
    critical_distance_um: float | None
    """The critical distance at the reachable beta_max."""
    default_beta_max_n_per_m3: float | None
    radial_frequency_mhz: float | None
    obstacle: str | None
    """Why the default request cannot work here, if that is already plain."""


class TrapDocument(Described):
    id: str
    name: str
    sha256: str
    created: datetime | None
    form: str
    files: list[str]
    options: TrapOptions
    electrodes: list[str]
    default_electrodes: list[str]
    axial_only: bool
    axes: str
    """The file's axes that became x (along the trap), y and z."""
    centre_um: list[float]
    """Where the ions meet, in the file's coordinates and the order of `axes`."""
    ion_height_um: float | None
    """The rf null's last coordinate."""
    best_centre_um: float | None
    usable_range_um: Interval
    """The range along the axis, measured from the centre."""
    fit_residual_v: float
    """The largest rms misfit of a default electrode, per volt."""
    fit_residuals_v: dict[str, float]
    capability: TrapCapability
    warnings: list[str]


class TrapList(Described):
    """A name that was used again means its newest upload; the older ones keep their IDs."""

    items: list[TrapDocument]


class BasisDocument(Described):
    """Each matrix is [position][electrode]: a derivative on the axis, in V/um^n per volt."""

    id: str
    electrodes: list[str]
    x_um: list[float]
    matrices: dict[str, list[list[float]]]
    """`phi`, and its derivatives by name: `x`, `xx`, `xxx`, `xxxx`, `y`, `z`, `xz` and so on."""


class StepResponseDocument(Described):
    filter: StepResponseFilter
    """The filter to put in a request."""
    fit: str
    """The filter that will be played in its place."""
    reading: str
    """Which trace was read, from which line on, and whether its time unit was named or assumed."""
    time_unit: str
    """The unit in which the file's times were read: s, ms, us, ns or ps."""
    edges: int
    """How many edges were averaged."""
    warnings: list[str]
    """The rows and columns that were skipped, and any reason to distrust the fit."""


class DacEntry(Described):
    preset: str
    description: str
    period_ns: int
    shortest_period_ns: int
    period_step_ns: int
    ns_per_channel: int
    ns_per_sample: int
    """What a serial device needs for each sample, beside its channels."""
    channel_count: int
    bits: int
    adjustable: bool
    """Whether `bits` and the full scale can be set."""
    min_v: float
    max_v: float
    zero_code: int
    codes_per_volt: float
    lowest_code: int
    highest_code: int
    max_samples: int
    min_samples: int
    sample_step: int
    has_output_stage: bool
    """Whether its analogue stage and its noise are published."""
    formats: list[str]


class DacList(Described):
    items: list[DacEntry]
