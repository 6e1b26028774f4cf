"""However the frames are stored, they give the traces of the frames themselves."""

from fractions import Fraction

import cv2
import numpy as np
import pytest
import torch

from rppg_torch import Traces, extract, extract_faces

HEVC = {"qp": "4", "preset": "ultrafast", "x265-params": "log-level=none"}
VPX = {"deadline": "realtime", "cpu-used": "8", "qmax": "4", "b": "20M"}
KINDS = {
    "h264.mp4": {},
    "sound first.mkv": {"sound": True},
    "vidéo à 100%d.mov": {},
    "b-frames.avi": {"options": {"qp": "4", "preset": "ultrafast", "bf": "3", "b_strategy": "0"}},
    "ten bits.mp4": {"codec": "libx265", "pixels": "yuv420p10le", "options": HEVC},
    "vp8.webm": {"codec": "libvpx", "options": VPX, "muxer": {"live": "1"}},
    "vp9.webm": {"codec": "libvpx-vp9", "options": VPX, "muxer": {"live": "1"}},
    "mjpeg.avi": {"codec": "mjpeg", "pixels": "yuvj422p", "options": {"qmin": "1", "qmax": "1"}},
    "raw.avi": {"codec": "rawvideo", "pixels": "bgr24", "options": {}},
    "transport.ts": {},
}


@pytest.fixture(scope="module")
def clean(clip):
    return extract(clip)


def assert_same(traces, clean, rate_of):
    assert traces.fps == pytest.approx(clean.fps, rel=1e-3)
    assert traces.time_s.numpy() == pytest.approx(clean.time_s.numpy(), abs=2e-3)
    assert traces.valid.all()
    assert traces.colour.mean((0, 2)).numpy() == pytest.approx(clean.colour.mean((0, 2)).numpy(), abs=4)
    assert rate_of(traces) == pytest.approx(rate_of(clean), abs=1)


def test_the_clean_clip_has_its_pulse(clean, rate_of):
    assert clean.colour.shape == (64, 3, 90)
    assert rate_of(clean) == pytest.approx(84, abs=1.5)


@pytest.mark.parametrize("name", KINDS)
def test_containers_and_codecs(name, tmp_path, clip, clean, encode, rate_of):
    traces = extract(encode(tmp_path / name, clip, **KINDS[name]))
    assert_same(traces, clean, rate_of)
    assert not traces.warnings


