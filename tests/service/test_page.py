"""The page, in a real browser that can reach nothing but the service."""

import json
import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.service.conftest import FASTINO_BENCH
from tests.service.test_cli import scope_file
from tests.support import trap_files
from tests.support.server import Server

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


def open_form(page, server):
    page.goto(server.url)
    expect(page.locator('[name="dac.preset"] option')).to_have_count(8)


def test_from_the_form_to_a_download_and_a_link(page, server, api):
    open_form(page, server)
    fastino = api.design(FASTINO_BENCH)
    page.click("text=Design the waveform")
    expect(page.locator("#verdict")).to_contain_text("10 quanta to 0.019")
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
    page.fill('[name="protocol.tolerate.stray_field_v_per_m"]', "11")
    page.click("text=Design the waveform")
    expect(page.locator("#progress")).to_contain_text("optimising")
    expect(field).not_to_have_attribute("aria-invalid", "true")
    page.click("#cancel")
    expect(page.locator("#request .error")).to_contain_text("cancelled")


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
    page.click("#upload button")
    expect(page.locator('[name="trap"]')).to_have_value("from the page")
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


def test_the_page_asks_for_the_key(page, tmp_path):
    with Server(tmp_path / "data", env={"DXWAVE_API_KEY": "s3cret"}) as server:
        page.goto(server.url)
        page.fill('[name="key"]', "s3cret")
        page.click("text=Use it")
        expect(page.locator("#key")).to_be_hidden()
        page.click("text=Design the waveform")
        expect(page.locator("#plots img[src]")).to_have_count(6)
