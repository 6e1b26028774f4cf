"""Display matrices, changes of shape and slow motion."""

import struct
from fractions import Fraction
from unittest.mock import Mock

import av
import cv2
import numpy as np
import pytest

from rppg_torch.inputs.sources import open_frames
from rppg_torch.inputs.video import pictures

PICTURE = np.kron(np.arange(40, 220, 30).reshape(2, 3), np.ones((16, 16))).astype(np.uint8)


def encode(path, n_frames=3, **tags):
    with av.open(str(path), "w", options={"movflags": "use_metadata_tags"}) as video:
        video.metadata.update(tags)
        stream = video.add_stream("libx264", rate=30, options={"crf": "5", "g": "10"})
        stream.height, stream.width = PICTURE.shape
        for _ in range(n_frames):
            video.mux(stream.encode(av.VideoFrame.from_ndarray(np.dstack([PICTURE] * 3), format="rgb24")))
        video.mux(stream.encode())
    return path


def read(path, **options):
    with open_frames(path, **options) as frames:
        return list(frames), frames.warnings


@pytest.mark.parametrize("x", [1, -1])
@pytest.mark.parametrize("y", [1, -1])
@pytest.mark.parametrize("transposed", [False, True])
def test_all_eight_display_matrices(tmp_path, x, y, transposed):
    a, b, c, d = (0, x, y, 0) if transposed else (x, 0, 0, y)
    raw = bytearray(encode(tmp_path / "clip.mp4").read_bytes())
    struct.pack_into(">5i", raw, raw.rindex(b"tkhd") + 44, a << 16, b << 16, 0, c << 16, d << 16)
    (tmp_path / "clip.mp4").write_bytes(raw)
    # ISO/IEC 14496-12 shows the point (p, q) at (ap + cq, bp + dq).
    q, p = np.indices(PICTURE.shape)
    across, down = a * p + c * q, b * p + d * q
    expected = np.zeros((np.ptp(down) + 1, np.ptp(across) + 1))
    expected[down - down.min(), across - across.min()] = PICTURE
    for frame in read(tmp_path / "clip.mp4")[0]:
        np.testing.assert_allclose(frame.rgb()[..., 1], expected, atol=4)


@pytest.mark.parametrize("turns", range(4))
def test_rotation_survives_side_data_that_pyav_does_not_know(monkeypatch, turns):
    monkeypatch.setattr(pictures, "SideDataContainer", Mock(side_effect=ValueError))
    orientation = pictures.Orientation.of(Mock(rotation=90 * turns))
    np.testing.assert_array_equal(orientation.apply(PICTURE), np.rot90(PICTURE, turns))


def test_a_new_shape_is_followed_and_a_new_resolution_is_not_one(tmp_path):
    sizes = [(48, 32), (96, 64), (32, 48)]
    with av.open(str(tmp_path / "call.webm"), "w") as video:
        stream = video.add_stream("libvpx", rate=30, width=48, height=32)
        for index, size in enumerate(sizes):
            codec = av.CodecContext.create("libvpx", "w")
            codec.width, codec.height, codec.pix_fmt, codec.time_base = *size, "yuv420p", Fraction(1, 30)
            picture = av.VideoFrame.from_ndarray(cv2.resize(PICTURE, size), format="gray").reformat(
                format="yuv420p"
            )
            picture.pts, picture.time_base = index, codec.time_base
            for packet in [*codec.encode(picture), *codec.encode()]:
                packet.stream = stream
                video.mux(packet)
    frames, warnings = read(tmp_path / "call.webm")
    assert [(frame.width, frame.height) for frame in frames] == [(48, 32), (48, 32), (32, 48)]
    assert warnings == ["The frames change shape at 0.1 s, from 48 x 32 to 32 x 48."]


def test_a_folder_follows_a_lasting_change_of_shape_and_skips_an_odd_picture(tmp_path):
    for index, turned in enumerate([0, 0, 1, 0, 1, 1]):
        cv2.imwrite(str(tmp_path / f"{index}.png"), PICTURE.T if turned else PICTURE)
    frames, warnings = read(tmp_path, fps=1)
    assert [(frame.time_s, frame.width) for frame in frames] == [(0, 48), (1, 48), (3, 48), (4, 32), (5, 32)]
    assert "2.png" in warnings[0]


@pytest.mark.parametrize(
    ("tag", "fps"), [("240.000000", 240), ("60", 60), ("30.000000", 30), ("0", 30), ("x", 30)]
)
def test_slow_motion_is_timed_by_its_tag(tmp_path, tag, fps):
    path = encode(tmp_path / "slow.mp4", 60, **{"com.android.capture.fps": tag})
    frames, warnings = read(path, start=35 / fps)
    np.testing.assert_allclose([frame.time_s for frame in frames], np.arange(35, 60) / fps)
    assert [f"taken at {fps}" in warning for warning in warnings] == [True] * (fps != 30)
    frames, warnings = read(path, fps=50)
    assert (frames[-1].time_s, warnings) == (pytest.approx(59 / 50), [])