@pytest.mark.parametrize("degrees", [90, 180, -90])
def test_rotation_metadata(degrees, tmp_path, clip, clean, encode, rate_of):
    stored = [(np.rot90(rgb, -degrees // 90), time_s) for rgb, time_s in clip]
    traces = extract(encode(tmp_path / "phone.mp4", stored, rotation=degrees))
    assert_same(traces, clean, rate_of)
    assert traces.motion[:3].numpy() == pytest.approx(clean.motion[:3].numpy(), abs=0.1)


def test_odd_size(tmp_path, clip, clean, encode, rate_of):
    odd = [(rgb[:-1, :-1], time_s) for rgb, time_s in clip]
    assert_same(extract(encode(tmp_path / "odd.webm", odd, codec="libvpx", options=VPX)), clean, rate_of)


def test_pixels_that_are_not_square(tmp_path, clip, clean, encode, rate_of):
    squeezed = [(cv2.resize(rgb, (128, 144), interpolation=cv2.INTER_AREA), time_s) for rgb, time_s in clip]
    traces = extract(encode(tmp_path / "dv.mp4", squeezed, tags={"sample_aspect_ratio": Fraction(3, 2)}))
    assert_same(traces, clean, rate_of)
    assert traces.pixels.sum().item() == pytest.approx(clean.pixels.sum().item(), rel=0.15)


@pytest.mark.parametrize(
    ("pixels", "matrix", "full"),
    [
        ("yuv420p", "ITU601", False),
        ("yuv420p", "ITU709", False),
        ("yuv420p", "ITU709", True),
        ("yuv444p", "ITU601", True),
        ("yuv422p10le", "ITU709", False),
        ("yuv420p10le", "ITU709", True),
    ],
)
def test_range_and_matrix(pixels, matrix, full, tmp_path, encode):
    colour = (200, 120, 60)
    frames = [(np.full((32, 32, 3), colour, np.uint8), index / 15) for index in range(3)]
    tags = {"colorspace": {"ITU601": 6, "ITU709": 1}[matrix], "color_range": 1 + full}
    convert = {"dst_colorspace": matrix, "dst_color_range": 1 + full}
    path = encode(
        tmp_path / "flat.mkv", frames, codec="ffv1", options={}, pixels=pixels, tags=tags, convert=convert
    )
    traces = extract(path, regions="box", roi=(0, 0, 32, 32))
    assert traces.colour[0, :, 1].numpy() == pytest.approx(colour, abs=1.5)


@pytest.mark.parametrize("pixels", ["nv12", "yuyv422", "gbrp", "rgb48le", "gray", "gray16le"])
def test_other_pixel_formats(pixels, tmp_path, encode):
    frames = [(np.full((18, 30, 3), 90, np.uint8), index / 15) for index in range(3)]
    path = encode(tmp_path / "flat.nut", frames, codec="rawvideo", options={}, pixels=pixels)
    colour = extract(path, regions="box", roi=(0, 0, 30, 18)).colour[0, :, 1]
    assert colour.tolist() == pytest.approx([90] * (1 if "gray" in pixels else 3), abs=1.5)


def test_grey_video_gives_one_channel(tmp_path, clip, encode, rate_of):
    traces = extract(encode(tmp_path / "infrared.mkv", clip, codec="ffv1", pixels="gray", options={}))
    assert traces.colour.shape[1] == 1
    assert rate_of(traces) == pytest.approx(84, abs=1.5)


def test_grey_content_gives_equal_channels(tmp_path, clip, encode):
    grey = [(rgb[..., [1, 1, 1]], time_s) for rgb, time_s in clip[:10]]
    colour = extract(encode(tmp_path / "grey.mp4", grey)).colour
    assert (colour - colour[:, :1]).abs().max() < 1e-3


def test_a_folder_in_natural_order_with_strays(tmp_path, clip, clean):
    for number, (rgb, _) in enumerate(clip, 1):
        cv2.imwrite(str(tmp_path / f"{number}.png"), rgb[..., ::-1])
    cv2.imwrite(str(tmp_path / "thumbnail.png"), clip[0][0])
    (tmp_path / "notes.txt").write_text("Subject 4")
    traces = extract(tmp_path, fps=15)
    assert torch.allclose(traces.colour, clean.colour, atol=1e-3)
    assert traces.warnings == ("Skipped as not named like the frames: notes.txt, thumbnail.png.",)


@pytest.mark.parametrize(
    "convert",
    [
        lambda frames: frames,
        torch.from_numpy,
        lambda frames: frames.astype(np.uint16) * 257,
        lambda frames: frames / 255,
        lambda frames: torch.from_numpy(frames / 255).float().requires_grad_(),
        lambda frames: (frame for frame in frames),
    ],
)
def test_arrays_tensors_and_iterables(convert, clip):
    frames = np.stack([rgb for rgb, _ in clip[:8]])
    traces = extract(convert(frames), fps=15, regions="box", roi=(60, 40, 72, 72))
    assert traces.colour[0].T.numpy() == pytest.approx(frames[:, 40:112, 60:132].mean((1, 2)), abs=1e-3)
    assert extract(convert(frames), fps=15).valid.all()


def test_stored_traces_and_tables_pass_through(tmp_path, clean):
    clean.save(tmp_path / "traces.npz")
    found = extract_faces(tmp_path / "traces.npz", start=2, end=4)
    assert torch.equal(found.faces[0].colour, clean.colour[..., 30:60])
    assert found.duration_s == pytest.approx(2)
    assert torch.equal(extract(clean).colour, clean.colour)

    np.savetxt(tmp_path / "means.dat", clean.colour[35].T.numpy())
    table = extract(tmp_path / "means.dat", timestamps=clean.time_s)
    assert isinstance(table, Traces)
    assert torch.allclose(table.colour[0].float(), clean.colour[35])
