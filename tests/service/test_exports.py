"""Each export, decoded by its own rules back to the document's codes."""

import csv
import gzip
import io
import json
import struct
import zipfile
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest

from service import Client
from service.exports import export
from service.exports.common import ExportOptions
from tests.service.conftest import FASTINO, FASTINO_BENCH

DRIVEN = [f"Q{n}" for n in (*range(13, 27), 39, 40)]
IONCONTROL = {
    "dac": {"preset": "ioncontrol", "period_ns": 2100},
    "filter": {"type": "rc", "cutoffs_khz": [200]},
    "protocol": {"beta_max_n_per_m3": 2e-5},
}


def fetch(api, document, format, **options):
    response = api.get(f"/v1/waveforms/{document['id']}", params={"format": format, **options})
    assert response.status_code == 200, response.text
    return response


def edited(document, **samples):
    return json.dumps({**document, "samples": {**document["samples"], **samples}}).encode()


def unpack_fastino(exported):
    """What the gateware makes of the writes: {channel: codes}."""
    width, outputs = 2 ** exported["log2_width"], {}
    for row in exported["words"]:
        for first, words in zip(exported["groups"], row, strict=True):
            assert first % width == 0
            codes = (
                words
                if width == 1
                else struct.unpack(f"<{width}H", struct.pack(f"<{width // 2}i", *words))
            )
            for offset, code in enumerate(codes):
                outputs.setdefault(first + offset, []).append(code)
    return outputs


def test_csv(api, fastino):
    text, samples = fetch(api, fastino, "csv").text, fastino["samples"]
    assert f"# id={fastino['id']}" in text
    rows = list(csv.DictReader(line for line in text.splitlines() if not line.startswith("#")))
    assert [[int(row[f"{n}_code"]) for n in DRIVEN] for row in rows] == samples["codes"]
    assert [[float(row[f"{n}_v"]) for n in DRIVEN] for row in rows] == samples["volts"]
    assert [int(row["time_ns"]) for row in rows[:3]] == [0, 392, 784]
    assert fetch(api, fastino, "csv", comments=False).text.startswith("time_ns,")


def test_a_name_in_a_csv_is_never_a_formula(fastino):
    content = export(
        edited(fastino, electrodes=["=1+1", *DRIVEN[1:]]), "csv", ExportOptions(comments=False)
    ).content
    assert content.startswith(b"time_ns,'=1+1_v,")


def test_npz_and_hdf5(api, fastino):
    arrays = np.load(io.BytesIO(fetch(api, fastino, "npz").content), allow_pickle=False)
    file = h5py.File(io.BytesIO(fetch(api, fastino, "hdf5").content))
    for key in ("codes", "volts", "channels", "period_ns"):
        assert arrays[key].tolist() == file[key][()].tolist() == fastino["samples"][key]
    assert arrays["electrodes"].tolist() == file["electrodes"].asstr()[()].tolist() == DRIVEN
    assert arrays["id"] == file.attrs["id"] == fastino["id"]
    assert json.loads(str(arrays["document"]))["provenance"] == fastino["provenance"]


@pytest.mark.parametrize(
    ("dac", "letter"), [({"preset": "awg"}, "h"), ({"bits": 20}, "i"), ({"preset": "fastino"}, "H")]
)
def test_raw(api, dac, letter):
    document = api.design({**FASTINO, "dac": dac})
    response, codes = fetch(api, document, "raw"), document["samples"]["codes"]
    assert [list(row) for row in struct.iter_unpack(f"<16{letter}", response.content)] == codes
    assert response.headers["x-dxwave-shape"] == f"{len(codes)},16"
    assert len(codes) % document["request"]["dac"]["sample_step"] == 0


@pytest.mark.parametrize("log2_width", range(6))
def test_fastino(api, fastino, log2_width):
    exported = fetch(api, fastino, "fastino", log2_width=log2_width).json()
    outputs = unpack_fastino(exported)
    assert (
        np.transpose([outputs[channel] for channel in range(16)]).tolist()
        == fastino["samples"]["codes"]
    )
    assert exported["times_mu"][:3] == [0, 392, 784]
    assert len(exported["words"]) == 39
    assert (exported["underflow_after_samples"] is not None) == (log2_width == 0)
    split = log2_width < 4
    assert (exported["can_split"], exported["mode"]) == (
        split,
        "unsafe" if split else "single_write",
    )
    assert exported["warnings"][0].startswith("This is unsafe to play") == split
    assert ("log2_width of 4" in exported["warnings"][0]) == split


