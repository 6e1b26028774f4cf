"""Laboratories' files: charts with comments and blocks, JSON headers, BIDS, EDF, BDF and WFDB."""

import json
import sys
from datetime import UTC, datetime

import numpy as np
import pyedflib.highlevel
import pytest
import wfdb

from rppg_torch import InputError
from rppg_torch.datasets.cache import Cache
from rppg_torch.datasets.references.beat_lists import read_beats
from rppg_torch.datasets.references.series import ECG, PPG, RATES, read_series
from rppg_torch.face.pose import LANDMARKS
from rppg_torch.face.regions.coordinates import Landmarks
from rppg_torch.inputs.events import read_events

pytestmark = pytest.mark.filterwarnings("ignore:(rd|wr)[a-z]+ is deprecated")

TIME_S = np.arange(400) / 100
WAVE, OTHER = np.sin(8 * TIME_S).round(4), np.cos(TIME_S).round(4)
START = datetime(2024, 3, 1, 10, 0, 5)
START_S = START.replace(tzinfo=UTC).timestamp()


def rows(*columns, by="\t", after=None):
    cells = zip(*columns, strict=True)
    return [by.join(f"{x:.10g}" for x in row) + (after or {}).get(i, "") for i, row in enumerate(cells)]


def chart(body, start_s=None):
    dated = (
        [] if start_s is None else [f"ExcelDateTime=\t{25569 + start_s / 86400:.16e}\t01/03/24 10:00:05.0"]
    )
    return [
        *("Interval=\t0.01 s", *dated, "TimeFormat=\tStartOfBlock", "DateFormat="),
        *("ChannelTitle=\tBelt\tPulse", "Range=\t2.000 V\t10.000 V", "UnitName=\tmmHg\tfinger"),
        *("TopValue=\t56.44\t*", "BottomValue=\t-0.09\t*", *body),
    ]


def board(**devices):
    return ["# OpenSignals Text File Format", f"# {json.dumps(devices)}", "# EndOfHeader"]


def ports(*sensors, position=0):
    labels = [f"A{i + 1}" for i in range(len(sensors))]
    named = {"sensor": sensors, "label": labels, "column": ["nSeq", "DI", *labels], "position": position}
    return named | {"sampling rate": 100, "sync interval": 2, "date": "2024-3-1", "time": "10:0:5.0"}


def read(tmp_path, lines, signal=PPG, name="a.txt", **options):
    (tmp_path / name).write_text("\n".join(lines) + "\n")
    times, values = read_series(tmp_path / name, signal, warnings=(warnings := []), **options)
    assert warnings == []
    return times, values


COMMENTS = {0: "\t#* start", 7: '\t#2 dose 5, then 10\t#* "again', 399: "\t#* 12"}
COUNT, ZERO = np.arange(400) % 16, np.zeros(400)
ABOUT = {"fs": 100, "columns": ["resp", "ppg"]}
EXPORTS = {
    "a chart": chart(rows(TIME_S, OTHER, WAVE)),
    "a chart with comments": chart(rows(TIME_S, OTHER, WAVE, after=COMMENTS)),
    "a chart with no times": chart(rows(OTHER, WAVE, after={3: "\t#* rest"})),
    "comments, by spaces": rows(TIME_S, WAVE, by=" ", after={3: " # trial 2", 300: "  # trial 3"}),
    "comments, in one column": ["Sample rate: 100", "ppg", *rows(WAVE, after={3: " # rest"})],
    "a typed note": ["time,ppg", *rows(TIME_S, WAVE, by=",", after={250: ",,moved, twice"})],
    "blocks that run on": chart(rows(TIME_S, OTHER, WAVE)[:30]) + chart(rows(TIME_S, OTHER, WAVE)[30:]),
    "a header on each page": [
        line for at in range(0, 400, 50) for line in ("time\tppg", "s\tV", *rows(TIME_S, WAVE)[at : at + 50])
    ],
    "a board": board(a=ports("PZT", "BVP")) + [f"{row}\t" for row in rows(COUNT, ZERO, OTHER, WAVE)],
    "two boards": board(a=ports("BVP", position=1), b=ports("EDA"))
    + rows(COUNT, ZERO, OTHER, COUNT, ZERO, WAVE),
    "bare JSON": [json.dumps(ABOUT), *rows(OTHER, WAVE, by=",")],
    "JSON over lines": [*(f"# {x}" for x in json.dumps(ABOUT, indent=1).split("\n")), *rows(OTHER, WAVE)],
    "JSON above a header": ['# {"device": {"samplingRate": 100}}', "resp,ppg", *rows(OTHER, WAVE, by=",")],
}


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_is_read_as_the_clean_file(tmp_path, name):
    times, values = read(tmp_path, EXPORTS[name])
    assert (times.time_s, values.tolist()) == (pytest.approx(TIME_S), WAVE.tolist())


