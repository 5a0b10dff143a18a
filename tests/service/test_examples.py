import os
import re
import shutil
import subprocess
import sys
from contextlib import nullcontext

import numpy as np
import pytest

from service import client
from tests.service.conftest import FASTINO_BENCH
from tests.service.test_exports import unpack_fastino
from tests.support.artiq import EXAMPLES, Crate, example, run


@pytest.mark.parametrize(
    "command",
    [[sys.executable, "-S", "fetch_and_check.py"], ["sh", "fetch.sh"]],
    ids=["python", "curl"],
)
def test_the_plain_examples(server, api, tmp_path, command):
    fastino = api.design(FASTINO_BENCH)
    if command[0] == "sh" and not shutil.which("curl"):
        pytest.skip("no curl on PATH")
    shutil.copy(EXAMPLES / command[-1], tmp_path)
    shutil.copy(client.__file__, tmp_path)
    output = subprocess.check_output(
        command, cwd=tmp_path, env={**os.environ, "DXWAVE_URL": server.url}, text=True
    )
    assert output.startswith(fastino["id"])
    assert fastino["id"] in (tmp_path / "waveform.csv").read_text()


def test_the_way_from_a_trap_to_a_calibration(tmp_path):
    script = [sys.executable, EXAMPLES / "trap_to_calibration.py"]
    output = subprocess.check_output(script, cwd=tmp_path, text=True)
    before, after = map(float, re.findall(r"alibrated, it leaves (\S+) quanta", output))
    assert (before > 10, after < 0.1) == (True, True)


def run_experiment(monkeypatch, server, document, crate, version="9.0", **arguments):
    given = {"url": server.url, "waveform_id": document["id"], **arguments}
    kind = example(monkeypatch, "artiq_fastino", crate, given, version)["ExchangeCooling"]
    return run(kind).player


def latched(crate, groups, late):
    """The outputs after each frame in which any changed, for frames that end `late`."""
    staged, rows = {}, {}
    for time, first, words in crate.played:
        frame = (time + late) // 392
        if first != "update":
            staged[first] = words
        # A frame sends what is staged when it ends, even if that came after the update.
        if first == "update" or not crate.held or frame in rows:
            rows[frame] = [staged.get(group) for group in groups]
    return list(rows.values())


@pytest.mark.parametrize(
    ("period", "log2_width"), [(392, 4), (392, 5), (784, 0), (1176, 0), (1176, 2), (1176, 4)]
)
def test_the_artiq_experiment_never_splits_a_sample(monkeypatch, server, api, period, log2_width):
    dac = {**FASTINO_BENCH["dac"], "period_ns": period} | {"event_spreading": period == 784}
    document = api.design({**FASTINO_BENCH, "dac": dac})
    crate = Crate(2**log2_width)
    groups = run_experiment(monkeypatch, server, document, crate).groups
    assert (crate.held, crate.hold) == (0xFFFF if log2_width < 4 else 0, 0)
    for late in range(0, 392, 8):
        words = latched(crate, groups, late)
        outputs = unpack_fastino({"log2_width": log2_width, "groups": groups, "words": words})
        assert (
            np.transpose([outputs[n] for n in range(16)]).tolist() == document["samples"]["codes"]
        )


def test_the_artiq_experiment_refuses_what_is_unsafe(monkeypatch, server, fastino):
    with pytest.raises(ValueError, match="unsafe to play"):
        run_experiment(monkeypatch, server, fastino, Crate(4))
    slower = Crate(16)
    slower.ref_period = 1.25e-9
    with pytest.raises(ValueError, match="another RTIO clock"):
        run_experiment(monkeypatch, server, fastino, slower, allow_missed_target=True)


def test_the_artiq_experiment_plays_what_misses_its_target_only_if_told_to(
    monkeypatch, server, fastino
):
    crate = Crate(16)
    with pytest.raises(ValueError, match="not expected to meet its target") as refusal:
        run_experiment(monkeypatch, server, fastino, crate)
    assert float(re.search(r"expect (\S+) quanta", str(refusal.value))[1]) == pytest.approx(
        fastino["summary"]["expected_hot_quanta"], rel=0.01
    )
    assert not crate.writes
    run_experiment(monkeypatch, server, fastino, crate, allow_missed_target=True)
    assert len(crate.played) == len(fastino["samples"]["codes"])


def test_the_artiq_experiment_warns_of_codes_that_were_never_measured(monkeypatch, server, api):
    with pytest.warns(UserWarning, match="no calibration has measured"):
        run_experiment(monkeypatch, server, api.design(FASTINO_BENCH), Crate(16))


def test_the_artiq_experiment_never_plays_a_dry_run(monkeypatch, server, dry_run):
    crate = Crate(16)
    with pytest.raises(ValueError, match="simulated lab of a dry run"):
        run_experiment(monkeypatch, server, dry_run, crate, allow_missed_target=True)
    assert not crate.writes


def test_the_artiq_experiment_refuses_what_would_underflow_on_artiq_8(monkeypatch, server, api):
    with pytest.raises(ValueError, match="underflows after 11 of 25 samples"):
        run_experiment(monkeypatch, server, api.design(FASTINO_BENCH), Crate(1), version="8.8")


def test_the_artiq_experiment_counts_the_larger_event_cost_on_artiq_8(monkeypatch, server, api):
    def play(event_ns, width):
        dac = {**FASTINO_BENCH["dac"], "dma_event_ns": event_ns}
        document = api.design({**FASTINO_BENCH, "dac": dac})
        run_experiment(monkeypatch, server, document, Crate(width), version="8.8")

    play(65, width=2)
    with pytest.raises(ValueError, match="events of 195 ns"):
        play(65, width=1)
    with pytest.raises(ValueError, match="events of 600 ns"):
        play(600, width=2)


@pytest.mark.parametrize("underflows", [False, True])
def test_the_artiq_experiment_ends_on_the_first_sample_and_waits_for_it(
    monkeypatch, server, api, underflows
):
    document, crate = api.design(FASTINO_BENCH), Crate(1)
    crate.underflows = underflows
    with pytest.raises(TimeoutError) if underflows else nullcontext():
        run_experiment(monkeypatch, server, document, crate)
    *writes, update = crate.writes
    assert [words[0] for _, _, words in writes] == document["samples"]["codes"][0]
    assert (update[1], crate.hold) == ("update", 0)
    assert crate.queued_until < writes[0][0] < crate.hold_changed < crate.waited_until
