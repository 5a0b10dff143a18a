"""`dxwave simulate`, `dxwave sweep` and short IDs, on a service and without one."""

import csv
import json
import zipfile

import pytest

from service.cli import main


@pytest.fixture(params=["local", "service"])
def run(request, tmp_path, capsys):
    if request.param == "local":
        (tmp_path / "data").mkdir()
        where = ["--data-dir", str(tmp_path / "data")]
    else:
        where = ["--url", request.getfixturevalue("server").url]

    def run(*arguments, code=0):
        capsys.readouterr()
        assert main([*map(str, arguments), *where]) == code
        return capsys.readouterr()

    return run


def test_simulating_by_a_short_id(run, tmp_path):
    waveform = json.loads(run("design").out)
    short, (low, high) = waveform["id"][:8], waveform["budget"]["stray_field_v_per_m"]
    assert json.loads(run("get", short).out) == waveform
    run("plot", short, "--kind", "budget", "-o", tmp_path / "budget.svg")
    assert "the axial field" in (tmp_path / "budget.svg").read_text()

    inside = run("simulate", short, "--set", f"stray_field_v_per_m={0.9 * low}")
    assert "meets the target" in inside.err
    (tmp_path / "errors.toml").write_text(f"stray_field_v_per_m = {1.1 * high}")
    outside = run("simulate", short, tmp_path / "errors.toml")
    assert json.loads(outside.out)["hot_quanta"] == pytest.approx(0.12, abs=0.02)
    assert "misses" in run("simulate", short, "--set", "channel_gain_errors.Q17=1e-3").err
    for bad, words in (("id=3", "id:"), ("wait_us", "FIELD=VALUE"), ("wait_us=nan", "wait_us")):
        assert words in run("simulate", short, "--set", bad, code=1).err
    assert "xyz" in run("simulate", "xyz", code=1).err


def test_a_sweep_with_a_point_that_fails(run, tmp_path):
    (tmp_path / "base.yaml").write_text("dac: {period_ns: 100}")
    axes = ["--axis", "protocol.beta_max_n_per_m3=8e-4,1", "--axis", "stray_field_v_per_m=-1:1:3"]
    files = ["-o", tmp_path / "sweep.zip", "--waveform-format", "csv", "--plot", tmp_path / "a.png"]
    printed = run("sweep", tmp_path / "base.yaml", *axes, *files)
    assert "3 of 6 points meet the target" in printed.err
    assert printed.out.count("out of reach") == 3
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    with zipfile.ZipFile(tmp_path / "sweep.zip") as archive:
        rows = list(csv.DictReader(archive.read("sweep.csv").decode().splitlines()))
        assert f"waveforms/{rows[0]['waveform_id']}.csv" in archive.namelist()
    assert [float(row["stray_field_v_per_m"]) for row in rows] == [-1, 0, 1] * 2
    assert json.loads(run("get", rows[2]["waveform_id"]).out)["samples"]["period_ns"] == 100


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "name a field"),
        (["--axis", "park=true", "--axis", "park=false"], "given twice"),
        (["--axis", "centre_um=0:x:3"], "FIRST:LAST:COUNT"),
        (["--axis", "centre_um=0:1:5000"], "1000 points"),
        (["--axis", "centre=1,2"], "No point of the sweep is valid"),
        (["--axis", "park=true", "-o", "sweep.txt"], "--output"),
    ],
)
def test_a_sweep_that_cannot_be_is_refused(run, arguments, words):
    assert words in run("sweep", *arguments, code=1).err


def test_an_id_that_is_not_unique_is_refused(api, server, capsys):
    starts = []
    while len(set(starts)) == len(starts):  # at most 17 times, as there are 16 digits
        request = {"dac": {"period_ns": 200}, "stray_field_v_per_m": len(starts)}
        starts.append(api.design(request)["id"][0])
    assert main(["get", starts[-1], "--url", server.url]) == 1
    assert "several waveforms begin with" in capsys.readouterr().err
