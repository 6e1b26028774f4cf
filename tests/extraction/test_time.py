"""Times are the frames' true times, whatever the header says."""

import numpy as np
import pytest
import torch

from rppg_torch import InputError, RppgError, UsageError, extract, extract_faces

WHOLE = {"regions": "box", "roi": (0, 0, 16, 16)}


def ramp(times_s):
    """Frames whose grey level is ten times their time, so that each tells when it was taken."""
    return [(np.full((16, 16, 3), round(10 * time_s), np.uint8), time_s) for time_s in times_s]


def assert_on_time(traces):
    seen = traces.valid[0]
    assert traces.colour[0, 1, seen].numpy() / 10 == pytest.approx(traces.time_s[seen].numpy(), abs=0.2)
    assert np.diff(traces.time_s) == pytest.approx(1 / traces.fps)


@pytest.mark.parametrize("fps", [10, 25, 30000 / 1001, 60, 120])
def test_frame_rates(fps, tmp_path, film, encode, rate_of):
    frames = film(fps=fps, duration_s=5, width=96, height=96, face_size=0.55)
    traces = extract(encode(tmp_path / "clip.mkv", frames, fps=round(fps)))
    assert traces.fps == pytest.approx(fps, rel=2e-4)
    assert traces.colour.shape[-1] == len(frames)
    assert rate_of(traces) == pytest.approx(84, abs=2)


def test_a_rate_that_falls_halfway(tmp_path, film, encode, rate_of):
    fine = film(fps=240, duration_s=5, width=96, height=96, face_size=0.55)
    traces = extract(encode(tmp_path / "dusk.mp4", fine[:600:8] + fine[600::15], fps=30))
    assert traces.fps == pytest.approx(30, rel=0.01)
    assert traces.valid.all()
    assert rate_of(traces) == pytest.approx(84, abs=2)


def test_dropped_frames_are_bridged_and_a_pause_is_not(tmp_path, encode):
    kept = [index / 15 for index in range(300) if index % 7 != 3 and not 150 < index < 180]
    traces = extract(encode(tmp_path / "clip.mkv", ramp(kept)), **WHOLE)
    assert_on_time(traces)
    away_s = traces.time_s[~traces.valid[0]]
    assert away_s.min() > 9.9 and away_s.max() < 12.1
    assert len(away_s) == pytest.approx(30, abs=2)


