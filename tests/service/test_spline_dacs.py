"""A Shuttler and a PDQ, from the request to the driver's calls."""

import json
import struct
from contextlib import nullcontext

import numpy as np
import pytest

from electrodes import Splines
from service.client import Client, DxwaveError
from tests.service.conftest import SHUTTLER_BENCH
from tests.support.artiq import ShuttlerCrate, example, run
from tests.support.lab import LASER, Bench

LINES = {"filter": SHUTTLER_BENCH["filter"]}
SPREADING = {"preset": "shuttler", "event_spreading": True}


def decoded(splines):
    arrays = (np.array(splines[name]) for name in ("start_cycles", "coefficients"))
    return Splines(splines["device"], splines["cycles"], *arrays).codes.tolist()


def exported(api, document, format, **options):
    return api.get(f"/v1/waveforms/{document['id']}", params={"format": format, **options}).json()


@pytest.mark.parametrize(
    ("dac", "quanta", "longest_us", "most_triggers", "shortest_ns"),
    [
        (SPREADING, 0.01, 30, 8, 1304),
        ({"preset": "shuttler"}, 0.03, 150, 99, 10_000),
        ({"preset": "pdq"}, 0.01, 25, 556, 240),
    ],
)
def test_the_drivers_integers_cool_within_the_devices_limits(
    api, dac, quanta, longest_us, most_triggers, shortest_ns
):
    document = api.design({"dac": dac, **LINES})
    samples, summary = document["samples"], document["summary"]
    starts = samples["splines"]["start_cycles"]
    assert decoded(samples["splines"]) == samples["codes"]
    assert (summary["hot_quanta"] < quanta, summary["duration_us"] < longest_us) == (True, True)
    assert len(starts) <= most_triggers
    assert samples["period_ns"] * np.diff(starts).min() >= shortest_ns
    assert not np.any(np.array(samples["splines"]["coefficients"])[-1, :, 1:])
    warnings = " ".join(document["warnings"])
    assert "No noise figure is published" in warnings
    assert ("this would last 14.3 us" in warnings) == (shortest_ns == 10_000)
    played = api.post(f"/v1/waveforms/{document['id']}/simulate", json={}).json()
    assert played["hot_quanta"] == pytest.approx(summary["hot_quanta"], abs=1e-3)


@pytest.mark.parametrize(
    "more",
    [
        {"protocol": {"coolant_ion": "24Mg+"}},
        {"protocol": {"method": "tolerant", "tolerate": {"stray_field_v_per_m": 0.5}}},
        {
            "wiring": {
                "joined": [["Q39", "Q40"]],
                "slew_v_per_us": 5,
                "lines": {"Q17": {"gain": -1}},
            }
        },
    ],
    ids=["unequal ions", "tolerant", "wiring"],
)
def test_other_requests_work_on_a_shuttler_too(api, more):
    document = api.design({"dac": SPREADING, **LINES, **more})
    assert document["summary"]["meets_target"]
    assert decoded(document["samples"]["splines"]) == document["samples"]["codes"]
    assert not exported(api, document, "shuttler")["underflows"]


def test_a_duration_that_the_queue_cannot_play_names_the_remedy(api):
    request = {"dac": {"preset": "shuttler"}, **LINES, "protocol": {"duration_us": 15}}
    assert "sed_spread_enable" in api.refusal(request)["detail"]


def test_a_pdqs_words_are_its_integers_as_the_driver_packs_them(api):
    document = api.design({"dac": {"preset": "pdq"}, **LINES})
    export, splines = exported(api, document, "pdq"), document["samples"]["splines"]
    assert np.cumsum([0, *export["durations"]]).tolist() == [
        *splines["start_cycles"],
        splines["cycles"],
    ]
    for words, (a0, a1, a2, a3) in zip(export["words"][1], splines["coefficients"][1], strict=True):
        parts = a0, a1, a2 & 0xFFFF, a2 >> 16, a3 & 0xFFFF, a3 >> 16
        assert struct.pack("<9H", *words) == struct.pack("<hiHiHi", *parts)
    assert export["last_line"]["jump"]
    assert api.get(f"/v1/waveforms/{document['id']}?format=shuttler").status_code == 406


def play(monkeypatch, server, document, crate, version="9.0"):
    arguments = {"url": server.url, "waveform_id": document["id"], "other_relays": 1 << 15}
    run(example(monkeypatch, "artiq_shuttler", crate, arguments, version)["ExchangeCooling"])


def triggered(crate):
    """Each trigger's time, with the integers that are then in force on every channel."""
    pending, last_call, last_trigger = {}, -np.inf, -np.inf
    for time, what, channel, integers in crate.writes:
        if what == "dcbias":
            assert time >= last_trigger + 8
            pending[channel], last_call = [int(each) for each in integers], time
        elif what == "trigger":
            assert time >= last_call + 72 + 144
            last_trigger = time
            yield time, [pending[each] for each in sorted(pending)]


