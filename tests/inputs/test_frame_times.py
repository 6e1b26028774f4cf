"""Frame numbers, names, ticks and rows for each region give the frames' true times, or a refusal."""

import io
import pickle
import re
import zipfile
from datetime import UTC, datetime

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rppg_torch import InputError, RppgError, extract
from rppg_torch.inputs.numbering import times_in_names
from rppg_torch.inputs.sources import open_frames
from rppg_torch.inputs.tables.colour import read_colour_table

FPS, START = 25, 1_709_546_398  # two seconds before a minute turns
KEPT = np.array([n for n in range(100) if n % 10 != 7])
COLOUR = np.c_[[140.5, 110.5, 90.5]] + np.abs(np.arange(100) % 10 - 5)  # straight where frames drop
RGB = [",".join(map(str, row)) for row in COLOUR.T]


def dated(pattern, cut=None):
    return lambda n: datetime.fromtimestamp(START + n / FPS, UTC).strftime(pattern)[:cut]


def folder_times(folder, names, **options):
    for index, name in enumerate(names):
        cv2.imwrite(str(folder / f"{name}.png"), np.full((4, 4), index, np.uint8))
    with open_frames(folder, **options) as frames:
        found = [(frame.time_s, frame.planes[0][0, 0]) for frame in frames]
    assert [index for _, index in found] == list(range(len(names)))
    return [time_s for time_s, _ in found], frames.warnings


NAMED_TIMES = {
    "unix ms": lambda n: START * 1000 + 40 * n,
    "unix ns": lambda n: f"Image{START * 10**9 + 40 * 10**6 * n}",
    "unix s": lambda n: round(START + n / FPS, 2),
    "s and ns": lambda n: f"{START + n // FPS}_{n % FPS * 40 * 10**6}",
    "number and time": lambda n: f"cam0_{np.searchsorted(KEPT, n)}_{START * 1000 + 40 * n}",
    "decimals": lambda n: f"t{n / FPS:g}",
    "a unit": lambda n: f"frame_{40 * n}ms",
    "date": dated("%Y-%m-%d_%H-%M-%S.%f"),
    "compact date": dated("IMG_%Y%m%d%H%M%S%f", -3),
    "time of day": dated("%H-%M-%S-%f", -3),
}
NAMED_NUMBERS = {
    "plain": lambda n: n + 1,
    "after a session's date": lambda n: f"20240304_100000_{n:04}",
    "after a point": lambda n: f"take2.{n}",
    "ticks": lambda n: f"pts{3600 * n}",
    "ms": lambda n: 40 * n,
    "digits of a clock": dated("%H%M%S%f", -3),
    "timecode": lambda n: f"00-00-{n // FPS:02}-{n % FPS:02}",
}


@pytest.mark.parametrize("fps", [None, FPS])
@pytest.mark.parametrize("name", NAMED_TIMES)
def test_names_that_are_times(tmp_path, name, fps):
    time_s, _ = folder_times(tmp_path, list(map(NAMED_TIMES[name], KEPT.tolist())), fps=fps)
    np.testing.assert_allclose(time_s, KEPT / FPS, atol=1e-5)


@pytest.mark.parametrize("name", NAMED_NUMBERS)
def test_gaps_in_the_names_numbers_are_dropped_frames(tmp_path, name):
    time_s, warnings = folder_times(tmp_path, list(map(NAMED_NUMBERS[name], KEPT)), fps=FPS)
    np.testing.assert_allclose(time_s, KEPT / FPS, atol=1e-5)
    assert name == "timecode" or re.search("skip 10 frames|times in ms", warnings[-1])


