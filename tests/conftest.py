import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

SLOW_FILES = (
    "calibration",
    "layouts",
    "playback",
    "search",
    "small_traps",
    "solver_exports",
    "step_response",
    "trap_import",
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


def pytest_collection_modifyitems(items):
    for item in items:
        dear = item.path.stem.removeprefix("test_") in SLOW_FILES
        if dear or "server" in item.fixturenames or item.path.parent.name == "service":
            item.add_marker(pytest.mark.slow)