@pytest.mark.parametrize("has_times", [True, False])
def test_blocks_that_start_again_are_placed_by_their_dates(tmp_path, has_times):
    body = rows(*[TIME_S] * has_times, OTHER, WAVE)
    times, values = read(tmp_path, chart(body, START_S) + chart(body, START_S + 10))
    assert times.time_s == pytest.approx(np.r_[TIME_S, TIME_S + 10], abs=1e-4)
    assert times.shifts_s[-1] == pytest.approx(START_S, abs=1e-3)
    assert values.tolist() == 2 * WAVE.tolist()


@pytest.mark.parametrize(
    ("name", "line"), [("a chart", 409), ("a chart with no times", 409), ("a board", 405)]
)
def test_blocks_with_no_clock_between_them_are_refused(tmp_path, name, line):
    with pytest.raises(InputError, match=f"line {line}: a second header starts another block"):
        read(tmp_path, 2 * EXPORTS[name])


def test_a_board_gives_its_start_its_lost_samples_and_its_ports(tmp_path):
    kept = np.r_[:100, 105:400]
    lines = board(a=ports("RAW", "ECGBIT")) + rows(*(x[kept] for x in (COUNT, ZERO, OTHER, WAVE)))
    times, values = read(tmp_path, lines, ECG)
    assert (times.time_s, times.shifts_s) == (pytest.approx(TIME_S[kept]), (0, START_S))
    assert values.tolist() == WAVE[kept].tolist()
    assert read(tmp_path, lines, column="A1")[1].tolist() == OTHER[kept].tolist()
    with pytest.raises(InputError, match="has 3 columns, but its JSON header names 4"):
        read(tmp_path, lines[:3] + rows(COUNT, OTHER, WAVE))


@pytest.mark.parametrize("n_missing", [1, 3, 250])
@pytest.mark.parametrize("names", [["cardiac"], ["respiratory", "cardiac"]])
def test_bids_physiology_that_starts_with_no_values_keeps_its_times(tmp_path, names, n_missing):
    about = {"Columns": names, "SamplingFrequency": 100, "StartTime": -1}
    (tmp_path / "task-a_physio.json").write_text(json.dumps(about))
    lines = ["\t".join(["n/a"] * len(names))] * n_missing + rows(*[OTHER, WAVE][-len(names) :])[n_missing:]
    times, values = read(tmp_path, lines, name="task-a_physio.tsv")
    known = np.isfinite(values)
    assert times.time_s[known] == pytest.approx(TIME_S[n_missing:] - 1)
    assert values[known].tolist() == WAVE[n_missing:].tolist()


def events(tmp_path, *lines):
    (tmp_path / "task-a_events.tsv").write_text("".join(line.replace(" ", "\t") + "\n" for line in lines))
    return read_events(tmp_path / "task-a_events.tsv", [])


@pytest.mark.parametrize(
    ("others", "kept"),
    [
        ("TrialType Trial_Type", ["trial_type_2", "trial_type_3"]),
        ("Onset Duration", ["onset_2", "duration_2"]),
        ("onset_ms duration_ms", ["onset_ms", "duration_ms"]),
        ("RT rt", ["rt_2", "rt"]),
        ("Offset OFFSET", ["offset", "offset_2"]),
    ],
)
def test_the_exact_bids_name_wins_and_the_other_columns_are_kept(tmp_path, others, kept):
    [event] = events(tmp_path, f"{others} onset duration trial_type", "7 8 2 12 go")
    assert (event.onset_s, event.duration_s, event.trial_type) == (2, 12, "go")
    assert event.columns == dict(zip(kept, "78", strict=True))


def test_bids_events_may_be_none_and_have_no_grouped_digits(tmp_path):
    assert events(tmp_path, "onset duration") == []
    assert [one.onset_s for one in events(tmp_path, "onset duration", "1.200 1", "30 1")] == [1.2, 30]


def face_points(n_points):
    random = np.random.default_rng(0)
    points = random.normal(0, 0.25, (n_points, 3))
    for indices, place in zip([[33, 133], [362, 263], [1], [61], [291]], LANDMARKS, strict=True):
        if n_points > 400:
            points[indices, :2] = place.real, place.imag
    return (100 * points + (300, 300, 0)).round(2)


@pytest.mark.parametrize(
    ("n_points", "n_axes", "order"),
    [(468, 3, "C"), (478, 3, "F"), (468, 2, "C"), (468, 2, "F"), (21, 3, "C"), (42, 3, "C"), (21, 2, "C")],
)
def test_landmarks_with_no_header_have_two_axes_or_three(tmp_path, n_points, n_axes, order):
    points = face_points(n_points)
    np.savetxt(tmp_path / "a.csv", [points[:, :n_axes].ravel(order)] * 6, "%.2f", ",")
    assert Landmarks(tmp_path / "a.csv").points.values[0].tolist() == points[:, :2].tolist()


def test_unnamed_landmarks_beside_unnamed_clocks_are_refused(tmp_path):
    np.savetxt(tmp_path / "a.csv", [[i, i / 30, *face_points(468).flat] for i in range(6)], "%.2f", ",")
    with pytest.raises(InputError, match="named as x_0 and y_0"):
        Landmarks(tmp_path / "a.csv")


