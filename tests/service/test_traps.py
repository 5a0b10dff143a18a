import json

import numpy as np
import pytest

from tests.support import trap_files

TABLE = trap_files.table_text()


def upload(api, name, content=TABLE, options=None):
    data = {"name": name, **({"options": json.dumps(options)} if options else {})}
    return api.post("/v1/traps", data=data, files=[("files", ("../../basis.csv", content))])


def test_an_upload_is_described_kept_and_usable(api, server):
    response = upload(api, "line")
    trap = response.json()
    assert (response.status_code, trap["electrodes"], trap["files"]) == (
        201,
        trap_files.NEAR[:14],
        ["basis.csv"],
    )
    assert api.get(response.headers["location"]).json() == api.get("/v1/traps/line").json() == trap
    assert (server.data_dir / "traps" / trap["id"] / "upload" / "0").read_text() == TABLE
    half = api.get("/v1/traps/line?limit_v=5").json()["capability"]
    assert half["reachable_beta_max_n_per_m3"] == pytest.approx(
        trap["capability"]["reachable_beta_max_n_per_m3"] / 2, rel=0.05
    )

    x, columns = trap_files.on_axis()
    basis = api.get("/v1/traps/line/basis", params={"x_um": x[50:70].tolist()}).json()
    assert basis["matrices"]["phi"] == pytest.approx(
        np.transpose(list(columns.values()))[50:70], abs=1e-8
    )
    assert "z" not in basis["matrices"]

    document = api.design({"trap": "line"})
    assert api.design({"trap": trap["id"]})["id"] == document["id"]
    assert document["provenance"]["trap_sha256"] == trap["sha256"]
    assert (
        document["request"]["protocol"]["beta_max_n_per_m3"]
        == trap["capability"]["default_beta_max_n_per_m3"]
    )
    assert api.get(f"/v1/waveforms/{document['id']}/plot?kind=layout").status_code == 200
    assert (
        "at most"
        in api.refusal({"trap": "line", "protocol": {"beta_max_n_per_m3": 0.01}})["detail"]
    )


def test_new_content_under_an_old_name_changes_no_waveform(api):
    old = upload(api, "chip", options={"centre_um": 70}).json()
    before = api.design({"trap": "chip"})
    new = upload(api, "chip", options={"centre_um": -70}).json()
    assert api.get("/v1/traps/chip").json()["id"] == new["id"] != old["id"]
    assert api.design({"trap": "chip"})["id"] != before["id"]
    assert api.status(before["id"]) == api.design({"trap": old["id"]}) == before
    assert api.get("/v1/waveforms?trap=chip").json()["total"] == 2
    assert api.post(f"/v1/waveforms/{before['id']}/simulate").json()["meets_target"]
    assert api.delete(f"/v1/traps/{old['id']}").status_code == 409
    api.delete(f"/v1/waveforms/{before['id']}")
    assert api.delete(f"/v1/traps/{old['id']}").status_code == 204
    assert api.get(f"/v1/traps/{old['id']}").status_code == 404


@pytest.mark.parametrize(
    ("name", "content", "options", "field"),
    [
        ("bad", TABLE[:-99], None, "files"),
        ("bad", TABLE.replace("x (um)", "x"), None, "options.length_unit"),
        ("bad", TABLE, {"lenght_unit": "mm"}, "options.lenght_unit"),
        ("bad", TABLE, {"names": ["a"]}, "options.names"),
        ("../up", TABLE, None, "name"),
        ("HOA2", TABLE, None, "name"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_upload_leaves_nothing(api, server, name, content, options, field):
    before = api.get("/v1/traps").json()
    response = upload(api, name, content, options)
    assert (response.status_code, response.json()["errors"][0]["field"]) == (422, field)
    assert api.get("/v1/traps").json() == before
    assert not list(server.data_dir.glob("scratch/*"))


def test_an_option_outside_the_options_is_refused(api):
    response = api.post("/v1/traps", data={"name": "a", "centre_um": "35"}, files={"files": TABLE})
    assert (response.status_code, response.json()["errors"][0]["field"]) == (422, "centre_um")


def test_the_built_in_trap_says_what_it_is(api):
    trap = api.get("/v1/traps/hoa2").json()
    assert trap["ion_height_um"] == pytest.approx(70.58, abs=0.01)
    assert "model" in trap["warnings"][0]
    assert api.delete("/v1/traps/hoa2").status_code == 409