def exported_for(document, period, samples, log2_width, **crate):
    stored = edited(document, period_ns=period, codes=[[32768] * 16] * samples)
    return json.loads(export(stored, "fastino", ExportOptions(log2_width, **crate)).content)


# From a simulation of ARTIQ's own lanes, fed at the measured rates.
@pytest.mark.parametrize(
    ("period", "samples", "log2_width", "event_ns", "spreading", "played"),
    [
        (1176, 25, 0, 195, False, 11),
        (1176, 25, 0, 195, True, None),
        (1176, 25, 0, 65, False, None),
        (1176, 25, 1, 195, False, None),
        (1176, 25, 2, 195, False, None),
        (784, 28, 1, 195, False, 25),
        (784, 28, 1, 195, True, None),
        (784, 28, 0, 65, False, 23),
    ],
)
def test_dma_underflows_where_the_gateware_does(
    fastino, period, samples, log2_width, event_ns, spreading, played
):
    crate = {"dma_event_ns": event_ns, "event_spreading": spreading}
    exported = exported_for(fastino, period, samples, log2_width, **crate)
    assert exported["underflow_after_samples"] == played
    warned = [warning for warning in exported["warnings"] if "DMA" in warning]
    assert [w.split(" of ")[0] for w in warned] == [f"DMA underflows after {played}"] * bool(played)


def test_an_underflow_on_another_crate_is_warned_of_with_remedies_that_work(api):
    def underflow(document, **crate):
        exported = fetch(api, document, "fastino", **crate).json()
        return exported["underflow_after_samples"], [w for w in exported["warnings"] if "DMA" in w]

    document = api.design(FASTINO_BENCH)
    played, (warning,) = underflow(document)
    assert played is None
    assert warning.startswith("On ARTIQ 8, DMA underflows after 11 of 25 samples")
    assert all(words in warning for words in ("log2_width of 1", "sed_spread_enable", "ARTIQ 9"))
    for remedy in ({"log2_width": 1}, {"event_spreading": True}, {"dma_event_ns": 65}):
        assert underflow(document, **{"dma_event_ns": 195, **remedy}) == (None, [])
    older = api.design({**FASTINO_BENCH, "dac": {**FASTINO_BENCH["dac"], "dma_event_ns": 195}})
    assert underflow(older)[0] == 11
    assert older["asked"]["dac"]["dma_event_ns"] == 195
    assert "Leave it out" in api.refusal({"dac": {"event_spreading": True}})["detail"]


def test_a_narrow_margin_of_the_event_queue_is_warned_of(fastino):
    exported = exported_for(fastino, 1176, 100, 0, dma_event_ns=65)
    assert any(warning.startswith("If events cost 15% more") for warning in exported["warnings"])


def test_the_id_in_an_npz_can_be_given_to_the_client_and_so_can_complex_poles(server, fastino):
    client = Client(server.url)
    arrays = np.load(io.BytesIO(client.export(fastino["id"], "npz")))
    assert client.get(arrays["id"]) == fastino
    assert client.get(fastino["id"].encode()) == fastino
    poles = np.array([-500 + 500j, -500 - 500j])
    document = client.design({"filter": {"type": "poles_zeros", "poles_khz": poles}})
    assert document["request"]["filter"]["poles_khz"] == [[-500, 500], [-500, -500]]


def test_fastino_words_are_signed(fastino):
    stored = edited(fastino, channels=[0, 1, 2, 3], codes=[[29491, 36045, 32768, 32768]])
    assert json.loads(export(stored, "fastino", ExportOptions(1)).content)["words"] == [
        [[-1932692685], [-2147450880]]
    ]


def test_fastino_groups_are_whole(fastino):
    stored = edited(fastino, channels=[1, 2, 7], codes=[[1, 2, 7]])
    exported = json.loads(export(stored, "fastino", ExportOptions(2)).content)
    assert exported["groups"] == [0, 4]
    assert unpack_fastino(exported) == {n: [n if n in (1, 2, 7) else 32768] for n in range(8)}


