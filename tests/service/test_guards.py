import json
import subprocess
import sys
import urllib.error
import urllib.request
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from electrodes import MAX_UPLOAD_BYTES
from service import Client, DxwaveError
from service.cli.arguments import parser
from service.cli.serve import exposure_warning
from tests.service.conftest import Api
from tests.support.server import Server


def test_the_key(server_with_key):
    server = server_with_key
    api = Api(server)
    for header in ("", "Bearer wrong", "Bearer s3cre", "Basic s3cret", "Bearer ü".encode()):
        for path in ("/v1/waveforms", "/metrics"):
            response = api.get(path, headers={"Authorization": header})
            assert (response.status_code, response.headers["www-authenticate"]) == (
                401,
                "Bearer",
            )
    assert api.get("/healthz").status_code == 200
    assert Client(server.url, "s3cret").traps()[0]["id"] == "hoa2"
    with pytest.raises(DxwaveError, match="needs its key"):
        Client(server.url, "wrong").design()
    assert "s3cret" not in server.log


def test_loopback_is_the_default_and_anything_wider_without_a_key_is_warned_of(monkeypatch):
    monkeypatch.delenv("DXWAVE_HOST", raising=False)
    assert parser().parse_args(["serve"]).host == "127.0.0.1"
    assert "DXWAVE_API_KEY" in exposure_warning("0.0.0.0", None)
    assert [
        exposure_warning(*each) for each in (("0.0.0.0", "key"), ("127.0.0.1", None), ("::1", None))
    ] == [None] * 3


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://other.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Origin": "http://rebound.example", "Host": "rebound.example"},
    ],
)
def test_a_page_from_another_origin_changes_nothing(api, fastino, headers):
    route = f"/v1/waveforms/{fastino['id']}"
    for method, path in (
        ("POST", "/v1/waveforms"),
        ("DELETE", route),
        ("PATCH", f"{route}/notes"),
        ("POST", "/v1/traps"),
    ):
        assert api.request(method, path, headers=headers).status_code == 403
    response = api.get(route, headers=headers)
    assert (response.status_code, "access-control-allow-origin" in response.headers) == (200, False)


def test_a_body_over_the_limit_is_refused_whether_or_not_it_says_so(api, server):
    assert api.post("/v1/waveforms", content=iter([b" " * 2**20] * 3)).status_code == 413
    connection = server.connection()
    connection.request("POST", "/v1/traps", headers={"Content-Length": str(2**31)})
    assert connection.getresponse().status == 413


_TOO_MUCH = [b" " * 2**20] * 40  # more than the sockets' buffers hold


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize(
    ("route", "origin", "status", "remedy"),
    [
        ("waveforms", None, 413, "upload a trap to /v1/traps"),
        ("sweeps", None, 413, "Split an axis"),
        ("calibrations/0/results", None, 413, "Split the results"),
        ("traps", "null", 403, "another origin"),
    ],
)
def test_a_client_that_sends_all_before_it_reads_gets_its_refusal(
    server, chunked, route, origin, status, remedy
):
    body = iter(_TOO_MUCH) if chunked else b"".join(_TOO_MUCH)
    headers = {"Origin": origin} if origin else {}
    with pytest.raises(urllib.error.HTTPError) as refusal:
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            urllib.request.Request(f"{server.url}/v1/{route}", body, headers)
        )
    assert refusal.value.code == status
    assert remedy in json.load(refusal.value)["detail"]


def test_the_client_is_told_how_to_split_a_trap_that_is_too_large(server, tmp_path):
    with (tmp_path / "t.bin").open("wb") as file:
        file.truncate(MAX_UPLOAD_BYTES + 1)
    with pytest.raises(DxwaveError, match="Split a long trap into zones") as refusal:
        Client(server.url, retry_s=0).import_trap("large", [tmp_path / "t.bin"])
    assert refusal.value.status == 413


def test_request_ids_and_metrics(api, server, fastino):
    assert (
        api.get("/v1/nothing%0Aforged", headers={"X-Request-ID": "run-17"}).headers["x-request-id"]
        == "run-17"
    )
    assert api.get("/healthz", headers={"X-Request-ID": "a b"}).headers["x-request-id"] != "a b"
    api.get(f"/v1/waveforms/{fastino['id']}")
    samples = [
        s
        for family in text_string_to_metric_families(api.get("/metrics").text)
        for s in family.samples
    ]
    assert any(s.labels.get("route") == "/v1/waveforms/{id}" for s in samples)
    assert any(s.name == "dxwave_job_seconds_count" and s.value > 0 for s in samples)
    assert "request run-17: GET /v1/nothing%0Aforged 404" in server.log


def test_schemathesis_finds_no_server_error_and_no_answer_outside_the_schema(tmp_path):
    # Waiting is left out: a fuzzed request may take minutes to refuse.
    (tmp_path / "schemathesis.toml").write_text('[parameters]\n"query.wait" = 0\n')
    with Server(tmp_path / "data", "--workers", "1", "--max-queue", "1000") as server:
        done = subprocess.run(
            [
                *(
                    Path(sys.executable).with_name("schemathesis"),
                    "run",
                    f"{server.url}/openapi.json",
                ),
                *(
                    "--checks",
                    "not_a_server_error,response_schema_conformance,content_type_conformance,status_code_conformance",
                ),
                *(
                    "--phases",
                    "examples,fuzzing",
                    "--max-examples",
                    "25",
                    "--seed",
                    "1",
                    "--no-color",
                ),
                *("--suppress-health-check", "all", "--request-timeout", "120"),
            ],
            capture_output=True,
            text=True,
            cwd=tmp_path,
        )
        assert done.returncode == 0, done.stdout[-6000:]
        assert "Traceback" not in server.log
