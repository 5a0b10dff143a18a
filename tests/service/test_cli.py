import json
import os
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest

from service import Client, DxwaveError
from service.cli import main
from service.cli.calibrate import _print_findings
from service.cli.request_files import read_request
from service.problems import ProblemError
from service.schemas.calibration import CalibrationRequest
from service.store.store import Store
from tests.service.conftest import FASTINO, FASTINO_BENCH
from tests.support import oracle, trap_files

REQUEST = {"protocol": {"hot_ion": "40Ca+", "target_quanta": 0.05}, "dac": {"period_ns": 20}}
TEXTS = {
    "json": json.dumps(REQUEST, indent=1),
    "toml": '# µs\n[protocol]\nhot_ion = "40Ca+"\ntarget_quanta = 5e-2\n[dac]\nperiod_ns = 20\n',
    "yaml": "# µs\nprotocol:\n  hot_ion: 40Ca+\n  target_quanta: 5e-2\ndac:\n  period_ns: 020\n",
}


@pytest.fixture(autouse=True)
def no_settings(monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith("DXWAVE_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("DXWAVE_DATA_DIR", str(tmp_path / "data"))
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("language", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("extra_suffix", ["", ".txt"])
def test_request_files_as_windows_editors_save_them(tmp_path, language, encoding, extra_suffix):
    path = tmp_path / f"request.{language}{extra_suffix}"
    path.write_text(TEXTS[language], encoding, newline="\r\n")
    assert read_request(str(path)) == REQUEST


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.yaml", "a: 1\na: 2", "twice"),
        ("a.toml", "a = ", "not valid TOML"),
        ("a.json", "", "empty"),
        ("a.yaml", "- 1", "by name"),
        ("a.yaml", "a: !!python/name:os.system", "not valid YAML"),
    ],
)
def test_bad_request_files(tmp_path, name, text, words):
    (tmp_path / name).write_text(text)
    with pytest.raises(ProblemError, match=words):
        read_request(name)


@pytest.mark.parametrize("remote", [False, True])
def test_design_get_list_and_plot(tmp_path, capsys, server, fastino, remote):
    where = ["--url", server.url] if remote else []
    (tmp_path / "request.json").write_text(json.dumps(FASTINO))
    assert main(["design", "request.json", "-o", "out.csv", "--label", "cli\x1b[2J", *where]) == 0
    assert fastino["id"] in capsys.readouterr().err
    assert (
        np.loadtxt("out.csv", delimiter=",", comments=("#", "time"))[:, 17:].tolist()
        == fastino["samples"]["codes"]
    )
    assert main(["get", fastino["id"], "-o", "out.fastino.json", *where]) == 0
    assert "underflow" in capsys.readouterr().err
    assert (
        main(
            ["list", "--species", "Ca40", "--label", "cli\x1b[2J", "--since", "2020-01-01", *where]
        )
        == 0
    )
    listing = capsys.readouterr().out
    assert (fastino["id"] in listing, "\x1b" in listing) == (True, False)
    assert main(["plot", fastino["id"], "-o", "out.svg", "--kind", "paths", *where]) == 0
    assert "<svg" in (tmp_path / "out.svg").read_text()


@pytest.mark.parametrize("remote", [False, True])
def test_trap_import(tmp_path, capsys, server, remote):
    where = ["--url", server.url] if remote else []
    (tmp_path / "basis.csv").write_text(trap_files.table_text(heading="x"))
    assert main(["trap", "import", "from cli", "basis.csv", *where]) == 1
    assert "length_unit" in capsys.readouterr().err
    assert main(["trap", "import", "from cli", "basis.csv", "--length-unit", "um", *where]) == 0
    id = json.loads(capsys.readouterr().out)["id"]
    assert main(["trap", "list", *where]) == 0
    assert id in capsys.readouterr().out


def test_exit_codes_and_no_file_after_a_refusal(tmp_path, capsys):
    (tmp_path / "bad.json").write_text('{"protocol": {"duration_us": 5}}')
    assert main(["design", "bad.json", "-o", "out.csv"]) == 1
    assert "swap in" in capsys.readouterr().err
    assert main(["design", "-o", "out.xlsx"]) == main(["get", "nothing"]) == 1
    (tmp_path / "dated.toml").write_text("centre_um = 2030-01-31")
    assert main(["design", "dated.toml"]) == 1
    assert "centre_um: input should be a valid number" in capsys.readouterr().err
    assert main(["design", "missing.json"]) == main(["design", "-o", "no/folder.csv"]) == 3
    with pytest.raises(SystemExit, match="2"):
        main(["serve", "--workers", "0"])
    assert main(["list", "--data-dir", "without"]) == 1
    assert not list(tmp_path.glob("*out*"))


def test_the_served_client_needs_only_the_standard_library(api, server, tmp_path):
    (tmp_path / "client.py").write_bytes(api.get("/client.py").content)
    script = (
        "from client import Client; "
        f"print(Client({server.url!r}).design({{'protocol': {{'method': 'fastest'}}}})['status'])"
    )
    assert (
        subprocess.check_output([sys.executable, "-S", "-E", "-c", script], text=True) == "done\n"
    )


def test_the_client_raises_the_servers_message_and_reports_progress(server, monkeypatch):
    monkeypatch.setattr("service.client._POLL_S", 0.01)
    client, reports = Client(server.url), []
    with pytest.raises(DxwaveError, match="below the critical distance") as refusal:
        client.design({"protocol": {"inner_distance_dc": 0.5}})
    assert refusal.value.status == 422
    sweep = client.sweep(
        {}, {"stray_field_v_per_m": np.arange(30, 42)}, lambda *report: reports.append(report)
    )
    assert sweep["progress"]["done"] == 12
    fractions = [fraction for _, fraction in reports]
    assert fractions == sorted(fractions)
    assert 0 <= fractions[0] < fractions[-1] < 1


def test_the_client_retries_what_may_pass_and_checks_the_codes(fastino):
    damaged = {**fastino, "samples": {**fastino["samples"], "codes": [[0]]}}
    answers = [
        None,
        (503, {"detail": "busy"}),
        (429, {"detail": "full"}),
        (200, fastino),
        (200, damaged),
    ]

    class Flaky(BaseHTTPRequestHandler):
        def do_GET(self):
            if answer := answers.pop(0):
                self.send_response(answer[0])
                self.send_header("Retry-After", "0")
                self.end_headers()
                self.wfile.write(json.dumps(answer[1]).encode())

    with HTTPServer(("127.0.0.1", 0), Flaky) as flaky:
        threading.Thread(target=flaky.serve_forever, daemon=True).start()
        client = Client(f"127.0.0.1:{flaky.server_port}")
        assert client.get("any") == fastino
        with pytest.raises(DxwaveError, match="checksum"):
            client.get("any")
        flaky.shutdown()
    with socket.socket() as deaf, pytest.raises(DxwaveError, match="No dxwave answers"):
        deaf.bind(("127.0.0.1", 0))
        Client(f"127.0.0.1:{deaf.getsockname()[1]}", retry_s=0.2).get("any")


def test_reproduce(tmp_path, capsys):
    assert main(["reproduce", "-o", "paper"]) == 0
    rows = {
        cells[1].strip(): cells[2:4]
        for cells in (line.split("|") for line in capsys.readouterr().out.splitlines())
    }
    for name, paper in (("T_crit, approximate cost (us)", 27.5), ("T_crit, exact cost (us)", 14.2)):
        assert [float(cell) for cell in rows[name]] == pytest.approx([paper, paper], rel=0.05)
    assert len(list((tmp_path / "paper").glob("figure*.png"))) == 8


def scope_file(folder, cutoff_khz=500):
    """An RC line's step, with time 0 where it is half way."""
    rate = 2e3 * np.pi * cutoff_khz
    time = np.arange(-2e-6, 8e-6, 2e-10)
    volts = 0.02 + np.maximum(1 - np.exp(-rate * time) / 2, 0)
    path = folder / f"scope {cutoff_khz}.csv"
    np.savetxt(path, np.c_[time, volts], "%.6e", ",", header="Model,X\n\nTIME,CH1", comments="")
    return path


def test_an_oscilloscopes_files_are_the_filters(server, tmp_path):
    files = ["--step-response", str(scope_file(tmp_path))]
    files += ["--step-response", f"Q17={scope_file(tmp_path, 480)}"]
    for where in (["--url", server.url], ["--data-dir", str(tmp_path / "data")]):
        assert main(["design", *files, *where, "-o", str(tmp_path / "out.json")]) == 0
        document = json.loads((tmp_path / "out.json").read_text())
        poles = {
            name: [-480 if name == "Q17" else -500] for name in document["samples"]["electrodes"]
        }
        assert oracle.play(document, poles_khz=poles)[0].sum() < 0.01
    assert main(["design", *files[:2] * 2, "--url", server.url]) == 1


@pytest.mark.parametrize(
    ("flags", "played"),
    [
        ([], None),
        (["--dma-event-ns", "195"], 11),
        (["--dma-event-ns", "195", "--event-spreading"], None),
        (["--dma-event-ns", "195", "--no-event-spreading"], 11),
    ],
)
def test_flags_describe_the_crate_of_an_export(api, server, tmp_path, flags, played):
    id, file = api.design(FASTINO_BENCH)["id"], tmp_path / "out.fastino.json"
    assert main(["get", id, "--url", server.url, "-o", str(file), *flags]) == 0
    assert json.loads(file.read_text())["underflow_after_samples"] == played


def test_a_sweeps_base_may_name_a_map_file_by_its_path(tmp_path):
    (tmp_path / "map.txt").write_text("Q17\t0\t0\n")
    (tmp_path / "sweep.toml").write_text('base.wiring.map_file = "map.txt"\naxes.park = [true]')
    assert read_request("sweep.toml")["base"]["wiring"]["map_file"] == "Q17\t0\t0\n"


def test_a_sweeps_request_may_name_a_calibration_by_the_beginning_of_its_id(tmp_path, capsys):
    id, _ = Store(tmp_path / "data").begin_calibration(CalibrationRequest())
    (tmp_path / "request.json").write_text(json.dumps({"calibration": id[:8]}))
    assert main(["sweep", "request.json", "--axis", "park=true"]) == 1
    assert f"the calibration {id} is still computing" in capsys.readouterr().err


def test_fetching_the_codes_of_a_dry_run_warns_of_them(server, dry_run, capsys):
    assert dry_run["summary"]["meets_target"]
    assert main(["get", dry_run["id"], "--url", server.url, "-o", "out.raw"]) == 0
    assert "warning: These codes are for the simulated lab" in capsys.readouterr().err


def test_the_findings_name_a_cutoff_frequency_as_the_page_does(capsys):
    sizes = {"described": 150, "value": 151, "rms": 0.1}
    _print_findings([{"quantity": "corner 1", "electrode": "Q17", "unit": "kHz", **sizes}])
    assert capsys.readouterr().out.splitlines()[1].startswith("cutoff 1")
