"""The pages flag what is doubtful, and the methods paragraphs say what was done, and nothing else."""

import html
import re
from pathlib import Path

import numpy as np
import pytest

import rppg_torch
from rppg_torch import Result, simulate
from rppg_torch.face import FRONT_ENDS
from rppg_torch.report import render_report, wording

BOX = (20, 16, 50, 48)


def paragraph_of(page):
    page = page if isinstance(page, str) else page.read_text()
    return html.unescape(re.search(r"<blockquote>(.*)</blockquote>", page)[1])


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    path = tmp_path_factory.mktemp("clip") / "clip.mp4"
    simulate.write_clip(path, simulate.Scene(duration_s=8, fps=10, width=96, height=80, face_size=0.55))
    return path


@pytest.fixture
def said():
    """The paragraph of a fit."""
    return lambda source, **options: paragraph_of(render_report(rppg_torch.fit(source, **options)))


def test_a_fit_names_the_detector_only_if_it_was_used(clip, said, tmp_path):
    usual = said(clip)
    assert "found by MTCNN" in usual and "shorter than a window" in usual
    assert not any(words in usual for words in ("given", "specified", "SDNN", "breathing"))

    boxed = said(clip, roi=BOX, start=1, end=7, window=5, regressors=np.random.default_rng(0).random((2, 60)))
    for words in (
        "given (20, 16, 50, 48)",
        "start was analysed (1 s)",
        "end was analysed (7 s)",
        "noise (2)",
    ):
        assert words in boxed
    assert "MTCNN" not in boxed and "shorter" not in boxed

    traces = rppg_torch.extract(clip, regions=FRONT_ENDS["grid"](rows=3, detector="cascade"))
    traces.segment(2).save(tmp_path / "traces.npz")
    stored = said(tmp_path / "traces.npz", config={"regions_options": {"columns": 5}})
    assert all(words in stored for words in ("cascade", "“grid”", "rows = 3", "start was analysed (2 s)"))
    assert not any(words in stored for words in ("MTCNN", "columns", "given end"))


def test_bare_skin_is_not_called_a_face(said, tmp_path):
    # With no face, a steady sinusoid is taken for a lamp's.
    blood = simulate.truth(simulate.Scene(duration_s=10, fps=15)).pulse[:, None, None, None]
    noise = np.random.default_rng(0).normal(0, 2, (len(blood), 32, 32, 3))
    frames = (np.array([200, 130, 105]) * (1 - 0.01 * blood * [0.33, 0.77, 0.53]) + noise).astype(np.uint8)
    np.save(tmp_path / "finger.npy", frames)
    measured = rppg_torch.measure(tmp_path / "finger.npy", fps=15, workers=0)
    for paragraph in (said(frames, fps=15), measured.methods_paragraph):
        assert "in place of a face" in paragraph and "(15 a second)" in paragraph and "MTCNN" not in paragraph


@pytest.mark.parametrize(
    ("column", "cell", "protocol", "words"),
    [
        ("rate_bpm", "72", "beats", "one given number"),
        ("rates", "rates.csv", "beats", "a device's readings"),
        ("rates", "rates.csv", "toolbox", "a device's readings"),
        ("beats", "beats.csv", "toolbox", "the reference's beats"),
        ("ppg", "ppg.csv", "beats", "the reference's beats"),
        ("ppg", "ppg.csv", "toolbox", "contact PPG's spectrum"),
    ],
)
def test_an_evaluation_names_the_reference_that_it_had(skin, tmp_path, column, cell, protocol, words):
    colour, blood = skin()
    np.savetxt(tmp_path / "face.txt", colour[0].T)
    time_s, named = np.arange(len(blood)) / 30, {"delimiter": ",", "comments": ""}
    np.savetxt(tmp_path / "ppg.csv", np.c_[time_s, blood], header="time_s,ppg", **named)
    np.savetxt(tmp_path / "rates.csv", np.c_[time_s, 72 + np.sin(time_s)], header="time_s,bpm", **named)
    np.savetxt(tmp_path / "beats.csv", np.arange(0.2, 12, 60 / 72), header="beat_s", **named)
    (tmp_path / "manifest.csv").write_text(f"traces,fps,{column}\nface.txt,30,{cell}\n")
    rppg_torch.evaluate(tmp_path, methods="green", protocol=protocol, out=tmp_path / "out", workers=0)
    paragraph = paragraph_of(tmp_path / "out/report.html")
    kinds = ("one given number", "a device's readings", "the reference's beats", "contact PPG's spectrum")
    assert [kind for kind in kinds if kind in paragraph] == [words]
    assert not re.search("MTCNN|offset|faulty|SDNN", paragraph) and ("PPG'" in paragraph) == ("PPG" in words)


def test_the_minimum_for_hrv_is_our_own_and_sdnn_is_tied_to_length():
    [sentence] = wording.vitals([{"sdnn_ms": 40.0, "lf_ms2": None}])
    cited, minimum, length = re.split(r"(?<=\.) ", sentence)
    assert "Task Force" in cited and "25 s" not in cited
    assert "25 s" in minimum and "this software's minimum" in minimum and "equal lengths" in length


def test_a_work_is_cited_by_its_authors_and_its_year():
    [jiang] = wording.references_in(rppg_torch.methods.METHODS["kalman"].source)
    assert "(2014)" in jiang and "Healthcom" in jiang
    assert wording.references_in("the “Ruben” method (Kumar et al. 2021; with n = 2015)") == []


def test_what_is_doubtful_is_flagged_on_its_own_page_and_on_the_overview(skin, tmp_path):
    colour = skin(duration_s=40)[0][0].T.numpy()
    noise = colour.mean(0) + np.random.default_rng(0).normal(0, 0.3, colour.shape)
    for name, clear_s in {"sound": 40, "fades": 30, "poor": 14}.items():
        np.savetxt(tmp_path / f"{name}.txt", np.r_[colour[: 30 * clear_s], noise[30 * clear_s :]])
    (tmp_path / "events.csv").write_text("onset,duration,trial_type\n0,12,rest\n27,13,task\n")
    rows = ["sound.txt,30,events.csv", "fades.txt,30,events.csv", "poor.txt,30,"]
    (tmp_path / "manifest.csv").write_text("\n".join(["traces,fps,events", *rows]))
    found = rppg_torch.measure(tmp_path, out=tmp_path / "out", workers=0)
    assert [row["status"] for row in found.recordings] == ["ok", "ok", "doubtful"]
    assert found.to_pandas("events").status.tolist() == ["ok", "ok", "ok", "doubtful"]

    sound, fades, poor = (Path(found.folder, row["report"]).read_text() for row in found.recordings)
    assert ">Doubtful<" not in sound and "<h3>Doubtful</h3>" not in fades
    assert re.search(r"2\. task <span[^>]*>Doubtful<", fades) and fades.count(">Doubtful<") == 1
    assert "<h3>Doubtful</h3>" in poor and "tile lead" not in poor
    assert "<h3>Doubtful</h3>" in render_report(Result.load(found.folder / found.recordings[2]["result"]))

    flagged, rest = (found.folder / "report.html").read_text().split("Need a look")[1].split("<h3>Measured")
    assert re.findall(r">(\w+)\.txt<", flagged) == ["poor", "fades"] and ">sound.txt<" in rest
    assert "Doubtful</span>Event 2 (task)" in flagged and "Event 1" not in flagged
