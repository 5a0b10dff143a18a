"""The page, in a real browser that can reach nothing but the service."""

import json
import os
import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.service.conftest import FASTINO, FASTINO_BENCH
from tests.service.test_cli import scope_file
from tests.support import trap_files
from tests.support.lab import UNFILTERED
from tests.support.scan_files import tickle

HOSTILE = '<img src=x onerror="window.attacked=1">'
expect.set_options(timeout=120_000)


@pytest.fixture(scope="module")
def browser():
    path = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    if path is None:
        assert os.environ.get("DXWAVE_TEST_BROWSER") != "required", "no Chromium on PATH"
        pytest.skip("no Chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=path, args=["--disable-background-networking"]
        )


@pytest.fixture
def page(browser):
    page, faults = browser.new_page(viewport={"width": 1280, "height": 720}), []
    page.on("pageerror", faults.append)
    page.route(
        lambda url: not url.startswith(("http://127.0.0.1:", "blob:", "data:")),
        lambda route: (faults.append(route.request.url), route.abort()),
    )
    yield page
    page.close()
    assert faults == []


@pytest.fixture
def blank_plots(page):
    """For tests that look at no plot. Leaving a page while one is drawn can cost a worker."""
    blank = '<svg xmlns="http://www.w3.org/2000/svg"/>'
    page.route("**/plot?*", lambda route: route.fulfill(body=blank, content_type="image/svg+xml"))


def open_form(page, server):
    page.goto(server.url)
    expect(field(page, "dac.preset").locator("option")).to_have_count(10)


def test_from_the_form_to_a_download_and_a_link(page, server, api):
    open_form(page, server)
    fastino = api.design(FASTINO_BENCH)
    page.click("text=Design the waveform")
    expect(page.locator("#verdict")).to_contain_text("Meets the target of 0.1: 10 quanta to 0.019")
    expect(page.locator("#parts")).to_contain_text("heating 0.015, noise 0.003")
    expect(page.locator("#plots img[src]")).to_have_count(6)
    assert (
        page.eval_on_selector_all(
            "#plots img",
            "all => Promise.all(all.map(i => i.decode().then(() => i.naturalWidth > 0)))",
        )
        == [True] * 6
    )
    assert page.evaluate("document.documentElement.scrollWidth") <= 1280
    assert page.locator("#downloads button").all_inner_texts() == [
        "json",
        "csv",
        "npz",
        "hdf5",
        "raw",
        "fastino",
    ]
    page.select_option("#width", "3")
    with page.expect_download() as download:
        page.click("#downloads >> text=fastino")
    assert json.loads(download.value.path().read_text())["groups"] == [0, 8]
    assert page.url == f"{server.url}/?waveform={fastino['id']}"
    page.reload()
    expect(page.locator("#copies")).to_contain_text(
        f"curl -fsS '{server.url}/v1/waveforms/{fastino['id']}'"
    )


def test_an_error_appears_at_its_field_and_progress_is_live(page, server):
    open_form(page, server)
    field = page.locator('[name="protocol.inner_distance_dc"]')
    field.fill("0.8")
    page.click("text=Design the waveform")
    expect(page.locator('label:has([name="protocol.inner_distance_dc"]) + .error')).to_contain_text(
        "critical distance"
    )
    field.fill("")
    page.select_option('[name="protocol.method"]', "tolerant")
    page.fill('[name="protocol.tolerate.stray_field_v_per_m"]', "4.8")
    page.click("text=Design the waveform")
    expect(page.locator("#progress")).to_contain_text(re.compile(r"\d us"))
    expect(field).not_to_have_attribute("aria-invalid", "true")
    page.click("#cancel")
    expect(page.locator("#request .error")).to_contain_text("cancelled")


@pytest.mark.usefixtures("blank_plots")
def test_an_oscilloscopes_file_is_the_filter(page, server, tmp_path):
    open_form(page, server)
    page.select_option('[name="dac.preset"]', "generic")
    page.select_option('[name="filter.type"]', "step_response")
    page.click("text=Design the waveform")
    expect(page.locator('label:has([name="file"]) + .error')).to_contain_text("Choose the trace")
    page.set_input_files('[name="file"]', scope_file(tmp_path))
    page.click("text=Design the waveform")
    expect(page.locator("#warnings")).to_contain_text("Poles in kHz: -500")


