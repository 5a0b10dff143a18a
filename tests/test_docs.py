"""The manual's examples run, in order, and its links lead somewhere.

Blocks marked `json` are waveform requests. Those marked `console` install or serve, and do not run.
"""

import inspect
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.service.conftest import Api
from tests.support import reference
from tests.support.server import Server, clean_environment

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```(json|sh|python)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("docs") / "data") as running:
        yield running


@pytest.mark.skipif(not (shutil.which("sh") and shutil.which("curl")), reason="needs sh and curl")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(server, tmp_path, page):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for language, text in examples(page):
        if language == "json":
            assert Api(server).design(json.loads(text))["summary"]["hot_quanta"] < 0.1
            (tmp_path / "request.json").write_text(text)
            continue
        command = ["sh", "-ec"] if language == "sh" else [sys.executable, "-c"]
        script = text.replace("http://127.0.0.1:8000", server.url)
        done = subprocess.run(
            [*command, script],
            cwd=tmp_path,
            env=clean_environment(PATH=path, OPENBLAS_NUM_THREADS="1"),
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, text + done.stderr
    if (tmp_path / "waveform.json").exists():
        assert json.loads((tmp_path / "waveform.json").read_text())["status"] == "done"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]


def test_the_paths_that_the_manual_names_exist():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    paths = re.findall(r"`((?:dxcore|electrodes|service|tests|benchmarks)/[\w./]+)`", text)
    assert [path for path in paths if not (ROOT / path).exists()] == []
    assert len(paths) > 10


def test_the_reference_is_that_of_the_docstrings():
    assert reference.PAGE.read_text("utf-8") == reference.page(), "run make reference"


@pytest.mark.parametrize("thing", reference.entry_points(), ids=lambda thing: thing.__name__)
def test_an_entry_point_explains_each_argument(thing):
    assert list(reference.arguments(thing)) == list(inspect.signature(thing).parameters)
