import numpy as np
import pytest

from rppg_torch import InputError, Traces
from rppg_torch.datasets import find_recordings

TRACES = Traces.from_colour(np.ones((3, 600)), fps=30)
TIME_S = np.arange(0, 20, 0.01)
BEATS_S = np.arange(0.4, 20, 0.8)
PPG = np.cos(2 * np.pi * (TIME_S - 0.4) / 0.8)
ECG = np.exp(-(((TIME_S[:, None] - BEATS_S) / 0.015) ** 2)).sum(1)


def listed(folder, text, warnings=None, encoding="utf-8"):
    (folder / "manifest.csv").write_text(text, encoding=encoding)
    return find_recordings(folder, warnings=warnings)


@pytest.mark.parametrize(
    ("columns", "cells", "header", "series"),
    [
        ("ppg", "c.txt", "time_s,ppg", (TIME_S, PPG)),
        ("ppg", "c.txt", "", (1000 * TIME_S, PPG)),
        ("ppg,reference_hz", "c.txt,100", "", (PPG,)),
        ("ppg,offset_s", "c.txt,-5.1", "SpO2,Pleth,Time", (0 * PPG, PPG, TIME_S + 5.1)),
        ("ppg,timestamps", "c.txt,frames.txt", "timestamp,bvp", (TIME_S[50:] + 1.7e9, PPG[50:])),
        ("ecg", "c.txt", "t,ppg,ecg", (TIME_S, -PPG, ECG)),
        ("beats", "c.txt", "", (BEATS_S,)),
        ("beats", "c.txt", "", (1000 * BEATS_S, 0 * BEATS_S + 800)),
        ("beats,reference_hz", "c.txt,250", "sample", (250 * BEATS_S,)),
    ],
)
def test_every_kind_of_reference_finds_the_same_beats(tmp_path, columns, cells, header, series):
    np.savetxt(tmp_path / "c.txt", np.c_[series], delimiter=",", header=header, comments="")
    np.savetxt(tmp_path / "frames.txt", 1.7e9 + TRACES.time_s.numpy())
    (recording,) = listed(tmp_path, f"video,{columns}\nclip.mp4,{cells}")
    reference = recording.reference(TRACES)
    beats_s = reference.beats_s
    np.testing.assert_allclose(beats_s[(beats_s > 1.5) & (beats_s < 18.5)], BEATS_S[2:23], atol=0.01)
    assert not reference.warnings


def test_rates_and_one_rate(tmp_path):
    (tmp_path / "hr.csv").write_text(
        "time;HR\n" + "\n".join(f"{second};{60 + second}" for second in range(20))
    )
    series, constant = listed(tmp_path, "video;rates;rate_bpm\na.mp4;hr.csv;\nb.mp4;;71,5")
    assert series.reference(TRACES).rate_between([2], [12]) == pytest.approx(67)
    assert constant.reference(TRACES).rate_between([2], [12]) == pytest.approx(71.5)


def test_a_clock_that_the_video_does_not_share_is_reported(tmp_path):
    np.savetxt(tmp_path / "c.txt", np.c_[TIME_S + 1.7e9, PPG])
    reference = listed(tmp_path, "video,ppg\na.mp4,c.txt")[0].reference(TRACES)
    assert reference.beats_s[2] == pytest.approx(BEATS_S[2], abs=0.01)
    assert "not on the video's clock" in reference.warnings[0]


def test_a_manifest_from_a_spreadsheet(tmp_path):
    text = (
        "Study 4\n\nSkin Tone\tSUBJECT\tVideo \tRate (bpm)\tofset_s\n"
        'V\t007\tday 1\\é.mp4\t70\t1\n\t\t\t\t\n"a\tb"\t\tb.mp4\t\t\n'
    )
    warnings = []
    first, second = listed(tmp_path, text, warnings, "utf-16")
    assert (first.name, first.subject, first.source) == ("day 1/é.mp4", "007", tmp_path / "day 1/é.mp4")
    assert (second.subject, second.groups) == ("b.mp4", {"skin_tone": "a\tb", "ofset_s": ""})
    assert "Did you mean 'offset_s'" in warnings[0]
    with pytest.raises(InputError, match="line 6 has no reference"):
        second.reference(TRACES)


def test_one_subject_spelt_two_ways_is_reported(tmp_path):
    warnings = []
    listed(tmp_path, "video,subject,rate_bpm\na.mp4,s1,60\nb.mp4,S1,60", warnings)
    assert "'s1' and 'S1'" in warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a.mp4,a.csv", "no header"),
        ("video,subject\na.mp4,1", "needs a column named one of beats"),
        ("video,ppg\na.mp4,a.csv\na.mp4,b.csv", "lines 2 and 3 are both"),
        ("video,ppg,Video\na,b,c", "two columns"),
        ("video,ppg,fps\na.mp4,a.csv,thirty", "line 2.*'thirty' is not a number"),
        ("video,ppg\n,a.csv", "line 2 names no video"),
        ("video,ppg,format\na.mp4,a.csv,2", "Upgrade"),
    ],
)
def test_a_fault_in_the_manifest_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        listed(tmp_path, text)


@pytest.mark.parametrize(
    ("column", "text", "message"),
    [
        ("beats", "beat_s\n5.0\n5.8\n5.4\n6.6", "line 4.*earlier than the beat before"),
        ("beats", "10\n20\n30", "Name the unit"),
        ("ppg", "5\n7\n6\n5", "reference_hz"),
        ("ppg", "time,a,b\n0,1,2\n0.1,2,1", "Name the right one `ppg`"),
    ],
)
def test_a_fault_in_a_reference_is_named(tmp_path, column, text, message):
    (tmp_path / "c.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        listed(tmp_path, f"video,{column}\na.mp4,c.txt")[0].reference(TRACES)
