"""The page in headless Chromium, with a simulated clip as its camera."""

import csv
import json
import os
import re
import shutil
import statistics
import struct

import cv2
import pytest
from playwright.sync_api import expect, sync_playwright

from rppg_torch.simulate import Scene, frames

PATIENCE_MS = 120_000
# Whole beats and no drift, so that the clip loops with no seam. A low frame rate spares a busy machine.
SCENE = Scene(rate_bpm=84, duration_s=10, fps=15, variability_ms=0, breathing_depth=0, motion=0)
PAINTED = """id => {
  const canvas = document.getElementById(id);
  return canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data
    .filter((value, index, all) => index % 4 == 3 && value && all[index - 3] > all[index - 2] + 30).length;
}"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not chromium:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on PATH")
    clip = tmp_path_factory.mktemp("camera") / "clip.y4m"
    with clip.open("wb") as file:
        file.write(f"YUV4MPEG2 W{SCENE.width} H{SCENE.height} F{SCENE.fps}:1 Ip A1:1 C420jpeg\n".encode())
        for rgb, _ in frames(SCENE):
            file.write(b"FRAME\n" + cv2.cvtColor(rgb, cv2.COLOR_RGB2YUV_I420).tobytes())
    flags = ["--use-fake-device-for-media-stream", f"--use-file-for-fake-video-capture={clip}"]
    flags += ["--deny-permission-prompts", "--disable-gpu", "--disable-quic"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=flags, timeout=PATIENCE_MS)


@pytest.fixture
def page(browser):
    """A phone's window. A test fails if a script throws, or if anything is fetched from elsewhere."""
    expect.set_options(timeout=PATIENCE_MS)
    faults = []
    with browser.new_context(viewport={"width": 390, "height": 800}, ignore_https_errors=True) as context:
        context.set_default_timeout(PATIENCE_MS)
        context.on("weberror", lambda error: faults.append(error.error))
        context.on("request", lambda request: "//127.0.0.1:" in request.url or faults.append(request.url))
        context.on(
            "console", lambda line: "Content Security Policy" in line.text and faults.append(line.text)
        )
        yield context.new_page()
    assert not faults


def start_camera(page, url):
    page.context.grant_permissions(["camera"])
    page.goto(url)
    page.click("#toggle")


def test_the_page_shows_the_rate_saves_it_and_explains_a_lost_server(page, start_server):
    server = start_server(address="192.0.2.7")
    start_camera(page, f"{server.url}/?token={server.site.token}")
    rates_bpm = []
    while len(rates_bpm) < 5:
        shown = page.wait_for_function(
            "() => Number(document.getElementById('rate').textContent)", polling=200
        )
        rates_bpm.append(shown.json_value())
        page.wait_for_timeout(700)
    assert statistics.median(rates_bpm) == pytest.approx(84, abs=4)
    expect(page.locator("#interval")).to_contain_text("95 % interval")
    for canvas in ("regions", "waveform"):
        page.wait_for_function(f"() => ({PAINTED})('{canvas}') > 200", polling=500)
    assert page.evaluate("document.documentElement.scrollWidth") <= 390

    server.stop()
    expect(page.locator("#problem")).to_contain_text("connection to the server was lost")
    expect(page.locator("#rate")).to_have_text("\N{EN DASH}")
    assert page.evaluate("document.getElementById('video').srcObject") is None

    with page.expect_download() as download:
        page.click("#save")
    rows = list(csv.DictReader(download.value.path().read_text().splitlines()))
    assert (rows[0]["rate_bpm"], bool(rows[0]["reason"]), rows[0]["format"]) == ("", True, "1")
    assert statistics.median(float(row["rate_bpm"]) for row in rows if row["rate_bpm"]) == pytest.approx(
        84, abs=4
    )


BLOCKS = {
    "refused": "WebSocket = class extends WebSocket { constructor(url) { super(`${url}-not`); } };",
    "hanging": "WebSocket = class { static OPEN = 1; readyState = 0; close() {} };",
    "absent": "delete window.WebSocket;",
}


