"""Encode frames to a video file, one at a time, keeping their times."""

from collections.abc import Iterable
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import NamedTuple, cast

import av
import numpy as np
from av.container import OutputContainer
from av.video.stream import VideoStream

from rppg_torch._files import PathLike, atomic_path
from rppg_torch._options import check_name
from rppg_torch.errors import UsageError


class _Codec(NamedTuple):
    encoder: str
    pixel_format: str
    options: dict[str, str]
    fine: dict[str, str] | None  # options for near-transparent quality; `None` when the codec is lossless


_VPX = {"deadline": "realtime", "cpu-used": "6"}
_VPX_FINE = {"crf": "4", "qmin": "0", "qmax": "4", "b": "100M"}
CODECS = {
    "h264": _Codec("libx264", "yuv420p", {"preset": "veryfast"}, {"preset": "ultrafast", "qp": "10"}),
    "hevc": _Codec(
        "libx265", "yuv420p", {"preset": "ultrafast", "x265-params": "log-level=none"}, {"qp": "8"}
    ),
    "vp8": _Codec("libvpx", "yuv420p", _VPX, _VPX_FINE),
    "vp9": _Codec("libvpx-vp9", "yuv420p", _VPX, _VPX_FINE),
    "mpeg4": _Codec("mpeg4", "yuv420p", {}, {"qmin": "1", "qmax": "1"}),
    "mjpeg": _Codec("mjpeg", "yuvj420p", {}, {"qmin": "1", "qmax": "1"}),
    "lossless": _Codec("libx264rgb", "rgb24", {"preset": "ultrafast", "qp": "0"}, None),
    "ffv1": _Codec("ffv1", "bgr0", {}, None),
}
_USUAL_CODECS = {".mp4": "h264", ".mov": "h264", ".mkv": "h264", ".avi": "h264", ".webm": "vp9"}
_TICK_S = Fraction(1, 60_000)
_BT601 = 6  # the matrix that FFmpeg converts RGB with; untagged, a player would guess


def write_video(
    path: PathLike,
    frames: Iterable[tuple[np.ndarray, float]],
    *,
    fps: float,
    codec: str | None = None,
    bit_rate_kbps: float | None = None,
    key_interval_s: float | None = None,
) -> None:
    """Write a video atomically.

    Args:
        path: A `.mp4`, `.mov`, `.mkv`, `.avi` or `.webm` file. AVI rounds times to whole frames.
        frames: Pairs of a `(height, width, 3)` uint8 RGB image and its time in seconds.
        fps: The nominal frame rate.
        codec: A name in `CODECS`. By default VP9 for WebM, otherwise H.264.
        bit_rate_kbps: The mean bit rate to aim for. By default, whatever near-transparent quality takes.
        key_interval_s: Time between key frames. By default the encoder chooses.
    """
    suffix = Path(path).suffix.lower()
    check_name(suffix, _USUAL_CODECS, "video suffix")
    codec = codec or _USUAL_CODECS[suffix]
    check_name(codec, CODECS, "codec")
    if bit_rate_kbps and CODECS[codec].fine is None:
        raise UsageError(f"The codec {codec!r} loses nothing, so it takes no bit rate. Use h264, or drop it.")
    frames = iter(frames)
    if (first := next(frames, None)) is None:
        raise UsageError(f"There are no frames to write to {path}.")

    rate = Fraction(fps).limit_denominator(1001)
    tick_s = 1 / rate if suffix == ".avi" else _TICK_S
    with atomic_path(path) as scratch, av.open(f"file:{scratch}", "w") as container:
        if CODECS[codec].encoder not in container.supported_codecs:
            raise UsageError(f"A {suffix} file cannot hold the codec {codec!r}. Use .mkv, which holds any.")
        stream = _add_stream(container, CODECS[codec], first[0].shape, rate, bit_rate_kbps)
        stream.time_base = stream.codec_context.time_base = tick_s
        if key_interval_s:
            stream.codec_context.gop_size = max(1, round(key_interval_s * fps))
        try:
            _encode(container, stream, chain([first], frames), tick_s)
        except av.FFmpegError as error:
            raise UsageError(f"Cannot write {path} as {codec}: {error.strerror}.") from None


def _add_stream(
    container: OutputContainer,
    codec: _Codec,
    shape: tuple[int, ...],
    rate: Fraction,
    bit_rate_kbps: float | None,
) -> VideoStream:
    options = codec.options if bit_rate_kbps else codec.options | (codec.fine or {})
    stream = cast(VideoStream, container.add_stream(codec.encoder, rate=rate, options=options))
    stream.height, stream.width = shape[:2]
    needs_full_chroma = codec.encoder in ("libx264", "libx265") and (shape[0] % 2 or shape[1] % 2)
    stream.pix_fmt = "yuv444p" if needs_full_chroma else codec.pixel_format
    stream.codec_context.thread_count = 1  # the encoded pixels would depend on the number of cores
    if codec.fine is not None:
        stream.codec_context.colorspace = _BT601
    if bit_rate_kbps:
        stream.bit_rate = round(bit_rate_kbps * 1000)
    return stream


def _encode(
    container: OutputContainer,
    stream: VideoStream,
    frames: Iterable[tuple[np.ndarray, float]],
    tick_s: Fraction,
) -> None:
    tick = -1
    for rgb, time_s in frames:
        frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(rgb), format="rgb24")
        tick = max(tick + 1, round(time_s / tick_s))
        frame.pts, frame.time_base = tick, tick_s
        container.mux(stream.encode(frame))
    container.mux(stream.encode(None))
