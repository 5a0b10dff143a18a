"""The figure that a document prints is the one that an independent playback finds."""

import json
import re
import zipfile
from contextlib import closing
from pathlib import Path
from sqlite3 import connect

import numpy as np
import pytest

from service.schemas.document import WaveformDocument
from service.schemas.simulation import SimulationRequest
from service.work.simulation import simulate
from service.work.traps import built_in
from tests.service.conftest import AWG_BENCH, FASTINO, FASTINO_BENCH
from tests.support import oracle


def simulated(api, document, **errors):
    response = api.post(f"/v1/waveforms/{document['id']}/simulate", json=errors)
    assert response.status_code == 200, response.text
    return response.json()


@pytest.mark.parametrize(
    ("ion", "period"), [("9Be+", 392), ("40Ca+", 784), ("25Mg+", 1176), ("171Yb+", 784)]
)
def test_a_fastino_cools_in_the_real_rf_and_on_its_own_clock(api, ion, period):
    dac = {"preset": "fastino", "period_ns": period}
    document = api.design({**FASTINO, "dac": dac, "protocol": {"hot_ion": ion}})
    hot, summary = oracle.play(document)[0], document["summary"]
    assert hot.sum() < 0.1
    assert document["samples"]["period_ns"] == period
    assert [summary["hot_quanta"], summary["hot_radial_quanta"]] == pytest.approx(
        [hot[0], hot[1:].sum()], abs=0.002, rel=0.1
    )


def test_with_nothing_left_open_the_clock_is_met_by_force(api):
    fixed = {"beta_max_n_per_m3": 0.00085, "inner_distance_dc": 1.05}
    document = api.design(
        {**FASTINO, "dac": {"preset": "fastino", "period_ns": 784}, "protocol": fixed}
    )
    assert "uneven clock" in document["search"][0]["obstacle"]
    assert oracle.play(document)[0].sum() < 0.1


@pytest.mark.parametrize("body", [AWG_BENCH, FASTINO_BENCH], ids=["awg", "fastino"])
def test_a_parked_waveform_stays_cold_and_its_parts_add_up(api, body):
    document = api.design(body)
    summary, parts = document["summary"], document["summary"]["contributions"]
    assert summary["expected_hot_quanta"] == pytest.approx(sum(parts.values()))
    assert summary["expected_hot_quanta"] < 0.03
    assert parts["heating"] == pytest.approx(500e-6 * (summary["duration_us"] + 1))
    assert document["budget"]["wait_us"] is None
    assert not any(
        "flows back" in warning or "stage" in warning for warning in document["warnings"]
    )
    assert oracle.play(document)[0, 0] == pytest.approx(parts["motion"], abs=0.001)
    assert oracle.play(document, wait_us=120)[0, 0] < 0.02
    later = simulated(api, document, wait_us=500)["contributions"]
    assert later["motion"] < 0.02
    assert later["heating"] == pytest.approx(500e-6 * (summary["duration_us"] + 500))


def test_an_unparked_waveform_says_how_long_it_may_wait(api):
    document = api.design({"filter": FASTINO["filter"]})
    wait = document["budget"]["wait_us"]
    assert any(f"{wait:.3g} us after the last sample" in each for each in document["warnings"])
    sooner, later = (oracle.play(document, wait_us=share * wait)[0, 0] for share in (0.9, 1.1))
    assert sooner < 0.1 < later
    assert simulated(api, document, wait_us=300)["hot_quanta"] == pytest.approx(7.9, abs=0.2)


def test_the_labs_own_wells_must_be_detuned_to_park_in_them(api):
    def request(park):
        other = api.design({**FASTINO_BENCH, "park": park})["samples"]
        static = dict(zip(other["electrodes"], other["volts"][0], strict=True))
        return {**FASTINO_BENCH, "ramps": {"static_v": static}}

    assert api.design(request(True))["budget"]["wait_us"] is None
    assert api.refusal(request(False))["errors"][0]["field"] == "ramps.static_v"


def test_the_noise_is_what_random_voltages_leave(api):
    """Forty draws of an exponential distribution have a mean that is good to 16%."""
    dac = {"period_ns": 100, "noise_nv_per_rthz": 8}
    document = api.design({"dac": dac, "filter": FASTINO["filter"]})
    lab, random = oracle.Lab(document), np.random.default_rng(0)
    draws = [lab.play(noise=(random, 80e-9))[0, 0] for _ in range(40)]
    assert np.mean(draws) / 100 == pytest.approx(
        document["summary"]["contributions"]["noise"], rel=0.35
    )


