import hashlib
import json
from xml.etree import ElementTree

import numpy as np
import pytest

from tests.service.conftest import FASTINO, SLOW
from tests.support.server import until

DEFAULTS = {
    "protocol": {
        "hot_ion": "40Ca+",
        "coolant_ion": "40Ca+",
        "method": "exact",
        "beta_max_n_per_m3": 0.00085,
        "outer_distance_dc": 5,
        "inner_distance_dc": 1.05,
        "duration_us": None,
        "initial_quanta": 10,
        "target_quanta": 0.1,
    },
    "trap": "hoa2",
    "rf": {"amplitude_v": 100, "frequency_mhz": 45},
    "dac": {"preset": "generic", "period_ns": 20, "bits": 16, "limit_v": 10},
    "filter": None,
    "stray_field_v_per_m": 0,
}


def test_created_then_cached_then_fetched(api):
    body = {"protocol": {"initial_quanta": 11}}
    first, second = (api.post("/v1/waveforms", json=body) for _ in range(2))
    assert (first.status_code, second.status_code) == (201, 200)
    assert first.content == second.content == api.get(first.headers["location"]).content
    document = first.json()
    assert (
        document["request"]["protocol"]["duration_us"]
        == document["summary"]["protocol_duration_us"]
    )
    assert any("No filter" in warning for warning in document["warnings"])
    codes = json.dumps(document["samples"]["codes"], separators=(",", ":")).encode()
    assert document["samples"]["sha256"] == hashlib.sha256(codes).hexdigest()


@pytest.mark.parametrize(
    "spelling",
    [
        json.dumps(DEFAULTS),
        "",
        '{"protocol": {"hot_ion": "ca40", "initial_quanta": 1e1}}',
        '{"stray_field_v_per_m": -0.0, "trap": "HOA2", "dac": {"period_ns": 20.0}}',
        '{"wiring": {"background_v": {"Q01": 0}, "lines": {"q17": {"gain": 1}}}}',
        "{}".encode("utf-16"),
    ],
)
def test_equal_requests_share_an_id_however_they_are_spelled(api, spelling):
    expected = api.design({})["id"]
    response = api.post("/v1/waveforms", content=spelling)
    assert (response.status_code, response.json()["id"]) == (200, expected)


def test_a_job_with_the_defaults_spelled_out_also_answers_the_open_request(api):
    job = api.start({"protocol": {"inner_distance_dc": 1.05, "initial_quanta": 12}})
    document = api.status(job, 600)
    response = api.post("/v1/waveforms", json={"protocol": {"initial_quanta": 12}})
    assert (response.status_code, response.json()) == (200, document)


def test_a_given_value_is_never_changed_even_if_the_open_request_is_cached(api):
    slow = {"dac": {"preset": "fastino"}, "filter": {"type": "rc", "cutoffs_khz": [26.8, 79.6]}}
    free = api.design(slow)
    assert free["request"]["protocol"]["beta_max_n_per_m3"] < 0.00085
    assert any("was chosen" in warning for warning in free["warnings"])
    assert [each["obstacle"] is None for each in free["search"]][-2:] == [False, True]
    assert "22" in api.refusal({**slow, "protocol": DEFAULTS["protocol"]})["detail"]
    given = api.design({**slow, "protocol": {"beta_max_n_per_m3": 0.00085}})
    assert given["request"]["protocol"]["beta_max_n_per_m3"] == 0.00085
    assert given["summary"]["duration_us"] < 60