def test_with_websockets_blocked_the_rate_comes_by_requests(page, start_server):
    server = start_server(address="192.0.2.7")
    page.route_web_socket("**/frames", lambda link: link.close())
    start_camera(page, f"{server.url}/?token={server.site.token}")
    page.wait_for_function(
        "() => Math.abs(document.getElementById('rate').textContent - 84) <= 3", polling=200
    )
    server.stop()
    expect(page.locator("#problem")).to_contain_text("connection to the server was lost")


@pytest.mark.parametrize("block", BLOCKS)
def test_any_block_falls_back_and_stopping_frees_the_camera(page, start_server, block):
    page.add_init_script(BLOCKS[block])
    server = start_server(address="192.0.2.7", cameras=1)

    def answered(response):
        return "/cameras/" in response.url and response.request.method == "POST" and response.ok

    with page.expect_response(answered):
        start_camera(page, f"{server.url}/?token={server.site.token}")
    with page.expect_response(lambda response: response.request.method == "DELETE"):
        page.click("#toggle")
    with page.expect_response(answered):
        page.click("#toggle")


def test_a_slow_link_thins_out_frames_and_then_sends_none(page, start_server):
    received = []
    page.route_web_socket("**/frames", lambda link: link.on_message(lambda message: received.append(message)))
    start_camera(page, start_server().url)
    for _ in range(PATIENCE_MS // 200):
        if len(received) >= 12:
            break
        page.wait_for_timeout(200)
    expect(page.locator("#link")).to_have_text(re.compile("^0 frames a second; the link is slow"))
    times_s = [struct.unpack_from("<Hd", message)[1] for message in received]
    assert len(times_s) == 12
    assert times_s[-1] - times_s[-2] > 2 / SCENE.fps


def test_a_refused_camera_is_explained(page, start_server):
    page.goto(start_server().url)
    page.click("#toggle")
    expect(page.locator("#problem")).to_contain_text("The camera was refused")
    expect(page.locator("#toggle")).to_be_enabled()


def test_a_dropped_video_gives_a_report(page, start_server, video_at_90):
    page.goto(start_server().url)
    dropped = page.evaluate_handle(
        "() => { const data = new DataTransfer(); data.items.add(new File([], 'empty.mp4')); return data; }"
    )
    page.dispatch_event("#drop", "drop", {"dataTransfer": dropped})
    expect(page.locator("#upload-status")).to_contain_text("empty.mp4 is empty")

    page.set_input_files("#file", video_at_90)
    with page.context.expect_page() as opened:
        page.click("#open-report")
    report = opened.value
    assert float(report.inner_text(".lead b")) == pytest.approx(90, abs=1)
    report.wait_for_function("() => [...document.images].every((image) => image.naturalWidth)")
    assert report.evaluate("document.documentElement.scrollWidth") <= 390


def test_an_irregular_rhythm_is_shown_and_saved(page, start_server):
    reading = {
        "time_s": 1,
        "rate_bpm": 80,
        "candidate_bpm": 80,
        "low_bpm": 78,
        "high_bpm": 82,
        "confidence": 0.9,
    }
    reading |= {"reason": None, "irregular": True}
    reading |= dict.fromkeys(("polygons", "region_weights", "waveform_time_s", "waveform"), ())
    answer = json.dumps({"crop": [0, 0, SCENE.width, SCENE.height], "reading": reading})
    page.route_web_socket("**/frames", lambda link: link.on_message(lambda _: link.send(answer)))
    start_camera(page, start_server().url)
    expect(page.locator("#rhythm")).to_contain_text("unevenly spaced")
    page.click("#toggle")
    expect(page.locator("#rhythm")).to_be_hidden()
    with page.expect_download() as download:
        page.click("#save")
    assert next(csv.DictReader(download.value.path().read_text().splitlines()))["irregular"] == "True"
