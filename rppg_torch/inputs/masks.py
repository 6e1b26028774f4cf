"""Read a user's skin mask: one for the whole clip, or one for each frame. Only the latest is kept."""

import math
import os
from collections.abc import Iterable, Iterator, Sized
from itertools import chain, islice
from pathlib import Path
from typing import Any, Final, Literal

import cv2
import numpy as np

from rppg_torch.errors import InputError, UsageError
from rppg_torch.inputs.arrays import holds_arrays, load_array, only_array, stream_rows
from rppg_torch.inputs.formats import IMAGE_SUFFIXES, kind_of
from rppg_torch.inputs.frame import Frame
from rppg_torch.inputs.in_step import SLACK_FRAMES, InStep, Rows, Timeline
from rppg_torch.inputs.video.decoder import open_video
from rppg_torch.inputs.video.stills import FrameFolder

_MAX_CHANNELS = 4
_HALF_WHITE = 128
_END = object()
_FIXED: Final = "fixed"

_Opened = tuple[Iterator[Any], Rows | Literal["fixed"] | None]
"""The masks, and what places them: their rows, that one serves every frame, or nothing but their order."""


class Masks:
    """Hands out the masks in the order of the frames.

    Args:
        given: `(height, width)` or `(time, height, width)`; an iterable of masks; or the path of a picture,
            a NumPy file, a folder of pictures or a video.

    Attributes:
        is_fixed: Whether one mask serves every frame.
    """

    def __init__(self, given: Any) -> None:
        is_path = isinstance(given, str | os.PathLike)
        self.label = str(given) if is_path else "mask"
        self._masks, rows = _of_file(Path(given).expanduser()) if is_path else _in_memory(given)
        self.is_fixed = rows == _FIXED
        self._in_step = InStep(rows) if isinstance(rows, Rows) else None
        self._n_taken, self._latest = 0, np.empty((0, 0), bool)

    def begin(self, timeline: Timeline) -> None:
        """Place the masks in the whole input, before its first frame."""
        if self._in_step:
            self._in_step.begin(timeline)

    def at(self, number: int, frame: Frame) -> np.ndarray:
        """`(height, width)`, true on skin. A frame between two masks takes the nearer."""
        position = self._in_step.position(number, frame.time_s) if self._in_step else number
        if position is None:
            return np.zeros((frame.height, frame.width), bool)
        if (row := 0 if self.is_fixed else round(position)) >= self._n_taken:
            mask = next(islice(self._masks, row - self._n_taken, None), _END)
            if mask is _END:
                raise InputError(
                    f"{self.label} has nothing for frame {number}. It needs a mask for each frame, counted "
                    "from the input's first."
                )
            self._n_taken = row + 1
            self._latest = (
                np.zeros((frame.height, frame.width), bool) if mask is None else self._of(mask, number)
            )
        if self._latest.shape != (frame.height, frame.width):
            height, width = self._latest.shape
            raise InputError(
                f"{self.label} is {width} x {height} pixels in frame {number}, but the frame is "
                f"{frame.width} x {frame.height}. Resize it to the upright frame."
            )
        if self.is_fixed and not self._latest.any():
            raise InputError(f"{self.label} marks no pixel as skin, in frame {number} or in any other.")
        return self._latest

    def finish(self, timeline: Timeline) -> list[str]:
        """The warnings, once the last frame is in. Only now can the masks of an iterator be counted."""
        if self._in_step:
            return self._in_step.finish(timeline)
        warnings: list[str] = []
        if not self.is_fixed:
            at_most = 2 * len(timeline.frames(2 * self._n_taken).time_s) + SLACK_FRAMES
            count = self._n_taken + sum(1 for _ in islice(self._masks, at_most))
            Rows(self.label, count).on(timeline, warnings)
        return warnings

    def _of(self, mask: Any, number: int) -> np.ndarray:
        """Floats up to 1 are probabilities, and pictures are cut at mid-grey. Small integers are labels."""
        values = np.asarray(mask.detach().cpu() if hasattr(mask, "detach") else mask)
        if values.ndim == 3 and 1 in (values.shape[0], values.shape[2]):
            values = values[0] if len(values) == 1 else values[..., 0]
        elif values.ndim == 3 and values.shape[2] <= _MAX_CHANNELS:
            is_cut_out = values.shape[2] == _MAX_CHANNELS and values[..., 3].min() < values[..., 3].max()
            values = values[..., 3] if is_cut_out else values[..., :3].max(2)
        if values.ndim != 2 or not values.size or values.dtype.kind not in "biuf":
            raise InputError(
                f"{self.label} must be (height, width) numbers; in frame {number} it is {values.dtype} of "
                f"shape {values.shape}."
            )
        if values.dtype == bool:
            return np.ascontiguousarray(values)
        if not 0 <= values.min() <= (top := values.max()) < math.inf:
            raise InputError(f"{self.label} holds a negative, infinite or NaN value in frame {number}.")
        return np.ascontiguousarray(values >= (_HALF_WHITE if top >= _HALF_WHITE else 0.5))


def is_read_once(given: Any) -> bool:
    """Whether the masks are an iterator, which serves only one reading of a video."""
    return isinstance(given, Iterator)


def _in_memory(given: Any) -> _Opened:
    if not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0:
        raise UsageError(f"mask must be an array, an iterable of them or a path; got {given!r:.60}.")
    if hasattr(given, "shape") and _is_one(given.shape):
        return iter([given]), _FIXED
    masks = iter(given)
    first = list(islice(masks, 1))
    if first and np.ndim(first[0]) == 1:  # the rows of one mask
        return iter([np.array([*first, *masks])]), _FIXED
    return chain(first, masks), Rows("mask", len(given)) if first and isinstance(given, Sized) else None


def _is_one(shape: tuple[int, ...]) -> bool:
    return len(shape) < 3 or (len(shape) == 3 and (shape[2] <= _MAX_CHANNELS or shape[0] == 1))


def _of_file(path: Path) -> _Opened:
    kind, label = kind_of(path), str(path)
    if kind == "folder":
        folder = FrameFolder(path)
        pictures = (_picture(one) for one in folder.paths)
        if folder.stamps_s is not None:
            return pictures, Rows.timed(label, folder.stamps_s)
        return pictures, _FIXED if len(folder) == 1 else Rows(label, len(folder), folder.numbers)
    if holds_arrays(path):
        name, shape = only_array(path, "masks")
        if _is_one(shape):
            return iter([load_array(path, name)]), _FIXED
        return stream_rows(path, name), Rows(label, shape[0])
    if path.suffix.lower() in IMAGE_SUFFIXES:
        return iter([_picture(path)]), _FIXED
    if kind != "video":
        raise InputError(f"{path} is no mask. Give a picture, a NumPy file, a folder of pictures or a video.")
    time_s = Timeline(path).frames(0).time_s
    return _of_video(path), Rows(label, len(time_s), time_s=time_s, has_origin=False)


def _picture(path: Path) -> np.ndarray:
    try:
        picture = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
    except (OSError, cv2.error):
        picture = None
    if picture is None:
        raise InputError(f"The mask {path} cannot be read as a picture.")
    return picture


def _of_video(path: Path) -> Iterator[np.ndarray]:
    """A codec leaves faint marks, so a video's masks must be light on dark."""
    with open_video(path) as video:
        for frame in video.frames():
            yield frame.rgb().max(2) >= _HALF_WHITE