def test_hostile_text_stays_text(page, server, tmp_path):
    (tmp_path / "basis.csv").write_text(trap_files.table_text().replace("Q17", "<b>$\\x{$</b>"))
    open_form(page, server)
    page.click("text=Upload a trap")
    page.fill('#upload [name="name"]', "from the page")
    page.set_input_files('#upload [name="files"]', tmp_path / "basis.csv")
    page.click("#upload >> text=Import")
    expect(field(page, "trap")).to_have_value("from the page")
    page.click("text=Design the waveform")
    expect(page.locator("#plots img[src]")).to_have_count(6)
    page.fill('[name="labels"]', HOSTILE)
    page.fill('[name="note"]', HOSTILE)
    page.click("#notes button")
    expect(page.locator("#stored")).to_contain_text(HOSTILE)
    page.fill('[name="protocol.hot_ion"]', HOSTILE)
    page.click("text=Design the waveform")
    expect(page.locator("#request .error")).to_contain_text("<img src=x")
    assert (page.locator("img[src=x], main b").count(), page.evaluate("window.attacked")) == (
        0,
        None,
    )


def test_the_api_docs_work_offline(page, server):
    page.goto(f"{server.url}/docs")
    expect(page.locator(".opblock-summary-path").first).to_contain_text("/v1/waveforms")


def test_the_page_asks_for_the_key(page, server_with_key):
    page.goto(server_with_key.url)
    page.fill('[name="key"]', "s3cret")
    page.click("text=Use it")
    expect(page.locator("#key")).to_be_hidden()
    page.click("text=Design the waveform")
    expect(page.locator("#plots img[src]")).to_have_count(6)


def field(page, name):
    return page.locator(f'#request [name="{name}"]')


STORED = [
    FASTINO,
    {
        "protocol": {"method": "tolerant", "tolerate": {"stray_field_v_per_m": 0.3}},
        "dac": {"period_ns": 100, "noise_nv_per_rthz": 2},
        "rf": {"frequency_mhz": 50},
        "filter": {
            "type": "rc_ladder",
            "stages": [{"resistance_ohm": 100, "capacitance_nf": nf} for nf in (1, 2)],
        },
        "heating_quanta_per_s": 20,
    },
    {
        "protocol": {"hot_ion": "CaH+", "hot_side": "right", "axial_frequency_mhz": 0.4},
        "filter": {"type": "poles_zeros", "poles_khz": [-700]},
        "wiring": {"lines": {"Q17": {"gain": 1.01}}},
        "centre_um": 70,
    },
]


@pytest.mark.usefixtures("blank_plots")
@pytest.mark.parametrize("request_", STORED)
def test_opening_a_waveform_fills_the_form_with_its_request(page, server, api, request_):
    id = api.design(request_)["id"]
    page.goto(f"{server.url}/?waveform={id[:8]}")
    expect(page.locator("#copies")).to_contain_text(id)
    expect(field(page, "dac.preset")).to_have_value(
        request_.get("dac", {}).get("preset", "generic")
    )
    expect(field(page, "more")).to_have_value(re.compile("Q17") if "wiring" in request_ else "")
    expect(field(page, "protocol.duration_us")).to_have_attribute("placeholder", re.compile(r"\d"))
    with page.expect_response(lambda response: response.request.method == "POST") as answer:
        page.click("text=Design the waveform")
    assert (answer.value.status, answer.value.json()["id"]) == (200, id)


@pytest.mark.usefixtures("blank_plots")
@pytest.mark.parametrize("whole", [True, False])
def test_a_filter_or_its_last_poles_can_be_in_the_vacuum(page, server, api, whole):
    outside = {"type": "rc", "cutoffs_khz": [500]}
    inside = {"type": "rc", "cutoffs_khz": [500 if whole else 900], "in_vacuum": True}
    series = {"type": "series", "filters": [outside, inside]}
    id = api.design({"filter": inside if whole else series})["id"]
    page.goto(f"{server.url}/?waveform={id}")
    expect(field(page, "filter.cutoffs_khz")).to_have_value("500")
    expect(field(page, "filter.in_vacuum")).to_be_checked(checked=whole)
    expect(field(page, "filter.vacuum_khz")).to_have_value("" if whole else "900")
    expect(field(page, "more")).to_have_value("")
    with page.expect_response(lambda response: response.request.method == "POST") as answer:
        page.click("text=Design the waveform")
    assert (answer.value.status, answer.value.json()["id"]) == (200, id)


