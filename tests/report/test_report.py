import json
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

from rppg_torch import __version__
from rppg_torch.report import render_report, write_report
from rppg_torch.report.page import plotly_script
from rppg_torch.report.terms import TERMS
from rppg_torch.report.timeline import spectrogram
from rppg_torch.result import FaceResult, Pulse, Result, Window
from rppg_torch.scoring import tables


class Page(HTMLParser):
    """`text` is what a reader sees, and `data` what the scripts are given."""

    def __init__(self, html):
        super().__init__()
        self.links, self.rows, self.text, self.data, self.n_scripts, self._script = [], [], "", [], 0, None
        self.feed(html.replace(plotly_script(), ""))

    def handle_starttag(self, tag, attrs):
        self.links += [value for name, value in attrs if name in ("src", "srcset", "href")]
        self.rows += [value for name, value in attrs if name == "data-row"]
        self._script = dict(attrs).get("type", "code") if tag == "script" else None
        self.n_scripts += self._script in ("code", "module")

    def handle_endtag(self, tag):
        self._script = None

    def handle_data(self, data):
        if self._script == "application/json":
            self.data.append(json.loads(data))
        elif not self._script:
            self.text += data


def test_a_full_report_is_self_contained_and_changes_no_global_state(make_face, tmp_path):
    before = dict.copy(matplotlib.rcParams)
    face = make_face(trusted=lambda start_s: start_s > 4)
    result = Result("joint", 30, [face], warnings=["Two frames were damaged."], settings={"hop_s": 1.25})
    write_report(result, tmp_path / "report.html", title="café.mp4")
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert page.rows == ["tracking", "waveform", "rate", "confidence", "intervals", "noise"]
    assert page.links == ["data:,"] and page.data[0]["portrait"]["source"].startswith("data:image/jpeg")
    expected = [
        "café.mp4",
        "72.0",
        "14.5",
        "61",
        "38",
        "5 of 21 windows",
        "Hold still.",
        "LF/HF needs",
        "1.25",
    ]
    for words in [*expected, "Two frames were damaged.", __version__, "not a medical device"]:
        assert words in page.text
    assert dict.copy(matplotlib.rcParams) == before


def test_users_text_stays_text(make_face):
    text = "</script><!--<script>alert(1)</script> $\\nonsense$"
    face = make_face(duration_s=10)
    face.diagnostics.history[text] = np.ones(3)
    face = replace(face, rate_bpm=None, reason=text)
    page = Page(
        render_report(Result(text, 10, [face], warnings=[text], settings={"a": {"b": text}}), title=text)
    )
    assert page.n_scripts == 2  # Plotly's and our own
    assert page.text.count(text) == 7 and page.data[0]["costs"][-1][0] == text


def test_no_face_gives_the_reason_and_no_figure():
    page = Page(render_report(Result("joint", 8, [], reason="No face was found in 240 frames.")))
    assert "No face was found in 240 frames." in page.text
    assert not page.rows and not page.n_scripts


def test_each_face_has_its_own_part_and_only_the_figures_that_it_supports(make_face):
    unseen = FaceResult(None, "Too short.", [], Pulse(np.arange(3.0), np.full(3, np.nan)))
    faces = [
        make_face(12, diagnostics=False),
        make_face(12, trusted=lambda _: False, diagnostics=False),
        unseen,
    ]
    page = Page(render_report(Result("pos", 12, faces)))
    _, first, second, third = page.text.split("Face ")
    assert ("Pulse rate" in first, "Pulse rate" in second) == (True, False)
    assert ("Add more light." in second, "Too short." in third) == (True, True)
    assert len(page.data) == 2 and "noise" not in page.rows


def test_an_hour_gives_a_small_page_that_holds_all_of_it(make_face):
    html = render_report(Result("joint", 3600, [make_face(3600, trusted=lambda start_s: start_s != 2000)]))
    assert len(html) - len(plotly_script()) < 2.5e6
    [data] = Page(html).data
    assert data["span_s"] == pytest.approx([0, 3600]) and len(data["trends"]) == 117


def test_a_withheld_tile_has_its_reason_and_every_column_its_meaning(make_face):
    text = " ".join(Page(render_report(Result("joint", 30, [make_face()]))).text.split())
    assert f"LF/HF Withheld LF/HF needs two minutes. {TERMS['LF/HF']}" in text
    columns = tables.ACCURACY + tables.AGREEMENT + tables.WAVEFORM + tables.VARIABILITY
    assert {column.title for column in columns} <= TERMS.keys()


def test_the_spectrogram_follows_a_chirp_and_is_blank_in_a_gap():
    time_s = np.arange(1800) / 30
    value = np.where((time_s > 45) & (time_s < 50), np.nan, np.sin(2 * np.pi * (time_s + time_s**2 / 120)))
    found = spectrogram(Pulse(time_s + 100, value), (40, 220))
    inner = (found.time_s > 105) & (found.time_s < 140)
    assert found.rate_bpm[found.power.argmax(1)][inner] == pytest.approx(found.time_s[inner] - 40, abs=1)
    assert not found.power[(found.time_s > 146) & (found.time_s < 149)].any()


def test_a_withheld_guess_is_never_drawn_as_a_rate(make_face):
    face = make_face(12, trusted=lambda start_s: start_s != 1)
    face.windows.append(Window(3, 13, reason="No face."))
    plt.switch_backend("agg")
    figure = face.plot()
    plt.close(figure)
    lines = {line.get_label(): line.get_xydata() for line in figure.axes[1].lines}
    np.testing.assert_equal(lines["Rate"], [[5, 72], [6, np.nan], [7, 72], [8, np.nan]])
    np.testing.assert_equal(lines["Withheld guess"], [[6, 55]])
