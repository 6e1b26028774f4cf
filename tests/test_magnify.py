import tracemalloc

import av
import numpy as np
import pytest

from rppg_torch.inputs.video.writer import write_video
from rppg_torch.magnify import magnify

EVEN_S = np.arange(180) / 30
SLOWING_S = np.r_[np.arange(60) / 30, 2 + np.arange(64) / 16]


def glow(times_s, rate_bpm, shape=(49, 65, 3)):
    """A grey field whose left half changes by 0.2 of a level."""
    for time_s in times_s:
        picture = np.full(shape, 120.0)
        picture[:, :32] += 0.2 * np.sin(2 * np.pi * rate_bpm / 60 * time_s)
        yield picture / 255, time_s


def read(path):
    with av.open(str(path)) as video:
        frames = [(frame.to_ndarray(format="rgb24"), frame.time) for frame in video.decode(video=0)]
    return np.array([picture for picture, _ in frames], float), np.array([time_s for _, time_s in frames])


@pytest.mark.parametrize("times_s", [EVEN_S, SLOWING_S])
@pytest.mark.parametrize(("rate_bpm", "least", "most"), [(90, 18, 22), (8, 0, 1.5)])
def test_only_the_band_is_amplified_and_only_where_it_is(tmp_path, times_s, rate_bpm, least, most):
    magnify(glow(times_s, rate_bpm), tmp_path / "out.mp4")
    pictures, found_s = read(tmp_path / "out.mp4")
    np.testing.assert_allclose(found_s, times_s, atol=1e-3)
    assert pictures.shape[1:] == (49, 65, 3)
    swing = np.sqrt(2) * pictures[found_s > 2].std(0)
    assert least <= swing[:, :16].mean() <= most
    assert np.abs(pictures[:, :, 52:] - 120).max() <= 3


def test_grey_frames_and_a_huge_gain_saturate_without_wrapping(tmp_path):
    magnify(glow(EVEN_S, 90, shape=(48, 64)), tmp_path / "out.mkv", gain=5000)
    left = read(tmp_path / "out.mkv")[0][60:, :, :16]
    assert ((left < 5) | (left > 250)).mean() > 0.8


def test_memory_does_not_grow_with_the_length(tmp_path):
    def peak_bytes(n_frames):
        tracemalloc.start()
        magnify(glow(np.arange(n_frames) / 30, 90, shape=(96, 128, 3)), tmp_path / "out.mp4")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak_bytes(20) * 1.5 > peak_bytes(200)


@pytest.fixture
def clip(tmp_path):
    frames = ((np.full((48, 64, 3), 120 + index % 20 // 10, np.uint8), index / 30) for index in range(90))
    write_video(tmp_path / "clip.mkv", frames, fps=30, codec="ffv1")
    return tmp_path / "clip.mkv"


def test_the_command_magnifies_a_range(cli, clip, tmp_path):
    run = cli("magnify", clip, "--out", tmp_path / "out.mp4", "--gain", 50, "--start", 1, "--band", 60, 120)
    pictures, times_s = read(tmp_path / "out.mp4")
    assert (run.code, len(pictures), times_s[0]) == (0, 60, 0)
    assert np.ptp(pictures) > 40


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--out", "clip.mkv"), "would replace the input"),
        (("--out", "out.gif"), "suffix"),
        (("--out", "out.mp4", "--band", 40, 1000), "below 900 bpm"),
        (("--out", "out.mp4", "--gain", -1), "gain must be"),
    ],
)
def test_bad_usage_is_one_line_and_writes_nothing(cli, clip, monkeypatch, options, message):
    monkeypatch.chdir(clip.parent)
    before = clip.read_bytes()
    run = cli("magnify", clip, *options)
    assert (run.code, run.err.count("\n")) == (2, 1)
    assert message in run.err
    assert [path.read_bytes() for path in clip.parent.iterdir()] == [before]
