"""Spreadsheets and other files of results, as people save them."""

import csv
import io
import json
from datetime import UTC, datetime, timedelta, timezone

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from service.cli import main
from service.client import Client
from service.problems import ProblemError
from service.schemas.calibration import HoldExperiment, Measured
from service.sheets.reading import experiment_in, read_sheet
from service.sheets.writing import write_sheet
from tests.support.lab import LAB, Bench

HEAD = "experiment;reading;unit;expected;value;rms;measured_at\n"
HOLD = HoldExperiment(id="hold-1", codes=[0], way_in=[[0]], period_ns=1, near_um=[-30, 30])
NUMBERS = st.none() | st.floats(-1e4, 1e4)


def read(text, experiment=None, zone=UTC):
    return read_sheet(text.encode() if isinstance(text, str) else text, experiment, zone)


@given(
    st.lists(NUMBERS, min_size=2, max_size=2).filter(lambda x: x != [None, None]),
    st.sampled_from(["csv", "xlsx"]),
)
def test_a_sheet_with_a_result_reads_back_as_that_result(x_um, format):
    result = Measured(experiment="hold-1", x_um=x_um, measured_at=datetime(2026, 3, 2, tzinfo=UTC))
    fields = read(write_sheet([(HOLD, result)], format)).results["hold-1"]
    assert fields == {"x_um": pytest.approx(x_um), "measured_at": result.measured_at}


@pytest.mark.parametrize(
    "data",
    [
        HEAD + "hold-1;x_um hot;um;;-33,09\nhold-1;x_um coolant;um;;39,17\nhold-2;x_um hot;um;1;\n",
        "Monday\n\nValue,Reading,Experiment\n\u221233.09 \u00b5m,X_um Hot,Hold 1\n"
        "39.17,x_um coolant,\n",
        'reading,value\nx_um hot,"-33,09"\nx_um coolant,"39,17"\n',
        "\ufeffx_um;y_um\r\n-33,09;\r\n39,17;n/a\r\n",
        "experiment\tx_um\nhold-1\t-33.09\n\t3.917e1\n".encode("utf-16"),
    ],
)
def test_any_usual_spelling_gives_the_same_result(data):
    sheet = read(data, "hold-1")
    assert (sheet.results, sheet.problems) == ({"hold-1": {"x_um": [-33.09, 39.17]}}, [])


def test_a_copied_row_of_counts_is_not_taken_for_its_original():
    rows = "excited 1,hot,-1,20,50,7\nexcited 1,hot,-2,80,25,"
    sheet = read(f"reading,ion,sideband,duration_us,shots,value\n{rows}", "play-1")
    assert (sheet.results, "row 3 has excited 1 again" in sheet.problems[0]) == ({}, True)


@pytest.mark.parametrize(
    ("rows", "problem"),
    [
        ("play-1;hot_quanta;;;0,o5", "row 2 has '0,o5' where a number"),
        ("play-1;hot_quanta;;;5%", "where a number"),
        ("play-1;hot_quanta;;;10\u00b2", "where a number"),
        ("play-1;hot_quanta;;;2026-05-04 00:00:00", "where a number"),
        ("play-1;hot_quanta;;0.5;1,000", "may separate thousands"),
        ("play-1;hot_quanta;;0,5;1.000", "may separate thousands"),
        ("hold-1;axial_modes_mhz 1;kHz;;450", "Give it in MHz"),
        ("play-1;hot;;;1", "not a reading"),
        ("play-1;hot_quanta;;;1\nplay-1;hot_quanta;;;2", "again, with another value"),
        ("play-1;hot_quanta;;;lost\nplay-1;coolant_quanta;;;2", "the whole experiment"),
        ("play-1;hot_quanta;;;1;;02/03/2026 14:05", "Write it as 2026-03-02 14:05"),
        ("probe-1;trace;;;1", "oscilloscope's own file"),
        ("first;hot_quanta;;;1", "names no experiment"),
    ],
)
def test_a_row_that_is_not_understood_is_named_and_blocks_no_other(rows, problem):
    sheet = read(f"{HEAD}{rows}\nplay-9;hot_quanta;;;skip\n")
    assert (list(sheet.results), problem in sheet.problems[0]) == (["play-9"], True)


@pytest.mark.parametrize("first", [",", "#N/A,"])
def test_a_missing_reading_keeps_its_place_in_a_column(first):
    results = read(f"x_um,y_um\n{first}\n32.5,\n", "hold-1").results
    assert results == {"hold-1": {"x_um": [None, 32.5]}}


def test_a_heading_may_have_a_remark_but_may_not_come_twice():
    sheet = read("reading;value;RMS (quanta)\nhot_quanta;1;0.5", "play-1")
    assert sheet.results["play-1"]["rms"] == {"hot_quanta": 0.5}
    with pytest.raises(ProblemError, match="`x_um` twice"):
        read("x_um;x_um\n-30;30", "hold-1")


def test_a_decimal_comma_between_commas_is_not_read_as_two_cells():
    sheet = read("experiment,reading,value,rms\nplay-1,hot_quanta,0,05,\n")
    assert (sheet.results, "decimal point" in sheet.problems[0]) == ({}, True)