@pytest.mark.parametrize(("idle_v", "idle_code"), [(0, 32768), (1, 36045)])
def test_no_fastino_channel_is_left_at_minus_ten_volts(api, idle_v, idle_code):
    names = [*DRIVEN, "Q11", "Q12", "Q27", "Q28"]
    channels = {**{name: n for n, name in enumerate(names)}, "Q1": 30, "Q2": 31}
    wiring = {
        "electrodes": names,
        "channels": channels,
        "idle_v": idle_v,
        "background_v": {"Q1": -1},
    }
    exported = fetch(api, api.design({**FASTINO, "wiring": wiring}), "fastino", log2_width=5).json()
    assert np.shape(exported["words"])[1:] == (1, 16)
    outputs = unpack_fastino(exported)
    assert [set(outputs[n]) for n in range(20, 32)] == [{idle_code}] * 10 + [{29491}, {32768}]


@pytest.mark.parametrize("channel", [32, 1])
def test_a_fastino_channel_beyond_31_or_used_twice_is_refused(api, channel):
    channels = {**{name: n for n, name in enumerate(DRIVEN)}, "Q13": channel}
    assert (
        f"channel {channel}" in api.refusal({**FASTINO, "wiring": {"channels": channels}})["detail"]
    )


def test_the_6738_runs_at_full_rate_on_one_output_of_each_bank(api):
    pairs = [DRIVEN[n : n + 2] for n in range(0, 16, 2)]
    wiring = {"joined": pairs, "channels": {pair[0]: 4 * n for n, pair in enumerate(pairs)}}
    document = api.design(
        {
            "dac": {"preset": "ni6738"},
            "filter": {"type": "rc", "cutoffs_khz": [300]},
            "wiring": wiring,
        }
    )
    assert (document["samples"]["period_ns"], document["samples"]["channels"][:4]) == (
        1000,
        [0, 0, 4, 4],
    )


def read_ioncontrol(content):
    archive = zipfile.ZipFile(io.BytesIO(content))
    voltages, mapped, graph = (archive.read(name) for name in archive.namelist())
    assert archive.namelist()[2] == archive.namelist()[0].replace(".txt", "_shuttling.xml")
    names, *rows = (
        line.split("\t")
        for line in voltages.decode("ascii").split("\n")
        if not line.startswith("#")
    )
    outputs = [
        line.split("\t") for line in mapped.decode("ascii").split("\n") if not line.startswith("#")
    ]
    assert [(name, int(number)) for name, number, _ in outputs] == [
        (name, n) for n, name in enumerate(names)
    ]
    codes = [[int(float(cell) * 3276.7) for cell in row] for row in rows]
    return (
        dict(zip(names, np.transpose(codes).tolist(), strict=True)),
        ElementTree.fromstring(graph),
        outputs,
    )


def test_ioncontrol(api):
    lines = [f"{name}\t{n}\t{100 + n}" for n, name in enumerate(["NC1", "Q01", *DRIVEN[::-1]])]
    wiring = {"map_file": "#map\n" + "\n".join(lines), "background_v": {"Q1": 2}}
    for document in (api.design(IONCONTROL), api.design({**IONCONTROL, "wiring": wiring})):
        columns, graph, outputs = read_ioncontrol(fetch(api, document, "ioncontrol").content)
        assert (
            np.transpose([columns[name] for name in DRIVEN]).tolist()
            == document["samples"]["codes"]
        )
        edge = graph.find("ShuttlingGraph/ShuttleEdge").attrib
        assert (graph.tag, edge["steps"], edge["idleCount"], edge["_stopType"]) == (
            "VoltageAdjust",
            "1",
            "2",
            "",
        )
        assert int(edge["stopLine"]) == len(document["samples"]["codes"]) - 1
    assert (set(columns["NC1"]), set(columns["Q01"]), outputs[2]) == (
        {0},
        {6553},
        ["Q40", "2", "102"],
    )


def test_a_whole_ioncontrol_map_with_shared_wires(api):
    """In the form of a lab's: comments, padded numbers, any order, and other chips' electrodes."""
    names = ["Q17Q19", "L2T10", *(f"Q{n:02}" for n in range(1, 71) if n not in (17, 19))]
    names += [f"Y{n}" for n in range(96 - len(names))]
    shuffled = np.random.default_rng(5).permutation(names)
    rows = [f"{name}\t{output}\t{200 + output}" for output, name in enumerate(shuffled)]
    text = "\r\n".join(["#electrode\toutput\tpin", "#keep the order\t\t", *rows, ""])
    document = api.design(
        {
            **IONCONTROL,
            "wiring": {
                "map_file": text,
                "joined": [["Q17", "Q19"]],
                "electrodes": [f"Q{n}" for n in (*range(9, 31), 39, 40)],
            },
        }
    )
    columns, _, _ = read_ioncontrol(fetch(api, document, "ioncontrol").content)
    assert len(columns) == 96
    assert columns["Q17Q19"] == [
        row[document["samples"]["electrodes"].index("Q19")] for row in document["samples"]["codes"]
    ]