def test_every_other_frame_and_stamps_for_dropped_frames(tmp_path):
    time_s, warnings = folder_times(tmp_path, range(0, 20, 2), fps=FPS)
    np.testing.assert_allclose(time_s, np.arange(0, 20, 2) / FPS)
    assert "never rise by less than 2" in warnings[0]
    (tmp_path / "b").mkdir()
    time_s, _ = folder_times(tmp_path / "b", KEPT, timestamps=np.arange(100) / FPS)
    np.testing.assert_allclose(time_s, KEPT / FPS)


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        (40 * KEPT, {}, "Give --fps"),
        (START * 1000 + 40 * KEPT, {"fps": 30}, "are times"),
        ([f"{n}_{face}" for n in range(9) for face in (0, 1)], {"fps": 30}, "several pictures for a frame"),
        (10 * KEPT, {"fps": 30}, "neither count"),
        (KEPT, {"timestamps": np.arange(95) / FPS}, "fit neither"),
        (np.unique(np.random.default_rng(0).integers(10**7, size=50)), {"fps": 30}, "neither count"),
    ],
)
def test_a_doubt_about_names_is_named(tmp_path, names, options, message):
    with pytest.raises(RppgError, match=message):
        folder_times(tmp_path, names, **options)


def table(folder, lines, **options):
    (folder / "t.csv").write_text("\n".join(lines))
    return extract(folder / "t.csv", **options)


def assert_true(traces, n_regions=1):
    assert traces.fps == pytest.approx(FPS, rel=1e-4)
    length = traces.colour.shape[-1]
    assert length >= 99
    np.testing.assert_allclose(traces.colour, np.tile(COLOUR[:, :length], (n_regions, 1, 1)), atol=0.02)


@pytest.mark.parametrize(
    ("header", "label", "fps"),
    [
        ("frame,R,G,B", str, FPS),
        ("FrameNo,R,G,B", lambda n: n + 500, FPS),
        (",R,G,B", str, FPS),
        ("", str, FPS),
        ("index,frame_idx,R,G,B", lambda n: f"{np.searchsorted(KEPT, n)},{n}", FPS),
        ("file,R,G,B", lambda n: f"frames/{n:05}.png", FPS),
        ("file,R,G,B", lambda n: f"{START * 1000 + 40 * n}.png", None),
        ("time,R,G,B", lambda n: n / FPS, FPS),
        ("pts,R,G,B", lambda n: 3600 * n, FPS),
        ("pts,R,G,B", lambda n: 512 * n, FPS),
        ("pts,time_base,R,G,B", lambda n: f"{512 * n},1/12800", None),
        ("pts,pts_time,R,G,B", lambda n: f"{512 * n},{n / FPS}", None),
        ("exposure_time,capture_time,R,G,B", lambda n: f"10,{n / FPS}", None),
        ("# fps: 25\nframe,R,G,B", str, None),
        ("time,R,G,B", dated("%Y%m%d%H%M%S%f", -3), None),
        ("time,R,G,B", dated("%Y%m%d_%H%M%S.%f"), None),
        ("time,R,G,B", dated("%H:%M:%S:%f", -3), None),
        ("time,R,G,B", dated("%a %b %d %H:%M:%S.%f %Y"), None),
        ("time,R,G,B", dated("%d.%m.%Y %H:%M:%S.%f +0100"), None),
        ("time,R,G,B", lambda n: f"0 days 00:00:{n / FPS:09.6f}", None),
        ("time,R,G,B", dated("%H%M%S.%f"), None),
        ("frame,roi_area,roi,R,G,B", lambda n: f"{n},{900 + n % 7},{int(n > 20)}", FPS),
        ("T,timestamp,R,G,B", lambda n: f"21.5,{n / FPS}", None),
        ("Date,Time,R,G,B", dated("%d/%m/%Y,%H:%M:%S.%f"), None),
    ],
)
def test_columns_that_show_dropped_frames(tmp_path, header, label, fps):
    assert_true(table(tmp_path, [header, *(f"{label(n)},{RGB[n]}" for n in KEPT.tolist())], fps=fps))


@pytest.mark.parametrize(("header", "indexed"), [("0,1,2", False), ("1,2,3", False), (",0,1,2", True)])
def test_a_header_of_numbers_is_no_frame(tmp_path, header, indexed):
    assert_true(table(tmp_path, [header, *(f"{n}," * indexed + row for n, row in enumerate(RGB))], fps=FPS))


PAIRS = [(n, region) for n in KEPT for region in ("brow", "cheek")]


