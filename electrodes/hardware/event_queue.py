"""The queue of timed output events in an ARTIQ crate, as DMA fills it.

DMA begins long before the first event is due, and each write takes `event_ns`. Events with rising
timestamps go into one lane, and DMA waits while that is full. With spreading, the event after one
that leaves its lane three quarters full goes into the next lane. So once all lanes are nearly full,
DMA waits for each in turn.

An event that is written too late underflows. DMA then discards the rest, and the outputs freeze.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dxcore.compiling import compiled
from dxcore.units import Floats

# What one DMA event was measured to cost on a Kasli, by ARTIQ's major version (m-labs/artiq#2943).
DMA_EVENT_NS = {8: 195.0, 9: 65.0}

_LANES = 8
_LANE_EVENTS = 129  # a FIFO of 128, and its output register
_HIGH_WATER = 96  # From so many events on, a lane passes the next one on.
_LEAD_NS = 96.0  # the gateware takes an event until 12 cycles of 8 ns before it is due


@dataclass(frozen=True)
class EventQueue:
    """Events with rising timestamps fill one lane, or with `spreading` all eight in turn.

    Args:
        spreading: Whether the crate has `sed_spread_enable=1`.
        event_ns: What DMA takes to write one event.
    """

    spreading: bool = False
    event_ns: float = DMA_EVENT_NS[9]

    @property
    def capacity(self) -> int:
        """So many events are written before DMA first has to wait."""
        return (_LANE_EVENTS - 1) * (_LANES if self.spreading else 1) + 1

    def first_underflow(self, due_ns: ArrayLike) -> int | None:
        """The number of the first event that comes too late, or None if all of them play."""
        late = _first_late(np.asarray(due_ns, float), self.spreading, float(self.event_ns))
        return int(late) if late >= 0 else None


@compiled()
def _first_late(due: Floats, spreading: bool, event_ns: float) -> int:
    """Each lane keeps the times of its latest events in a ring."""
    rings, counts = np.full((_LANES, _LANE_EVENTS), -np.inf), np.zeros(_LANES, np.int64)
    now, lane = -np.inf, 0
    for number, time in enumerate(due):
        if now > time - _LEAD_NS:
            return number
        rings[lane, counts[lane] % _LANE_EVENTS] = time
        counts[lane] += 1
        is_high = rings[lane, (counts[lane] - _HIGH_WATER) % _LANE_EVENTS] > now
        now = max(now, rings[lane, counts[lane] % _LANE_EVENTS]) + event_ns
        lane = (lane + (spreading and is_high)) % _LANES
    return -1
