"""Trends, corrections to the beats, and the ways onward from a result."""

import gzip
import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas
import pytest

import rppg_torch
from rppg_torch import InputError, Result, Traces, UsageError, vitals
from rppg_torch.datasets import find_recordings
from rppg_torch.datasets.references.beat_lists import read_beats
from rppg_torch.inputs.edits import read_edits
from rppg_torch.inputs.tables import read_table
from rppg_torch.result import Edit
from rppg_torch.result.spans import FaceSpans

RELEASED = Path(__file__).parents[1] / "released"
GAP_S = (70, 76)


@pytest.fixture(scope="module")
def heart():
    """130 s that start at 10 s. After a gap, the heart is faster, and so is the breathing that sways it."""
    random, beats_s = np.random.default_rng(0), [9.5]
    while (now_s := beats_s[-1]) < 141:
        mean_s, per_min = (0.95, 12) if now_s < GAP_S[0] else (0.75, 20)
        beats_s.append(
            now_s + mean_s + 0.04 * np.sin(2 * np.pi * per_min / 60 * now_s) + random.normal(0, 0.01)
        )
    time_s = np.arange(140 * 20) / 20
    since_s = (time_s[:, None] - beats_s + 0.16).clip(0)
    pulse = ((since_s / 0.16) ** 2 * np.exp(2 - since_s / 0.08)).sum(1)
    colour = np.c_[[150, 110, 90]] * (1 - 0.008 * np.outer([0.33, 0.77, 0.53], pulse))
    colour[:, (time_s >= GAP_S[0]) & (time_s < GAP_S[1])] = np.nan
    traces = Traces.from_colour(random.normal(colour, 0.02).astype(np.float32), fps=20).segment(10)
    return traces, np.array(beats_s)


@pytest.fixture(scope="module")
def result(heart):
    return rppg_torch.fit(heart[0], trend=(50, 40))


@pytest.fixture
def face(result):
    return result.faces[0]


def rmssd_ms(beats_s):
    return 1000 * np.sqrt(np.mean(np.diff(beats_s, 2) ** 2))


def test_a_trend_follows_the_heart_and_the_breath(heart, result):
    trends = result.to_pandas("trends")
    assert (trends.onset.tolist(), set(trends.duration)) == ([10, 50, 90], {50})
    for row, per_min in ((trends.iloc[0], 12), (trends.iloc[2], 20)):
        beats_s = heart[1][(heart[1] >= row.start_s) & (heart[1] < row.end_s)]
        assert row.rate_bpm == pytest.approx(60 / np.diff(beats_s).mean(), abs=0.3)
        assert row.rmssd_low_ms < rmssd_ms(beats_s) < row.rmssd_high_ms
        assert row.breathing_per_min == pytest.approx(per_min, abs=1)
    assert trends.coverage[1] < 0.9 and "30 s" in trends.breathing_reason[1]
    assert len(result.with_trend(130, 1).to_pandas("trends")) == 1
    assert result.with_trend(131, 1).to_pandas("trends").empty


@pytest.mark.parametrize("trend", [(0, 30), (120, -1), (120,), "120 30", (np.nan, 1), (60, np.inf), 120])
def test_a_bad_trend_is_refused_before_the_input_is_read(trend):
    with pytest.raises(UsageError, match="a length and a hop"):
        rppg_torch.fit("no such file.mp4", trend=trend)


def test_sd1_and_sd2_are_the_axes_of_the_poincare_plot():
    intervals_ms = 850 + np.convolve(np.random.default_rng(1).normal(0, 12, 102), np.ones(3), "valid")
    found = vitals.measure_variability(np.cumsum(np.r_[0, intervals_ms]) / 1000)
    axes_ms = np.sqrt(np.linalg.eigvalsh(np.cov(intervals_ms[:-1], intervals_ms[1:])))
    assert [found.sd1_ms, found.sd2_ms] == pytest.approx(axes_ms, rel=0.01)


