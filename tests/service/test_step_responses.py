import numpy as np
import pytest

from service import Client
from service.cli import main
from tests.electrodes.test_scope_files import rows
from tests.electrodes.test_step_response import saved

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