def write_edf(path):
    channels = {"Pulse": (1, np.full(4, 72.0)), "Resp": (50, OTHER[::2]), "Pleth L": (100, WAVE)}
    channels["EKG II"] = (200, OTHER.repeat(2))
    digital = 2**23 if path.suffix == ".bdf" else 2**15
    headers = [
        pyedflib.highlevel.make_signal_header(name, "mV", hz, -100, 100, -digital, digital - 1)
        for name, (hz, _) in channels.items()
    ]
    signals = [np.ascontiguousarray(values) for _, values in channels.values()]
    pyedflib.highlevel.write_edf(str(path), signals, headers, pyedflib.highlevel.make_header(startdate=START))
    return path


def write_wfdb(folder, name="r01", ppg=WAVE):
    signals = {"sig_name": ["RESP", "PLETH", "V5"], "units": ["mV", "NU", "mV"], "fmt": ["16"] * 3}
    scales = {"adc_gain": [10_000] * 3, "baseline": [0] * 3, "samps_per_frame": [1, 2, 4]}
    values = [OTHER[::2].copy(), ppg, OTHER.repeat(2)]
    wfdb.wrsamp(name, 50, e_p_signal=values, base_datetime=START, write_dir=str(folder), **signals, **scales)


@pytest.mark.parametrize("name", ["a.edf", "a.bdf", "r01.hea", "r01.dat", "r01"])
def test_a_records_channels_are_found_by_name_at_their_own_rates(tmp_path, name):
    (folder := tmp_path / "d\N{LATIN SMALL LETTER A WITH DIAERESIS}ta [1]").mkdir()
    write_wfdb(folder) if name.startswith("r01") else write_edf(folder / name)
    for signal, column, rate_hz, expected in [
        (PPG, None, 100, WAVE),
        (ECG, None, 200, OTHER.repeat(2)),
        (PPG, "resp", 50, OTHER[::2]),
    ]:
        times, values = read_series(folder / name, signal, column=column, warnings=(warnings := []))
        assert times.time_s == pytest.approx(np.arange(4 * rate_hz) / rate_hz)
        assert (values, times.shifts_s, warnings) == (pytest.approx(expected, abs=0.005), (0, START_S), [])


def test_an_edf_gives_rates_and_its_damage_is_named(tmp_path):
    path = write_edf(tmp_path / "a.edf")
    assert read_series(path, RATES)[1] == pytest.approx([72] * 4, abs=0.01)
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(InputError, match="damaged, or not continuous EDF or BDF"):
        read_series(path, PPG)


def test_a_wfdb_record_in_segments_keeps_its_gap(tmp_path):
    for name in ("r_1", "r_2"):
        wfdb.wrsamp(name, 100, ["NU"], ["PLETH"], WAVE[:, None], fmt=["16"], write_dir=str(tmp_path))
    (tmp_path / "r_0.hea").write_text("r_0 1 100 0\n~ 0 1/NU 16 0 0 0 0 PLETH\n")
    (tmp_path / "r.hea").write_text("r/4 1 100 900\nr_0 0\nr_1 400\n~ 100\nr_2 400\n")
    _, values = read_series(tmp_path / "r.hea", PPG)
    assert values == pytest.approx(np.r_[WAVE, np.full(100, np.nan), WAVE], abs=1e-3, nan_ok=True)


@pytest.mark.parametrize("name", ["r01.atr", "r01.hea"])
def test_wfdb_annotations_give_their_beats_alone(tmp_path, name):
    write_wfdb(tmp_path)
    wfdb.wrann("r01", "atr", np.array([5, 10, 50, 70, 90]), list("+NV~N"), write_dir=str(tmp_path))
    assert read_beats(tmp_path / name).time_s.tolist() == [0.2, 1.0, 1.8]


def test_what_a_wfdb_record_lacks_is_named(tmp_path, monkeypatch):
    write_wfdb(tmp_path)
    with pytest.raises(InputError, match=r"no channel named as the heart rate; it has RESP \(mV\), PLETH"):
        read_series(tmp_path / "r01.hea", RATES)
    (tmp_path / "r01.dat").unlink()
    with pytest.raises(InputError, match=r"r01\.dat, which is missing"):
        read_series(tmp_path / "r01.hea", PPG)
    monkeypatch.setitem(sys.modules, "wfdb", None)
    with pytest.raises(InputError, match="A WFDB record needs wfdb"):
        read_series(tmp_path / "r01.hea", PPG)


def test_the_cache_sees_a_change_of_a_wfdb_records_samples(tmp_path):
    write_wfdb(tmp_path)
    cache = Cache.at(tmp_path / "cache")
    before = cache.content(tmp_path / "r01.hea")
    (tmp_path / "r01.dat").write_bytes((tmp_path / "r01.dat").read_bytes()[::-1])
    assert cache.content(tmp_path / "r01.hea") != before
