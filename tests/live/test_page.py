"""The page in headless Chromium, with a simulated clip as its camera."""

import csv
import json
import re
import statistics
import struct
import threading
import time

import cv2
import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from rppg_torch import Result
from rppg_torch.live import uploads
from rppg_torch.simulate import Scene, frames

PATIENCE_MS = 120_000
# Whole beats and no drift, so that the clip loops with no seam. A low frame rate spares a busy machine.
SCENE = Scene(rate_bpm=84, duration_s=10, fps=15, variability_ms=0, breathing_depth=0, motion=0)
PAINTED = """id => {
  const canvas = document.getElementById(id);
  return canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data
    .filter((value, index, all) =>
      index % 4 == 3 && value && Math.abs(all[index - 3] - all[index - 2]) > 30).length;
}"""


@pytest.fixture(scope="module")
def browser(chromium, tmp_path_factory):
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
    expect(report.locator("[data-row=waveform] .scatterlayer")).to_be_visible()
    report.wait_for_function(
        "() => [...document.images].filter((image) => image.src).every((image) => image.naturalWidth)"
    )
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


def drop(page, *paths):
    """Drag real files or folders onto the top of the page, as from a file manager."""
    session = page.context.new_cdp_session(page)
    data = {"items": [], "files": list(map(str, paths)), "dragOperationsMask": 1}
    for kind in ("dragEnter", "dragOver", "drop"):
        session.send("Input.dispatchDragEvent", {"type": kind, "x": 200, "y": 100, "data": data})


def asks_before_leaving(page):
    return page.evaluate("!dispatchEvent(new Event('beforeunload', { cancelable: true }))")


def test_every_drop_is_answered_in_view_and_no_report_is_lost(page, start_server, tmp_path, monkeypatch):
    fit, may_finish = uploads.fit, threading.Event()

    def fit_slowly(path, **options):
        is_video = path.read_bytes() == b"video"
        return Result("joint", 9, []) if is_video and may_finish.wait(60) else fit(path, **options)

    monkeypatch.setattr(uploads, "fit", fit_slowly)
    for name in ("first take.mp4", "second.mov"):
        (tmp_path / name).write_bytes(b"video")
    (tmp_path / "day 1").mkdir()
    cv2.imwrite(str(tmp_path / "me.jpg"), np.full((48, 64, 3), 120, np.uint8))
    page.set_viewport_size({"width": 1280, "height": 800})
    page.goto(start_server().url)
    status = page.locator("#upload-status")
    expect(status).not_to_be_in_viewport()
    assert not asks_before_leaving(page)

    page.evaluate("document.getElementById('choose').focus({ preventScroll: true })")
    drop(page, tmp_path / "first take.mp4")
    expect(status).to_contain_text("first take.mp4")
    expect(status).to_be_in_viewport(ratio=1)
    drop(page, tmp_path / "me.jpg", tmp_path / "second.mov")
    expect(status).to_contain_text("2 more waiting")
    may_finish.set()
    expect(status).to_have_text("The report on second.mov is ready.")
    expect(page.locator("#reports")).to_contain_text("me.jpg is a photograph")
    expect(page.locator("#open-report")).to_be_in_viewport(ratio=1)
    expect(page.locator("#choose")).to_be_focused()

    drop(page, tmp_path / "day 1")
    expect(status).to_contain_text("day 1 is a folder")
    for name, saved_as in {
        "first take.mp4": "first take-report.html",
        "second.mov": "second-report.html",
    }.items():
        assert asks_before_leaving(page)
        with page.expect_download() as download:
            page.get_by_label(f"Save report on {name}").click()
        assert download.value.suggested_filename == saved_as and name in download.value.path().read_text()
    assert not asks_before_leaving(page)


def test_a_video_shows_its_progress_and_stops_for_a_cancel_or_a_reload(
    page, start_server, scratch, tmp_path, monkeypatch
):
    stopped = []

    def fit(path, *, progress, **_):
        try:
            for _ in range(6000 * (path.read_bytes() == b"long")):
                progress(15.0, 60.0)
                time.sleep(0.02)
        except BaseException:
            stopped.append(path)
            raise
        return Result("joint", 9, [])

    monkeypatch.setattr(uploads, "fit", fit)
    page.add_init_script(UPRIGHT_CAMERA)
    page.on("dialog", lambda dialog: dialog.accept())
    page.goto(start_server().url)
    status = page.locator("#upload-status")
    for name, content in {"long.mp4": b"long", "take.mp4": b"short"}.items():
        (tmp_path / name).write_bytes(content)
    for leave in (page.locator("#cancel").click, page.reload):
        drop(page, tmp_path / "long.mp4")
        expect(status).to_have_text("Reading long.mp4: 25 %")
        expect(page.locator("#upload-progress")).to_have_attribute("value", "0.25")
        leave()

    page.click("#toggle")
    expect(page.locator("#toggle")).to_have_text("Stop")
    page.evaluate("scrollTo(0, 0)")
    for name in ("take.mp4", "take.mp4 (2)"):
        drop(page, tmp_path / "take.mp4")
        expect(status).to_have_text(f"The report on {name} is ready.")
        expect(status).to_be_in_viewport(ratio=1)
    assert page.evaluate("scrollY") == 0 and len(stopped) == 2 and not list(scratch.glob("rppg-torch-*"))
    expect(page.locator("#reports b")).to_have_text(["take.mp4 (2)", "take.mp4"])
    expect(page.locator("#save-report")).to_have_attribute("download", "take-2-report.html")


def test_on_a_short_screen_the_cameras_error_is_in_view_and_the_focus_stays(page, start_server):
    page.set_viewport_size({"width": 800, "height": 360})
    page.goto(start_server().url)
    page.locator("#toggle").scroll_into_view_if_needed()
    assert page.evaluate("scrollY") > 100
    page.press("#toggle", "Enter")
    expect(page.locator("#problem")).to_contain_text("The camera was refused")
    expect(page.locator("#problem")).to_be_in_viewport(ratio=1)
    expect(page.locator("#toggle")).to_be_focused()


UPRIGHT_CAMERA = """navigator.mediaDevices.getUserMedia = async () => {
  const canvas = Object.assign(document.createElement("canvas"), { width: 180, height: 320 });
  const context = canvas.getContext("2d");
  setInterval(() => [["#f00", 0], ["#888", 16], ["#00f", 304]].forEach(([colour, top]) => {
    context.fillStyle = colour;
    context.fillRect(0, top, 180, 320);
  }), 100);
  return canvas.captureStream();
};"""


def test_a_portrait_camera_is_shown_whole_and_unsaved_readings_are_guarded(page, start_server):
    page.add_init_script(UPRIGHT_CAMERA)
    start_camera(page, start_server().url)
    expect(page.locator("#save")).to_be_enabled()
    shown = cv2.imdecode(np.frombuffer(page.locator("#view").screenshot(), np.uint8), cv2.IMREAD_COLOR)
    top, bottom = shown[[5, -6], shown.shape[1] // 2]
    assert (top.tolist(), bottom.tolist()) == (
        pytest.approx([0, 0, 255], abs=40),
        pytest.approx([255, 0, 0], abs=40),
    )

    page.click("#toggle")
    page.once("dialog", lambda dialog: dialog.dismiss())
    with page.expect_event("dialog") as asked:
        page.evaluate("setTimeout(() => location.reload())")
    assert asked.value.type == "beforeunload"
    with page.expect_download():
        page.click("#save")
    assert not asks_before_leaving(page)
