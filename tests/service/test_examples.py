import os
import runpy
import shutil
import subprocess
import sys
import types
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from service import client
from tests.service.test_exports import unpack_fastino

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize(
    "command",
    [[sys.executable, "-S", "fetch_and_check.py"], ["sh", "fetch.sh"]],
    ids=["python", "curl"],
)
def test_the_plain_examples(server, fastino, tmp_path, command):
    if command[0] == "sh" and not shutil.which("curl"):
        pytest.skip("no curl on PATH")
    shutil.copy(EXAMPLES / command[-1], tmp_path)
    shutil.copy(client.__file__, tmp_path)
    output = subprocess.check_output(
        command, cwd=tmp_path, env={**os.environ, "DXWAVE_URL": server.url}, text=True
    )
    assert output.startswith(fastino["id"])
    assert fastino["id"] in (tmp_path / "waveform.csv").read_text()


class Crate:
    """Stands in for ARTIQ's core, DMA and Fastino, and notes what is written when."""

    ref_period, ref_multiplier = 1e-9, 8

    def __init__(self, width):
        self.width, self.now, self.writes, self.played = width, 0, [], []

    def delay_mu(self, time):
        assert isinstance(time, int | np.integer)
        assert time > 0
        self.now += time

    def set_dac_mu(self, channel, code):
        assert self.width == 1
        self.writes.append((self.now, channel, [code]))

    def set_group_mu(self, first, words):
        assert {type(word) for word in words} == {np.int32}
        self.writes.append((self.now, first, words))

    @contextmanager
    def record(self, name):
        yield
        self.recorded, self.writes = self.writes, []

    def playback_handle(self, handle):
        self.played = self.recorded

    def reset(self, *_):
        pass

    get_handle = break_realtime = reset


@pytest.mark.parametrize("log2_width", [0, 2, 5])
def test_the_artiq_experiment_writes_the_codes_on_time(monkeypatch, server, fastino, log2_width):
    crate = Crate(2**log2_width)

    class EnvExperiment:
        def setattr_device(self, name):
            setattr(self, name, crate)

        def get_device(self, name):
            return crate

        def setattr_argument(self, name, _):
            setattr(self, name, {"url": server.url, "waveform_id": fastino["id"]}[name])

    stand_in = types.SimpleNamespace(
        EnvExperiment=EnvExperiment, StringValue=str, delay_mu=crate.delay_mu, kernel=lambda f: f
    )
    for name, module in (("artiq", stand_in), ("artiq.experiment", stand_in), ("client", client)):
        monkeypatch.setitem(sys.modules, name, module)
    experiment = runpy.run_path(str(EXAMPLES / "artiq_fastino.py"))["ExchangeCooling"]()
    for step in (experiment.build, experiment.prepare, experiment.run):
        step()
    frames = {}
    for time, _, words in crate.played:
        frames.setdefault(time // 392, []).append(words)
    assert list(frames) == list(range(len(fastino["samples"]["codes"])))
    outputs = unpack_fastino(
        {"log2_width": log2_width, "groups": experiment.groups, "words": frames.values()}
    )
    assert np.transpose([outputs[n] for n in range(16)]).tolist() == fastino["samples"]["codes"]
