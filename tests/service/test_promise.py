"""The integer codes that the service returns cool the ion when something else plays them."""

from copy import deepcopy

import numpy as np
import pytest

from tests.service.conftest import FASTINO
from tests.support import oracle

BUTTERWORTH = {"filter": {"type": "butterworth", "order": 3, "cutoff_khz": 1000}}
SLOW_HARDWARE = [
    {"dac": {"preset": "fastino"}, "filter": {"type": "rc", "cutoffs_khz": [79.6, 26.8]}},
    {"dac": {"period_ns": 1000}, "filter": {"type": "rc", "cutoffs_khz": [300]}},
    {"dac": {"bits": 14}},
]
TOLERANT = {"protocol": {"method": "tolerant"}}
FASTEST = {"protocol": {"method": "fastest"}}
ALL_ERRORS = {"stray_field_v_per_m": 0.5, "gain_error": 0.0005, "cutoff_error": 0.02}
TOLERANT_OF_ALL = {**FASTINO, "protocol": {"method": "tolerant", "tolerate": ALL_ERRORS}}


def assert_cools(document, hot, coolant, radial, most=0.01):
    assert hot < most
    assert radial < 0.05
    assert coolant < 10.5
    assert document["summary"]["hot_quanta"] == pytest.approx(hot, abs=0.003)
    samples = document["samples"]
    assert samples["codes"][0] == samples["codes"][-1]
    assert np.abs(samples["volts"]).max() <= 10


def assert_cools_for_the_oracle(document, most=0.01, **conditions):
    quanta = oracle.play(document, **conditions)
    assert_cools(document, quanta[0, 0], quanta[1, 0], quanta[0, 1:].sum(), most)


@pytest.mark.parametrize("body", [{}, FASTINO, BUTTERWORTH])
def test_the_main_job(api, body):
    document = api.design(body)
    assert_cools_for_the_oracle(document)
    assert document["summary"]["duration_us"] < 17
    samples = document["samples"]
    assert np.array_equal(
        samples["volts"], (np.array(samples["codes"]) - samples["zero_code"]) / 3276.8
    )


@pytest.mark.parametrize("body", SLOW_HARDWARE)
def test_slow_and_coarse_hardware(api, body):
    assert_cools_for_the_oracle(api.design(body))


def test_calcium_cooled_by_magnesium(api):
    assert_cools_for_the_oracle(api.design({"protocol": {"coolant_ion": "24Mg+"}}))


@pytest.mark.parametrize(
    ("protocol", "charges"),
    [
        ({"hot_ion": "40Ar13+", "coolant_ion": "9Be+", "hot_side": "right"}, (13, 1)),
        ({"hot_ion": 88, "hot_charge": 2, "coolant_ion": "40Ca2+"}, (2, 2)),
    ],
)
def test_ions_of_higher_charge(api, protocol, charges):
    document = api.design({"protocol": protocol})
    assert (document["summary"]["hot_charge"], document["summary"]["coolant_charge"]) == charges
    assert_cools_for_the_oracle(document)


def test_a_charge_in_the_name_or_in_its_field_is_the_same_request(api):
    named, stated, both = (
        api.design({"protocol": protocol})
        for protocol in (
            {"hot_ion": "Ca40++"},
            {"hot_charge": 2, "coolant_charge": 1},
            {"hot_charge": 2, "coolant_charge": 2},
        )
    )
    assert named["id"] == stated["id"] != both["id"]
    protocol = named["request"]["protocol"]
    assert (protocol["hot_ion"], protocol["coolant_ion"]) == ("40Ca2+", "40Ca+")


def test_fastest(api):
    document = api.design(FASTEST)
    assert_cools_for_the_oracle(document, most=0.05)
    assert document["summary"]["duration_us"] * document["summary"]["axial_frequency_mhz"] < 5


def spread(count):
    random = np.random.default_rng(11)
    ions = ["9Be+", "25Mg+", "40Ca+", "43Ca+", "88Sr+", "138Ba+", "171Yb+"]
    for number in range(count):
        protocol = {
            "hot_ion": ions[number % 7],
            "inner_distance_dc": round(random.uniform(1.03, 1.35), 3),
        }
        yield {**({}, FASTINO, BUTTERWORTH)[number % 3], "protocol": protocol}


@pytest.mark.parametrize("body", list(spread(14)))
def test_a_seeded_spread_of_species_and_distances(api, body):
    assert_cools_for_the_oracle(api.design(body))


def test_a_known_field_is_cancelled(api):
    across = {"transverse_field_v_per_m": {"y": 30, "z": -20}}
    assert_cools_for_the_oracle(
        api.design({**FASTINO, "stray_field_v_per_m": 5, **across}), field=(5, 30, -20)
    )
    assert_cools_for_the_oracle(api.design({"stray_field_v_per_m": 5}), field=(5, 0, 0))