@pytest.mark.parametrize(
    ("lines", "fps", "n_regions"),
    [
        (["frame,roi,R,G,B", *(f"{n},{roi},{RGB[n]}" for n, roi in PAIRS)], FPS, 2),
        (
            [
                "part,time,R,G,B",
                *(f"{roi},{n / FPS},{RGB[n]}" for n, roi in sorted(PAIRS, key=lambda p: p[1])),
            ],
            None,
            2,
        ),
        (
            [",frame,roi_id,R,G,B", *(f"{i},{n},{len(roi)},{RGB[n]}" for i, (n, roi) in enumerate(PAIRS))],
            FPS,
            2,
        ),
        (["region,R,G,B", *(f"{roi},{row}" for row in RGB for roi in "abc")], FPS, 3),
        (
            ["frame,channel,value", *(f"{n},{c},{COLOUR[i, n]}" for n in KEPT for i, c in enumerate("RGB"))],
            FPS,
            1,
        ),
    ],
)
def test_a_row_for_each_frame_and_region(tmp_path, lines, fps, n_regions):
    assert_true(table(tmp_path, lines, fps=fps), n_regions)


@pytest.mark.parametrize(
    ("lines", "fps", "message"),
    [
        (["pts,R,G,B", *(f"{3600 * n},{RGB[n]}" for n in KEPT)], None, "codec's ticks"),
        (["pts,R,G,B", *(f"{20 * n},{RGB[n]}" for n in KEPT)], None, "codec's ticks"),
        (["timestamp,R,G,B", *(f"{3000 * n},{RGB[n]}" for n in KEPT)], None, "codec's ticks"),
        (["time,R,G,B", *(f"{n},{RGB[n]}" for n in KEPT)], None, "frame numbers"),
        (["frame,R,G,B", *(f"{n},{RGB[n]}" for n, _ in PAIRS)], FPS, "line 3.*one for each frame"),
        (["frame,face_id,R,G,B", *(f"{n},{len(roi)},{RGB[n]}" for n, roi in PAIRS)], FPS, "mixes people"),
        (["video_time,cpu_time,R,G,B", *(f"{n / 25},{n / 9},{RGB[n]}" for n in KEPT)], None, "could both be"),
        (["file,G", "1.png,9", "10.png,8", "2.png,9"], FPS, "line 4.*Sort the rows"),
        (["time_s,G", "0,9", "0.04,9", "50000,9"], None, "limit of 12 hours. Split"),
    ],
)
def test_a_doubt_about_columns_is_named(tmp_path, lines, fps, message):
    with pytest.raises(InputError, match=message):
        table(tmp_path, lines, fps=fps)


@pytest.mark.parametrize(
    ("array", "fps", "n_regions"),
    [
        (COLOUR, FPS, 1),
        (COLOUR.T.astype(np.float32), FPS, 1),
        (np.c_[np.arange(100) / FPS, COLOUR.T], None, 1),
        (np.tile(COLOUR, (6, 1, 1)), FPS, 6),
        (np.tile(COLOUR.T[:, None], (1, 6, 1)), FPS, 6),
        (np.rec.fromarrays([40 * np.arange(100), *COLOUR[::-1]], names="time_ms,b,g,r"), None, 1),
    ],
)
def test_colour_means_saved_by_numpy(tmp_path, array, fps, n_regions):
    np.save(tmp_path / "means.npy", array)
    assert_true(extract(tmp_path / "means.npy", fps=fps), n_regions)


PIXELS = np.random.default_rng(0).integers(256, size=(20, 6, 8, 3)).astype(np.uint8)


@pytest.mark.parametrize(
    "array",
    [
        PIXELS,
        PIXELS / 255,
        PIXELS.astype("f"),
        PIXELS.astype(int),
        PIXELS * np.uint16(257),
        PIXELS.transpose(0, 3, 1, 2),
        PIXELS.transpose(3, 0, 1, 2),
    ],
)
def test_frames_saved_by_numpy(tmp_path, array):
    np.save(tmp_path / "frames.npy", array)
    with open_frames(tmp_path / "frames.npy", fps=FPS, start=0.2) as frames:
        np.testing.assert_allclose([frame.rgb() for frame in frames], PIXELS[5:], atol=0.01)


