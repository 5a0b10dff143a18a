"""Results that are replaced, withdrawn or warned of, on a real server."""

import pytest

from service.client import Client, DxwaveError
from tests.service.conftest import Api
from tests.support.lab import UNFILTERED, Bench
from tests.support.server import Server

ROUTE = "/v1/calibrations"


def ids(calibration):
    return [each["id"] for each in calibration["experiments"]]


def stray_field(calibration):
    return calibration["report"]["findings"][0]["value"]


@pytest.fixture
def client(server):
    return Client(server.url)


@pytest.fixture
def started(api):
    calibration = api.calibration(request=UNFILTERED)
    return calibration, Bench(calibration, 3).results(calibration)


def test_a_result_of_the_open_round_is_replaced_or_asked_for_again(api, client, started):
    first, (result, *_) = started
    id, typo = first["id"], {**result, "axial_modes_mhz": [0.6502, 0.7476]}
    client.send_results(id, [typo])
    assert f"PUT {ROUTE}/{id}/results/hold-1" in api.hand_in(first, [result]).json()["detail"]
    assert ids(client.replace_result(id, result)) == ids(first)[1:]
    assert ids(client.replace_result(id, result)) == ids(first)[1:]
    (line, *_), withdrawn = client.log(id), client.withdraw_result(id, "hold-1")
    assert (line["result"], [each["result"] for each in line["replaced"]]) == (result, [typo])
    assert line["received"] == line["replaced"][0]["received"]
    assert withdrawn == client.withdraw_result(id, "hold-1") == first
    assert [each["result"] for each in client.log(id)[0]["replaced"]] == [typo, result]


def test_a_first_result_does_not_undo_a_cancel_and_a_replacement_does(api, client, started):
    first, (result, *_) = started
    api.post(f"{ROUTE}/{first['id']}/cancel")
    assert client.replace_result(first["id"], result)["status"] == "failed"
    assert client.replace_result(first["id"], {**result, "y_um": None})["status"] == "measuring"


def test_a_replacement_is_checked_as_any_result_is(api, client, started):
    route = f"{ROUTE}/{started[0]['id']}/results"
    for path, body, status, words in (
        ("hold-1", {"axial_modes_mhz": [450, 470]}, 422, "Are they in MHz"),
        ("hold-1", {"experiment": "hold-2"}, 422, "the path names 'hold-1'"),
        ("hold-99", {}, 404, "never asked for"),
    ):
        answer = api.put(f"{route}/{path}", json=body)
        assert (answer.status_code, words in answer.json()["detail"]) == (status, True)
    dry_run = api.calibration(request=UNFILTERED, simulated=1)
    with pytest.raises(DxwaveError, match="dry run"):
        client.replace_result(dry_run["id"], {"experiment": "hold-1"})


def test_a_failed_calibration_goes_on_once_its_results_are_mended(client, started):
    first, results = started
    id = first["id"]
    wrong = [{**e, "axial_modes_mhz": [6.283 * f for f in e["axial_modes_mhz"]]} for e in results]
    failed = client.send_results(id, wrong)
    assert (failed["status"], len(failed["warnings"])) == ("failed", len(results))
    for result in results:
        mended = client.replace_result(id, result)
    assert (mended["status"], mended["reason"], mended["warnings"]) == ("measuring", None, [])
    right = client.send_results(client.start_calibration(UNFILTERED)["id"], results)
    assert stray_field(mended) == pytest.approx(stray_field(right), abs=0.05)


def test_a_change_to_an_earlier_round_drops_the_open_experiments_but_not_their_results(
    client, started
):
    first, results = started
    second = client.send_results(first["id"], results)
    third = client.withdraw_result(first["id"], "hold-1")
    assert third["measurements"] == second["measurements"] - 1
    assert "hold-1" not in third["report"]["residuals"]
    assert ids(third)
    assert not {*ids(first), *ids(second)} & set(ids(third))
    late = Bench(first, 3).results(second)[0]
    assert ids(client.replace_result(first["id"], late)) == ids(third)
    fourth = client.replace_result(first["id"], results[0])
    assert {"hold-1", late["experiment"]} <= set(fourth["report"]["residuals"])


def test_a_crash_after_a_replacement_loses_nothing(tmp_path):
    with Server(tmp_path / "data", "--workers", "1") as server:
        api = Api(server)
        first = api.calibration(request=UNFILTERED)
        results, route = Bench(first, 3).results(first), f"{ROUTE}/{first['id']}"
        api.hand_in(first, [{"experiment": "hold-1"}, *results[1:]])
        answer = api.put(f"{route}/results/hold-1?wait=0", json=results[0])
        assert answer.json()["status"] == "computing"
        server.kill()
    with Server(tmp_path / "data", "--workers", "1") as server:
        after = Api(server).get(f"{route}?wait=600").json()
        assert (after["status"], after["measurements"]) == ("measuring", len(results))


@pytest.mark.parametrize(
    ("field", "change", "cause"),
    [
        ("x_um", lambda x: x[::-1], "swapped"),
        ("x_um", lambda x: [412, 688], "pixels"),
        ("axial_modes_mhz", lambda f: [6.283 * each for each in f], "angular"),
        ("radial_modes_mhz", lambda f: [f[0] / 10, *f[1:]], "typing error"),
    ],
)
def test_a_mistake_is_named_in_the_answer_to_it(client, started, field, change, cause):
    first, (result, *_) = started
    wrong = {**result, field: change(result[field])}
    (warning,) = client.send_results(first["id"], [wrong])["warnings"]
    assert (warning.startswith(f"hold-1: {field}"), cause in warning) == (True, True)
    assert client.replace_result(first["id"], result)["warnings"] == []


def test_a_mirrored_camera_is_no_mistake_and_a_probe_in_seconds_is(api, client):
    first = api.calibration()
    results = {each["experiment"]: each for each in Bench(first, 3).results(first)}
    holds = [results[f"hold-{n}"] for n in (1, 2, 3)]
    mirrored = [{**each, "x_um": [-x for x in each["x_um"]]} for each in holds[:2]]
    assert client.send_results(first["id"], mirrored)["warnings"] == []
    probe = {**results["probe-2"], "time_us": [t / 1e6 for t in results["probe-2"]["time_us"]]}
    answer = client.send_results(first["id"], [probe, holds[2], results["probe-1"]])
    seconds, swapped = answer["warnings"]
    assert (seconds[:7], "in seconds" in seconds) == ("probe-2", True)
    assert (swapped[:6], "swapped" in swapped) == ("hold-3", True)
