"""From a chip's own file to codes that an independent playback confirms."""

import json

import numpy as np
import pytest

from service.cli import main
from service.client import Client
from tests.service.conftest import FASTINO
from tests.service.test_traps import upload
from tests.support import chips, oracle
from tests.support.chips import ring

FIVE, THREE = (chips.polygons(chips.surface(edges)) for edges in (chips.FIVE, chips.THREE))
PNG = b"\x89PNG"
LAYOUTS = {
    "hole": (FIVE | {"Centre": [*FIVE["Centre"], ring(-60, 60, -15, 15)[::-1]]}, {}, {}),
    "ring": (FIVE | {"RF": [ring(-2100, 2100, -130, 130), FIVE["Centre"][0][::-1]]}, {}, {}),
    "three": (THREE, {"centre_um": 1}, {}),
    "mirrors": (THREE, {}, {"joined": [["T1", "B1", "T3", "B3"], ["T2", "B2"]]}),
}


def assert_confirmed(document, rings, trap):
    played = oracle.play(document, chip=chips.for_the_oracle(rings, trap["centre_um"]))
    assert played[0, 0] == pytest.approx(document["summary"]["hot_quanta"], abs=0.01)
    assert played[0].sum() < 0.1


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layouts_waveform_truly_cools(api, name):
    rings, options, wiring = LAYOUTS[name]
    trap = upload(api, name, json.dumps(rings), options).json()
    assert_confirmed(api.design({**FASTINO, "trap": name, "wiring": wiring}), rings, trap)


def test_a_mask_is_looked_at_imported_and_cools(api, server, tmp_path):
    cell = chips.mask(chips.surface(chips.FIVE + 700))
    path, client = chips.write_gds(tmp_path / "t.gds", cell), Client(server.url)
    assert b"P12" in client.picture_of_files(path, format="svg")
    assert 'likeliest ["P0", "P1"]' in upload(api, "mask", path.read_bytes()).json()["detail"]
    trap = client.import_trap("mask", path, {"rf_electrode": ["P0", "P1"]})
    document = api.design({**FASTINO, "trap": "mask"})
    rings = {f"P{n}": [polygon.points] for n, polygon in enumerate(cell.polygons)}
    assert_confirmed(document, rings | {"RF": rings["P0"] + rings["P1"]}, trap)
    assert b"P0" in client.picture("mask", "svg")
    assert b"P0" in client.plot(document["id"], "layout", "svg")
    for source in (str(path), "mask"):
        assert not main(
            ["trap", "picture", source, "-o", str(tmp_path / "a.png"), "--url", server.url]
        )
        assert (tmp_path / "a.png").read_bytes().startswith(PNG)


def test_what_a_fit_leaves_open_is_stored_with_the_trap(api, tmp_path):
    path = chips.write_grid(tmp_path / "t.npz", chips.surface(chips.THREE), noise_v=1.5e-6)
    upload(api, "noisy", path.read_bytes())
    document = api.design({"trap": "noisy", "dac": {"period_ns": 100}})
    assert "too noisy" in " ".join(document["warnings"][:2])
    route = f"/v1/waveforms/{document['id']}/simulate"
    drawn = [api.post(route, json={"fit_errors": 1, "seed": n}).json() for n in range(3)]
    assert np.mean([each["hot_quanta"] for each in drawn]) > 0.03
    assert api.get("/v1/traps/noisy/picture").content.startswith(PNG)
    assert api.post("/v1/traps/picture", files={"files": path.read_bytes()}).status_code == 422


def test_electrodes_may_be_numbers_and_a_map_file_a_path(api, server, tmp_path, capsys):
    numbered = {str(n) if n else "RF": rings for n, rings in enumerate(THREE.values())}
    upload(api, "numbered", json.dumps(numbered))
    rows = (f"{name}\t{n}\t{n}\n" for n, name in enumerate([1, 2, 4, 5, 6, 7]))
    (tmp_path / "map.txt").write_text("".join(rows), "utf-16")
    (tmp_path / "r.yaml").write_text(
        "trap: numbered\ndac: {period_ns: 100}\nwiring:\n  joined: [[2, 3]]\n"
        "  lines: {4: {gain: 2}}\n  map_file: map.txt\n"
    )
    assert main(["design", str(tmp_path / "r.yaml"), "--url", server.url]) == 0
    document = json.loads(capsys.readouterr().out)
    assert document["samples"]["channels"] == [0, 1, 1, 2, 3, 4, 5]
    assert list(document["request"]["wiring"]["lines"]) == ["4"]


def test_a_shared_wire_in_a_map_joins_its_electrodes(api):
    names = [f"Q{n}" for n in (13, 14, 15, 16, 18, *range(20, 27), 39, 40)]
    text = "".join(f"{name}\t{n}\t{n}\n" for n, name in enumerate([*names, "Q17Q19"]))
    document = api.design({"dac": {"period_ns": 100}, "wiring": {"map_file": text}})
    assert document["request"]["wiring"]["joined"] == [["Q17", "Q19"]]
    channels = {name: n for n, name in enumerate([*names, "Q17"])} | {"Q19": 14}
    detail = api.refusal({"wiring": {"channels": channels}})["detail"]
    assert 'add ["Q17", "Q19"] to wiring.joined' in detail
