"""Requests in the terms that a physicist knows: frequencies, a zone, a side and a formula."""

import re

import numpy as np
import pytest

from tests.service.conftest import FASTINO
from tests.service.test_promise import assert_cools_for_the_oracle
from tests.support import oracle


def frequencies_mhz(document):
    """Each ion's modes [ion, mode] at rest, from how they move in the oracle's real rf."""
    lab = oracle.Lab(document)
    h = 1 / lab.rf_hz / 24
    still, small = np.tile(lab.volts[0], (24, 3, 1)), 0.1 * lab.modes.real.T
    moved = np.array([lab._move(lab.orbit + mode, still, h, 0) - lab.orbit for mode in small])
    turned = np.linalg.solve(np.hstack([lab.modes, lab.modes.conj()]), moved.T)[:6]
    return np.abs(np.angle(np.diag(turned))).reshape(2, 3) / (2e6 * np.pi) * lab.rf_hz


def test_frequencies_stand_in_for_volts_and_beta(api):
    asked = {"protocol": {"axial_frequency_mhz": 0.4}, "rf": {"radial_frequency_mhz": 3.5}}
    document = api.design(asked)
    axial, *radial = frequencies_mhz(document)[0]
    assert axial == pytest.approx(0.4, rel=0.01)
    # The static potential has no trace, so it drops out of the sum.
    assert np.sqrt((axial**2 + np.sum(np.square(radial))) / 2) == pytest.approx(3.5, rel=0.003)
    assert document["summary"]["radial_frequency_mhz"] == pytest.approx(3.5)
    assert_cools_for_the_oracle(document)


def test_an_axial_frequency_out_of_reach_gets_the_highest(api):
    detail = api.refusal({"protocol": {"axial_frequency_mhz": 2}})["detail"]
    highest = float(re.search(r"at most (0\.\d+)", detail)[1])
    document = api.design({"protocol": {"axial_frequency_mhz": highest}})
    assert document["summary"]["axial_frequency_mhz"] == pytest.approx(highest)
    assert document["summary"]["peak_v"] > 8.5


def test_a_radial_frequency_out_of_reach_gets_one_that_works(api):
    detail = api.refusal({"rf": {"radial_frequency_mhz": 30, "frequency_mhz": 45}})["detail"]
    highest, good = map(float, re.search(r"stable is (\S+), and (\S+) holds", detail).groups())
    assert good < highest < 22.5
    api.design({"rf": {"radial_frequency_mhz": good, "frequency_mhz": 45}})


@pytest.mark.parametrize(
    ("request_", "field"),
    [
        ({"rf": {"radial_frequency_mhz": 3, "amplitude_v": 90}}, "rf.radial_frequency_mhz"),
        (
            {"protocol": {"axial_frequency_mhz": 0.4, "beta_max_n_per_m3": 5e-4}},
            "protocol.axial_frequency_mhz",
        ),
        ({"centre_um": 9000}, "centre_um"),
        ({"protocol": {"hot_ion": "Ar13+"}}, "protocol.hot_ion"),
    ],
)
def test_terms_that_contradict_or_cannot_be_are_refused(api, request_, field):
    assert api.refusal(request_)["errors"][0]["field"] == field


@pytest.mark.parametrize(("centre", "side"), [(140, "left"), (-70, "right"), (35, "right")])
def test_another_zone_and_the_other_side(api, centre, side):
    protocol = {"hot_side": side, "coolant_ion": "24Mg+"}
    document = api.design({"centre_um": centre, "protocol": protocol, "stray_field_v_per_m": 3})
    hot, coolant = document["samples"]["rest_positions_um"]
    assert (hot + coolant) / 2 == pytest.approx(centre, abs=4)  # the wells of two masses differ
    assert (hot > coolant) == (side == "right")
    assert_cools_for_the_oracle(document, field=(3, 0, 0))

    pushed = api.post(
        f"/v1/waveforms/{document['id']}/simulate",
        json={"stray_field_v_per_m": 0.15, "trajectories": True},
    ).json()
    assert pushed["trajectories"]["hot"]["x_um"][0] == pytest.approx(hot, abs=0.5)
    true = oracle.play(document, field=(3.15, 0, 0))[0, 0]
    assert pushed["hot_quanta"] == pytest.approx(true, rel=0.1, abs=0.003)


@pytest.mark.parametrize(
    ("hot", "coolant"), [("25Mg+", "9Be+"), ("27Al+", "9Be+"), ("N2+", "40Ca+"), ("H2+", "9Be+")]
)
def test_pairs_that_need_no_setting(api, hot, coolant):
    document = api.design({"protocol": {"hot_ion": hot, "coolant_ion": coolant}})
    assert document["request"]["protocol"]["hot_ion"] == hot
    assert document["budget"]["lowest_radial_frequency_mhz"] > 1
    assert oracle.play(document)[0].sum() < 0.1


def test_a_default_drive_that_was_answered_stays(api):
    rf = api.design({**FASTINO, "protocol": {"hot_ion": "9Be+"}})["request"]["rf"]
    assert (rf["amplitude_v"], rf["frequency_mhz"]) == (pytest.approx(47.43, abs=0.01), 45)


def test_an_rf_frequency_that_was_chosen_is_named(api, fastino):
    document = api.design({"protocol": {"hot_ion": "40Ar13+", "coolant_ion": "9Be+"}})
    frequency = document["request"]["rf"]["frequency_mhz"]
    assert any(f"at {frequency:g} MHz" in each for each in document["warnings"])
    assert not any("resonator" in each for each in fastino["warnings"])
