"""Exports in the layouts of real devices give the rate of the heart that they recorded."""

import re
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rppg_torch import InputError, Traces
from rppg_torch.datasets import find_recordings

SECONDS, START = 40, 1_709_546_400  # 2024-03-04 10:00:00 UTC
TRACES = Traces.from_colour(np.ones((3, 30 * SECONDS)), fps=30)
STARTS_S = np.arange(2.0, 29, 2)


def ticks(hz):
    return np.arange(round(SECONDS * hz)) / hz


def bpm(time_s):
    return 66 + 0.6 * time_s  # a ramp, so that a wrong start shows as a wrong rate


def turns(time_s):
    return (66 * time_s + 0.3 * time_s**2) / 60


BEATS_S = np.interp(np.arange(1, turns(SECONDS)), turns(ticks(1000)), ticks(1000))
RR_S = np.diff(BEATS_S, prepend=0)


def ppg(hz):
    return 50 * np.cos(2 * np.pi * turns(ticks(hz)))


def ecg(hz):
    return 900 * np.exp(-((((turns(ticks(hz)) + 0.5) % 1 - 0.5) / 0.016) ** 2)) + 40 * np.sin(ticks(hz))


def marks(hz, delay_s=0):
    return np.isin(np.arange(SECONDS * hz), np.round((BEATS_S + delay_s) * hz)).astype(int)


def dated(time_s, pattern="%Y-%m-%dT%H:%M:%S.%f"):
    return [datetime.fromtimestamp(START + one, UTC).strftime(pattern) for one in time_s]


