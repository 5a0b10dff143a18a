"""A waveform that misses its target says so first, in every view."""

import csv
import io
import json
import zipfile

import h5py
import numpy as np
import pytest

from service.cli import main
from service.exports import ExportOptions, export, formats_for
from service.schemas.document import WaveformDocument
from service.store.results import Selection
from service.store.store import Store
from tests.service.conftest import FASTINO, FASTINO_BENCH
from tests.service.test_store import STORES


@pytest.mark.parametrize(("body", "meets"), [(FASTINO, False), (FASTINO_BENCH, True)])
def test_the_document_the_list_the_exports_and_the_commands_agree(api, server, capsys, body, meets):
    document = api.design(body)
    id, word = document["id"], str(meets).lower()
    assert document["summary"]["meets_target"] is meets
    assert (document["summary"]["expected_hot_quanta"] < 0.1) is meets
    assert api.get(f"/v1/waveforms?id={id}").json()["items"][0]["summary"]["meets_target"] is meets
    assert api.post(f"/v1/waveforms/{id}/simulate").json()["meets_target_with_noise"] is meets

    formats = ("json", "csv", "npz", "hdf5", "raw", "fastino")
    files = {each: api.get(f"/v1/waveforms/{id}?format={each}") for each in formats}
    assert {each.headers["x-dxwave-meets-target"] for each in files.values()} == {word}
    assert files["csv"].text.splitlines()[1] == f"# meets_target={word}"
    assert np.load(io.BytesIO(files["npz"].content))["meets_target"] == meets
    assert h5py.File(io.BytesIO(files["hdf5"].content))["meets_target"][()] == meets
    assert files["fastino"].json()["meets_target"] is meets

    assert main(["get", id, "--url", server.url]) == 0
    assert capsys.readouterr().err.startswith(f"{id}: {'Meets' if meets else 'MISSES'} the target")
    assert main(["list", "--url", server.url]) == 0
    row = next(line for line in capsys.readouterr().out.splitlines() if line.startswith(id))
    assert row.split()[1] == ("met" if meets else "MISSED")


def test_every_export_says_whether_it_is_of_a_dry_run(api, fastino, dry_run):
    # The first sentence is what earlier releases stored, so it must go on being recognised.
    released = "These codes are for the simulated lab of a rehearsal."
    assert WaveformDocument.model_validate(fastino | {"warnings": [released]}).dry_run
    for document, flag in ((fastino, False), (dry_run, True)):
        route, word = f"/v1/waveforms/{document['id']}", str(flag).lower()
        files = {each: api.get(f"{route}?format={each}") for each in formats_for("fastino")}
        assert {each.headers["x-dxwave-dry-run"] for each in files.values()} == {word}
        assert f"# dry_run={word}" in files["csv"].text.splitlines()
        assert np.load(io.BytesIO(files["npz"].content))["dry_run"] == flag
        assert h5py.File(io.BytesIO(files["hdf5"].content))["dry_run"][()] == flag
        assert files["fastino"].json()["dry_run"] is flag


def test_a_sweeps_table_has_it_after_the_released_columns(api):
    body = {"base": FASTINO, "axes": {"filter.cutoffs_khz.0": [500]}}
    id = api.post("/v1/sweeps?wait=600", json=body).json()["id"]
    heading, row = csv.reader(io.StringIO(api.get(f"/v1/sweeps/{id}?format=csv").text))
    later = ["error", "meets_target", "transport_us", "rest_frequencies_mhz"]
    assert heading[-5:] == ["radial_frequency_mhz", *later]
    assert row[-3] == "False"


@pytest.mark.parametrize(("format", "meets"), [(1, None), (2, False)])
def test_it_is_derived_for_what_earlier_releases_stored(tmp_path, format, meets):
    zipfile.ZipFile(STORES / f"v{format}.zip").extractall(tmp_path)
    results = Store(tmp_path).results
    id = json.loads((tmp_path / "expected.json").read_text())["waveforms"][0]
    assert results.entry(id).summary.meets_target is meets
    headers = export(results.get(id).body, "json", ExportOptions()).headers
    assert headers["X-Dxwave-Meets-Target"] == ("unknown" if meets is None else "false")
    assert headers["X-Dxwave-Dry-Run"] == "false"
    assert all(entry.summary.expected_hot_quanta for entry in results.page(Selection(), 50, 0)[0])


def test_an_unknown_outcome_reads_as_neither_true_nor_false(tmp_path):
    zipfile.ZipFile(STORES / "v1.zip").extractall(tmp_path)
    id = json.loads((tmp_path / "expected.json").read_text())["waveforms"][0]
    stored = Store(tmp_path).results.get(id).body
    npz, hdf5 = (export(stored, each, ExportOptions()).content for each in ("npz", "hdf5"))
    assert "meets_target" not in np.load(io.BytesIO(npz))
    with h5py.File(io.BytesIO(hdf5)) as file:
        assert ("meets_target" in file, file.attrs["meets_target"]) == (False, "unknown")
