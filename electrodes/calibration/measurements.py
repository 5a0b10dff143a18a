"""What a calibration asks a lab to do, and what the lab reports back.

Codes are [..., channel], in the order of the hardware's channels.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from dxcore.units import Integers

HOTTEST_READING = 1000.0
"""A thermometer reads no higher, so this means at least so many quanta."""


@dataclass(frozen=True)
class Probe:
    """Record one line's answer to a step of its codes. It needs no ions."""

    kind: ClassVar[str] = "probe"
    id: str
    channel: int
    electrode: str


@dataclass(frozen=True, eq=False)
class Hold:
    """Measure both ions at rest under constant `codes`.

    `way_in` [sample, channel] carries them there slowly from the waveform's first sample, one
    sample in each `period_ns`. Played backward, it is the way out. The ions are expected
    `near_um` on the axis.
    """

    kind: ClassVar[str] = "hold"
    id: str
    codes: Integers
    way_in: Integers
    period_ns: int
    near_um: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Play:
    """With the hot ion at `initial_quanta` and the coolant cold, play `codes` [sample, channel] and
    take both ions' axial temperature. The first sample holds them `near_um` on the axis.
    """

    kind: ClassVar[str] = "play"
    id: str
    codes: Integers
    period_ns: int
    initial_quanta: float
    near_um: tuple[float, float]


Experiment = Probe | Hold | Play


@dataclass(frozen=True)
class Result:
    """What one experiment gave. What was not measured is None, so a skipped one has only its ID.

    Positions are the hot ion's and then the coolant's: x from the trap's centre, y and z from the
    rf null. Modes are those of both ions together, in any order.
    """

    experiment: str
    lost: bool = False
    time_us: Sequence[float] | None = None
    response: Sequence[float] | None = None
    x_um: Sequence[float] | None = None
    y_um: Sequence[float] | None = None
    z_um: Sequence[float] | None = None
    axial_modes_mhz: Sequence[float] | None = None
    radial_modes_mhz: Sequence[float] | None = None
    hot_quanta: float | None = None
    coolant_quanta: float | None = None


HOLD_FIELDS = {"x_um": 2, "y_um": 2, "z_um": 2, "axial_modes_mhz": 2, "radial_modes_mhz": 4}
"""How many numbers each has, in the order of a hold's twelve."""

PLAY_FIELDS = ("hot_quanta", "coolant_quanta")


def is_skipped(result: Result) -> bool:
    fields = ("time_us", *HOLD_FIELDS, *PLAY_FIELDS)
    return not result.lost and all(getattr(result, name) is None for name in fields)