@pytest.mark.parametrize(
    ("body", "field", "words"),
    [
        ({"protocol": {"inner_distance_dc": 0.9}}, "protocol.inner_distance_dc", "14.03 um"),
        (
            {"protocol": {"beta_max_n_per_m3": 0.01}},
            "protocol.beta_max_n_per_m3",
            "at most 0.00143",
        ),
        ({"rf": {"amplitude_v": 400}}, "rf.amplitude_v", "unstable"),
        (
            {"protocol": {"coolant_ion": "9Be+"}, "rf": {"amplitude_v": 100}},
            "rf.amplitude_v",
            "9Be+",
        ),
        ({"protocol": {"duration_us": 5}}, "protocol.duration_us", "swap in 14.2"),
        ('{"stray_field_v_per_m": NaN}', "stray_field_v_per_m", "finite"),
        ('{"rf": {"amplitude_v": Infinity}}', "rf.amplitude_v", "finite"),
        ({"stray_field_v_per_m": 1e292}, "stray_field_v_per_m", "100000"),
        (
            {"protocol": {"inner_distanse_dc": 1.1}},
            "protocol.inner_distanse_dc",
            "protocol.inner_distance_dc?",
        ),
        ({"hot_ion": "40Ca+"}, "hot_ion", "protocol.hot_ion?"),
        ({"protocol": {"hot_ion": "Ca"}}, "protocol.hot_ion", "40Ca+"),
        ({"protocol": {"hot_ion": True}}, "protocol.hot_ion", "isotope"),
        ({"protocol": {"initial_quanta": "10"}}, "protocol.initial_quanta", "number"),
        ({"protocol": {"duration_us": 1e6}}, "protocol.duration_us", "2000"),
        ({"filter": {"type": "rc", "cutoffs_khz": [-5]}}, "filter.cutoffs_khz.0", "greater than 0"),
        ({"filter": {"type": "lc"}}, "filter", "butterworth"),
        ({"filter": {"cutoffs_khz": [500]}}, "filter.type", "such as 'rc'"),
        (
            {"filter": {"type": "rc", "cutoffs_khz": [500], "cutoff_khz": 500}},
            "filter.cutoff_khz",
            "filter.cutoffs_khz?",
        ),
        ({"a[b": 1}, "a[b", "no such field"),
        ({"filter": {"type": "rc", "cutoffs_khz": [5], "[": 1}}, "filter.[", "no such field"),
        ({"dac": "fastino"}, "dac", '{"preset": ...}'),
        ({"stray_field": 1}, "stray_field", "mean stray_field_v_per_m?"),
        ({"dac": {"preset": "fastino", "period_ns": 400}}, "dac.period_ns", "392 or 784"),
        ({"dac": {"preset": "ni6738", "period_ns": 1000}}, "dac.period_ns", "bank"),
        ({"dac": {"preset": "ni6733"}}, "wiring.channels", "join"),
        (
            {"dac": {"period_ns": 1}, "protocol": {"inner_distance_dc": 2}},
            "dac.period_ns",
            "100000",
        ),
        ({**FASTINO, "wiring": {"idle_v": 10}}, "wiring.idle_v", "9.999695"),
        ({"wiring": {"electrodes": ["Q1", "Q01", "Q2", "Q3"]}}, "wiring.electrodes", "twice"),
        ({"wiring": {"channels": {"Q13": 0}}}, "wiring.channels", "Q14"),
        ({"wiring": {"lines": {"Q1": {"gain": 2}}}}, "wiring.lines", "not driven"),
        (
            {
                "wiring": {"electrodes": ["Q17", "Q19", "Q21", "Q15", "Q23"]},
                "protocol": {"beta_max_n_per_m3": 4e-4},
            },
            "wiring.electrodes",
            "both sides",
        ),
        ({"trap": "mine"}, "trap", "hoa2"),
        ('{"trap": "a", "trap": "b"}', "trap", "twice"),
        ("{nope", "body", "not valid JSON"),
        ("[" * 100_000, "body", "nests deeper"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_request_that_cannot_work_says_why(api, body, field, words):
    problem = api.refusal(body)
    assert problem["errors"][0]["field"] == field
    assert words in problem["detail"]


def test_a_miss_is_never_served_as_a_waveform(api):
    body = {"protocol": {"duration_us": 6}}
    id = api.start(body)
    status = api.status(id, 600)
    assert (status["status"], "samples" in status) == ("failed", False)
    assert status["error"] == api.refusal(body)
    assert status["error"]["best_quanta"] > 0.1
    assert api.get(f"/v1/waveforms/{id}?format=csv").status_code == 409


def test_a_long_job_reports_progress_and_can_be_cancelled(api):
    response = api.post("/v1/waveforms?wait=0", json=SLOW)
    id = response.json()["id"]
    assert response.headers["location"] == f"/v1/waveforms/{id}"
    until(lambda: api.status(id)["progress"]["fraction"] > 0)
    assert api.status(id)["progress"]["stage"] not in ("queued", "starting")
    assert id in api.get("/v1/jobs").text
    assert "cancelled" in api.post(f"/v1/waveforms/{id}/cancel").json()["error"]["detail"]
    assert api.start(SLOW) == id
    assert api.delete(f"/v1/waveforms/{id}").status_code == 204
    assert api.get(f"/v1/waveforms/{id}").status_code == 404


def test_notes_listing_and_deleting(api):
    ids = [
        api.design({"protocol": {"hot_ion": "Sr86", "initial_quanta": n}})["id"] for n in (3, 4, 5)
    ]
    before, label = api.get(f"/v1/waveforms/{ids[0]}").content, "'; DROP TABLE results; -- %"
    api.patch(f"/v1/waveforms/{ids[0]}/notes", json={"labels": [label, "b"], "note": "ü"})
    api.patch(f"/v1/waveforms/{ids[0]}/notes", json={"note": "ö"})
    assert api.get(f"/v1/waveforms/{ids[0]}").content == before

    def listed(**query):
        return [
            item["id"]
            for item in api.get("/v1/waveforms", params={"species": "86Sr+", **query}).json()[
                "items"
            ]
        ]

    page = api.get("/v1/waveforms?species=sr86&limit=2").json()
    assert (page["total"], "samples" in page["items"][0]) == (3, False)
    (last,) = api.get(page["next"]).json()["items"]
    assert (last["id"], last["labels"], last["note"]) == (ids[0], [label, "b"], "ö")
    assert listed(label=[label, "b"]) == ids[:1]
    assert listed(label="%") == listed(trap="other") == listed(until="2020-01-01") == []
    assert listed(since=page["items"][1]["created"], trap="hoa2") == [ids[2], ids[1]]
    assert api.post(f"/v1/waveforms/{ids[0]}/cancel").status_code == 409
    assert api.delete(f"/v1/waveforms/{ids[0]}").status_code == 204
    assert api.get(f"/v1/waveforms/{ids[0]}").status_code == 404
    assert listed() == [ids[2], ids[1]]


def test_a_misspelt_query_is_refused(api, fastino):
    assert (
        "log2_width"
        in api.get(f"/v1/waveforms/{fastino['id']}?format=fastino&log2width=5").json()["detail"]
    )
    assert api.post("/v1/waveforms?wait=601", json={}).status_code == 422


def test_simulating_a_stored_waveform(api, fastino):
    route = f"/v1/waveforms/{fastino['id']}/simulate"
    plain = api.post(route, json={"trajectories": True}).json()
    assert plain["hot_quanta"] == pytest.approx(fastino["summary"]["hot_quanta"], rel=1e-3)
    paths = plain["trajectories"]
    assert np.subtract(paths["coolant"]["x_um"], paths["hot"]["x_um"]).min() == pytest.approx(
        14.7, abs=0.5
    )
    assert [paths["hot"]["quanta"][0], paths["coolant"]["quanta"][-1]] == pytest.approx(
        [10, 10], abs=0.1
    )
    spoilt = api.post(route, json={"channel_gain_errors": {"Q17": 1e-3}}).json()
    assert (spoilt["meets_target"], spoilt["hot_quanta"] > 3) == (False, True)
    lost = api.post(route, json={"stray_field_v_per_m": 5000, "trajectories": True}).json()
    assert (lost["ions_lost"], lost["hot_quanta"]) == (True, None)
    assert "not driven" in api.refusal({"channel_offsets_v": {"Q1": 1}}, route)["detail"]
    unfiltered = f"/v1/waveforms/{api.design({})['id']}/simulate"
    assert "no filter" in api.refusal({"cutoff_error": 0.1}, unfiltered)["detail"]


def test_plots(api, fastino):
    route = f"/v1/waveforms/{fastino['id']}/plot"
    assert api.get(route).content.startswith(b"\x89PNG")
    svg = api.get(f"{route}?kind=energy&format=svg")
    assert ElementTree.fromstring(svg.content).tag.endswith("svg")
    assert "axial energy (quanta)" in svg.text


@pytest.mark.parametrize(("inner", "later"), [(1.07, True), (1.08, False)])
def test_a_later_swap_is_never_chosen_silently(api, inner, later):
    request = {"hot_ion": "171Yb+", "inner_distance_dc": inner}
    document = api.post("/v1/protocols", json=request).json()
    assert (document["summary"]["protocol_duration_us"] > 80) == later
    assert any("first swap misses" in warning for warning in document["warnings"]) == later


def test_a_protocol_and_its_analyses(api):
    document = api.post("/v1/protocols", json={"inner_distance_dc": 1.1}).json()
    assert document["summary"]["protocol_duration_us"] == pytest.approx(16.6, abs=0.08)
    assert document["protocol"]["parameters"] == pytest.approx({"A": 5.709, "B": 4489}, rel=2e-3)
    assert max(document["protocol"]["beta_n_per_m3"]) == pytest.approx(0.85e-3, rel=3e-3)
    assert api.get(f"/v1/protocols/{document['id']}").json() == document
    assert api.get(f"/v1/waveforms/{document['id']}").status_code == 404
    found = api.get(f"/v1/protocols/{document['id']}/analyses").json()
    assert (found["skipped"], None in found.values()) == ({}, False)
    assert found["resonance"]["k"] == pytest.approx(0.679, abs=0.005)
    assert found["critical_time"]["critical_time_us"] == pytest.approx(14.2, rel=0.05)
    assert (
        api.refusal({"inner_distance_dc": 0.5}, "/v1/protocols")["errors"][0]["field"]
        == "inner_distance_dc"
    )


def test_the_dac_presets(api):
    presets = {item["preset"]: item for item in api.get("/v1/dacs").json()["items"]}
    assert set(presets) == {
        "generic",
        "fastino",
        "zotino",
        "ni6733",
        "ni6738",
        "ioncontrol",
        "death",
        "awg",
        "shuttler",
        "pdq",
    }
    assert (presets["fastino"]["min_v"], presets["fastino"]["max_v"]) == (-10, 32767 / 3276.8)


def test_the_target_has_one_meaning_in_the_design_the_budget_and_a_simulation(api, fastino):
    route, budget = f"/v1/waveforms/{fastino['id']}/simulate", fastino["budget"]
    for name, ends in (("stray_field_v_per_m",) * 2, ("rf_amplitude_error", "rf_amplitude")):
        for end in budget[ends]:
            inside = api.post(route, json={name: 0.9 * end}).json()
            parts = (inside[f"hot_{part}quanta"] for part in ("", "radial_", "zero_point_"))
            assert inside["hot_total_quanta"] == pytest.approx(sum(parts))
            assert inside["meets_target"]
    light = api.design({**FASTINO, "protocol": {"hot_ion": "9Be+"}})
    played = [
        api.post(f"/v1/waveforms/{light['id']}/simulate", json={"rf_amplitude_error": error}).json()
        for error in np.linspace(-0.1, 0.1, 21).tolist()
    ]
    only_radial = [each for each in played if each["hot_quanta"] < 0.1 < each["hot_radial_quanta"]]
    assert only_radial
    assert not any(each["meets_target"] for each in only_radial)


def test_an_unstable_rf_never_meets_the_target(api):
    document = api.design({"rf": {"amplitude_v": 240}})
    route = f"/v1/waveforms/{document['id']}/simulate"
    played = api.post(route, json={"rf_amplitude_error": 0.45}).json()
    assert (played["meets_target"], played["unstable"], played["hot_quanta"]) == (False, True, None)
    assert document["budget"]["rf_amplitude"][1] < 0.36
