"""How a stream's pictures are to be shown: which way up, at what size, and at what speed they were taken."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import av
import numpy as np
from av.sidedata.sidedata import SideDataContainer

_CAPTURE_RATE = re.compile(r"capture[._ -]?(fps|frame[._ -]?rate)$", re.IGNORECASE)
_REAL_TIME_FPS = (10, 48)  # an ordinary capture, whose file may since have been resampled
_MIN_FACTOR = 1.5
_TURNS = ((False, 1, 1), (True, -1, 1), (False, -1, -1), (True, 1, -1))  # anticlockwise
_SAME_SHAPE = 0.03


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
        return (plane.T if self.transposed else plane)[:: self.down, :: self.across]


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
