import csv
import json

import av
import numpy as np
import pytest

from rppg_torch import UsageError
from rppg_torch.simulate import Scene, frames, write_clip, write_dataset

TINY = {"width": 96, "height": 72, "duration_s": 1}
TINY_FLAGS = ("--duration", 3, "--fps", 10, "--set", "width=64", "--set", "height=48")


def decode(path):
    with av.open(str(path)) as container:
        return list(container.decode(video=0))


@pytest.mark.parametrize(
    ("name", "codec", "tolerance"),
    [
        ("a.mp4", None, 4),
        ("a.webm", None, 4),
        ("a.webm", "vp8", 4),
        ("a.mov", "hevc", 4),
        ("a.avi", "mjpeg", 4),
        ("a.avi", "mpeg4", 4),
        ("a.mp4", "lossless", 0),
        ("a.mkv", "ffv1", 0),
    ],
)
def test_each_codec_keeps_the_frames(tmp_path, name, codec, tolerance):
    scene = Scene(**TINY, codec=codec)
    write_clip(tmp_path / name, scene)
    found = np.stack([frame.to_ndarray(format="rgb24") for frame in decode(tmp_path / name)]).astype(float)
    assert np.abs(found - np.stack([rgb for rgb, _ in frames(scene)])).mean() <= tolerance
    assert [path.name for path in tmp_path.iterdir() if path.suffix != ".record"] == [name]


def test_uneven_times_and_odd_sizes_reach_the_file(tmp_path):
    known = write_clip(
        tmp_path / "é: a.mp4", Scene(width=97, height=71, duration_s=2, jitter_ms=5, dropped=0.2)
    )
    found = decode(tmp_path / "é: a.mp4")
    assert [frame.time for frame in found] == pytest.approx(known.time_s, abs=1e-4)
    assert (found[0].width, found[0].height) == (97, 71)


def test_bit_rate_and_key_frames(tmp_path):
    scene = Scene(width=160, height=120, duration_s=6, fps=15, bit_rate_kbps=100, key_interval_s=2)
    write_clip(tmp_path / "a.mp4", scene)
    assert (tmp_path / "a.mp4").stat().st_size * 8 / 6000 == pytest.approx(100, rel=0.3)
    assert [frame.time for frame in decode(tmp_path / "a.mp4") if frame.key_frame] == [0, 2, 4]


@pytest.mark.parametrize(
    ("name", "settings", "cause"),
    [
        ("a.gif", {}, "suffix"),
        ("a.mp4", {"codec": "h265"}, "Unknown codec"),
        ("a.webm", {"codec": "h264"}, "cannot hold"),
        ("a.mkv", {"codec": "lossless", "bit_rate_kbps": 100}, "no bit rate"),
    ],
)
def test_a_refused_clip_leaves_the_old_file(tmp_path, name, settings, cause):
    (tmp_path / name).write_text("old")
    with pytest.raises(UsageError, match=cause):
        write_clip(tmp_path / name, Scene(**TINY, **settings), overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_the_command_writes_a_clip_and_its_truth(cli, tmp_path):
    run = cli(
        "simulate", "--out", tmp_path / "a.mp4", "--rate", 120, *TINY_FLAGS, "--set", "light_colour=1,1,0"
    )
    assert run.code == 0
    assert json.loads((tmp_path / "a.truth.json").read_text())["rate_bpm"] == pytest.approx(120, abs=4)
    found = decode(tmp_path / "a.mp4")
    assert len(found) == 30
    assert found[0].to_ndarray(format="rgb24")[..., 2].mean() < 10


def test_the_command_writes_a_dataset(cli, tmp_path):
    assert (
        cli("simulate", "--out", tmp_path, "--subjects", 3, "--conditions", "still,dim", *TINY_FLAGS).code
        == 0
    )
    rows = list(csv.DictReader((tmp_path / "manifest.csv").read_text().splitlines()))
    assert len({(row["subject"], row["condition"]) for row in rows}) == 6
    assert len({row["melanin"] for row in rows}) == 3
    still, dim = (decode(tmp_path / row["video"])[0].to_ndarray(format="rgb24").mean() for row in rows[:2])
    assert dim == pytest.approx(still / 4, rel=0.1)
    for row in rows:
        time_s, ppg = np.loadtxt(tmp_path / row["ppg"], delimiter=",", skiprows=1).T
        assert np.interp(np.loadtxt(tmp_path / row["beats"], skiprows=1), time_s, ppg).min() > 0.2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("--set", "melanine=1"), "Did you mean 'melanin'"),
        (("--set", "melanin"), "NAME=VALUE"),
        (("--set", "noise=loud"), "noise"),
        (("--rate", "0"), "rate_bpm must be from"),
        (("--subjects", "2"), "needs a folder"),
    ],
)
def test_the_command_explains_bad_settings(cli, tmp_path, arguments, cause):
    run = cli("simulate", "--out", tmp_path / "a.mp4", *arguments)
    assert (run.code, list(tmp_path.iterdir())) == (2, [])
    assert cause in run.err


def test_a_dataset_takes_conditions_of_ones_own_but_stays_in_its_folder(tmp_path):
    write_dataset(tmp_path, Scene(**TINY), subjects=1, conditions={"short": {"duration_s": 0.2}})
    assert len(decode(tmp_path / "subject01" / "short.mp4")) == 6
    with pytest.raises(UsageError, match="names a file"):
        write_dataset(tmp_path, conditions={"../out": {}})


def test_a_dataset_never_replaces_a_users_manifest(tmp_path):
    (tmp_path / "manifest.csv").write_text("video,ppg\n")
    with pytest.raises(UsageError, match="written by `simulate`"):
        write_dataset(tmp_path)