def test_a_boards_own_noise_is_warned_of_and_counts_once_any_heat_is_named(api, fastino):
    assert fastino["summary"]["expected_hot_quanta"] == pytest.approx(3.7, rel=0.15)
    assert fastino["warnings"][0].startswith("On a real fastino this misses the target")
    assert simulated(api, fastino)["meets_target"]
    named = {**FASTINO, "heating_quanta_per_s": 100}
    refusal = api.refusal(named)
    assert refusal["errors"][0]["field"] == "filter"
    assert "noise is the limiting term" in refusal["detail"]
    cutoff = float(re.search(r"order 3 at ([\d.]+) kHz", refusal["detail"])[1])
    advised = api.design(
        {**named, "filter": {"type": "butterworth", "order": 3, "cutoff_khz": cutoff}}
    )
    assert advised["summary"]["expected_hot_quanta"] < 0.1


def test_the_search_takes_a_stronger_well_against_heating_or_names_the_heating(api):
    document = api.design({"heating_quanta_per_s": 6800})
    assert document["request"]["protocol"]["beta_max_n_per_m3"] > 0.00085
    assert 0.09 < document["summary"]["expected_hot_quanta"] < 0.1
    refusal = api.refusal({"heating_quanta_per_s": 10_000})
    assert refusal["errors"][0]["field"] == "heating_quanta_per_s"
    assert api.design({"heating_quanta_per_s": 10_000, "protocol": {"method": "fastest"}})


def test_the_hot_ion_inherits_a_warm_coolants_energy(api):
    document = api.design({"protocol": {"coolant_quanta": 0.05}})
    assert document["summary"]["contributions"]["coolant"] == pytest.approx(0.05, rel=0.01)
    assert document["summary"]["hot_quanta"] < 0.002
    assert simulated(api, document, coolant_quanta=1)["hot_quanta"] == pytest.approx(1, abs=0.02)
    assert api.refusal({"protocol": {"coolant_quanta": 0.2}})["errors"][0]["field"] == (
        "protocol.coolant_quanta"
    )


def test_each_lines_own_cutoff_frequency_is_budgeted_and_warned_of(api):
    document = api.design(FASTINO_BENCH)
    names = document["samples"]["electrodes"]
    limit = document["budget"]["channels"][names.index("Q17")]["filter_cutoff"]

    def worse_sign(error):
        lines = [{n: np.array([-79.6, -26.8]) for n in names} for _ in range(2)]
        lines[0]["Q17"], lines[1]["Q17"] = (lines[0]["Q17"] * (1 + way * error) for way in (1, -1))
        return max(oracle.play(document, poles_khz=each)[0].sum() for each in lines)

    floor = document["summary"]["expected_hot_quanta"] - document["summary"]["hot_quanta"]
    assert worse_sign(0.85 * limit) < 0.1 - floor < worse_sign(1.25 * limit)
    assert any(
        "each line's own cutoff frequencies must be right" in each for each in document["warnings"]
    )


def test_a_stored_waveform_is_played_through_other_filters(api, fastino):
    faster = {"type": "rc", "cutoffs_khz": [505]}
    for other, errors in (
        ({"filter": faster}, {"cutoff_error": 0.01}),
        ({"line_filters": {"Q17": faster}}, {"channel_cutoff_errors": {"Q17": 0.01}}),
    ):
        assert simulated(api, fastino, **other)["hot_quanta"] == pytest.approx(
            simulated(api, fastino, **errors)["hot_quanta"]
        )
    staged = {
        **fastino,
        "request": {
            **fastino["request"],
            "dac": {"preset": "fastino", "output_stage": "published"},
        },
    }
    assert simulated(api, fastino, output_stage="published")["hot_quanta"] == pytest.approx(
        oracle.play(staged)[0, 0], rel=0.01
    )


def test_filters_in_series_are_their_poles_together(api):
    parts = [
        {"type": "rc", "cutoffs_khz": [900]},
        {"type": "butterworth", "order": 2, "cutoff_khz": 700},
    ]
    document = api.design({"filter": {"type": "series", "filters": parts}})
    poles = [pole for part in parts for pole in oracle.poles_of(part)]
    assert oracle.play(document, poles_khz=poles)[0].sum() < 0.01
    faulty = {"filter": {"type": "series", "filters": [{"type": "rc", "cutoffs_khz": [-1]}]}}
    assert api.refusal(faulty)["errors"][0]["field"] == "filter.filters.0.cutoffs_khz.0"


