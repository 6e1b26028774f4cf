"""What surrounds a device's samples: packing, JSON files, closing remarks, and the names of devices."""

import gzip
import json

import numpy as np
import pytest

from rppg_torch import InputError
from rppg_torch.datasets import find_recordings
from rppg_torch.datasets.cache import Cache
from rppg_torch.datasets.references.series import ECG, PPG, RATES, read_series
from rppg_torch.inputs.formats import read_text

TIME_S = np.arange(400) / 100
WAVE, OTHER = np.sin(8 * TIME_S).round(4), np.cos(TIME_S).round(4)


def lines(header, *columns, by=",", last=""):
    rows = (by.join(f"{value:.10g}" for value in row) for row in zip(*columns, strict=True))
    return "\n".join(filter(None, [header, *rows, last])) + "\n"


EXPORTS = {
    "closing words": (
        PPG,
        lines("time,ppg", TIME_S, WAVE, last="Recording ended,10:15:02\nThank you, bye, now"),
    ),
    "closing words, by spaces": (PPG, lines("", TIME_S, WAVE, by=" ", last="*** End of data ***")),
    "closing words, one column": (PPG, lines("Sample rate: 100\nppg", WAVE, last="END")),
    "hours": (PPG, lines("Time (h),ppg", TIME_S / 3600, WAVE)),
    "hours, in a row of units": (PPG, lines("Time,ppg\nhr,mV", TIME_S / 3600, WAVE)),
    "hours, alone": (PPG, lines("hrs,ppg", TIME_S / 3600, WAVE)),
    "a device named ecg": (ECG, lines("ecg_time,ecg_x,ecg_ECG_LL", TIME_S, OTHER, WAVE)),
    "one with no such word after": (ECG, lines("time,ecg_Accel,ecg_LL_RA", TIME_S, OTHER, WAVE)),
    "a device named HR": (PPG, lines("HR_time,HR_x,HR_PPG", TIME_S, OTHER, WAVE)),
    "channels out of order": (ECG, lines("2 channels\nECG\nmV\nEDA\nuS\nsec,CH13,CH2", TIME_S, WAVE, OTHER)),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_is_read_as_the_clean_file(tmp_path, name):
    signal, text = EXPORTS[name]
    (tmp_path / "a.txt").write_text(text)
    times, values = read_series(tmp_path / "a.txt", signal, warnings=(warnings := []))
    assert (times.time_s, values.tolist(), warnings) == (pytest.approx(TIME_S), WAVE.tolist(), [])


@pytest.mark.parametrize("last", ["Mean,72", "6,72 bpm", "Paused,\n7,72"])
def test_totals_and_words_among_the_values_are_still_errors(tmp_path, last):
    (tmp_path / "a.csv").write_text(lines("time,bpm", range(6), [72] * 6, last=last))
    with pytest.raises(InputError, match="line 8"):
        read_series(tmp_path / "a.csv", RATES)


@pytest.mark.parametrize("blank", ["- -", "- - -", "--.-", "\N{EM DASH}", "No signal"])
def test_no_reading_has_many_spellings(tmp_path, blank):
    (tmp_path / "a.csv").write_text(f"time,bpm\n0,70\n1,71\n2,{blank}\n3,72\n", encoding="utf-8")
    np.testing.assert_equal(read_series(tmp_path / "a.csv", RATES)[1], [70, 71, np.nan, 72])


def test_bids_physiology_takes_its_names_and_times_from_its_json_files(tmp_path):
    table = tmp_path / "sub-01/beh/sub-01_task-rest_physio.tsv.gz"
    table.parent.mkdir(parents=True)
    table.write_bytes(gzip.compress(lines("", OTHER, WAVE, by="\t").encode()))
    shared = {"SamplingFrequency": 100, "StartTime": 0, "Columns": ["respiratory", "cardiac"]}
    (tmp_path / "task-rest_physio.json").write_text(json.dumps(shared))
    (tmp_path / "task-other_physio.json").write_text('{"SamplingFrequency": 7}')
    store, own = Cache.at(tmp_path / "cache"), table.with_name("sub-01_task-rest_physio.json")
    before = store.content(table)
    own.write_text('{"StartTime": -2.5}')
    times, values = read_series(table, PPG)
    assert (times.time_s, values.tolist()) == (pytest.approx(TIME_S - 2.5), WAVE.tolist())
    assert store.content(table) != before
    faults = {
        "{": "not valid JSON",
        '{"Columns": ["a"]}': "has 2 columns",
        '{"StartTime": null}': "StartTime",
    }
    for text, message in faults.items():
        own.write_text(text)
        with pytest.raises(InputError, match=message):
            read_series(table, PPG)


def test_a_gzipped_file_is_held_to_the_limit_and_may_be_damaged(tmp_path):
    packed = gzip.compress(b"1,2\n" * 2**19)
    (tmp_path / "a.gz").write_bytes(packed)
    with pytest.raises(InputError, match="limit of 1 MiB"):
        read_text(tmp_path / "a.gz", max_bytes=2**20)
    (tmp_path / "a.gz").write_bytes(packed[:-40])
    with pytest.raises(InputError, match="cut short"):
        read_text(tmp_path / "a.gz")


@pytest.mark.parametrize("by", ",;\t")
@pytest.mark.parametrize("note", ["moved\ntalked", 'a; b\n\n# c; ""d""\ne; f\tg', "late, tired;\n"])
def test_a_manifests_notes_may_have_several_lines(tmp_path, by, note):
    rows = [f'{index}.mp4{by}"{note}"{by}72' for index in range(6)]
    (tmp_path / "manifest.csv").write_text("\n".join([by.join(["video", "notes", "rate_bpm"]), *rows]))
    assert [one.labels() for one in find_recordings(tmp_path)] == [
        {"notes": note.replace('""', '"').strip()}
    ] * 6