def test_dwc(api):
    document = api.design({**FASTINO, "dac": {"preset": "death", "period_ns": 50}})
    waveform = fetch(api, document, "dwc").json()["wav1"]
    codes = np.array(waveform["samples"]) * 32768 / 8.9
    assert pytest.approx(np.array(document["samples"]["codes"]), abs=1e-6) == codes[:16].T
    assert (len(codes), codes[16:].any(), int(waveform["uid"], 16) < 2**31) == (32, False, True)
    assert "slowdown=4" in waveform["description"]
    assert "dry_run=false" in waveform["description"]


@pytest.mark.parametrize("format", ["ioncontrol", "dwc"])
def test_an_export_for_another_dac_is_refused(api, fastino, format):
    response = api.get(f"/v1/waveforms/{fastino['id']}?format={format}")
    assert (response.status_code, "undo the cooling" in response.text) == (406, True)


@pytest.mark.parametrize(
    ("accept", "query", "expected"),
    [
        ("text/csv", "", "text/csv"),
        ("text/csv", "?format=npz", "application/x-npz"),
        ("text/csv;q=0.2, application/x-hdf5;q=0.9", "", "application/x-hdf5"),
        ("text/html,application/xml;q=0.9,*/*;q=0.8", "", "application/json"),
        ("application/json;q=0, text/*", "", "text/csv"),
        ("image/png", "", "application/problem+json"),
        ("*/*", "?format=xls", "application/problem+json"),
    ],
)
def test_negotiation(api, fastino, accept, query, expected):
    response = api.get(f"/v1/waveforms/{fastino['id']}{query}", headers={"Accept": accept})
    assert response.headers["content-type"].startswith(expected)
    assert (response.status_code == 406 and "hdf5" in response.json()["detail"]) == (
        "problem" in expected
    )


def test_each_representation_has_its_own_strong_etag(api, fastino):
    tags = set()
    for format in ("json", "csv", "npz", "hdf5", "raw", "fastino", "fastino&log2_width=2"):
        path = f"/v1/waveforms/{fastino['id']}?format={format}"
        tag = api.get(path).headers["etag"]
        again = api.get(path, headers={"If-None-Match": f'"other", {tag}'})
        assert (tag[0], again.status_code, again.content) == ('"', 304, b"")
        tags.add(tag)
    assert len(tags) == 7


def test_gzip_only_where_it_is_accepted(server, fastino):
    connection, bodies = server.connection(), []
    for encoding in ("gzip", "gzip;q=0"):
        connection.request(
            "GET", f"/v1/waveforms/{fastino['id']}", headers={"Accept-Encoding": encoding}
        )
        bodies.append(connection.getresponse().read())
    assert gzip.decompress(bodies[0]) == bodies[1]


def test_undriven_electrodes_on_one_wire_of_the_map_get_their_background_voltage(api):
    text = "".join(f"{name}\t{n}\t0\n" for n, name in enumerate([*DRIVEN, "Q11Q12", "L2T10"]))
    wiring = {"map_file": text, "background_v": {"Q11": 1, "Q12": 1, "Q1": 0.5}, "idle_v": -1}
    document = api.design({**FASTINO, "wiring": wiring})
    outputs = unpack_fastino(fetch(api, document, "fastino", log2_width=5).json())
    assert (set(outputs[16]), set(outputs[17])) == ({36045}, {29491})
    assert {warning.split(":")[0] for warning in document["warnings"]} >= {"Q1", "L2T10"}
    assert "held_code_of_channel_16=36045" in fetch(api, document, "csv").text
    unequal = {**wiring, "background_v": {"Q11": 1}}
    assert "share output 16" in api.refusal({**FASTINO, "wiring": unequal})["detail"]


def test_holding_a_default_electrode_moves_no_other_output(api, fastino):
    document = api.design({**FASTINO, "wiring": {"background_v": {"Q13": 0.5}}})
    assert document["samples"]["channels"] == fastino["samples"]["channels"][1:]
    outputs = unpack_fastino(fetch(api, document, "fastino", log2_width=5).json())
    assert set(outputs[0]) == {34406}
    assert api.design(document["request"])["samples"] == document["samples"]