def test_a_crate_clocked_at_100_mhz(api):
    refusal = api.refusal({"dac": {"preset": "fastino", "period_ns": 490}})
    assert "set dac.rtio_clock_mhz to 100" in refusal["detail"]
    document = api.design({**FASTINO, "dac": {"preset": "fastino", "rtio_clock_mhz": 100}})
    exported = api.get(f"/v1/waveforms/{document['id']}?format=fastino").json()
    assert document["samples"]["period_ns"] == 490
    assert (exported["period_mu"], exported["machine_unit_ns"]) == (392, 1.25)


def test_further_errors_can_be_tolerated(api):
    tolerate = {
        "stray_field_v_per_m": 0.1,
        "field_gradient_v_per_m_um": 0.02,
        "channel_offsets_v": 3e-4,
    }
    body = {"dac": {"period_ns": 200}, "filter": FASTINO["filter"]}
    document = api.design({**body, "protocol": {"method": "tolerant", "tolerate": tolerate}})
    names, random = document["samples"]["electrodes"], np.random.default_rng(3)
    draws = [
        simulated(
            api,
            document,
            field_gradient_v_per_m_um=random.uniform(-0.02, 0.02),
            channel_offsets_v=dict(zip(names, random.normal(0, 3e-4, 16).tolist(), strict=True)),
        )["hot_total_quanta"]
        for _ in range(15)
    ]
    assert np.median(draws) < 0.1
    unfiltered = {"protocol": {"method": "tolerant", "tolerate": {"channel_cutoff_errors": 1e-3}}}
    assert (
        api.refusal(unfiltered)["errors"][0]["field"] == "protocol.tolerate.channel_cutoff_errors"
    )


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({**FASTINO, "protocol": {"initial_quanta": 1000}}, "A thermal state with a mean of 1000"),
        ({**FASTINO, "rf": {"amplitude_v": 57.5}}, "the rf amplitude must be right within"),
    ],
    ids=["thermal", "rf"],
)
def test_what_no_lab_could_hold_is_warned_of(api, body, words):
    document = api.design(body)
    budget = document["budget"]
    assert budget["thermal_hot_quanta"] > 0.1 or min(map(abs, budget["rf_amplitude"])) < 1e-3
    assert any(words in warning for warning in document["warnings"])


def test_a_waveform_is_radially_confined_throughout(api):
    body = {"rf": {"amplitude_v": 7.2}, "protocol": {"hot_ion": 2.0136, "coolant_ion": "9Be+"}}
    document = api.design(body)
    assert document["budget"]["lowest_radial_frequency_mhz"] > 0.1
    assert oracle.play(document)[0].sum() < 0.1


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """The codes that the first release gave for a Fastino behind 500 kHz."""
    folder = tmp_path_factory.mktemp("v1")
    zipfile.ZipFile(Path(__file__).parent / "stores" / "v1.zip").extractall(folder)
    id = json.loads((folder / "expected.json").read_text())["waveforms"][0]
    with closing(connect(folder / "dxwave.sqlite3")) as store:
        return store.execute("SELECT body FROM documents WHERE id = ?", [id]).fetchone()[0]


@pytest.mark.parametrize(
    ("errors", "part", "quanta"),
    [
        ({}, "motion", 0.76),
        ({}, "noise", 3.7),
        ({"output_stage": "published"}, "motion", 52),
        ({"channel_cutoff_errors": {"Q17": 0.01}}, "motion", 87),
    ],
)
def test_what_a_real_fastino_does_to_codes_for_an_ideal_one(released, errors, part, quanta):
    assert WaveformDocument.model_validate_json(released).summary.hot_quanta < 0.001
    played = simulate(released, built_in(), SimulationRequest(**errors), print)
    assert played.contributions[part] == pytest.approx(quanta, rel=0.12)


@pytest.mark.parametrize(
    ("name", "reported"),
    [("bit_weight_errors_steps", 0.1), ("glitch_nv_s", 1.1), ("crosstalk_ns", 15 / 4)],
)
def test_a_boards_reported_faults_are_in_the_budget_and_exceed_it(api, fastino, name, reported):
    limit = next(each for each in fastino["budget"]["errors"] if each["name"] == name)
    assert limit["typical"] == reported
    seeds = range(30 if name.startswith("bit") else 1)  # only the bits' errors are drawn
    played = [simulated(api, fastino, seed=seed, **{name: reported}) for seed in seeds]
    mean = np.mean([each["hot_total_quanta"] for each in played])
    assert mean == pytest.approx(0.1 * limit["excess"] ** 2, rel=0.6)
    assert mean > 0.4
