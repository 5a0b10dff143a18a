"""A program that was written against a release keeps working."""

import json

import pytest

from service.version import ALGORITHM_VERSION
from tests.released import results, surface


@pytest.fixture(scope="module")
def facts():
    return surface.facts()


@pytest.mark.parametrize("release", surface.RELEASES, ids=lambda path: path.stem)
def test_no_route_field_flag_name_or_argument_is_lost(release, facts):
    assert sorted(surface.pinned(release) - facts) == []


def test_the_default_results_move_only_with_the_algorithms_version():
    pinned = json.loads(results.PINNED.read_text())
    assert max(map(int, pinned)) == ALGORITHM_VERSION
    for name, found in results.results().items():
        expected = pinned[str(ALGORITHM_VERSION)][name]
        assert found["samples"] == expected["samples"], name
        assert found["protocol_us"] == pytest.approx(expected["protocol_us"], abs=2e-3), name
        assert found["mean_v"] == pytest.approx(expected["mean_v"], abs=5e-4), name