def test_with_no_edit_the_same_model_gives_the_original_even_once_stored(result, tmp_path):
    result.save(tmp_path)
    original, loaded = result.faces[0], Result.load(tmp_path).faces[0]
    for face in (original, loaded):
        assert face.with_beats() == face
        assert FaceSpans(face).variability() == original.variability
        assert FaceSpans(face).breathing() == pytest.approx(
            (original.breathing_per_min, original.breathing_reason)
        )
    edits = {"remove": original.beats_s[9], "strike": [(100, 104)]}
    assert (
        loaded.with_beats(**edits).to_dict()["variability"]
        == original.with_beats(**edits).to_dict()["variability"]
    )
    pandas.testing.assert_frame_equal(loaded.to_pandas("trends"), original.to_pandas("trends"))


def test_a_beat_that_is_removed_and_put_back_restores_the_hrv(face):
    beat_s = face.beats_s[20]
    without = face.with_beats(remove=[round(beat_s, 1)])
    assert beat_s not in without.beats_s and len(without.beats_s) == len(face.beats_s) - 1
    assert len(without.variability.intervals_ms) == len(face.variability.intervals_ms) - 2
    mended = without.with_beats(add=np.array([beat_s]))
    assert mended.beats_s == face.beats_s and np.isnan(mended.beat_heights[20])
    assert mended.variability.rmssd_ms == pytest.approx(face.variability.rmssd_ms, abs=1.5)
    assert mended.with_beats(remove=[beat_s]).edits == without.edits == [Edit("remove", round(beat_s, 3))]
    assert face.edits == [] and "edited by hand: 1 beat removed, 1 beat added" in repr(mended)


def test_a_strike_takes_its_own_beats_and_no_interval_crosses_it(face):
    between_s = np.interp([0.4, 0.5], [0, 1], face.beats_s[100:102])
    struck = face.with_beats(strike=[(20, 40), between_s])
    assert struck.beats_s == [one for one in face.beats_s if not 20 <= one < 40]
    assert face.beats_s[101] in set(face.variability.interval_ends_s) - set(
        struck.variability.interval_ends_s
    )
    assert struck.to_neurokit()["RRI"].max() < 1100
    for before, after in zip(face.windows, struck.windows[:45], strict=False):
        assert (after.rate_bpm is None) if 10 < before.start_s < 40 else (after == before)
    assert struck.rate_bpm == pytest.approx(struck.to_pandas().rate_bpm.mean())
    assert struck.to_pandas("trends").coverage[0] == pytest.approx(0.6, abs=0.01)
    nothing = face.with_beats(strike=(0, 500))
    assert (nothing.rate_bpm, nothing.beats_s, nothing.variability.rmssd_ms) == (None, [], None)


@pytest.mark.parametrize(
    ("edits", "words"),
    [
        ({"remove": [73]}, "no beat to remove at 73 s. The nearest"),
        ({"remove": [20_000]}, "no beat to remove"),
        ({"add": [73]}, "only where the rate is trusted"),
        ({"add": [-1]}, "only where the rate is trusted"),
        ({"add": [30, 30.05]}, "under 0.15 s apart"),
        ({"add": [np.nan]}, "add must be"),
        ({"remove": "all"}, "remove must be"),
        ({"strike": [(40, 30)]}, "end after it starts"),
        ({"strike": [(1, 2, 3)]}, "pairs"),
        ({"strike": [(20_000, 30_000)]}, "outside the recording"),
    ],
)
def test_an_edit_that_does_not_fit_is_refused(face, edits, words):
    with pytest.raises(UsageError, match=words):
        face.with_beats(**edits)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("", "empty"),
        ("onset,duration\n1,2\n", "action, time_s, end_s"),
        ("action,when\nadd,2\n", "needs columns named `action` and `time_s`"),
        ("action,time_s\ndelete,12\n", "line 2.*'delete' is no action"),
        ("action,time_s\nremove,12\nadd,soon\n", "line 3.*'soon' is not a number"),
        ("action,time_s,end_s\nadd,,\n", "line 2.* is no time"),
        ("action,time_s,end_s\nstrike,30,20\n", "needs an `end_s` that is later"),
        ("action,time_s,end_s\nremove,20,30\n", "is for one beat"),
        ("action,time_s,face\nadd,30,0.5\n", "not a whole number"),
        ("action,time_s,format\nadd,30,2\n", "has format 2"),
        ("action,time_s,face\nadd,30,1\n", "does not fit this recording. Face 1"),
        ("action,time_s\nremove,73\n", "does not fit this recording. There is no beat"),
    ],
)
def test_a_bad_table_of_edits_names_its_fault(result, tmp_path, table, words):
    (tmp_path / "mine.csv").write_text(table)
    with pytest.raises(InputError, match=f"mine.csv.*{words}"):
        result.with_edits(tmp_path / "mine.csv")


