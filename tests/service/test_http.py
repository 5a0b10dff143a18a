"""HEAD, OPTIONS, Allow and conditional requests, on every route."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.lab import UNFILTERED


@pytest.fixture
def paths(api, fastino):
    """Each path of the schema with its methods, and with IDs that exist."""
    ids = {
        "waveforms": fastino["id"],
        "protocols": api.post("/v1/protocols?wait=600", json={}).json()["id"],
        "sweeps": api.post("/v1/sweeps?wait=600", json={"axes": {"park": [False]}}).json()["id"],
        "traps": "hoa2",
        "calibrations": api.calibration(request=UNFILTERED, key="http")["id"],
    }
    return {
        path.replace("{id}", ids.get([*path.split("/"), ""][2], "none")): set(map(str.upper, some))
        for path, some in api.get("/openapi.json").json()["paths"].items()
    } | {"/": {"GET"}, "/page/main.js": {"GET"}, "/docs": {"GET"}}


def test_head_is_get_without_the_body(api, paths):
    slow_or_changing = ("/plot", "/analyses", "/picture", "/metrics")
    steady = [p for p in paths if "GET" in paths[p] and not p.endswith(slow_or_changing)]
    heads = {path: api.head(path) for path in steady}
    time.sleep(2.1)  # No file may hold the time of its download, which a zip counts in 2 s.
    for path, head in heads.items():
        get = api.get(path)
        assert (head.status_code, head.content) == (get.status_code, b""), path
        for name in ("content-type", "content-length", "etag"):
            assert head.headers.get(name) == get.headers.get(name), path
    assert api.head("/v1/traps/hoa2/picture").headers["content-type"] == "image/png"
    assert api.head("/metrics").status_code == 200


def test_allow_is_complete(api, paths):
    del paths["/v1/traps/picture"]  # which is also the path of a trap with that name
    for path, methods in paths.items():
        wanted = methods | {"OPTIONS"} | ({"HEAD"} if "GET" in methods else set())
        refused = api.request(min({"PUT", "PATCH"} - methods, key=len), path)
        for response, status in ((refused, 405), (api.options(path), 204)):
            assert response.status_code == status, path
            assert set(response.headers["allow"].split(", ")) == wanted, path
    assert api.options("/v1/nothing").status_code == 404


def test_if_match_guards_a_fetch_an_action_and_a_deletion(api):
    path = f"/v1/waveforms/{api.design({'stray_field_v_per_m': 0.417})['id']}"
    tag = api.get(path).headers["etag"]
    plain = api.get(path, headers={"Accept-Encoding": "identity"}).headers["etag"]
    for wrong in ('"other"', f"W/{tag}"):
        stale = {"If-Match": wrong}
        for method, to in (("GET", ""), ("HEAD", ""), ("POST", "/simulate"), ("DELETE", "")):
            assert api.request(method, path + to, headers=stale).status_code == 412
    for right in (tag, plain, "*", f'"other", {tag}'):
        assert api.get(path, headers={"If-Match": right}).status_code == 200
    assert api.post(f"{path}/simulate", headers={"If-Match": tag}).status_code == 200
    assert api.delete(path, headers={"If-Match": tag}).status_code == 204
    assert api.delete(path, headers={"If-Match": tag}).status_code == 404


def test_of_edits_from_one_version_of_the_notes_only_one_is_kept(api):
    path = f"/v1/waveforms/{api.design({'stray_field_v_per_m': 0.418})['id']}/notes"
    seen = {"If-Match": api.get(path).headers["etag"]}
    with ThreadPoolExecutor(8) as pool:
        edits = list(
            pool.map(lambda n: api.patch(path, json={"note": n}, headers=seen), "abcdefgh")
        )
    assert sorted(edit.status_code for edit in edits) == [200, *[412] * 7]
    (kept,) = (edit for edit in edits if edit.status_code == 200)
    assert api.get(path).json() == kept.json()
    assert api.get(path, headers={"If-None-Match": kept.headers["etag"]}).status_code == 304


def test_the_list_is_filtered_and_says_what_was_asked(api):
    request = {"dac": {"preset": "awg"}, "protocol": {"method": "approximate"}, "centre_um": 70}
    id = api.design(request)["id"]
    api.patch(f"/v1/waveforms/{id}/notes", json={"labels": ["Run 100%"], "note": "after_bake"})

    def found(**filters):
        return id in [
            each["id"] for each in api.get("/v1/waveforms", params=filters).json()["items"]
        ]

    assert found(id=id[:6], method="approximate", dac="awg", text="run 100%")
    assert found(text="R_B")
    for other in ({"id": "%"}, {"id": id[1:]}, {"method": "exact"}, {"dac": "a"}, {"text": "R%1"}):
        assert not found(**other)
    assert api.get(f"/v1/waveforms?id={id}&asked=true").json()["items"][0]["asked"] == request
