"""Damage, things that are not video, limits, and paths that look like something else."""

import os
import socket
import threading
import wave

import cv2
import numpy as np
import pytest

from rppg_torch import InputError, UsageError, extract, extract_faces
from rppg_torch.errors import NoFaceError

CORNER = {"regions": "box", "roi": (0, 0, 8, 8)}


def refusal(source, **options):
    with pytest.raises(InputError) as caught:
        extract(source, **options)
    assert "\n" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("clip.mp4", b"", "is empty"),
        ("clip.mp4", b"Dear diary,\nnothing was filmed today.\n" * 40, "not a video"),
        ("clip.avi", np.random.default_rng(0).bytes(20_000), "not a video"),
        ("paper.pdf", b"%PDF-1.7\n" + bytes(range(256)) * 20, "not a video"),
        ("traces.npz", b"PK\x03\x04 and no more", "damaged"),
    ],
    ids=["empty", "text", "noise", "document", "archive"],
)
def test_what_is_not_video_is_named(name, content, message, tmp_path, capfd):
    (tmp_path / name).write_bytes(content)
    said = refusal(tmp_path / name)
    assert message in said and name in said
    assert capfd.readouterr().err == ""


def test_missing_file_empty_folder_sound_and_pipe(tmp_path):
    assert "does not exist" in refusal(tmp_path / "gone.mp4")
    assert "holds no frames" in refusal(tmp_path, fps=30)
    with wave.open(str(tmp_path / "voice.wav"), "wb") as sound:
        sound.setparams((1, 2, 8000, 0, "NONE", ""))
        sound.writeframes(bytes(16000))
    assert "only sound" in refusal(tmp_path / "voice.wav")
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe.mp4")
        assert "pipe or a device" in refusal(tmp_path / "pipe.mp4")


@pytest.mark.parametrize("name", ["clip.mp4", "clip.mkv", "clip.avi"])
def test_a_truncated_video_is_used_with_a_warning(name, tmp_path, clip, encode, rate_of):
    path = encode(tmp_path / name, clip, muxer={"movflags": "faststart"} if "mp4" in name else {})
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    found = extract_faces(path)
    assert found.duration_s == pytest.approx(4.5, abs=0.4)
    assert any("cut short" in warning for warning in found.warnings)
    assert rate_of(found.faces[0]) == pytest.approx(84, abs=3)


def test_an_mp4_that_lost_its_index_is_refused(tmp_path, clip, encode):
    path = encode(tmp_path / "clip.mp4", clip[:10])
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert "too damaged" in refusal(path)


def test_corrupt_packets_cost_only_their_frames(tmp_path, clip, encode):
    path = encode(tmp_path / "clip.mp4", clip, options={"qp": "4", "preset": "ultrafast", "g": "5"})
    content = bytearray(path.read_bytes())
    for share in (0.3, 0.6):
        at = int(share * len(content))
        content[at : at + 20_000] = bytes(20_000)
    path.write_bytes(content)
    found = extract_faces(path)
    assert any("damaged" in warning for warning in found.warnings)
    assert found.duration_s == pytest.approx(6, abs=0.1)
    assert found.faces[0].valid.float().mean() > 0.8


@pytest.mark.parametrize("n_frames", [1, 10])
def test_a_few_frames_are_read(n_frames, tmp_path, clip, encode):
    assert extract(encode(tmp_path / "clip.mp4", clip[:n_frames])).colour.shape == (64, 3, n_frames)


def test_a_damaged_picture_keeps_its_place_in_time(tmp_path):
    for number in range(6):
        cv2.imwrite(str(tmp_path / f"frame{number}.png"), np.full((8, 8), 2570 * number, np.uint16))
    (tmp_path / "frame2.png").write_bytes(b"")
    traces = extract(tmp_path, fps=10, **CORNER)
    assert traces.colour[0, 0].tolist() == pytest.approx([0, 10, 20, 30, 40, 50], abs=1e-3)
    assert "frame2.png" in traces.warnings[0]
    with pytest.raises(UsageError, match="--fps"):
        extract(tmp_path)


@pytest.mark.parametrize("level", [0, 128])
def test_blank_frames_have_no_face(level):
    frames = np.full((30, 48, 64, 3), level, np.uint8)
    found = extract_faces(frames, fps=10)
    assert (found.faces, found.duration_s) == ([], pytest.approx(3))
    with pytest.raises(NoFaceError):
        extract(frames, fps=10)


@pytest.mark.parametrize(
    ("frames", "message"),
    [
        (np.zeros((32, 32, 3), np.uint8), r"\(time, height, width"),
        (np.zeros((4, 3, 32, 32), np.uint8), r"\(height, width, 3\)"),
        (np.full((4, 32, 32, 3), 200.0), "from 0 to 1"),
        (np.full((4, 32, 32, 3), np.nan), "from 0 to 1"),
        (np.zeros((4, 32, 32, 3), np.int64), "int64"),
        ([], "no frames"),
        ([np.zeros((32, 32, 3), np.uint8), np.zeros((32, 32), np.uint8)], "colour and grey"),
    ],
)
def test_bad_arrays_are_named(frames, message):
    with pytest.raises(InputError, match=message):
        extract(frames, fps=30)


def test_limits_of_resolution_and_duration(tmp_path, encode):
    wide = [(np.zeros((16, 8200, 3), np.uint8), 0.0)]
    assert "8192" in refusal(encode(tmp_path / "wide.mkv", wide, codec="ffv1", options={}))
    assert "8192" in refusal(wide)
    long = [(np.zeros((16, 16, 3), np.uint8), time_s) for time_s in (0, 0.1, 0.2, 13 * 3600)]
    path = encode(tmp_path / "long.mkv", long)
    assert "hours" in refusal(path)
    assert "hours" in refusal(long)
    assert extract(path, end=1, **CORNER).colour.shape[-1] == 3


@pytest.mark.parametrize("name", ["pipe:0", "concat:a|b.mkv", "file:clip.mkv", "-i.mkv"])
def test_a_name_is_never_a_protocol(name, tmp_path, clip, encode, monkeypatch):
    encode(tmp_path / "clip.mkv", clip[:4]).rename(tmp_path / name)
    monkeypatch.chdir(tmp_path)
    assert extract(name, **CORNER).colour.shape[-1] == 4


def test_urls_and_playlists_fetch_nothing(tmp_path, clip, encode):
    from rppg_torch.inputs.video.decoder import open_video

    encode(tmp_path / "part.ts", clip[:10])
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"http://127.0.0.1:{server.getsockname()[1]}/part.ts"
        assert "Only local files" in refusal(url)
        playlists = {
            "remote.m3u8": f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{url}\n#EXT-X-ENDLIST\n",
            "local.mp4": "ffconcat version 1.0\nfile part.ts\n",
        }
        for name, text in playlists.items():
            (tmp_path / name).write_text(text)
            assert "playlist" in refusal(tmp_path / name)
            with pytest.raises(InputError), open_video(tmp_path / name):  # FFmpeg is barred too
                pass
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_an_interrupted_read_leaves_no_thread(tmp_path, clip, encode):
    def interrupt(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        extract(encode(tmp_path / "clip.mp4", clip), progress=interrupt)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("rppg")]
