"""Sweeps: one request, varied over a grid."""

from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field

from service.problems import Problem
from service.schemas.common import Described, Strict
from service.schemas.document import Summary
from service.schemas.request import WaveformRequest

MAX_POINTS = 1000

Path = Annotated[str, Field(min_length=1, max_length=200)]
Values = Annotated[list[Any], Field(min_length=1, max_length=MAX_POINTS)]


class SweepRequest(Strict):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"base": {}, "axes": {"stray_field_v_per_m": [-0.4, 0, 0.4]}}]
        }
    )

    base: WaveformRequest = WaveformRequest()
    axes: Annotated[dict[Path, Values], Field(min_length=1, max_length=6)]
    """From a dotted field name to its values. The last axis varies fastest."""


class SweepPoint(Described):
    values: dict[str, Any]
    status: Literal["queued", "running", "done", "failed"]
    waveform_id: str | None = None
    summary: Summary | None = None
    error: Problem | None = None


class SweepProgress(Described):
    total: int
    done: int
    failed: int
    fraction: float


class SweepDocument(Described):
    id: str
    status: Literal["running", "done"]
    """Done once every point is done or has failed."""
    progress: SweepProgress
    request: SweepRequest
    asked: dict[str, Any] = {}
    """The base request, without its defaults."""
    points: list[SweepPoint]
