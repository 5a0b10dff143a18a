import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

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
        calibrates = item.path.name == "test_calibration.py"
        if calibrates or "server" in item.fixturenames or item.path.parent.name == "service":
            item.add_marker(pytest.mark.slow)