def late(time_s, period_s):
    """The arrival of the packet that holds each time."""
    packet = (time_s // period_s).astype(int)
    return (packet + 1) * period_s + np.random.default_rng(0).uniform(0, 0.06, 1000)[packet]


def rows(top, *columns, by=",", end=""):
    cells = [np.round(one, 5) if isinstance(one, np.ndarray) else one for one in columns]
    length = max(np.size(one) for one in cells)
    cells = [np.broadcast_to(one, length) for one in cells]
    return "\n".join(
        [*filter(None, [top]), *(by.join(map(str, row)) + end for row in zip(*cells, strict=True))]
    )


def nanoseconds(time_s):
    return 599_616 * 10**12 + (time_s * 1e9).astype(int)


BIOPAC = "run.acq\n{} msec/sample\n3 channels\nEDA100C\nmicrosiemens\nECG (.5 - 35 Hz)\nmV\nPPG100C\nVolts\n"
SHIMMER = '"sep=\t"\nS_83B4_Timestamp{}\tS_83B4_ECG_Status1_CAL\tS_83B4_PPG_A13_CAL\tS_83B4_PPG_IBI_CAL\t\n'
NEUROKIT = ",ECG_Raw,ECG_Clean,ECG_Rate,ECG_Quality,ECG_P_Peaks,ECG_T_Peaks,ECG_R_Peaks"
NEUROKIT_COLUMNS = (
    np.arange(4000),
    ecg(100),
    ecg(100),
    bpm(ticks(100)),
    1,
    marks(100, -0.2),
    marks(100, 0.3),
    marks(100),
)
SPARSE_RR = [
    f"{RR_S[n - 1] * 1000:.0f}" if mark else ""
    for mark, n in zip(marks(130), marks(130).cumsum(), strict=True)
]

EXPORTS = {
    "RR in ms": ("beats", "", lambda: rows("", (RR_S * 1000).round().astype(int))),
    "RR in s": ("beats", "", lambda: rows("", RR_S)),
    "RR on one line": ("beats", "", lambda: " ".join(f"{1000 * one:.0f}" for one in RR_S)),
    "RR, numbered": ("beats", "", lambda: rows("Beat,RR (ms)", np.arange(len(RR_S)), RR_S * 1000)),
    "RR in samples": ("beats", 500, lambda: rows("rr_samples", (RR_S * 500).round())),
    "RR after its beat": ("beats", "", lambda: rows("time,rr", BEATS_S[:-1], RR_S[1:])),
    "Polar RR by packet": (
        "beats",
        "",
        lambda: rows("Phone timestamp;RR-interval [ms]", dated(late(BEATS_S, 1)), RR_S * 1000, by=";"),
    ),
    "Polar PPI in batches": (
        "beats",
        "",
        lambda: rows(
            "Phone Data RX timestamp;PP-interval [ms];error estimate [ms];blocker;contact;contact;hr [bpm]",
            dated(late(BEATS_S, 5)),
            RR_S * 1000,
            10,
            0,
            1,
            1,
            70,
            by=";",
        ),
    ),
    "Polar RR among ECG": (
        "beats",
        "",
        lambda: rows("time,ecg,hr,rr,marker", nanoseconds(ticks(130)), ecg(130), "", SPARSE_RR),
    ),
    "Polar ECG": (
        "ecg",
        130,
        lambda: rows(
            "Phone timestamp;sensor timestamp [ns];timestamp [ms];ecg [uV]",
            dated(late(ticks(130), 0.56)),
            nanoseconds(ticks(130)),
            ticks(130) * 1000,
            ecg(130),
            by=";",
        ),
    ),
    "ECG by packet": ("ecg", "", lambda: rows("timestamp,ecg", START + late(ticks(130), 73 / 130), ecg(130))),
    "Polar PPG": (
        "ppg",
        "",
        lambda: rows(
            "Phone timestamp;sensor timestamp [ns];channel 0;channel 1;channel 2;ambient",
            dated(ticks(55)),
            nanoseconds(ticks(55)),
            ppg(55),
            ppg(55),
            ppg(55),
            7,
            by=";",
        ),
    ),
    "Polar HR": (
        "rates",
        "",
        lambda: rows(
            "Phone timestamp;HR [bpm];HRV [ms];Breathing interval [rpm];",
            dated(ticks(1)),
            bpm(ticks(1)),
            by=";",
        ),
    ),
    "Polar Flow": (
        "rates",
        "",
        lambda: rows(
            "Name,Sport,Date,Start time,Duration,Average heart rate (bpm),Calories\n"
            "A B,OTHER,04-03-2024,10:00:00,00:00:40,78,3\n"
            "Sample rate,Time,HR (bpm),Speed (km/h),Cadence,",
            ["1"] + [""] * 39,
            dated(ticks(1) - 36000, "%H:%M:%S"),
            bpm(ticks(1)),
            end=",,,",
        ),
    ),
    "Empatica BVP": ("ppg", "", lambda: rows(f"{START}.000000\n64.000000", ppg(64))),
    "Empatica BVP, dated": ("ppg", 64, lambda: rows("2024-03-04 10:00:00\n64.0", ppg(64))),
    "Empatica HR": ("rates", "", lambda: rows(f"{START}.000000\n1.000000", bpm(ticks(1)))),
    "Empatica IBI": ("beats", "", lambda: rows(f"{START}.000000, IBI", BEATS_S, RR_S)),
    "EmbracePlus peaks": (
        "beats",
        "",
        lambda: rows("systolic_peak_timestamp", ((START + BEATS_S) * 1e9).astype(int)),
    ),
    "EmbracePlus BVP": (
        "ppg",
        "",
        lambda: rows("unix_timestamp,bvp", ((START + ticks(64)) * 1e6).astype(int), ppg(64)),
    ),
    "Shimmer": (
        "ppg",
        "",
        lambda: rows(
            SHIMMER.format("_Unix_CAL") + "ms\tno_units\tmV\tms\t",
            (START + ticks(128)) * 1000,
            128,
            ppg(128),
            -1,
            by="\t",
            end="\t",
        ),
    ),
    "Shimmer, dated": (
        "ppg",
        "",
        lambda: rows(
            SHIMMER.format("Sync_FormattedUnix_CAL") + "yyyy/mm/dd hh:mm:ss.000\tno_units\tmV\tms\t",
            dated(ticks(128), "%Y/%m/%d %H:%M:%S.%f"),
            128,
            ppg(128),
            -1,
            by="\t",
            end="\t",
        ),
    ),
    "Shimmer, four rows above": (
        "ppg",
        "",
        lambda: rows(
            "Shimmer,Shimmer,Shimmer\nTimestamp,Accel X,PPG\nCAL,CAL,CAL\nmSecs,m/(sec^2),mVolts",
            ticks(51.2) * 1000,
            9.8,
            ppg(51.2),
        ),
    ),
    "ticks of a crystal": ("ppg", 128, lambda: rows("Timestamp,PPG", np.arange(5120) * 256, ppg(128))),
    "BIOPAC, in minutes": (
        "ecg",
        "",
        lambda: rows(
            BIOPAC.format(2) + "min\tCH1\tCH2\tCH3\t\n\t20000\t20000\t20000",
            [f"{one / 60:.6g}" for one in ticks(500)],
            4.2,
            ecg(500),
            ppg(500),
            by="\t",
            end="\t",
        ),
    ),
    "BIOPAC, no times": (
        "ppg",
        "",
        lambda: rows(BIOPAC.format(5) + "CH1,CH2,CH3,\n8000,8000,8000,", 4.2, ecg(200), ppg(200), end=","),
    ),
    "BIOPAC, counted": (
        "ecg",
        200,
        lambda: rows(
            BIOPAC.format(5) + "milliSec,CH1,CH2,CH3,\n,8000 samples,8000 samples,8000 samples,",
            ticks(200) * 1000,
            4.2,
            ecg(200),
            ppg(200),
            end=",",
        ),
    ),
    "ECG at 10 kHz": ("ecg", 10_000, lambda: rows("", ecg(10_000).round())),
    "ECG at 4 kHz, in unnamed ms": ("ecg", "", lambda: rows("", ticks(4000) * 1000, ecg(4000))),
    "a rate in a comment": (
        "ecg",
        "",
        lambda: rows("# Sampling Rate (Hz):= 250.00\n# Resolution:= 12", ecg(250)),
    ),
    "a rate in a row": (
        "ppg",
        "",
        lambda: rows("Camera,30 fps\nSample rate,50\nsample,pleth", np.arange(2000), ppg(50)),
    ),
    "samples named time": ("ppg", 100, lambda: rows("time,ppg", np.arange(4000), ppg(100))),
    "odd units": ("ppg", "", lambda: rows("Time,PPG,Temp\nms,arb,C", ticks(100) * 1000, ppg(100), 31)),
    "PhysioNet": (
        "ecg",
        "",
        lambda: rows(
            "'Elapsed time','MLII','V5'\n'hh:mm:ss.mmm','mV','mV'",
            [f"'0:{one:06.3f}'" for one in ticks(250)],
            ecg(250),
            0,
        ),
    ),
    "LabChart": (
        "ecg",
        "",
        lambda: rows(
            "Interval=\t0.005 s\nChannelTitle=\tECG\tResp\nRange=\t10.000 V\t10.000 V",
            ticks(200),
            ecg(200),
            0,
            by="\t",
        ),
    ),
    "a Finnish date": (
        "rates",
        "",
        lambda: rows("Time,Pulse", dated(ticks(1), "%d.%m.%Y %H.%M.%S"), bpm(ticks(1))),
    ),
    "a Chinese date": (
        "rates",
        "",
        lambda: rows("Time,Pulse", dated(ticks(1), "%Y年%m月%d日 %H:%M:%S"), bpm(ticks(1))),
    ),
    "a pandas series": ("ppg", 50, lambda: rows("0", 900 + ppg(50))),
    "Wellue": (
        "rates",
        "",
        lambda: rows(
            "Time,SpO2(%),Pulse Rate(bpm),Motion,SpO2 Reminder,PR Reminder,",
            dated(np.arange(0, 41, 4), '"%I:%M:%S%p %b %d, %Y"'),
            97,
            bpm(np.arange(0, 41, 4)),
            end=",0,0,0,",
        ),
    ),
    "Checkme": (
        "rates",
        "",
        lambda: rows(
            "Time,Oxygen Level,Pulse Rate,Motion",
            dated(ticks(0.5), "%H:%M:%S %b %d %Y"),
            97,
            bpm(ticks(0.5)),
            0,
        ),
    ),
    "EMAY": (
        "rates",
        "",
        lambda: rows(
            "Date,Time,SpO2(%),PR(bpm)", "3/4/2024", dated(ticks(1), "%I:%M:%S %p"), 97, bpm(ticks(1))
        ),
    ),
    "a time in six columns": (
        "rates",
        "",
        lambda: rows(
            "Year,Month,Day,Hour,Minute,Second,Pulse,SpO2",
            dated(ticks(1) + 45, "%Y,%m,%d,%H,%M,%S"),
            bpm(ticks(1)),
            97,
        ),
    ),
    "Contec readings": ("rates", 1, lambda: rows("SPO2,PULSE", 97, bpm(ticks(1)))),
    "a pleth stamped to the second": (
        "ppg",
        "",
        lambda: rows("Time,PulseRate,SpO2,PulseWaveform", dated(ticks(60), "%H:%M:%S"), 70, 97, ppg(60)),
    ),
    "NeuroKit ECG": ("ecg", 100, lambda: rows(NEUROKIT, *NEUROKIT_COLUMNS)),
    "NeuroKit marks": ("beats", 100, lambda: rows(NEUROKIT, *NEUROKIT_COLUMNS)),
    "NeuroKit rate": ("rates", 100, lambda: rows(NEUROKIT, *NEUROKIT_COLUMNS)),
    "NeuroKit peaks": (
        "beats",
        "",
        lambda: rows(",PPG_Peaks,sampling_rate", np.arange(len(RR_S)), (BEATS_S * 500).round(), 500),
    ),
    "bare indices": ("beats", 256, lambda: rows("", (BEATS_S * 256).round())),
}


def read(folder, kind, text, encoding="utf-8", **columns):
    (folder / "export.csv").write_bytes(text.encode(encoding))
    (folder / "manifest.csv").write_text(
        f"video,{kind},{','.join(columns)}\na.mp4,export.csv,{','.join(map(str, columns.values()))}"
    )
    return find_recordings(folder)[0].reference(TRACES)


def errors_bpm(reference, shift_s=0):
    return reference.rate_between(STARTS_S, STARTS_S + 10) - bpm(STARTS_S + 5 + shift_s)


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_gives_the_true_rate_in_every_window(tmp_path, name):
    kind, hz, write = EXPORTS[name]
    assert np.abs(errors_bpm(read(tmp_path, kind, write(), reference_hz=hz))).max() < 0.9


@pytest.mark.parametrize(
    "name", ["Empatica BVP", "Empatica IBI", "Polar ECG", "Polar RR by packet", "Wellue"]
)
def test_a_start_time_puts_the_export_on_the_frames_clock(tmp_path, name):
    kind, hz, write = EXPORTS[name]
    np.savetxt(tmp_path / "frames.txt", START + 8 + ticks(30))
    reference = read(tmp_path, kind, write(), reference_hz=hz, timestamps="frames.txt")
    assert np.abs(errors_bpm(reference, 8)[:9]).max() < 0.9
    assert not reference.warnings


def test_a_start_time_in_another_zone_is_reported(tmp_path):
    np.savetxt(tmp_path / "frames.txt", START + 3600 + ticks(30))
    reference = read(tmp_path, "ppg", EXPORTS["Empatica BVP"][2](), timestamps="frames.txt")
    assert "time zone" in reference.warnings[0]


@pytest.mark.parametrize("name", ["Polar RR by packet", "Empatica IBI", "ECG by packet", "a rate in a row"])
def test_lost_rows_cost_only_their_windows(tmp_path, name):
    kind, hz, write = EXPORTS[name]
    lines = write().splitlines()
    del lines[len(lines) * 60 // 100 : len(lines) * 70 // 100]
    errors = errors_bpm(read(tmp_path, kind, "\n".join(lines), reference_hz=hz))
    assert np.isnan(errors[STARTS_S == 22]) and np.isfinite(errors[:5]).all()
    assert np.nanmax(np.abs(errors)) < 0.9


@pytest.mark.parametrize("name", ["RR in s", "Polar HR", "EmbracePlus BVP", "EmbracePlus peaks"])
def test_a_reference_hz_that_is_not_used_is_reported(tmp_path, name):
    kind, _, write = EXPORTS[name]
    reference = read(tmp_path, kind, write(), reference_hz=90)
    assert any("`reference_hz`" in warning and "not used" in warning for warning in reference.warnings)
    assert np.abs(errors_bpm(reference)).max() < 0.9


def test_a_column_can_be_chosen(tmp_path):
    text = rows("A1,A2,A3", 4.2, ecg(100), 0)
    for column in ("a2", 2):
        reference = read(tmp_path, "ecg", text, reference_hz=100, reference_column=column)
        assert np.abs(errors_bpm(reference)).max() < 0.9


@pytest.mark.parametrize(
    ("kind", "hz", "text", "message"),
    [
        ("ppg", 32, rows(f"{START}\n64", ppg(64)), "states 64 Hz"),
        ("beats", "", rows("ECG_R_Peaks", (BEATS_S * 500).round()), "counts samples"),
        ("beats", 500, rows("RR", (RR_S * 500).round()), "milliseconds or samples"),
        ("beats", "", rows("time,ibi", ticks(10), 800), "one row for each beat"),
        ("beats", "", rows("", bpm(BEATS_S)[::-1]), "neither rising"),
        ("beats", "", rows("time,hr", ticks(1), 70), "neither rising"),
        ("beats", "", rows("time,rr", late(BEATS_S, 1), "800 ms"), "'800 ms' is not a number"),
        ("ppg", "", rows("# ACC sample rate: 32\n# BVP sample rate: 64", ppg(64)), "states 32 and 64 Hz"),
        ("rates", 1, "SpO2,HR\n97,\n98,", "holds no values"),
        ("rates", "", rows("time,SpO2", ticks(1), 98), "no heart rate"),
        ("rates", "", rows("time,Resp rate", ticks(1), 31), "no heart rate"),
        ("rates", "", rows("time,pleth", ticks(60), 100 + ppg(60)), "no heart rate"),
        ("ppg", "", rows("time,EDA", ticks(60), ppg(60)), "no PPG"),
        ("ecg", "", '{"ecg": [1, 2, 3]}', "is JSON"),
    ],
    ids=lambda value: str(value)[:16],
)
def test_a_doubt_is_named(tmp_path, kind, hz, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, kind, text, reference_hz=hz)


@settings(max_examples=120)
@given(
    name=st.sampled_from(
        [
            "RR in s",
            "RR, numbered",
            "Polar RR by packet",
            "Empatica IBI",
            "Empatica HR",
            "Polar HR",
            "EMAY",
            "Contec readings",
            "NeuroKit peaks",
            "a rate in a row",
        ]
    ),
    separator=st.sampled_from([",", ", ", ";", "\t", "|"]),
    decimal_comma=st.booleans(),
    quoted=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from([[], ["Séance 3", ""], ["# exported"]]),
)
def test_every_dialect_of_an_export_gives_the_same_rates(
    tmp_path_factory, name, separator, decimal_comma, quoted, encoding, newline, title
):
    folder, (kind, hz, write) = tmp_path_factory.getbasetemp(), EXPORTS[name]
    table = [re.split(", ?|;", line) for line in write().splitlines()]
    point = "," if decimal_comma and "," not in separator and len(table[-1]) > 1 else "."
    lines = [
        separator.join(f'"{cell}"' if quoted else cell for cell in row).replace(".", point) for row in table
    ]
    respelt = read(folder, kind, newline.join(title + lines), encoding, reference_hz=hz)
    np.testing.assert_allclose(
        errors_bpm(respelt), errors_bpm(read(folder, kind, write(), reference_hz=hz)), atol=1e-6
    )


SMALL = {
    name: write()
    for name, (kind, _, write) in EXPORTS.items()
    if kind in ("beats", "rates") or "BIOPAC, no" in name
}
JUNK = st.sampled_from(
    ["", "\n", ",", ";", '"', "-", "0", "1e308", "-1e308", "1e-320", "nan", "x", ":", "9" * 30, " "]
)


@settings(max_examples=250)
@given(
    name=st.sampled_from(sorted(SMALL)),
    kind=st.sampled_from(["beats", "rates", "ppg", "ecg"]),
    hz=st.sampled_from(["", 100]),
    length=st.integers(1, 2500),
    edits=st.lists(st.tuples(st.floats(0, 1), st.integers(0, 12), JUNK), max_size=4),
)
def test_a_damaged_export_gives_a_reference_or_an_input_error(
    tmp_path_factory, name, kind, hz, length, edits
):
    text = SMALL[name][:length]
    for place, n_removed, junk in edits:
        at = int(place * len(text))
        text = text[:at] + junk + text[at + n_removed :]
    try:
        reference = read(tmp_path_factory.getbasetemp(), kind, text, reference_hz=hz)
    except InputError:
        return
    assert not (reference.rate_between(STARTS_S, STARTS_S + 10) <= 0).any()
