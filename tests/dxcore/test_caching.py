import threading
from concurrent.futures import ThreadPoolExecutor

from dxcore.caching import cached_property


def test_two_instances_compute_side_by_side_and_each_only_once():
    both_inside = threading.Barrier(2, timeout=30)

    class Slow:
        @cached_property
        def value(self):
            both_inside.wait()
            return object()

    pair = Slow(), Slow()
    with ThreadPoolExecutor(2) as threads:
        first, second = threads.map(lambda each: each.value, pair)
    assert first is pair[0].value is not pair[1].value is second
