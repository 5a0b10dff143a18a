"""Whole cycles from the ions' own zones, confirmed by an independent playback."""

import json

import numpy as np
import pytest

from service.client import Client
from tests.service.conftest import AWG_BENCH, FASTINO_BENCH, SHUTTLER_BENCH
from tests.service.test_real_traps import assert_confirmed
from tests.service.test_resending import assert_designs_again
from tests.service.test_traps import upload
from tests.support import chips, oracle


def zones(hot=-350, coolant=140, bench=AWG_BENCH, **more):
    return {**bench, "zones_um": {"hot": hot, "coolant": coolant}, **more}


STIFF = zones(-420, 210, zone_frequencies_mhz={"hot": 1.2, "coolant": 1.2})


def assert_cools(document, places_um):
    samples = document["samples"]
    assert samples["codes"][0] == samples["codes"][-1]
    assert samples["rest_positions_um"] == pytest.approx(places_um, abs=0.3)
    assert (document["summary"]["meets_target"], document["budget"]["wait_us"]) == (True, None)
    hot, coolant = oracle.play(document)
    assert (hot.sum() < 0.01, coolant[0]) == (True, pytest.approx(10, abs=0.3))


@pytest.mark.parametrize(("bench", "most_us"), [(AWG_BENCH, 60), (FASTINO_BENCH, 150)])
def test_a_cycle_cools_within_its_time(api, bench, most_us):
    document = api.design(zones(bench=bench))
    assert document["summary"]["duration_us"] <= most_us
    assert_cools(document, [-350, 140])


def test_ten_cycles_leave_the_ion_as_cold_as_one(api):
    assert oracle.Lab(api.design(zones())).play(cycles=10)[0].sum() < 2e-3


def test_heating_and_noise_count_along_the_whole_way(api):
    cycle, swap = (api.design(each)["summary"] for each in (zones(), AWG_BENCH))
    assert cycle["contributions"]["heating"] == pytest.approx(500e-6 * (cycle["duration_us"] + 1))
    assert cycle["contributions"]["noise"] > 1.2 * swap["contributions"]["noise"]


@pytest.mark.parametrize(
    "request_",
    [zones(560, -100, protocol={"coolant_ion": "44Ca+"}), zones(-300, 10, centre_um=0)],
    ids=["far, on the right and of two species", "one at the meeting point"],
)
def test_the_zones_may_be_anywhere(api, request_):
    document = api.design(request_)
    assert_cools(document, list(request_["zones_um"].values()))
    assert_designs_again(api, document)


def test_the_choices_are_reported_and_left_open_in_asked(api):
    document = api.design(zones())
    assert document["request"]["centre_um"] == -70
    assert document["request"]["transport_us"] == document["summary"]["transport_us"]
    assert document["asked"].keys() == zones().keys()


def test_distant_wells_of_one_frequency_count_as_parked(api):
    document = api.design(STIFF)
    assert document["summary"]["rest_frequencies_mhz"] == pytest.approx([1.2, 1.2], rel=2e-3)
    assert_cools(document, [-420, 210])


def test_a_cycle_starts_and_ends_on_the_labs_own_voltages(api):
    own = api.design(STIFF)["samples"]
    ramps = {"ramps": {"static_v": dict(zip(own["electrodes"], own["volts"][0], strict=True))}}
    found, named = api.design(AWG_BENCH | ramps), api.design(zones(-400, 200) | ramps)
    assert (found["request"]["centre_um"], named["request"]["centre_um"]) == (0, -70)
    assert found["samples"]["codes"][0] == named["samples"]["codes"][0] == own["codes"][0]
    assert_cools(found, [-420, 210])
    assert api.design(found["asked"])["id"] == found["id"]
    slower = api.design(AWG_BENCH | ramps | {"transport_us": 20})
    assert slower["summary"]["transport_us"] == slower["request"]["ramps"]["duration_us"] == 20
    started = api.post("/v1/calibrations?wait=0", json={"request": AWG_BENCH | ramps}).json()
    api.delete(f"/v1/calibrations/{started['id']}")
    implied = started["settings"]["request"]["zones_um"]
    assert implied == pytest.approx({"hot": -420, "coolant": 210}, abs=0.2)


def test_an_imported_trap_does_a_cycle(api):
    rings = chips.polygons(chips.surface(np.arange(-495.0, 496, 90)))
    trap = upload(api, "long", json.dumps(rings)).json()
    request = zones(-180, 180, {"dac": {"period_ns": 100}, "filter": AWG_BENCH["filter"]})
    assert_confirmed(api.design(request | {"trap": "long"}), rings, trap)
    short = api.refusal(request | {"trap": "long", "zones_um": {"hot": -5000, "coolant": 0}})
    assert "need the trap from -50" in short["detail"]
    assert "Import a longer part" in short["detail"]


SIXTEEN = {"electrodes": [f"Q{n}" for n in (*range(13, 27), 39, 40)]}


@pytest.mark.parametrize(
    ("request_", "field", "words"),
    [
        (zones(bench=SHUTTLER_BENCH), "wiring.channels", "need 22 outputs"),
        (zones(-900), "zones_um", "known only from -760 to 760"),
        (zones(70, 70), "zones_um", "a zone of its own"),
        (zones(-10, 10), "zones_um", "keep swapping"),
        (zones(-420, 210, wiring=SIXTEEN), "zones_um", "also pass Q5, Q6"),
        (zones(transport_us=1), "transport_us", "too short"),
        (zones(protocol={"hot_side": "right"}), "protocol.hot_side", "on the left"),
        (zones(zone_frequencies_mhz={"hot": 4}), "zone_frequencies_mhz", "radial frequency"),
        (
            zones(-50, 50, zone_frequencies_mhz={"hot": 0.5, "coolant": 0.5}),
            "zone_frequencies_mhz",
            "cannot park",
        ),
        ({"transport_us": 20}, "transport_us", "needs zones_um"),
    ],
)
def test_a_refusal_says_what_is_needed(api, request_, field, words):
    (error,) = api.refusal(request_)["errors"]
    assert error["field"] == field
    assert words in error["message"]


def test_the_plots_show_the_way(api, server):
    client, id = Client(server.url), api.design(zones())["id"]
    assert b"transport" in client.plot(id, "paths", "svg")
    assert all(name in client.plot(id, "layout", "svg") for name in (b"Q7", b"Q26", b"coolant"))
    assert client.simulate(id)["hot_quanta"] < 0.01


def test_the_energy_is_counted_in_quanta_of_the_well_at_each_time(api, server):
    paths = Client(server.url).simulate(api.design(STIFF)["id"], trajectories=True)["trajectories"]
    assert np.add(paths["hot"]["quanta"], paths["coolant"]["quanta"]) == pytest.approx(10, rel=0.1)


def test_the_refinement_adds_no_spikes_to_the_transport(api):
    assert np.abs(np.diff(api.design(zones())["samples"]["volts"], 2, axis=0)).max() < 1.5
