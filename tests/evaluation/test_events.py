"""The rows that `measure` writes for events and beats, and its methods paragraph."""

import numpy as np
import pytest

from rppg_torch import Traces, UsageError, measure
from rppg_torch.face import FRONT_ENDS
from rppg_torch.methods import METHODS
from rppg_torch.report.wording import references_in
from rppg_torch.vitals.readers import READERS

EVENTS = """\
onset\tduration\ttrial_type\tstatus\tscore
0\t100\twhole\tseen\t-1.5
2\t40\trest\tn/a\t=1+1
62\t38\ttask\tn/a\tn/a
20\t4\tbrief\tn/a\tn/a
49\t3\taway\tn/a\tn/a
90\t60\tlate\tn/a\tn/a
120\t5\tafter\tn/a\tn/a
30\t0\tclick\tn/a\tn/a
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A heart that varies much more after a gap from 48 to 54 s; its true beats, and their measurement."""
    folder, time_s = tmp_path_factory.mktemp("events"), np.arange(3000) / 30
    random = np.random.default_rng(0)
    beats_s = np.cumsum(np.r_[random.normal(0.95, 0.008, 53), random.normal(0.7, 0.03, 75)])
    since_s = (time_s[:, None] - beats_s + 0.16).clip(0)
    pulse = ((since_s / 0.16) ** 2 * np.exp(2 - since_s / 0.08)).sum(1)
    colour = np.c_[[150, 110, 90]] * (1 - 0.008 * np.outer([0.33, 0.77, 0.53], pulse))
    colour[:, (time_s >= 48) & (time_s < 54)] = np.nan
    Traces.from_colour(random.normal(colour, 0.01).astype(np.float32), fps=30).save(folder / "a.npz")
    (folder / "a.tsv").write_text(EVENTS)
    (folder / "bad.tsv").write_text("onset\tduration\n1\tlong\n")
    rows = "a,a.npz,a.tsv,x", "gone,gone.npz,a.tsv,y", "bad,a.npz,bad.tsv,y"
    (folder / "manifest.csv").write_text("\n".join(["recording,traces,events,arm", *rows]))
    return beats_s, measure(folder, cache=tmp_path_factory.mktemp("cache"), workers=0)


@pytest.fixture
def events(study):
    return study[1].to_pandas("events").query("recording == 'a'").set_index("trial_type")


@pytest.mark.parametrize("name", ["rest", "task", "brief", "late"])
def test_an_event_has_the_rate_of_its_own_beats(study, events, name):
    row, beats_s = events.loc[name], study[0]
    intervals_s = np.diff(beats_s[(beats_s >= row.start_s) & (beats_s < row.end_s)])
    assert row.rate_bpm == pytest.approx(60 / intervals_s.mean(), abs=0.6)
    assert row.low_bpm < 60 / intervals_s.mean() < row.high_bpm < row.low_bpm + 12
    if name in ("rest", "task"):
        assert row.rmssd_low_ms < 1000 * np.sqrt(np.mean(np.diff(intervals_s) ** 2)) < row.rmssd_high_ms
        assert events.rmssd_high_ms["rest"] < events.rmssd_low_ms["task"]
    else:
        assert np.isnan(row.rmssd_ms) and "25 s" in row.variability_reason


def test_an_event_as_long_as_the_recording_has_its_variability(study, events):
    row = study[1].recordings[0]
    for name in ("sdnn_ms", "rmssd_ms", "rmssd_low_ms", "n_left_out"):
        assert events.loc["whole", name] == pytest.approx(row[name])
    assert 0.85 < events.coverage["whole"] <= 0.94


def test_every_event_keeps_its_row_and_says_what_is_amiss(study, events):
    assert events.status.tolist() == ["ok"] * 4 + ["no_rate", "doubtful", "no_rate", "no_rate"]
    assert (events.coverage["late"], events.end_s["late"]) == (pytest.approx(1 / 6, abs=0.01), 100)
    assert "outside" in events.reason["after"] and "duration" in events.reason["click"]
    assert "a: Event 6 (late, at 90 s) runs 50.0 s past the end, at 100.0 s." in study[1].warnings
    assert (events.event_status["whole"], events.score.tolist()[:2]) == ("seen", ["-1.5", "=1+1"])
    assert ",-1.5," in (text := (study[1].folder / "events.csv").read_text()) and ",'=1+1," in text
    gone = study[1].to_pandas("events").query("recording == 'gone'")
    assert (gone.status.tolist(), set(gone.label_arm)) == (["failed"] * 8, {"y"})
    assert "line 2, column 2 (duration): 'long'" in study[1].failed[1]["reason"]


def test_the_beats_are_those_of_the_result_and_no_interval_spans_a_gap(study):
    beats, face = study[1].to_pandas("beats"), study[1].result("a").faces[0]
    assert beats.beat_s.tolist() == pytest.approx(face.beats_s)
    assert beats.interval_ms.isna().sum() == 2 and beats.interval_ms.max() < 1100
    assert beats.interval_ms[beats.normal.eq(True)].tolist() == pytest.approx(face.variability.intervals_ms)


def test_events_that_name_no_table_stay_a_label(tables, tmp_path):
    (tmp_path / "manifest.csv").write_text(f"traces,fps,events\n{tables / '0.txt'},30,two falls\n")
    found = measure(tmp_path, method="pos", reader="lomb", window=8, band=(45, 150))
    assert (found.recordings[0]["labels"], found.failed) == ({"events": "two falls"}, [])
    with pytest.raises(UsageError, match="No recording has events"):
        found.to_pandas("events")

    paragraph, _, *references = found.methods_paragraph.splitlines()
    for words in ("“pos” method (Wang", "“lomb” reader", "45 to 150 bpm", "8 s every 1 s", "from a table"):
        assert words in paragraph
    assert not any(words in paragraph for words in ("MTCNN", "event", "RMSSD", "breathing", "joint"))
    assert [reference.split(",")[0] for reference in references] == ["Jiang", "Wang"]


def test_every_published_source_has_its_reference():
    for part in (*METHODS.values(), *FRONT_ENDS.values(), *READERS.values()):
        works = [
            work for work in part.source.split(";") if "This project" not in work and "input" not in work
        ]
        assert all(map(references_in, works)), part.source
