"""What ten times the samples cost."""

import tracemalloc

from benchmarks.common import median_seconds
from dxcore.progress import silent
from service.request import canonical
from service.schemas.request import WaveformRequest
from service.work import tasks
from service.work.traps import built_in


def _cost(period_ns: int) -> tuple[float, float]:
    """The time and the peak memory from a request to its document."""
    trap = built_in()
    request = WaveformRequest.model_validate({"dac": {"period_ns": period_ns}})
    order = canonical.waveform_order(request, trap.document.id, trap.document.sha256, trap.basis)
    time = median_seconds(lambda: tasks.design_waveform(order, trap, silent), 3)
    tracemalloc.start()
    tasks.design_waveform(order, trap, silent)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return time, peak


def run() -> None:
    for period in (200, 20):
        (time, memory), (more_time, more_memory) = _cost(period), _cost(period // 10)
        print(
            f"  from {period} to {period // 10} ns: {time:.2f} to {more_time:.2f} s "
            f"({more_time / time:.1f} times), {memory / 1e6:.0f} to {more_memory / 1e6:.0f} MB "
            f"({more_memory / memory:.1f} times)"
        )
