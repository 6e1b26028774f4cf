"""A recording's page in headless Chromium."""

import re
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

import rppg_torch
from rppg_torch import Result, Traces
from rppg_torch.inputs.events import Event
from rppg_torch.report import write_report
from rppg_torch.report.fit_report import render_recording
from rppg_torch.report.folders import FolderNames
from rppg_torch.result.spans import FaceSpans
from rppg_torch.traces import Absence

PATIENCE_MS = 60_000
DROPOUT_S = (720, 728)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The traces and the report of 15 minutes, in which the face leaves at minute 12."""
    folder, random = tmp_path_factory.mktemp("timeline"), np.random.default_rng(0)
    time_s = np.arange(900 * 15) / 15
    turns = 1.2 * time_s + 0.04 * np.sin(2 * np.pi * 0.25 * time_s)
    pulse = np.cos(2 * np.pi * turns) + 0.3 * np.sin(4 * np.pi * turns)
    colour = np.c_[[150, 110, 90]] * (1 - 0.004 * np.outer([0.33, 0.77, 0.53], pulse))
    is_away = (time_s >= DROPOUT_S[0]) & (time_s < DROPOUT_S[1])
    colour = np.where(is_away, np.nan, random.normal(colour, 0.03)).astype(np.float32)
    traces = Traces.from_colour(colour, fps=15)
    seen = {
        "absence": traces.colour.new_tensor(is_away * Absence.LEFT_FRAME).byte(),
        "strip": traces.colour.new_zeros(90, 8, 8, 3).byte(),
        "strip_time_s": traces.time_s[::150] + 4,
    }
    replace(traces, **seen).save(folder / "long.npz")
    rppg_torch.fit(folder / "long.npz", out=folder / "first")
    return folder


@pytest.fixture(scope="module")
def browser(chromium):
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=chromium, args=["--disable-gpu"], timeout=PATIENCE_MS
        )


@pytest.fixture
def page(browser):
    """A test fails if a script throws or complains, or if anything is fetched."""
    expect.set_options(timeout=PATIENCE_MS)
    faults = []
    with browser.new_context(viewport={"width": 1200, "height": 900}) as context:
        context.on("weberror", lambda error: faults.append(error.error))
        context.on("console", lambda line: faults.append(line.text))
        context.on(
            "request", lambda request: request.url.endswith("report.html") or faults.append(request.url)
        )
        yield context.new_page()
    assert not faults


def view_s(page, row="waveform"):
    """The times at the two ends of a row, once it has been drawn."""
    page.evaluate("new Promise(requestAnimationFrame)")
    return page.eval_on_selector(f"[data-row={row}] .js-plotly-plot", "plot => plot.layout.xaxis.range")


def point(page, time_s):
    """Move the mouse onto a moment of the waveform."""
    page.locator("[data-row=waveform]").scroll_into_view_if_needed()
    box = page.locator("[data-row=waveform] .plot").bounding_box()
    size = page.eval_on_selector("[data-row=waveform] .js-plotly-plot", "plot => plot.layout.margin")
    x = np.interp(time_s, view_s(page), [box["x"] + size["l"], box["x"] + box["width"] - size["r"]])
    page.mouse.move(x, box["y"] + box["height"] / 2)


def drag(page, start_s, end_s):
    point(page, start_s)
    page.mouse.down()
    point(page, end_s)
    page.mouse.up()


def click(page, time_s):
    drag(page, time_s, time_s)


def test_zooming_to_a_dropout_shows_its_reason_and_its_picture(page, folder):
    page.goto((folder / "first/report.html").as_uri())
    assert view_s(page) == pytest.approx([0, 900])
    drag(page, 700, 750)
    for row in ("tracking", "waveform", "rate", "confidence", "intervals", "trend-hrv"):
        assert view_s(page, row) == pytest.approx([700, 750], abs=1.5)

    point(page, 724)
    windows, readout = Result.load(folder / "first").faces[0].windows, page.locator(".readout")
    for words in ("(12:0", "rate withheld", "The face left the frame.", windows[719].reason, "at 724.0 s"):
        expect(readout).to_contain_text(words)
    expect(readout.locator("img")).to_be_visible()
    point(page, 745.2)
    expect(readout).to_contain_text(f"{windows[740].rate_bpm:.1f} bpm (95 % interval")
    expect(readout).to_contain_text(re.compile(r"Trend of 690 to 810 s: 72\.0 bpm · RMSSD"))

    page.get_by_role("button", name="Show all").click()
    assert view_s(page) == pytest.approx([0, 900])
    page.get_by_role("button", name="720.00 to 728.00").click()
    expect(readout).to_contain_text("The face left the frame.")
    assert 700 < view_s(page)[0] < 720


def test_edits_that_the_page_saves_change_the_hrv_of_a_new_fit(page, folder, cli):
    before = Result.load(folder / "first").faces[0]
    beat_s, moved_s = before.beats_s[100], before.beats_s[104]
    page.goto((folder / "first/report.html").as_uri())
    page.get_by_role("button", name="Remove a beat").click()
    click(page, beat_s)
    expect(page.locator(".readout")).to_contain_text("Zoomed in")
    click(page, beat_s)
    click(page, moved_s)
    page.get_by_role("button", name="Add a beat").click()
    click(page, before.beats_s[106])
    expect(page.locator(".readout")).to_contain_text("already there")
    click(page, moved_s + 0.17)
    page.get_by_role("button", name="Strike out").click()
    drag(page, beat_s - 6, beat_s - 3)
    with page.expect_download() as download:
        page.get_by_role("button", name="Save edits").click()
    download.value.save_as(folder / "edits.csv")

    assert (
        cli("fit", folder / "long.npz", "--edits", folder / "edits.csv", "--out", folder / "second").code == 0
    )
    after = Result.load(folder / "second").faces[0]
    assert [edit.action for edit in after.edits] == ["strike", "remove", "remove", "add"]
    assert [edit.time_s for edit in after.edits] == pytest.approx(
        [beat_s - 6, beat_s, moved_s, moved_s + 0.17], abs=0.04
    )
    assert beat_s not in after.beats_s and after.variability.rmssd_ms != before.variability.rmssd_ms

    page.goto((folder / "second/report.html").as_uri())
    expect(page.locator(".notice.edited")).to_contain_text(
        "2 beats removed, 1 beat added, 1 stretch struck out"
    )
    page.get_by_role("button", name="Undo").nth(2).click()
    with page.expect_download() as download:
        page.get_by_role("button", name="Save edits").click()
    again = Result.load(folder / "first").with_edits(download.value.path()).faces[0]
    assert again.edits[:2] == after.edits[:2] and moved_s in again.beats_s


def test_a_phone_and_paper_lose_no_row_or_column(page, folder):
    page.set_viewport_size({"width": 390, "height": 800})
    page.goto((folder / "first/report.html").as_uri())
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    page.emulate_media(media="print")
    assert page.locator(".windows tbody tr:visible").count() == 891
    overflows = """all => all.filter(
        one => one.scrollWidth > one.clientWidth + 1 || one.scrollHeight > one.clientHeight + 1).length"""
    assert page.eval_on_selector_all(".scroll, .costs", overflows) == 0
    drawn = page.eval_on_selector(".costs", "plot => plot.data.map(one => [one.name, one.text.map(Number)])")
    assert drawn[-1][0] == "sum" and all(changes[0] == 0 for _, changes in drawn) and drawn[-1][1][-1] < 0


def test_users_words_stay_text_in_the_plots(page, make_face, tmp_path):
    words, face = '<a href="x">b</a> <i>&amp; %{x} $y$', make_face()
    face.diagnostics.history[words] = np.ones(3)
    events = [FaceSpans(face).row(Event(1, 0, 30, words, {}))]
    html = render_recording(Result("joint", 30, [face]), FolderNames(), title=words, events=events)
    (tmp_path / "report.html").write_text(html, encoding="utf-8")
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator(".bartext")).to_have_text(f"1. {words}")
    page.get_by_text("For those who study the model").click()
    expect(page.locator(".legendtext").nth(2)).to_have_text(words)
    point(page, 15)
    expect(page.locator(".readout")).to_contain_text(f"Event 1: {words}")


def test_faces_with_no_rate_or_no_pulse_are_drawn_too(page, make_face, tmp_path):
    withheld = replace(make_face(130, trusted=lambda _: False, diagnostics=False), beats_s=[])
    unseen = replace(withheld, pulse=replace(withheld.pulse, value=np.nan * withheld.pulse.value))
    write_report(Result("pos", 130, [withheld, unseen]), tmp_path / "report.html")
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator(".js-plotly-plot")).to_have_count(16)
    page.locator("[data-row=rate] .plot").last.hover()
    expect(page.locator(".readout").last).to_contain_text("There is no data of the skin. Hold still.")
