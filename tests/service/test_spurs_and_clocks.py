"""A DAC's spurs, and a clock whose period is no whole number of nanoseconds."""

import io

import numpy as np
import pytest

from dxcore import CoolingRequest
from dxcore.units import HBAR
from electrodes import Hardware, Rf, Rig, Scenario, Spur, dac, design_waveform, hoa2, rc
from electrodes.motion.noise import noise_quanta
from electrodes.motion.playback import Player

LINES = {"filter": {"type": "rc", "cutoffs_khz": [500]}}


@pytest.mark.parametrize("detuning_khz", [0, 12, -30])
def test_a_spur_drives_an_ion_at_rest_as_the_closed_form_says(detuning_khz):
    """n = (F t)^2 / (4 m hbar omega) x sinc^2(detuning x t / 2), summed over the channels."""
    parked = design_waveform(hardware=Hardware.plain(dac(period_ns=200), hoa2().driven), park=True)
    codes, near = parked.codes[:1].repeat(195, axis=0), np.array(parked.rest_positions_um)

    def player(*spurs):
        hardware = Hardware.plain(dac(period_ns=200, spurs=spurs), hoa2().driven, rc([300]))
        return Player(Rig(hoa2(), hardware, Rf(), CoolingRequest().ions), near, 3.0)

    rig = player().rig
    rest = player().rest(codes, [rig.conditions])
    omega, time_us = rest.omega[0, 0, 0], 40.0
    khz = 1e3 * omega / (2 * np.pi) + detuning_khz
    forces = 1e-5 * rig.matrices(rest.position[:, :, 0], ((1, 0, 0),))[0][0, 0, 0]
    expected = (
        np.sum(forces**2) / (1 + (khz / 300) ** 2) * time_us**2 / (4 * rig.masses[0] * HBAR * omega)
    )
    expected *= np.sinc(1e-3 * detuning_khz * time_us) ** 2
    driven = player(Spur(khz, 10))
    assert noise_quanta(driven, codes, driven.rig.conditions) == pytest.approx(expected, rel=0.1)


def test_mains_hum_acts_as_a_static_offset_does():
    def designed(*spurs):
        return design_waveform(
            hardware=Hardware.plain(dac(period_ns=200, spurs=spurs), hoa2().driven)
        )

    plain, humming = designed(), designed(Spur(0.05, 100))
    offsets = [Scenario(0, offset_error_v=each) for each in 1e-4 * np.eye(16)]
    static = sum(plain.replay.hot_quanta(offsets))
    assert humming.verdict.hot_noise_quanta == pytest.approx(static, rel=0.25)


def test_the_search_moves_the_well_away_from_a_spur(api):
    plain = api.design({"dac": {"period_ns": 100}, **LINES})["summary"]
    khz = 1e3 * plain["axial_frequency_mhz"]
    dac = {"period_ns": 100, "spurs": [{"frequency_khz": khz, "rms_uv": 10}]}
    summary = api.design({"dac": dac, **LINES})["summary"]
    assert summary["meets_target"]
    assert summary["contributions"]["noise"] > 0
    assert abs(1e3 * summary["axial_frequency_mhz"] - khz) > 20
    pinned = {
        "dac": dac,
        **LINES,
        "protocol": {"beta_max_n_per_m3": 0.00085, "inner_distance_dc": 1.05},
    }
    assert "spurs" in api.refusal(pinned)["detail"]


def test_a_simulation_with_another_output_stage_keeps_the_spurs(api):
    document = api.design(
        {"dac": {"period_ns": 200, "spurs": [{"frequency_khz": 50, "rms_uv": 1}]}}
    )
    played = api.post(f"/v1/waveforms/{document['id']}/simulate", json={"output_stage": "none"})
    noise = document["summary"]["contributions"]["noise"]
    assert 0 < noise == pytest.approx(played.json()["contributions"]["noise"], rel=0.01, abs=0)


def test_a_fractional_period_is_exported_with_each_sample_repeated(api):
    dac = {"preset": "awg", "period_ns": 1.6, "min_samples": 1280, "sample_step": 256}
    document = api.design({"dac": dac})
    samples, route = document["samples"], f"/v1/waveforms/{document['id']}?format="
    assert (samples["period_ns"], samples["repeat"], document["request"]["dac"]["period_ns"]) == (
        8,
        5,
        1.6,
    )
    assert api.design(document["asked"])["id"] == document["id"]
    repeated, raw = np.repeat(samples["codes"], 5, axis=0), api.get(f"{route}raw")
    assert (len(repeated) % 256, raw.headers["X-Dxwave-Period-Ns"]) == (0, "1.6")
    assert raw.headers["X-Dxwave-Shape"] == f"{len(repeated)},16"
    assert np.array_equal(np.frombuffer(raw.content, "<i2").reshape(-1, 16), repeated)
    arrays = np.load(io.BytesIO(api.get(f"{route}npz").content))
    assert (np.array_equal(arrays["codes"], repeated), arrays["period_ns"]) == (True, 1.6)
    table = np.loadtxt(
        io.StringIO(api.get(f"{route}csv&comments=false").text), delimiter=",", skiprows=1
    )
    assert np.array_equal(table[:, 17:], repeated)
    assert table[:, 0] == pytest.approx(1.6 * np.arange(len(repeated)))


@pytest.mark.parametrize(
    ("dac", "words"),
    [
        ({"preset": "awg", "period_ns": 0.833}, "does is 0.833333333"),
        ({"preset": "fastino", "period_ns": 392.5}, "whole number"),
        ({"preset": "shuttler", "period_ns": 16}, "16 is out of range"),
    ],
)
def test_a_period_that_cannot_be_played_is_refused(api, dac, words):
    (error,) = api.refusal({"dac": dac})["errors"]
    assert (error["field"], words in error["message"]) == ("dac.period_ns", True)