@pytest.mark.parametrize("timing", [{"fps": FPS}, {"timestamps": START + np.arange(100) / FPS}])
def test_an_npz_brings_its_own_times(tmp_path, timing):
    np.savez(tmp_path / "means.npz", rgb=COLOUR.T, **timing)
    assert_true(extract(tmp_path / "means.npz"))
    np.savez_compressed(tmp_path / "frames.npz", video=np.tile(PIXELS, (5, 1, 1, 1)), **timing)
    with open_frames(tmp_path / "frames.npz") as frames:
        np.testing.assert_allclose([frame.time_s for frame in frames], np.arange(100) / FPS, atol=1e-6)


def zipped(member):
    def write(path):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(member, "x")

    return write


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.xlsx", zipped("xl/workbook.xml"), "Excel workbook. Save it as CSV"),
        ("a.csv", zipped("xl/workbook.xml"), "Excel workbook"),
        ("a.ods", zipped("content.xml"), "workbook"),
        ("a.zip", zipped("1.png"), "ZIP archive"),
        ("a.pt", zipped("a/data.pkl"), "PyTorch"),
        ("a.xls", lambda path: path.write_bytes(b"\xd0\xcf\x11\xe0" + bytes(600)), "workbook"),
        ("a.mat", lambda path: path.write_bytes(b"MATLAB 5.0 MAT-file" + bytes(600)), "MATLAB"),
        ("a.pkl", lambda path: path.write_bytes(pickle.dumps(COLOUR)), "pickle"),
        ("a.npy", lambda path: np.save(path, np.array([{}, {}])), "pickled"),
        ("a.npy", lambda path: path.write_bytes(b"\x93NUMPY\x01\x00\x09\x00{'descr"), "damaged NumPy"),
        ("a.json", lambda path: path.write_text("[[1, 2, 3], [1, 2, 3]]"), "JSON"),
        ("a.xml", lambda path: path.write_text("<?xml version='1.0'?>\n<a>1</a>"), "XML"),
    ],
)
def test_a_foreign_file_is_refused_as_what_it_is(tmp_path, name, write, message):
    write(tmp_path / name)
    with pytest.raises(InputError, match=message):
        extract(tmp_path / name, fps=30)


def saved(save, *arrays, **named):
    file = io.BytesIO()
    save(file, *arrays, **named)
    return file.getvalue()


SOUND = [
    "\n".join(["frame,roi,R,G,B", *(f"{n},{roi},{RGB[n]}" for n, roi in PAIRS[:20])]).encode(),
    "\n".join(["pts;time_base;file;G", *(f"{512 * n};1/12800;{n}.png;9,5" for n in KEPT[:20])]).encode(),
    "\n".join(["Date\tTime\tG", *(dated("%d/%m/%Y\t%H:%M:%S.%f\t99")(n) for n in range(20))]).encode(),
    "\n".join(["# fps = 25", ",0,1,2", *(f"{n},{RGB[n]}" for n in KEPT[:20])]).encode(),
    saved(np.save, COLOUR[:, :9]),
    saved(np.savez, rgb=COLOUR[:, :9], time=np.arange(9) / FPS),
]
JUNK = st.binary(max_size=3) | st.sampled_from(
    [b"\n", b",", b";", b'"', b"-", b":", b"nan", b"1e308", b"9" * 30]
)


@settings(max_examples=400)
@given(
    raw=st.sampled_from(SOUND),
    edits=st.lists(st.tuples(st.floats(0, 1), st.integers(0, 40), JUNK), min_size=1, max_size=4),
    fps=st.sampled_from([None, FPS]),
)
def test_a_damaged_table_gives_traces_or_an_input_error(tmp_path_factory, raw, edits, fps):
    for place, n_removed, junk in edits:
        at = int(place * len(raw))
        raw = raw[:at] + junk + raw[at + n_removed :]
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes(raw)
    try:
        traces = read_colour_table(path, fps=fps)
    except InputError:
        return
    assert traces.colour.isfinite().all() and (traces.time_s.diff() > 0).all()


@settings(max_examples=300)
@given(st.lists(st.text("0123456789._-ms", min_size=1, max_size=24), min_size=1, max_size=6, unique=True))
def test_any_names_give_finite_times_or_none(names):
    time_s = times_in_names(names)
    assert time_s is None or (len(time_s) == len(names) and np.isfinite(time_s).all())