def test_simulating_filtering_and_comparing(page, server, api):
    ids = [api.design({"heating_quanta_per_s": rate})["id"] for rate in (111, 222)]
    for id in ids:
        api.patch(f"/v1/waveforms/{id}/notes", json={"labels": ["pair"]})
    page.goto(f"{server.url}/?waveform={ids[0]}")
    page.click("text=Simulate it under errors")
    page.click("text=Play it")
    expect(page.locator("#runs")).to_contain_text("meets the target")
    page.fill('#simulate [name="channel_gain_errors"]', "Q17=0.002")
    page.fill('#simulate [name="transverse_field_v_per_m.y"]', "0.1")
    page.click("text=Play it")
    expect(page.locator("#runs tbody tr").first).to_contain_text(re.compile("misses.*Q17 0.002"))

    page.fill('#filters [name="text"]', "pair")
    page.press('#filters [name="text"]', "Enter")
    expect(page.locator("#stored .chips")).to_have_text(
        ["heating_quanta_per_s 222pair", "heating_quanta_per_s 111pair"]
    )
    for id in ids:
        page.get_by_label(f"Compare {id[:8]}").check()
    page.click("#compare")
    expect(page.locator("#compared-requests tbody td")).to_have_text(
        ["heating_quanta_per_s", "111", "222"]
    )
    expect(page.locator("#compared-plots img[src]")).to_have_count(6)
    expect(page.locator("#result")).to_be_hidden()
    page.go_back()
    expect(page.locator("#result")).to_be_visible()
    page.goto(f"{server.url}/?waveform=nothing")
    expect(page.locator("#trouble")).to_contain_text("no waveform")


def test_a_sweep_is_run_and_plotted(page, server, fastino):
    page.goto(f"{server.url}/?waveform={fastino['id']}")
    expect(field(page, "filter.cutoffs_khz")).to_have_value("500")
    page.click("text=Sweep this request")
    page.fill('#sweep-form [name="field"]', "protocol.inner_distance_dc")
    page.fill('#sweep-form [name="axes"]', "0.9:1.1:2")
    page.click("text=Run the sweep")
    expect(page.locator("#sweep img[src]")).to_be_visible()
    expect(page.locator("#sweep h2")).to_have_text("Sweep: 0 of 2 points meet the target")
    expect(page.locator("#sweep tbody tr").last).to_contain_text("missed")
    expect(page.locator("#sweep tbody tr").first).to_contain_text("critical distance")
    page.click("#sweep a")
    expect(field(page, "protocol.inner_distance_dc")).to_have_value("1.1")


@pytest.mark.usefixtures("blank_plots")
def test_a_dry_run_is_followed_to_its_waveform(page, server, api):
    page.goto(f"{server.url}/?waveform={api.design(UNFILTERED)['id']}")
    expect(field(page, "dac.period_ns")).to_have_value("200")
    page.click("text=Calibrate this request")
    page.fill('[name="max_measurements"]', "2")
    page.fill('[name="hottest_quanta"]', "800")
    with page.expect_response(lambda response: response.request.method == "POST") as answer:
        page.click("#rehearse")
    started = answer.value.json()
    assert (started["method_is_free"], started["settings"]["hottest_quanta"]) == (True, 800)
    expect(page.locator("#calibration h2")).to_contain_text("Dry run: failed", timeout=400_000)
    expect(page.locator("#reason")).to_contain_text("Too few of the 2 measurements are left")
    expect(page.locator("#findings")).to_contain_text("rf amplitude")
    expect(page.locator("#calibration img[src]")).to_be_visible()
    page.click("#standing a")
    expect(page.locator("#warnings")).to_contain_text("Do not play them")


@pytest.mark.usefixtures("blank_plots")
def test_a_calibration_shows_what_to_expect_of_its_codes(page, server, tolerant):
    page.goto(f"{server.url}/?calibration={tolerant['id']}")
    expect(page.locator("#outlook li")).to_contain_text(
        ["It has moved.", "errors to be tolerated, 0.0", "should meet the target for"]
    )


@pytest.mark.usefixtures("blank_plots")
def test_a_real_calibration_takes_results_from_a_file(page, server, api, tmp_path):
    started = api.calibration(request=UNFILTERED)
    first, *others = (experiment["id"] for experiment in started["experiments"])
    page.goto(f"{server.url}/?calibration={started['id'][:8]}")
    expect(page.locator("#open")).to_contain_text(f"for {first},")
    (tmp_path / "results.json").write_text(json.dumps({"results": [{"experiment": first}]}))
    page.set_input_files('#hand-in [name="results"]', tmp_path / "results.json")
    page.click("text=Hand in")
    expect(page.locator("#open")).to_contain_text(f"for {others[0]},")
    page.once("dialog", lambda dialog: dialog.accept())
    page.click("#cancel")
    expect(page.locator("#reason")).to_contain_text("cancelled")


