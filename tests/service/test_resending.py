"""Every document's request designs again, and says the same."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.service.conftest import FASTINO

GAINS = {"method": "tolerant", "tolerate": {"stray_field_v_per_m": 0.5, "gain_error": 0.0005}}

REQUESTS = st.fixed_dictionaries(
    {
        "protocol": st.fixed_dictionaries(
            {"method": st.sampled_from(["exact", "approximate", "fastest"])},
            optional={
                "hot_ion": st.sampled_from(["25Mg+", "Sr88", 171]),
                "inner_distance_dc": st.sampled_from([1.05, 1.07, 1.2]),
                "outer_distance_um": st.sampled_from([60, 90]),
                "beta_share": st.sampled_from([0.8, 1]),
                "initial_quanta": st.sampled_from([2, 30]),
            },
        ),
        "dac": st.sampled_from([{"period_ns": 100}, {"preset": "fastino"}, {"preset": "awg"}]),
    },
    optional={
        "filter": st.sampled_from([FASTINO["filter"], {"type": "rc", "cutoffs_khz": [80, 27]}]),
        "wiring": st.just({"joined": [["Q39", "Q40"]], "lines": {"q17": {"gain": 1.01}}}),
        "stray_field_v_per_m": st.just(3),
    },
)


def assert_designs_again(api, document):
    again = api.design(document["request"])
    assert again["request"] == document["request"]
    assert api.design(document["asked"])["id"] == document["id"]
    assert again["summary"]["duration_us"] == document["summary"]["duration_us"]


@settings(max_examples=12)
@given(body=REQUESTS)
def test_any_documents_request_designs_again(api, body):
    response = api.post("/v1/waveforms?wait=600", json=body)
    if response.status_code != 422:
        assert_designs_again(api, response.json())


@pytest.mark.parametrize(
    "protocol",
    [{"hot_ion": "171Yb+", "inner_distance_dc": 1.07}, {"hot_ion": "9Be+", "coolant_ion": "24Mg+"}],
    ids=["a later swap", "further apart"],
)
def test_the_methods_own_choices_are_kept(api, protocol):
    assert_designs_again(api, api.design({"protocol": protocol}))


def test_the_ramps_duration_is_kept(api):
    wide = api.design({**FASTINO, "protocol": {"outer_distance_um": 100}})["samples"]
    static = dict(zip(wide["electrodes"], wide["volts"][0], strict=True))
    assert_designs_again(api, api.design({**FASTINO, "ramps": {"static_v": static}}))


def test_a_share_of_beta_is_kept_and_found_again_for_a_document_that_lacks_it(api):
    document = api.design({"dac": {"period_ns": 200}, "protocol": GAINS})
    assert document["request"]["protocol"]["beta_share"] < 1
    assert_designs_again(api, document)
    del document["request"]["protocol"]["beta_share"]
    assert api.design(document["request"])["summary"]["tolerated"]["median_quanta"] < 0.1
