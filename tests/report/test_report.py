import base64
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

from rppg_torch import __version__
from rppg_torch.report import figures, render_report, write_report
from rppg_torch.report.figures import _strip_edges, spectrogram
from rppg_torch.result import FaceResult, Pulse, Result, Window


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.pictures, self.text = set(), [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "srcset", "href")]
        self.pictures += [value for name, value in attrs if name == "alt"]

    def handle_data(self, data):
        self.text += data


def test_a_full_report_is_self_contained_and_changes_no_global_state(make_face, tmp_path):
    before = dict.copy(matplotlib.rcParams)
    face = make_face(trusted=lambda start_s: start_s > 4)
    result = Result("joint", 30, [face], warnings=["Two frames were damaged."], settings={"hop_s": 1.25})
    write_report(result, tmp_path / "report.html", title="café.mp4")
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert len(page.pictures) == 7
    for link in page.links:
        assert base64.b64decode(link.removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")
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
    text = "<script>alert(1)</script> $\\nonsense$"
    face = make_face(duration_s=10)
    face.diagnostics.history[text] = np.ones(3)
    face = replace(face, rate_bpm=None, reason=text)
    page = Page(
        render_report(Result(text, 10, [face], warnings=[text], settings={"a": {"b": text}}), title=text)
    )
    assert "script" not in page.tags
    assert page.text.count(text) == 7


def test_no_face_gives_the_reason_and_no_figure():
    page = Page(render_report(Result("joint", 8, [], reason="No face was found in 240 frames.")))
    assert "No face was found in 240 frames." in page.text
    assert not page.pictures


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
    assert len(page.pictures) == 7


def test_an_hour_gives_a_small_page_that_shows_the_best_stretch(make_face):
    face = make_face(3600, trusted=lambda start_s: 2000 <= start_s < 2070)
    html = render_report(Result("joint", 3600, [face]))
    assert len(html) < 2e6
    assert "The first 600 of 3591" in html
    edges_s = _strip_edges(face)
    assert 2000 <= edges_s[0] < edges_s[-1] <= 2080


def test_the_spectrogram_follows_a_chirp_and_is_blank_in_a_gap():
    time_s = np.arange(1800) / 30
    value = np.where((time_s > 45) & (time_s < 50), np.nan, np.sin(2 * np.pi * (time_s + time_s**2 / 120)))
    found = spectrogram(Pulse(time_s + 100, value), (40, 220))
    inner = (found.time_s > 105) & (found.time_s < 140)
    assert found.rate_bpm[found.power.argmax(0)][inner] == pytest.approx(found.time_s[inner] - 40, abs=1)
    assert not found.power[:, (found.time_s > 146) & (found.time_s < 149)].any()


def test_a_withheld_guess_is_never_drawn_as_a_rate(make_face):
    face = make_face(12, trusted=lambda start_s: start_s != 1)
    face.windows.append(Window(3, 13, reason="No face."))
    figure = Figure()
    figures.rate(figure, face, spectrogram(face.pulse, (40, 220)))
    lines = {line.get_label(): line.get_xydata() for line in figure.axes[0].lines}
    np.testing.assert_equal(lines["Rate"], [[5, 72], [6, np.nan], [7, 72], [8, np.nan]])
    np.testing.assert_equal(lines["Withheld"], [[6, 55], [8, np.nan]])


def test_cost_terms_are_drawn_as_changes_with_their_sum():
    figure = Figure()
    figures.costs(figure, {"likelihood": np.array([1e6, 1e6 - 5]), "markov": np.array([1.0, 3.0])})
    drawn = {line.get_label(): line.get_ydata().tolist() for line in figure.axes[0].lines}
    assert drawn == {"likelihood": [0, -5], "markov": [0, 2], "sum": [0, -3]}