@pytest.mark.parametrize("day", ["2026-03-02", "2026/03/02", "02.03.2026"])
def test_a_time_without_a_zone_needs_one_from_the_sender(day):
    text, zone = HEAD + f"play-1;hot_quanta;;;1;0,2;{day} 14:05", timezone(timedelta(hours=1))
    assert read(text, zone=zone).results["play-1"] == {
        "hot_quanta": 1,
        "rms": {"hot_quanta": 0.2},
        "measured_at": datetime(2026, 3, 2, 13, 5, tzinfo=UTC),
    }
    assert "with its zone" in read(text, zone=None).problems[0]


def test_a_formula_without_its_result_and_a_damaged_workbook_are_named():
    book = openpyxl.load_workbook(io.BytesIO(whole := write_sheet([(HOLD, None)], "xlsx")))
    book.active["E2"] = "=412/8"
    book.save(file := io.BytesIO())
    assert "'=412/8' where a number" in read(file.getvalue()).problems[0]
    with pytest.raises(ProblemError, match="cannot be read as a workbook"):
        read(whole[:-100])


@pytest.mark.parametrize(
    ("name", "id"),
    [("Probe_03.CSV", "probe-3"), ("probe-3 again.txt", "probe-3-again"), ("threshold-1", None)],
)
def test_a_files_name_gives_its_experiment(name, id):
    assert experiment_in(name) == id


def test_a_round_is_answered_with_a_spreadsheet_and_traces_and_a_typo_is_mended(
    server, tmp_path, capsys
):
    folder, command = tmp_path / "run", ["calibrate", str(tmp_path / "run"), "--url", server.url]
    (tmp_path / "request.json").write_text(json.dumps(LAB))
    assert main([*command, "--request", str(tmp_path / "request.json"), "--sheet", "csv"]) == 0
    first = json.loads((folder / "calibration.json").read_text())
    results = {each["experiment"]: each for each in Bench(first, 2).results(first)}
    with (folder / "round-01.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))

    def save(**changes):
        values = {
            id: iter([x for name, each in r.items() if isinstance(each, list) for x in each])
            for id, r in results.items()
        }
        for row in rows:
            is_skipped = row["reading"] == "trace" and row["experiment"] != "probe-1"
            value = (
                "skip" * is_skipped
                if row["reading"] == "trace"
                else next(values[row["experiment"]])
            )
            row["value"] = changes.get(f"{row['experiment'][-1]} {row['reading']}", value)
        with (folder / "round-01.csv").open("w") as file:
            csv.writer(file, delimiter=";").writerows([rows[0], *(row.values() for row in rows)])

    trace = zip(results["probe-1"]["time_us"], results["probe-1"]["response"], strict=True)
    (folder / "probe-1.csv").write_text(
        "TIME,CH1\n" + "".join(f"{t / 1e6},{v}\n" for t, v in trace)
    )
    (folder / "notes.txt").write_text("The ions were fine.")
    (folder / "probe-2.result.json").write_text('{"skip": true}')
    (folder / "probe-2.csv").write_text("This is the raw data of a form, and is not read.")
    save(**{"1 x_um hot": "-3o", "2 x_um coolant": "320"})
    assert main(command) == 1
    printed = capsys.readouterr().err
    for words in ("notes.txt: it has no results", "round-01.csv: hold-1: row", "hold-2: x_um puts"):
        assert words in printed
    assert "Measure hold-1." in printed

    save(**{"2 x_um coolant": "320"})
    assert main(command) == 0
    assert "hold-2 is an outlier: its x_um coolant is" in capsys.readouterr().err
    save()
    assert main(command) == 0
    printed = capsys.readouterr().err
    assert ("Replacing hold-2" in printed, "hold-1 from" in printed, "x_um" in printed) == (
        True,
        False,
        False,
    )
    sheet = (folder / "round-03.csv").read_bytes()
    (folder / "round-03.csv").unlink()
    assert (main(command), (folder / "round-03.csv").read_bytes()) == (0, sheet)
    log = {line["experiment"]["id"]: line for line in Client(server.url).log(first["id"])}
    assert log["hold-2"]["result"] == results["hold-2"]
    assert log["hold-2"]["replaced"][0]["result"]["x_um"][1] == 320
    assert log["probe-1"]["result"]["time_us"] == pytest.approx(results["probe-1"]["time_us"])

    assert main([*command, "--withdraw", "hold-2"]) == main(command) == 0
    now = json.loads((folder / "calibration.json").read_text())
    assert ("hold-2" in now["report"]["residuals"], now["report"]["outliers"]) == (False, [])

    (folder / ".handed-in.json").unlink()
    assert main(command) == main(command) == 0
    assert capsys.readouterr().err.count("hold-2 was replaced or withdrawn") == 1
    assert "hold-2" not in Client(server.url).calibration(first["id"])["report"]["residuals"]


def test_a_form_that_is_named_for_another_experiment_is_refused(api):
    form = json.dumps({"experiment": "hold-4", "x_um": [-30, 30]})
    answer = api.post("/v1/result-files", files={"file": ("hold-3.result.json", form)})
    assert (answer.status_code, "says that it is 'hold-4'" in answer.text) == (422, True)
