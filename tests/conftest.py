import gc

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

SLOW_FILES = (
    "calibration",
    "calibration_decisions",
    "calibration_evidence",
    "calibration_rounds",
    "layouts",
    "playback",
    "search",
    "small_traps",
    "solver_exports",
    "step_response",
    "trap_import",
    "working_lab",
)

# The files that take longest, in falling order. They start first, so that the short ones can
# even out the two processes of `make test` at the end.
LONGEST_FILES = (
    "calibrations",
    "counted_calibration",
    "working_lab",
    "calibration",
    "calibration_evidence",
    "page",
    "answers",
    "guards",
    "durability",
    "docs",
    "cli",
    "resending",
    "sweeps",
    "small_traps",
    "promise",
    "store",
    "real_electronics",
    "search",
    "trap_import",
    "waveforms",
)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_sessionstart():
    import scipy.linalg  # noqa: F401 - loads the BLAS that is to be limited

    threadpool_limits(1)


def pytest_collection_finish():
    gc.freeze()  # the modules and the tests last to the end, so no collection need visit them


def subject(item):
    return item.path.stem.removeprefix("test_")


def pytest_collection_modifyitems(items):
    places = {name: place for place, name in enumerate(LONGEST_FILES)}
    items.sort(key=lambda item: places.get(subject(item), len(places)))
    for item in items:
        slow = subject(item) in SLOW_FILES
        if slow or "server" in item.fixturenames or item.path.parent.name == "service":
            item.add_marker(pytest.mark.slow)