def test_repeated_stamps(clip, rate_of):
    coarse = [(rgb, time_s // 0.1 * 0.1) for rgb, time_s in clip]
    traces = extract(coarse)
    assert traces.valid.all()
    assert rate_of(traces) == pytest.approx(84, abs=2)


@pytest.mark.parametrize("name", ["clip.ts", "clip.mkv", "clip.mp4"])
def test_a_first_stamp_far_from_zero(name, tmp_path, encode):
    late = [(rgb, time_s + 50_000) for rgb, time_s in ramp(np.arange(150) / 15)]
    path = encode(tmp_path / name, late)
    for start in (None, 6):
        traces = extract(path, start=start, **WHOLE)
        assert traces.start_s == pytest.approx(start or 0, abs=1e-3)
        assert not traces.warnings
        assert_on_time(traces)


def test_a_raw_stream_takes_the_rate_that_its_codec_states(tmp_path, encode):
    traces = extract(encode(tmp_path / "clip.h264", ramp(np.arange(60) / 15)), **WHOLE)
    assert traces.warnings == ("The video has no time stamps; assumed 15 fps. See --fps.",)
    assert_on_time(traces)


def test_joined_files_whose_stamps_start_again(tmp_path, encode):
    frames = ramp(np.arange(150) / 15)
    first = encode(tmp_path / "a.ts", frames[:75])
    second = encode(tmp_path / "b.ts", [(rgb, time_s - 5) for rgb, time_s in frames[75:]])
    (tmp_path / "both.ts").write_bytes(first.read_bytes() + second.read_bytes())
    traces = extract(tmp_path / "both.ts", **WHOLE)
    assert traces.duration_s == pytest.approx(10, abs=0.2)
    assert any("start again" in warning for warning in traces.warnings)
    assert_on_time(traces)


def test_a_wrong_header_is_mended_by_true_times(tmp_path, encode):
    true_s = np.cumsum(np.random.default_rng(0).uniform(0.03, 0.05, 300))
    true_s -= true_s[0]
    path = encode(tmp_path / "clip.avi", [(rgb, index / 15) for index, (rgb, _) in enumerate(ramp(true_s))])
    np.savetxt(tmp_path / "times.txt", true_s + 1.7e9)
    assert_on_time(extract(path, timestamps=tmp_path / "times.txt", **WHOLE))
    assert_on_time(extract(path, timestamps=true_s, start=3, end=9, **WHOLE))
    assert extract(path, fps=50, **WHOLE).duration_s == pytest.approx(6)
    assert extract(path, timestamps=true_s[:-2], **WHOLE).warnings == (
        "There are 298 time stamps for 300 frames; used the first 298 of each.",
    )


def test_a_range_keeps_its_times_and_key_frames(tmp_path, encode):
    options = {"qp": "4", "g": "30", "sc_threshold": "0", "bf": "2"}
    path = encode(tmp_path / "clip.mp4", ramp(np.arange(300) / 15), options=options)
    whole, seen = extract(path, **WHOLE), []
    part = extract_faces(path, start=11, end=17, progress=lambda *call: seen.append(call), **WHOLE)
    assert torch.equal(part.faces[0].colour, whole.colour[..., 165:255])
    assert part.faces[0].start_s == pytest.approx(11)
    assert part.duration_s == pytest.approx(6)
    assert part.faces[0].key_frames_s.tolist() == pytest.approx([12, 14, 16])
    assert seen[-1] == pytest.approx((6, 6))
    with pytest.raises(UsageError, match=r"ends at 19\.9 s"):
        extract(path, start=25, **WHOLE)


@pytest.mark.parametrize(
    ("timing", "message"),
    [
        ({}, "Give fps or timestamps"),
        ({"fps": 0}, "above 0"),
        ({"fps": float("nan")}, "must be a number"),
        ({"fps": 30, "timestamps": [0, 1]}, "not both"),
        ({"fps": 30, "start": -1}, "zero or more"),
        ({"fps": 30, "start": 2, "end": 1}, "after start"),
        ({"timestamps": [2, 1, 0]}, "must increase"),
        ({"timestamps": [[0, 1]]}, "one finite number"),
    ],
)
def test_bad_timing_is_named(timing, message):
    with pytest.raises(UsageError, match=message):
        extract(np.zeros((3, 16, 16, 3), np.uint8), **timing)


@pytest.mark.parametrize(
    ("suffix", "muxer"),
    [
        (".mp4", {}),
        (".mp4", {"movflags": "frag_keyframe+empty_moov"}),
        (".mov", {}),
        (".avi", {}),
        (".mkv", {}),
        (".mkv", {"live": "1"}),
    ],
)
def test_files_joined_byte_to_byte_or_listed_are_read_whole(suffix, muxer, tmp_path, encode):
    frames = ramp(np.arange(180) / 15)
    parts = [
        encode(tmp_path / f"{n}{suffix}", [(rgb, t - 4 * n) for rgb, t in frames[60 * n :][:60]], muxer=muxer)
        for n in range(3)
    ]
    (joined := tmp_path / f"joined{suffix}").write_bytes(b"".join(part.read_bytes() for part in parts))
    for source in (joined, parts):
        traces = extract(source, **WHOLE)
        assert traces.duration_s == pytest.approx(12, abs=0.1) and "joined" in traces.warnings[0]
        assert_on_time(traces)
        piece = extract(source, start=5, end=11, regions="box", roi=[(0, 0, 16, 16)] * 180)
        assert piece.duration_s == pytest.approx(6, abs=0.1)
        assert_on_time(piece)
        assert_on_time(extract(source, start=5, **WHOLE))
    with pytest.raises(InputError, match=r"holds videos .*`measure`"):
        extract(tmp_path)


@pytest.mark.parametrize(
    ("jump_s", "words"),
    [(5, "jumps by 5.1 s after 1.9 s"), (864_000, "jumps by 240 hours"), (-3, "jumps back")],
)
def test_a_clock_that_jumps_is_named(jump_s, words, tmp_path, encode):
    def said(source, **options):
        try:
            return " ".join(extract(source, **options).warnings)
        except RppgError as error:
            return str(error)

    even = ramp(np.arange(90) / 15)
    time_s = np.arange(90) / 15 + jump_s * (np.arange(90) >= 30)
    pairs = [(rgb, stamp_s) for (rgb, _), stamp_s in zip(even, time_s, strict=True)]
    np.savetxt(tmp_path / "times.txt", 5000 + time_s)
    np.savetxt(tmp_path / "means.csv", np.c_[time_s, 100 + np.sin(time_s)], header="time_s green")
    video = encode(tmp_path / "even.mp4", even)
    assert words in said(video, timestamps=tmp_path / "times.txt", **WHOLE)
    assert words in said(video, timestamps=time_s, **WHOLE)
    assert words in said(pairs, **WHOLE) and words in said(tmp_path / "means.csv")
    if jump_s > 0:
        assert words in said(encode(tmp_path / "jumps.mkv", pairs), **WHOLE)
