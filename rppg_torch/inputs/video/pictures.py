"""Make a `Frame` of a decoded picture: the right way up, and with its planes neither converted nor copied."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import av
import numpy as np
from av.sidedata.sidedata import SideDataContainer

from rppg_torch.inputs.frame import Frame

_CAPTURE_RATE = re.compile(r"capture[._ -]?(fps|frame[._ -]?rate)$", re.IGNORECASE)
_REAL_TIME_FPS = (10, 48)  # an ordinary capture, whose file may since have been resampled
_MIN_FACTOR = 1.5
_TURNS = ((False, 1, 1), (True, -1, 1), (False, -1, -1), (True, 1, -1))  # anticlockwise
_SAME_SHAPE = 0.03

_PLANAR = re.compile(r"(yuv[aj]?4\d\dp|gray)(\d+le)?")
_INTERLEAVED = {"nv12": "yuv420p", "nv21": "yuv420p", "yuyv422": "yuv422p", "uyvy422": "yuv422p"}
_FULL_RANGE = 2  # FFmpeg's AVCOL_RANGE_JPEG
_LIMITED_RANGE = 1
_FROM_BGR = np.eye(4)[[2, 1, 0]]

# The luma weights of red and blue, by FFmpeg's AVColorSpace. Like FFmpeg, take BT.601 for the rest.
_BT601 = (0.299, 0.114)
_LUMA_WEIGHTS = {
    1: (0.2126, 0.0722),
    4: (0.30, 0.11),
    7: (0.212, 0.087),
    9: (0.2627, 0.0593),
    10: (0.2627, 0.0593),
}


@dataclass(frozen=True)
class Orientation:
    """One of the eight ways to lay a picture down: transposed or not, then reversed along either axis."""

    transposed: bool = False
    down: int = 1
    across: int = 1

    @classmethod
    def of(cls, picture: av.VideoFrame) -> Self | None:
        """From the display matrix, if the picture has one. It shows (x, y) at (ax + cy, bx + dy)."""
        try:  # `picture.side_data` would make a reference cycle, which keeps the pixels in memory
            matrix = SideDataContainer(picture).get("DISPLAYMATRIX")  # type: ignore[call-arg]
        except ValueError:  # side data of a type that is newer than PyAV
            return cls(*_TURNS[round(picture.rotation / 90) % 4])
        if matrix is None:
            return None
        a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
        transposed = abs(b) + abs(c) > abs(a) + abs(d)
        down, across = (b, c) if transposed else (d, a)
        return cls(transposed, -1 if down < 0 else 1, -1 if across < 0 else 1)

    def apply(self, plane: np.ndarray) -> np.ndarray:
        """A view of `(height, width, ...)` the right way up."""
        return (plane.swapaxes(0, 1) if self.transposed else plane)[:: self.down, :: self.across]


def shown_size(size: tuple[int, int], before: tuple[int, int] | None) -> tuple[int, int]:
    """A picture that only changes its resolution, as in a call, keeps its size: nothing in it has moved."""
    same_shape = before and abs(size[0] * before[1] / (size[1] * before[0]) - 1) < _SAME_SHAPE
    return before if before and same_shape else size


def capture_fps(tags: Mapping[str, str], playback_fps: float) -> float | None:
    """The rate at which slow motion or a time lapse was taken, from a tag such as Android's."""
    for name, text in tags.items():
        if (
            _CAPTURE_RATE.search(name)
            and re.fullmatch(r"\d{1,4}(\.\d*)?", text.strip())
            and (fps := float(text))
        ):
            slowed = fps >= max(_MIN_FACTOR * playback_fps, _REAL_TIME_FPS[1])
            hastened = fps <= min(playback_fps / _MIN_FACTOR, _REAL_TIME_FPS[0])
            return fps if slowed or hastened else None
    return None


def to_frame(
    picture: av.VideoFrame,
    time_s: float,
    *,
    size: tuple[int, int],
    orientation: Orientation,
    n_bytes: int = 0,
) -> Frame:
    """Wrap a picture, to be shown at `size` once it is laid the right way up."""
    stored, matrix = _pixels(picture)
    if isinstance(stored, tuple):
        packed, planes, luma = None, tuple(map(orientation.apply, stored)), 0
    else:
        packed = orientation.apply(stored)
        planes, luma = tuple(packed.transpose(2, 0, 1)), 1
    return Frame(planes, matrix, luma, *size, time_s, picture.key_frame, n_bytes, packed=packed)


def _pixels(picture: av.VideoFrame) -> tuple[tuple[np.ndarray, ...] | np.ndarray, np.ndarray]:
    """Planes of YUV or grey, or else `(height, width, 3)` of primaries; and the matrix from them to RGB."""
    is_full, is_limited = picture.color_range == _FULL_RANGE, picture.color_range == _LIMITED_RANGE
    colour_space = picture.colorspace
    if picture.format.name in _INTERLEAVED:
        picture = picture.reformat(format=_INTERLEAVED[picture.format.name])
    name = picture.format.name
    planar, bits = _layout(name)
    if name == "bgr24":  # as in an uncompressed AVI
        return picture.to_ndarray(), _FROM_BGR
    if not planar:
        rgb, white = ("rgb24", 255) if bits <= 8 else ("rgb48le", 65535)
        return picture.to_ndarray(format=rgb), np.eye(3, 4) * (255 / white)
    kind = np.dtype("u1" if bits <= 8 else "<u2")
    planes = tuple(_view(plane, kind) for plane in picture.planes[:3])
    if len(planes) == 1:
        return planes, _grey_matrix(bits, not is_limited)
    return planes, _yuv_matrix(bits, is_full or name.startswith("yuvj"), colour_space)


@cache
def _layout(name: str) -> tuple[bool, int]:
    """Whether a pixel format is planar YUV or grey, and its bits a sample."""
    return bool(_PLANAR.fullmatch(name)), max(part.bits for part in av.VideoFormat(name).components)


def _view(plane: Any, kind: np.dtype) -> np.ndarray:
    """A plane as an array, whose rows may be padded."""
    return np.frombuffer(plane, kind).reshape(plane.height, -1)[:, : plane.width]


@cache
def _grey_matrix(bits: int, full: bool) -> np.ndarray:
    step = 2 ** (bits - 8)
    black, span = (0, 2**bits - 1) if full else (16 * step, 219 * step)
    return np.array([[1.0, -black]]) * 255 / span


@cache
def _yuv_matrix(bits: int, full: bool, colour_space: int) -> np.ndarray:
    """`(3, 4)`, from Y, Cb, Cr and 1 to RGB from 0 to 255 (ITU-T H.273)."""
    red, blue = _LUMA_WEIGHTS.get(colour_space, _BT601)
    gain, offset = _grey_matrix(bits, full)[0]
    middle, span = 2 ** (bits - 1), 2**bits - 1 if full else 224 * 2 ** (bits - 8)
    y = np.array([gain, 0, 0, offset])
    r = y + 2 * (1 - red) * 255 / span * np.array([0, 0, 1, -middle])
    b = y + 2 * (1 - blue) * 255 / span * np.array([0, 1, 0, -middle])
    return np.stack([r, (y - red * r - blue * b) / (1 - red - blue), b])