def test_a_labs_whole_wiring(api):
    wiring = {
        "electrodes": [f"Q{n}" for n in range(13, 27)],
        "joined": [["Q39", "Q40"], ["Q13", "Q14"]],
        "background_v": {"Q11": 2.0, "Q28": -1.5},
        "lines": {"Q17": {"gain": 1.01, "offset_v": -0.02}, "Q14": {"max_v": 1.0}},
    }
    stages = [{"resistance_ohm": 490, "capacitance_nf": c} for c in (1, 2)]
    document = api.design(
        {
            "dac": {"preset": "fastino"},
            "filter": {"type": "rc_ladder", "stages": stages},
            "wiring": wiring,
        }
    )
    poles = np.roots([490**2 * 2e-6, 490 * 5e-3, 1]) / (2e-3 * np.pi)
    assert_cools_for_the_oracle(document, poles_khz=poles, background_v=wiring["background_v"])
    codes, volts = (
        dict(
            zip(
                document["samples"]["electrodes"],
                np.transpose(document["samples"][key]),
                strict=True,
            )
        )
        for key in ("codes", "volts")
    )
    assert np.array_equal(codes["Q39"], codes["Q40"])
    assert volts["Q17"] == pytest.approx(1.01 * (codes["Q17"] - 32768) / 3276.8 - 0.02, abs=1e-12)
    assert volts["Q13"].max() <= 1


def test_a_measured_step_response(api):
    time = np.linspace(0, 5, 200)
    line = {
        "type": "step_response",
        "time_us": time.tolist(),
        "response": (1 - np.exp(-np.pi * time)).tolist(),
    }
    document = api.design({**FASTINO, "filter": line})
    assert_cools_for_the_oracle(document, poles_khz=[-500])
    assert any("Poles in kHz: -500" in warning for warning in document["warnings"])


def test_ramps_from_and_to_the_labs_own_voltages(api):
    other = api.design({**FASTINO, "protocol": {"outer_distance_um": 100}})["samples"]
    static = {name: 1.2 * v for name, v in zip(other["electrodes"], other["volts"][0], strict=True)}
    document = api.design({**FASTINO, "ramps": {"static_v": static}})
    assert document["samples"]["volts"][0] == pytest.approx(list(static.values()), abs=0.5 / 3276.8)
    assert document["samples"]["rest_positions_um"] == pytest.approx([-50, 50], abs=0.2)
    assert_cools_for_the_oracle(document)


def test_the_tolerant_method_tolerates_two_volts_per_metre(api):
    document = api.design(TOLERANT)
    assert document["summary"]["duration_us"] <= 40
    assert document["summary"]["tolerated"]["worst_quanta"] < 0.1
    assert max(oracle.play(document, (field, 0, 0))[0, 0] for field in np.linspace(-2, 2, 17)) < 0.1


def test_the_tolerant_method_tolerates_gain_and_cutoff_errors(api):
    document, random = api.design(TOLERANT_OF_ALL), np.random.default_rng(99)
    assert document["summary"]["duration_us"] <= 80
    assert document["request"]["protocol"]["beta_max_n_per_m3"] == 0.85e-3
    assert document["summary"]["outer_distance_um"] == pytest.approx(70.13, abs=0.01)
    draws = [
        (random.uniform(-0.5, 0.5), random.normal(0, 5e-4, 16), random.uniform(-0.02, 0.02))
        for _ in range(21)
    ]
    simulated = [
        api.post(
            f"/v1/waveforms/{document['id']}/simulate",
            json={
                "stray_field_v_per_m": field,
                "channel_gain_errors": dict(
                    zip(document["samples"]["electrodes"], gains.tolist(), strict=True)
                ),
                "cutoff_error": cutoff,
            },
        ).json()["hot_quanta"]
        for field, gains, cutoff in draws
    ]
    assert np.median(simulated) < 0.1
    for (field, gains, cutoff), expected in zip(draws, simulated, strict=True):
        actual = deepcopy(document)
        actual["samples"]["volts"] = np.array(document["samples"]["volts"]) * (1 + gains)
        played = oracle.play(actual, (field, 0, 0), [-500 * (1 + cutoff)])
        assert played[0, 0] == pytest.approx(expected, abs=0.003)


@pytest.mark.parametrize("body", [FASTINO, TOLERANT, FASTEST])
def test_the_budgets_field_interval_is_right_within_five_percent(api, body):
    document = api.design(body)
    for end in document["budget"]["stray_field_v_per_m"]:
        inside, outside = (
            oracle.play(document, (share * end, 0, 0))[0].sum() for share in (0.95, 1.05)
        )
        assert inside < 0.1 < outside