@pytest.mark.parametrize("underflows", [False, True])
def test_the_example_plays_the_codes_and_ends_on_the_first_level(
    monkeypatch, server, api, underflows
):
    document, crate = api.design(SHUTTLER_BENCH), ShuttlerCrate()
    crate.underflows, splines = underflows, document["samples"]["splines"]
    with pytest.raises(TimeoutError) if underflows else nullcontext():
        play(monkeypatch, server, document, crate)
    (loaded, first), _, *segments, (_, last) = triggered(crate)
    times, coefficients = zip(*segments, strict=True)
    assert ((np.array(times) - times[0]) / 8).tolist() == splines["start_cycles"]
    assert list(coefficients) == splines["coefficients"]
    assert first == last == [[a0, 0, 0, 0] for a0, *_ in splines["coefficients"][0]]
    ((closed, _, mask, _),) = (each for each in crate.writes if each[1] == "relays")
    assert (loaded < closed < times[0], mask) == (True, 0xFFFF)


def test_the_example_refuses_segments_that_artiq_8_cannot_sustain(monkeypatch, server, api):
    document, crate = api.design({"dac": {"preset": "shuttler"}, **LINES}), ShuttlerCrate()
    assert "On ARTIQ 8" in exported(api, document, "shuttler")["warnings"][0]
    with pytest.raises(ValueError, match="DMA underflows"):
        play(monkeypatch, server, document, crate, version="8.8")
    assert not crate.writes


def on_the_crate(monkeypatch, server, tmp_path, calibration, asked):
    """The integers of every trigger while the calibration example makes this experiment."""
    (tmp_path / "body.json").write_text(json.dumps({"request": SHUTTLER_BENCH, "laser": LASER}))
    crate, arguments = ShuttlerCrate(), {"url": server.url, "settings": tmp_path / "body.json"}
    kind = example(monkeypatch, "artiq_calibration", crate, arguments | {"key": "k"})
    experiment = kind["CalibrateCooling"]()
    for name in ("cool", "excite", "detect", "is_excited", "measure_static"):
        setattr(experiment, name, lambda *_: None)
    experiment.pulse = lambda *_: pulses.append(crate.now)
    experiment.build()
    experiment.prepare()
    experiment.calibration, pulses = calibration, []
    one_shot = [{"ion": "hot", "sideband": -1, "duration_us": 40, "shots": 1}]
    experiment.measure(asked | {"pulses": one_shot})
    return list(triggered(crate)), pulses


def test_a_calibrations_approaches_and_trials_fit_the_queue(monkeypatch, server, tmp_path):
    client = Client(server.url)
    calibration = client.start_calibration(SHUTTLER_BENCH)
    bench, kinds = Bench(calibration, 1), {}
    while "play" not in kinds:
        assert calibration["status"] == "measuring", calibration["reason"]
        for asked in (each for each in calibration["experiments"] if each["kind"] != "probe"):
            kinds[asked["kind"]] = asked
            assert decoded(asked["splines"]) == asked.get("way_in", asked["codes"])
            for part in ("approach", "return") if asked["kind"] == "hold" else ("whole",):
                export = client.export_experiment(
                    calibration["id"], asked["id"], "shuttler", part=part
                )
                assert not json.loads(export)["underflows"]
            if asked["kind"] == "hold":
                back = decoded(asked["return_splines"])
                assert (back[0], back[-1]) == (asked["codes"], asked["way_in"][0])
        before = calibration["predicted_hot_quanta"]
        calibration = client.send_results(calibration["id"], bench.results(calibration))
    assert calibration["predicted_hot_quanta"] < before / 3
    with pytest.raises(DxwaveError, match="played apart"):
        client.export_experiment(calibration["id"], "hold-1", "shuttler")

    hold, play = kinds["hold"], kinds["play"]
    triggers, _ = on_the_crate(monkeypatch, server, tmp_path, calibration, hold)
    moving = [each for _, each in triggers if np.any(np.array(each)[:, 1:])]
    ways = (hold[name]["coefficients"][:-1] for name in ("splines", "return_splines"))
    assert moving == [each for way in ways for each in way]
    assert (np.array(triggers[-1][1])[:, 0] >> 2).tolist() == hold["way_in"][0]
    triggers, (pulse_mu,) = on_the_crate(monkeypatch, server, tmp_path, calibration, play)
    start_mu = next(time for time, each in triggers if each == play["splines"]["coefficients"][0])
    assert pulse_mu - start_mu == 8 * len(play["codes"]) + 20_000
