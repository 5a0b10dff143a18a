"""An answer never depends on what was asked before, and a given value is never changed."""

import itertools
import json
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from dxcore import CoolingRequest
from electrodes import design_waveform, hoa2
from service.jobs.in_turn import silent
from service.problems import ProblemError
from service.request.canonical import protocol_order
from service.schemas.request import WaveformRequest
from service.store.store import Store
from service.work import tasks
from service.work.traps import built_in
from tests.service.conftest import FASTINO

DEFAULTS = {"beta_max_n_per_m3": 0.00085, "inner_distance_dc": 1.05, "outer_distance_dc": 5}
BASES = {
    "the defaults work": FASTINO,
    "a weaker well is needed": {**FASTINO, "filter": {"type": "rc", "cutoffs_khz": [26.8, 79.6]}},
    "an ideal protocol": {"protocol": {"hot_ion": "171Yb+"}},
    "an ideal tolerant protocol": {
        "protocol": {"method": "tolerant", "tolerate": {"stray_field_v_per_m": 0.5}}
    },
    # The field is so large that the open search starts from a stronger and wider well. The easy
    # target only makes the design quick.
    "a tolerant waveform in another well": {
        "dac": {"period_ns": 100},
        "protocol": {
            "method": "tolerant",
            "tolerate": {"stray_field_v_per_m": 3.5},
            "initial_quanta": 2,
            "target_quanta": 1.5,
        },
    },
}
PINS = [(), ("beta_max_n_per_m3", "inner_distance_dc"), ("outer_distance_dc",)]


@cache
def computed(order):
    """A task is a pure function of its order, so each one runs only once."""
    try:
        if order.kind == "protocol":
            return tasks.design_protocol(order, silent)
        return tasks.design_waveform(order, built_in(), silent)
    except ProblemError as error:
        return error.problem.detail


def ask(store, base, pins):
    body = {**base, "protocol": base.get("protocol", {}) | {name: DEFAULTS[name] for name in pins}}
    request = WaveformRequest(**body)
    order = store.order(request) if "dac" in base else protocol_order(request.protocol)
    if store.results.answering(order) is None:
        if isinstance(result := computed(order), str):
            return result
        store.results.put(order.id, result)
    document = json.loads(store.results.answering(order).body)
    kept = document["request"].get("protocol", document["request"])
    assert {name: kept[name] for name in pins} == {name: DEFAULTS[name] for name in pins}
    del document["provenance"]["created"]
    return document


@settings(max_examples=25)
@given(st.sampled_from(list(BASES)), st.permutations(PINS))
@example("the defaults work", PINS)
@example("a tolerant waveform in another well", PINS)
def test_two_requests_get_the_same_answers_in_either_order(base, pins):
    answers = []
    for pair in itertools.permutations(pins[:2]):
        with tempfile.TemporaryDirectory() as folder:
            store = Store(Path(folder))
            answers.append({each: ask(store, BASES[base], each) for each in pair})
            store.close()
    assert answers[0] == answers[1]


def test_the_open_tolerant_request_takes_other_values_than_the_pinned_ones(tmp_path):
    document = ask(Store(tmp_path), BASES["a tolerant waveform in another well"], ())
    assert all(document["request"]["protocol"][name] != DEFAULTS[name] for name in PINS[1])


def test_a_tolerant_request_with_given_values_is_not_led_to_the_open_ones_waveform(tmp_path):
    open_ = {"method": "tolerant", "tolerate": {"stray_field_v_per_m": 3.5}}
    first, second = (
        Store(tmp_path).order(WaveformRequest(protocol=each)) for each in (open_, open_ | DEFAULTS)
    )
    assert not {first.id, first.shared_id} & {second.id, second.shared_id}


def test_an_outer_distance_that_the_search_would_shorten_is_not_shared():
    short = hoa2().within(37)
    assert 35.1 < np.abs(short.x_um).max() < 38.1
    free, given = (design_waveform(CoolingRequest(outer_distance_dc=d), short) for d in (None, 5))
    assert free.protocol.constraints.outer_distance_dc < 5
    assert given.protocol.constraints.outer_distance_dc == pytest.approx(5)
    assert not given.as_asked