@pytest.mark.usefixtures("blank_plots")
def test_results_are_typed_corrected_and_deleted_on_the_page(page, server, api):
    started = api.calibration(request=UNFILTERED)
    route, (hot, coolant) = (
        f"/v1/calibrations/{started['id']}",
        started["experiments"][0]["near_um"],
    )
    page.goto(f"{server.url}/?calibration={started['id']}")
    for reading, text in (("1 x_um hot", "412"), ("1 x_um coolant", "688,5"), ("2 x_um hot", "l2")):
        page.get_by_label(f"hold-{reading} value").fill(text)
    page.click("text=Hand in")
    expect(page.locator("#warnings-of-results")).to_contain_text("pixels")
    expect(page.locator("#hand-in .error")).to_contain_text("'l2' where a number")
    expect(page.get_by_label("hold-2 x_um hot value")).to_have_value("l2")

    page.click("text=Correct an earlier result")
    expect(page.get_by_label("hold-1 x_um coolant value")).to_have_value("688.5")
    page.get_by_label("hold-1 x_um hot value").fill(str(hot))
    page.get_by_label("hold-1 x_um coolant value").fill(str(coolant))
    page.once("dialog", lambda dialog: dialog.accept())  # It asks, since a typed value is left.
    page.click("#correct >> text=Replace")
    expect(page.locator("#warnings-of-results")).to_be_empty()
    assert api.get(f"{route}/export").json()["log"][0]["result"]["x_um"] == [hot, coolant]

    page.click("text=Delete it")  # Playwright dismisses a question that no handler answers.
    assert api.get(route).status_code == 200
    page.once("dialog", lambda dialog: dialog.accept())
    page.click("text=Delete it")
    expect(page.locator("#welcome")).to_be_visible()
    assert api.get(route).status_code == 404


@pytest.mark.usefixtures("blank_plots")
def test_another_experiments_file_does_not_replace_a_result(page, server, api, tmp_path):
    started = api.calibration(request=UNFILTERED)
    api.hand_in(started, [{"experiment": "hold-1", "x_um": [-30, 30]}])
    (tmp_path / "Hold_02.csv").write_text("x_um\n-20\n20\n")
    page.goto(f"{server.url}/?calibration={started['id']}")
    page.click("text=Correct an earlier result")
    expect(page.get_by_label("hold-1 x_um hot value")).to_have_value("-30")
    page.set_input_files('#correct [name="results"]', tmp_path / "Hold_02.csv")
    page.click("#correct >> text=Replace")
    expect(page.locator("#correct .error")).to_contain_text("this result is for 'hold-2'")
    log = api.get(f"/v1/calibrations/{started['id']}/export").json()["log"]
    assert log[0]["result"]["x_um"] == [-30, 30]


@pytest.mark.parametrize(
    ("typed", "box", "words"),
    [
        ({"field": "heating_quanta_per_sec"}, "field", "no such field"),
        ({"axes": "-2 -1"}, "axes", "-2"),
        ({"other": "dac.period", "others": "100"}, "other", "no such field"),
        ({"other": "filter.cutoffs_khz.7", "others": "100"}, "other", "no such place"),
        ({"other": "protocol.initial_quanta", "others": "many"}, "others", "number"),
    ],
)
def test_a_sweeps_error_marks_the_box_that_caused_it(page, server, typed, box, words):
    open_form(page, server)
    page.click("text=Sweep this request")
    for name, text in typed.items():
        page.fill(f'#sweep-form [name="{name}"]', text)
    page.click("text=Run the sweep")
    expect(page.locator(f'#sweep-form label:has([name="{box}"]) + .error')).to_contain_text(words)
    expect(page.locator("[aria-invalid]")).to_have_count(1)


def test_the_design_button_covers_no_field(page, server):
    page.set_viewport_size({"width": 1400, "height": 900})
    open_form(page, server)
    button = page.locator("#request .primary").bounding_box()
    for label in page.locator("#request label:visible").all():
        box = label.bounding_box()
        assert box["y"] >= button["y"] + button["height"] or box["y"] + box["height"] <= button["y"]


@pytest.mark.usefixtures("blank_plots")
def test_a_scan_that_is_named_in_the_table_gives_its_mode(page, server, api, tmp_path):
    started = api.calibration(request=UNFILTERED)
    mode = started["experiments"][0]["expected"]["axial_modes_mhz"][0]
    page.goto(f"{server.url}/?calibration={started['id']}")
    page.get_by_label("hold-1 axial_modes_mhz 1 value").fill("12-Tickle.h5")
    page.set_input_files('#hand-in [name="results"]', tickle(tmp_path / "12-Tickle.h5", mode))
    page.click("text=Hand in")
    expect(page.locator("#scans-read")).to_contain_text("has a peak")
    result = api.get(f"/v1/calibrations/{started['id']}/export").json()["log"][0]["result"]
    assert abs(result["axial_modes_mhz"][0] - mode) < 4 * result["rms"]["axial_modes_mhz"][0] < 1e-3


def test_a_cycle_from_two_zones(page, server, blank_plots):
    open_form(page, server)
    field(page, "zones_um.hot").fill("-350")
    field(page, "zones_um.coolant").fill("140")
    page.click("text=Design the waveform")
    expect(page.locator("#setting")).to_contain_text("The hot ion comes from -350 µm")
    expect(page.locator("#setting")).to_contain_text("They swap at -70 µm")
    expect(field(page, "centre_um")).to_have_attribute("placeholder", "chosen: -70")