def test_fit_measure_and_python_apply_edits_alike_and_say_so(heart, result, tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    heart[0].save("a.npz")
    beat_s = result.faces[0].beats_s[5]
    Path("edits.csv").write_text(
        f"Action;Time (ms);End (ms);note\nRemove;{1000 * beat_s:.0f};;\nstrike;95000;99000;cough"
    )
    Path("events.csv").write_text("onset,duration\n90,50\n")
    Path("manifest.csv").write_text(
        "recording,traces,edits,events\nmended,a.npz,edits.csv,events.csv\nplain,a.npz,,\n"
    )
    wanted = result.faces[0].with_beats(remove=[beat_s], strike=[(95, 99)])

    run = cli("fit", "a.npz", "--edits", "edits.csv", "--trend", 50, 40, "--out", "fit")
    assert "1 beat removed, 1 stretch struck out" in run.out
    assert cli("measure", "manifest.csv", "--trend", 50, 40, "--out", "all", "--workers", 0).code == 0
    for folder in ("fit", "all/results/mended"):
        stored = Result.load(folder).faces[0]
        assert stored.edits == wanted.edits and stored.variability.rmssd_ms == pytest.approx(
            wanted.variability.rmssd_ms, rel=1e-3
        )
        assert "by hand (2 corrections in all)" in Path(folder, "report.html").read_text()
    assert (
        "In 1 recording, beats were removed"
        in json.loads(Path("all/summary.json").read_text())["methods_paragraph"]
    )
    assert pandas.read_csv("all/recordings.csv").n_edits.tolist() == [2, 0]

    trends, events = pandas.read_csv("all/trends.csv"), pandas.read_csv("all/events.csv")
    assert list(trends) == list(events) and trends.n_edits.tolist() == [1, 1, 1, 0, 0, 0]
    measures = ["rate_bpm", "rmssd_ms", "sd2_ms", "breathing_per_min", "coverage"]
    assert trends.loc[2, measures].tolist() == events.loc[0, measures].tolist()
    assert pandas.read_csv("fit/trends.csv").loc[2, measures].tolist() == pytest.approx(
        events.loc[0, measures].tolist(), rel=1e-3
    )


def test_a_result_of_an_earlier_release_says_why_it_cannot_be_edited():
    result = Result.load(RELEASED / "0.3.0/fit").with_trend(3, 1)
    face = result.faces[0]
    assert face.with_beats() == face and len(face.to_neurokit()["RRI"])
    trends = result.to_pandas("trends")
    assert trends.rate_bpm.notna().any() and "Fit the recording again" in trends.variability_reason[0]
    with pytest.raises(UsageError, match=r"0\.3\.0 or earlier.*Fit the recording again"):
        face.with_beats(remove=face.beats_s[:1])


def test_neurokit_is_shown_the_gap(heart, face):
    found = face.to_neurokit()
    is_successive = np.abs(1000 * np.diff(found["RRI_Time"]) - found["RRI"][1:]) <= 10  # NeuroKit2's rule
    assert (~is_successive).sum() == 1 and found["RRI"].tolist() == pytest.approx(
        face.variability.intervals_ms
    )
    found_ms = np.sqrt(np.mean(np.diff(found["RRI"])[is_successive] ** 2))
    assert found_ms == pytest.approx(rmssd_ms(heart[1]), rel=0.2)


def test_our_readers_read_the_bids_files_back(heart, result, face, tmp_path):
    paths = result.save_bids(tmp_path / "beh/sub-01_task-rest")
    assert all(map(Path.is_file, paths)) and b"n/a\t0\n" in gzip.decompress(paths[1].read_bytes())
    heart[0].save(tmp_path / "a.npz")
    rows = f"a,a.npz,{paths[1]},\nb,a.npz,,{paths[3]}\n"
    (tmp_path / "manifest.csv").write_text(f"recording,traces,ppg,beats\n{rows}")
    wave, beats = (one.reference(heart[0]) for one in find_recordings(tmp_path))
    assert beats.beats_s.tolist() == pytest.approx(face.beats_s)
    is_seen = np.isfinite(face.pulse.value)
    read = np.interp(face.pulse.time_s[is_seen], wave.ppg_time_s, np.nan_to_num(wave.ppg))
    assert np.corrcoef(read, face.pulse.value[is_seen])[0, 1] > 0.98

    result.save_bids(tmp_path / "beh/sub-01_task-rest")
    (task := tmp_path / "beh/sub-02_task-rest_events.tsv").write_text("onset\tduration\n1\t2\n")
    with pytest.raises(UsageError, match="would be lost"):
        result.save_bids(tmp_path / "beh/sub-02_task-rest")
    assert task.read_text() == "onset\tduration\n1\t2\n"


def test_records_plot_and_show_themselves(heart, result, face):
    plt.switch_backend("agg")
    for record in (result, face, heart[0]):
        figure = record.plot(60, 90)
        assert [axes.get_xlim() for axes in figure.axes] == [(60, 90)] * 3
        assert all(axes.get_ylabel() and axes.lines for axes in figure.axes)
        plt.close(figure)
        assert len(repr(record)) < 130
        with pytest.raises(UsageError, match="runs from 10 to"):
            record.plot(200)
    assert f"{face.rate_bpm:.1f} bpm" in repr(result) and "seen 95 %" in repr(heart[0])
    assert all("<img" in record._repr_html_() for record in (result, heart[0])) and not plt.get_fignums()
    assert "&lt;b&gt;" in Result("<b>", 1, [])._repr_html_()


def test_the_stored_samples_of_these_formats_still_open(tmp_path):
    folder = RELEASED / "edited"
    result, stored = Result.load(folder), pandas.read_csv(folder / "trends.csv")
    face = result.faces[0]
    assert read_edits(folder / "edits.csv").by_face == {0: face.edits} and len(face.edits) == 3
    assert face.with_beats(remove=face.beats_s[-1]).variability.rmssd_ms == pytest.approx(
        face.variability.rmssd_ms, rel=0.2
    )

    result.save(tmp_path)
    again = pandas.read_csv(tmp_path / "trends.csv")
    assert list(again)[: stored.shape[1]] == list(stored) and again.rate_bpm.tolist() == pytest.approx(
        stored.rate_bpm.tolist()
    )
    assert read_beats(folder / "sub-01_task-rest_events.tsv").time_s.tolist() == pytest.approx(face.beats_s)
    assert read_table(folder / "sub-01_task-rest_physio.tsv.gz").numbers(0) == pytest.approx(face.pulse.value)


def test_a_table_whose_edits_were_all_undone_changes_nothing(result, tmp_path):
    (tmp_path / "edits.csv").write_text("action,time_s,end_s,face,format\n")
    assert result.with_edits(tmp_path / "edits.csv").faces == result.faces
