"""Playing a stored waveform under errors."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import ConfigDict, Field, StrictBool

from electrodes import ERROR_KINDS
from service.schemas.common import Described, Name, Strict, Whole, sizes_of
from service.schemas.request import Filter, TransverseField

_ACROSS = {"y": "transverse_field_y_v_per_m", "z": "transverse_field_z_v_per_m"}
_PLAIN = [name for name in ERROR_KINDS if name not in _ACROSS.values()]


class SimulationRequest(sizes_of(_PLAIN, "ErrorSizes", Strict)):  # type: ignore[misc]
    """Errors on top of what the waveform's request describes."""

    FIELD_OF_KIND: ClassVar = {kind: f"transverse_field_v_per_m.{k}" for k, kind in _ACROSS.items()}

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"stray_field_v_per_m": 0.2, "channel_gain_errors": {"Q17": 1e-4}}]
        }
    )

    transverse_field_v_per_m: TransverseField = TransverseField()
    initial_quanta: Annotated[float, Field(strict=True, ge=0, le=1e6)] | None = None
    """Default: that of the waveform's request."""
    coolant_quanta: Annotated[float, Field(strict=True, ge=0, le=1e6)] | None = None
    """Default: that of the request. What the hot ion inherits of it is part of `hot_quanta`."""
    wait_us: Annotated[float, Field(strict=True, ge=0, le=1e6)] = 1.0
    """How long the last sample is held after its period."""
    filter: Filter | None = None
    """A filter to play the codes through, in place of all of the request's filters."""
    line_filters: Annotated[dict[Name, Filter], Field(max_length=500)] = {}
    """Filters for single lines, by the name of an electrode on each."""
    output_stage: Literal["published", "none"] | None = None
    """The output stage to play the codes through, in place of the request's."""
    seed: Annotated[Whole, Field(ge=0)] = 0
    """The seed for drawing the errors that are given by their rms."""
    trajectories: StrictBool = False

    def errors(self) -> dict[str, Any]:
        across = {kind: getattr(self.transverse_field_v_per_m, k) for k, kind in _ACROSS.items()}
        return across | {name: getattr(self, name) for name in _PLAIN}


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
    """Whether `hot_total_quanta` is below the waveform's target, as in its design."""
    meets_target_with_noise: bool
    """The same with a board's published noise always counted, as a summary's `meets_target` is."""
    ions_lost: bool
    unstable: bool
    """An ion is radially unconfined or unstable at some instant, and so counts as lost."""
    hot_total_quanta: float | None
    """The expected quanta and the radial gain. A board's published noise counts only if the request
    or the simulation names noise, heating or a warm coolant."""
    expected_hot_quanta: float | None
    contributions: dict[str, float] | None
    hot_quanta: float | None
    coolant_quanta: float | None
    hot_radial_quanta: float | None
    hot_zero_point_quanta: float | None
    trajectories: Trajectories | None = None
