"""Playing a stored waveform under errors."""

from typing import Annotated

from pydantic import ConfigDict, Field, StrictBool

from service.schemas.common import Described, Name, Strict
from service.schemas.request import StrayField, TransverseField, Volts

Fraction = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=-0.9, le=0.9)]


class SimulationRequest(Strict):
    """Errors on top of what the waveform's request describes. Gains and the rest are fractions."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"stray_field_v_per_m": 0.2, "channel_gain_errors": {"Q17": 1e-4}}]
        }
    )

    initial_quanta: Annotated[float, Field(strict=True, ge=0, le=1e6)] | None = None
    """Default: that of the waveform's request."""
    stray_field_v_per_m: StrayField = 0.0
    transverse_field_v_per_m: TransverseField = TransverseField()
    gain_error: Fraction = 0.0
    """On all channels."""
    channel_gain_errors: dict[Name, Fraction] = {}
    """By the name of an electrode on the channel."""
    channel_offsets_v: dict[Name, Volts] = {}
    cutoff_error: Fraction = 0.0
    rf_amplitude_error: Fraction = 0.0
    trajectories: StrictBool = False


class IonPath(Described):
    """Averaged over the initial phase. x is from the trap's centre; y and z from the rf null."""

    x_um: list[float]
    y_um: list[float]
    z_um: list[float]
    quanta: list[float]
    """The axial energy about that mean path."""


class Trajectories(Described):
    time_us: list[float]
    hot: IonPath
    coolant: IonPath


class SimulationResult(Described):
    """The quanta are null if an ion is lost."""

    id: str
    meets_target: bool
    """Whether `hot_quanta` is below the waveform's target."""
    ions_lost: bool
    hot_quanta: float | None
    coolant_quanta: float | None
    hot_radial_quanta: float | None
    hot_zero_point_quanta: float | None
    trajectories: Trajectories | None = None
