"""A calibration's experiments in the formats of waveforms."""

import io
import json

import numpy as np
import pytest

from service.client import Client, DxwaveError
from tests.service.conftest import FASTINO_BENCH
from tests.support.lab import UNFILTERED


@pytest.fixture
def client(server):
    return Client(server.url)


def test_a_static_measurement_has_its_approach_and_its_return(api, client):
    calibration = api.calibration(request=UNFILTERED)
    hold = calibration["experiments"][0]

    def export(format, **options):
        return client.export_experiment(calibration["id"], hold["id"], format, **options)

    whole = json.loads(export("json"))
    codes = whole["samples"]["codes"]
    assert (codes[whole["measure_at_sample"]], codes[0]) == (hold["codes"], codes[-1])
    approach, back = (np.load(io.BytesIO(export("npz", part=p))) for p in ("approach", "return"))
    assert approach["codes"].tolist() == hold["way_in"] == back["codes"][::-1].tolist()
    assert approach["volts"] == pytest.approx(approach["codes"] * 10 / 2**15, rel=1e-4)
    assert np.frombuffer(export("raw"), "<i2").reshape(-1, 16).tolist() == codes
    assert (b"# experiment=hold-1" in export("csv"), export("hdf5")) == (True, export("hdf5"))
    with pytest.raises(DxwaveError, match="made for 'generic'"):
        export("fastino")


def test_an_experiment_for_a_fastino_has_the_checks_of_a_waveform(api, client):
    id = api.calibration(request=FASTINO_BENCH, simulated=1)["id"]
    slow, wide = (
        json.loads(client.export_experiment(id, "hold-1", "fastino", part="approach", **options))
        for options in ({"dma_event_ns": 195}, {"log2_width": 5})
    )
    assert (slow["mode"], slow["dry_run"], slow["meets_target"]) == ("hold_and_update", True, None)
    assert (slow["underflow_after_samples"], wide["underflow_after_samples"]) == (11, None)
    for experiment, message in (("probe-1", "has no codes"), ("hold-99", "never asked for")):
        with pytest.raises(DxwaveError, match=message):
            client.export_experiment(id, experiment, "csv")
