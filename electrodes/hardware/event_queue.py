"""The queue of timed output events in an ARTIQ crate, as DMA fills it.

DMA fills the queue before the first event is due. From then on it can write event k only once event
k - capacity has left the queue, and each write takes `event_ns`:

    written[k] = max(written[k - 1], due[k - capacity]) + event_ns

An event that is written too late underflows. DMA then discards the rest, and the outputs freeze.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

# What one DMA event was measured to cost on a Kasli, by ARTIQ's major version (m-labs/artiq#2943).
DMA_EVENT_NS = {8: 195.0, 9: 65.0}

_LANES = 8
_LANE_EVENTS = 129  # a FIFO of 128, and its output register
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
        return _LANE_EVENTS * (_LANES if self.spreading else 1)

    def first_underflow(self, due_ns: ArrayLike) -> int | None:
        """The number of the first event that comes too late, or None if all of them play."""
        due = np.asarray(due_ns, float)
        freed = due[: max(len(due) - self.capacity, 0)]
        writing = self.event_ns * np.arange(len(freed))
        written = np.maximum.accumulate(freed - writing) + writing + self.event_ns
        late = np.flatnonzero(written > due[self.capacity :] - _LEAD_NS)
        return self.capacity + int(late[0]) if len(late) else None
