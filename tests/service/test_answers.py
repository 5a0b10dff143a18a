"""Every valid request gets a waveform that is safe, or a refusal whose advice can be followed."""

import json
import random
import re
import socket

import pytest

from tests.support import oracle
from tests.support.server import until

IONS = "1H+ H2+ 4He+ 9Be+ 24Mg+ 27Al+ N2+ 40Ca+ CaH+ 88Sr+ 138Ba+ 171Yb+".split()  # noqa: SIM905
METHODS = ["exact", "approximate", "nonrobust", "exact", "fastest", "tolerant"]
DRIVES = [{}, {}, {"amplitude_v": 40}, {"frequency_mhz": 100}, {"radial_frequency_mhz": 3}]
DACS = [
    {},
    {"preset": "fastino"},
    {"preset": "awg"},
    {"preset": "death"},
    {"period_ns": 200, "bits": 12},
    {"limit_v": 3},
]
FILTERS = [
    None,
    {"type": "rc", "cutoffs_khz": [500]},
    {"type": "butterworth", "order": 3, "cutoff_khz": 200},
]
LADDER = {
    "type": "rc_ladder",
    "stages": [{"resistance_ohm": 490, "capacitance_nf": nf} for nf in (1, 2)],
}


def drawn(seed):
    dice = random.Random(seed)
    hot = dice.randrange(len(IONS))
    coolant = min(max(hot + dice.randint(-2, 2), 0), len(IONS) - 1)
    protocol = {"hot_ion": IONS[hot], "coolant_ion": IONS[coolant], "method": METHODS[seed % 6]}
    if protocol["method"] == "tolerant":
        protocol["tolerate"] = {"stray_field_v_per_m": 0.3}
    parts = {"rf": DRIVES, "dac": DACS, "filter": FILTERS}
    return {"protocol": protocol, **{name: dice.choice(some) for name, some in parts.items()}}


def assert_safe(document):
    summary = document["summary"]
    assert summary["hot_quanta"] + summary["hot_radial_quanta"] < 0.1
    assert document["budget"]["lowest_radial_frequency_mhz"] > summary["axial_frequency_mhz"]


def test_no_valid_request_crashes(api):
    light = {"hot_ion": "H2+", "coolant_ion": "9Be+"}
    weakly_held = [{"rf": {"amplitude_v": volts}, "protocol": light} for volts in (12, 7.2)]
    refusals = []
    for body in [*map(drawn, range(8)), *weakly_held]:
        response = api.post("/v1/waveforms?wait=600", json=body)
        assert response.status_code in (200, 201, 422), (body, response.text)
        if response.status_code == 422:
            refusals.append(response.json()["detail"])
        else:
            assert_safe(response.json())
    assert len(refusals) <= 2, refusals


def test_a_poor_drive_is_told_one_that_works(api):
    protocol = {"hot_ion": "1H+", "coolant_ion": "9Be+"}
    refusal = api.refusal({"rf": {"amplitude_v": 8}, "protocol": protocol})
    found = re.search(r"rf.frequency_mhz to (\S+) and rf.amplitude_v to (\S+),", refusal["detail"])
    drive = dict(zip(("frequency_mhz", "amplitude_v"), map(float, found.groups()), strict=True))
    assert_safe(api.design({"rf": drive, "protocol": protocol}))


def test_an_unstable_amplitude_is_told_a_stable_one(api):
    detail = api.refusal({"rf": {"amplitude_v": 400}})["detail"]
    better = float(re.search(r"better less than (\S+) V", detail)[1])
    assert_safe(api.design({"rf": {"amplitude_v": better}}))


def test_a_period_that_is_too_long_is_named_and_a_shorter_one_works(api):
    protocol = {"beta_max_n_per_m3": 0.85e-3, "inner_distance_dc": 1.05}
    detail = api.refusal({"protocol": protocol, "dac": {"period_ns": 3000}})["detail"]
    assert "Use a shorter period" in detail
    assert "With beta_max_n_per_m3 left out" in detail
    assert_safe(api.design({"protocol": protocol, "dac": {"period_ns": 300}}))
    assert_safe(api.design({"dac": {"period_ns": 3000}, "filter": FILTERS[2]}))


