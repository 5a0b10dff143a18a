import numpy as np
import pytest

from electrodes import check_not_clipped, read_trace
from service import Client
from service.cli import main
from tests.electrodes.test_scope_files import captured, rows, saved_columns
from tests.electrodes.test_step_response import one_pole, saved

SKIPPED = [
    "Skipped 'n': it only counts the rows.",
    "Skipped line(s) 2: a reading there is over range or missing.",
]


@pytest.fixture
def file(tmp_path):
    return saved(tmp_path, "n Time (msec) CH1 (V)\n0 -2e-3 -inf\n", rows("{n} {t} {v}", "ms")[1:])


def test_the_answer_says_how_the_file_was_read(api, file):
    answer = api.post("/v1/step-responses", files={"file": file.read_bytes()}).json()
    assert (answer["time_unit"], answer["edges"], answer["warnings"]) == ("ms", 1, SKIPPED)
    pole = answer["fit"].partition("Poles in kHz: ")[2].partition(". ")[0]
    assert complex(pole) == pytest.approx(-200, rel=3e-3)


def test_a_refused_fit_names_the_assumed_unit(api):
    text = "\n".join(f"{t:.3f},{1 - np.exp(-50 * t):.4f}" for t in np.arange(0, 0.19, 0.004))
    answer = api.post("/v1/step-responses", files={"file": text.encode()})
    assert answer.status_code == 422
    assert "times in s, which was assumed" in answer.json()["detail"]


def test_too_many_rows_are_refused(api):
    answer = api.post("/v1/step-responses", files={"file": b"0,1\n" * 30 + b"\n" * 32_000_000})
    assert answer.status_code == 422
    assert "the limit is 30,000,000. Save fewer points" in answer.json()["detail"]


def test_the_client_and_the_command_line_pass_the_warnings_on(server, file, tmp_path, capsys):
    with pytest.warns(UserWarning, match="Skipped"):
        assert Client(server.url).step_response(file)["type"] == "step_response"
    for where in (["--url", server.url], ["--data-dir", str(tmp_path / "data")]):
        # The second trace for the same lines ends the command before it designs anything.
        assert main(["design", *["--step-response", str(file)] * 2, *where]) == 1
        said = capsys.readouterr().err
        assert all(text in said for text in [*SKIPPED, "with times in ms"])


def test_a_clipped_step_response_in_a_request_is_refused_by_its_field(api, fastino):
    time = np.linspace(-2, 10, 600)
    level = np.minimum(captured(one_pole(200, time), 2e-3, 4e-3), 0.9)
    clipped = {"type": "step_response", "time_us": time.tolist(), "response": level.tolist()}
    series = {"type": "series", "filters": [{"type": "rc", "cutoffs_khz": [500]}, clipped]}
    design, simulate = "/v1/waveforms", f"/v1/waveforms/{fastino['id']}/simulate"
    for route, body, field in (
        (design, {"filter": clipped}, "filter"),
        (design, {"filter": series}, "filter.filters.1"),
        (design, {"wiring": {"lines": {"Q17": {"filter": clipped}}}}, "wiring.lines.Q17.filter"),
        (simulate, {"line_filters": {"Q17": clipped}}, "line_filters.Q17"),
    ):
        assert f"{field}.response: the trace is clipped" in api.refusal(body, route)["detail"]
    uneven = clipped | {"time_us": time[1:].tolist()}
    assert "one value for each time" in api.refusal({"filter": uneven})["detail"]


@pytest.mark.parametrize("code", [1 / 200, 1 / 50])
@pytest.mark.parametrize("noise_codes", [0, 0.1, 1])
def test_the_means_of_a_long_record_are_not_taken_for_clipped(tmp_path, code, noise_codes):
    time = np.arange(-4, 20, 0.002)
    level = captured(one_pole(200, time), noise_codes * code, code)
    trace = read_trace(saved_columns(tmp_path, "Time (us),V", time, level))
    check_not_clipped(trace.time_us, trace.response)