def test_a_target_that_is_missed_is_told_one_that_can_be_met(api):
    pinned = {"beta_max_n_per_m3": 0.85e-3, "inner_distance_dc": 1.05, "target_quanta": 1e-4}
    detail = api.refusal({"protocol": pinned})["detail"]
    target = float(re.search(r"target_quanta of (\S+) can be met", detail)[1])
    document = api.design({"protocol": {**pinned, "target_quanta": target}})
    assert document["summary"]["hot_quanta"] < target


def test_the_stated_reach_can_be_requested(api):
    reach = api.get("/v1/traps/hoa2").json()["capability"]["reachable_beta_max_n_per_m3"]
    assert f"at most {reach:g}" in api.refusal({"protocol": {"beta_max_n_per_m3": 0.01}})["detail"]
    document = api.design({"protocol": {"beta_max_n_per_m3": reach}})
    assert 9.3 < document["summary"]["peak_v"] <= 10


def test_tolerant_names_what_it_can_tolerate(api):
    def asking(field):
        return {"protocol": {"method": "tolerant", "tolerate": {"stray_field_v_per_m": field}}}

    detail = api.refusal(asking(9))["detail"]
    field = float(re.search(r"can tolerate stray_field_v_per_m = ([\d.]+),", detail)[1])
    low, high = api.design(asking(field))["budget"]["stray_field_v_per_m"]
    assert min(-low, high) >= field > 2


def test_five_volts_per_metre_are_tolerated_within_sixty_microseconds(api):
    tolerate = {"stray_field_v_per_m": 5}
    document = api.design({"protocol": {"method": "tolerant", "tolerate": tolerate}})
    assert document["summary"]["duration_us"] < 60
    for field in (-5, -2.2, 0.7, 3.6, 5):
        assert oracle.play(document, field=(field, 0, 0))[0].sum() < 0.1


def test_tolerant_tries_weaker_wells_on_a_slow_dac(api):
    slow = {"dac": {"preset": "ioncontrol"}, "filter": {"type": "rc", "cutoffs_khz": [100]}}
    tolerate = {"stray_field_v_per_m": 0.3}
    document = api.design({**slow, "protocol": {"method": "tolerant", "tolerate": tolerate}})
    assert document["summary"]["beta_max_n_per_m3"] < 0.85e-3
    assert document["summary"]["tolerated"]["worst_quanta"] < 0.1


def test_a_zotino_cools(api):
    assert_safe(api.design({"dac": {"preset": "zotino"}, "filter": LADDER}))


@pytest.mark.parametrize("field", [0.05, 0.3, 0.8, 1.5, 2.5])
def test_less_to_tolerate_works_too_and_takes_no_longer(api, field):
    def duration(field):
        protocol = {"method": "tolerant", "tolerate": {"stray_field_v_per_m": field}}
        return api.design({"protocol": protocol})["summary"]["duration_us"]

    assert duration(field) <= duration(3)


def test_a_first_swap_that_just_misses_is_refined_rather_than_passed_over(api):
    def duration(inner):
        protocol = {"hot_ion": "171Yb+", "inner_distance_dc": inner}
        return api.design({"protocol": protocol})["summary"]["duration_us"]

    assert duration(1.07) < 1.3 * duration(1.05)


def test_cutoff_frequencies_that_no_lab_can_match_are_warned_of(api):
    tolerate = {"stray_field_v_per_m": 0.5, "cutoff_error": 0.01}
    protocol = {"method": "tolerant", "tolerate": tolerate}
    document = api.design({"dac": {"preset": "fastino"}, "filter": LADDER, "protocol": protocol})
    assert any("cutoff frequencies" in warning for warning in document["warnings"])


@pytest.mark.parametrize("line", ["GET {}/plot", "POST {}/simulate"])
def test_work_whose_client_has_gone_is_given_up(api, server, fastino, line):
    body = json.dumps({"wait_us": 1000, "trajectories": True}) * line.startswith("POST")
    head = f"{line.format('/v1/waveforms/' + fastino['id'])} HTTP/1.1\r\nHost: localhost\r\n"
    before = server.log.count("its client has gone")
    with socket.create_connection(("127.0.0.1", server.port)) as client:
        client.sendall(f"{head}Content-Length: {len(body)}\r\n\r\n{body}".encode())
        api.get("/healthz")  # by now the body has been read
    until(lambda: server.log.count("its client has gone") == before + 1)
