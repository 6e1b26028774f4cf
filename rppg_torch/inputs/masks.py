"""Read a user's skin mask: one for the whole clip, or one for each frame. Only the latest is kept."""

import math
import os
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

import cv2
import numpy as np
from numpy.lib import format as npy

from rppg_torch.errors import InputError, UsageError
from rppg_torch.inputs.arrays import array_shapes, holds_arrays, load_array
from rppg_torch.inputs.frame import Frame
from rppg_torch.inputs.kinds import kind_of
from rppg_torch.inputs.video.decoder import open_video
from rppg_torch.inputs.video.folder import IMAGE_SUFFIXES, FrameFolder

_MAX_CHANNELS = 4
_HALF_WHITE = 128
_END = object()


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
        self._masks, self.is_fixed = _of_file(Path(given).expanduser()) if is_path else _in_memory(given)
        self._n_taken, self._latest = 0, np.empty((0, 0), bool)

    def at(self, number: int, frame: Frame) -> np.ndarray:
        """`(height, width)`, true on skin."""
        if not (self.is_fixed and self._n_taken):
            n_skipped = 0 if self.is_fixed else number - self._n_taken
            mask = next(islice(self._masks, n_skipped, None), _END)
            if mask is _END:
                raise InputError(
                    f"{self.label} has ended before frame {number}. It needs a mask for each frame, counted "
                    "from the input's first."
                )
            self._n_taken = number + 1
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

    def warnings(self, n_frames: int | None) -> list[str]:
        if self.is_fixed or n_frames is None or next(self._masks, _END) is _END:
            return []
        return [f"{self.label} holds more masks than the input's {n_frames} frames. Check that they match."]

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
    return isinstance(given, Iterator)


def _in_memory(given: Any) -> tuple[Iterator[Any], bool]:
    if not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0:
        raise UsageError(f"mask must be an array, an iterable of them or a path; got {given!r:.60}.")
    if hasattr(given, "shape"):
        return (iter([given]), True) if _is_one(given.shape) else (iter(given), False)
    masks = iter(given)
    first = list(islice(masks, 1))
    if first and np.ndim(first[0]) == 1:  # the rows of one mask
        return iter([np.array([*first, *masks])]), True
    return chain(first, masks), False


def _is_one(shape: tuple[int, ...]) -> bool:
    return len(shape) < 3 or (len(shape) == 3 and (shape[2] <= _MAX_CHANNELS or shape[0] == 1))


def _of_file(path: Path) -> tuple[Iterator[Any], bool]:
    kind = kind_of(path)
    if kind == "folder":
        paths = FrameFolder(path).paths
        return (_picture(one, number) for number, one in enumerate(paths)), len(paths) == 1
    if holds_arrays(path):
        (name, shape), *others = array_shapes(path).items()
        if others:
            raise InputError(f"{path} holds {len(others) + 1} arrays. Save the masks alone.")
        return (iter([load_array(path, name)]), True) if _is_one(shape) else (_rows(path, name), False)
    if path.suffix.lower() in IMAGE_SUFFIXES:
        return iter([_picture(path, 0)]), True
    if kind != "video":
        raise InputError(f"{path} is no mask. Give a picture, a NumPy file, a folder of pictures or a video.")
    return _of_video(path), False


def _picture(path: Path, number: int) -> np.ndarray:
    try:
        picture = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
    except (OSError, cv2.error):
        picture = None
    if picture is None:
        raise InputError(f"{path}, the mask for frame {number}, cannot be read as a picture.")
    return picture


def _of_video(path: Path) -> Iterator[np.ndarray]:
    """A codec leaves faint marks, so a video's masks must be light on dark."""
    with open_video(path) as video:
        for frame in video.frames():
            yield frame.rgb().max(2) >= _HALF_WHITE


def _rows(path: Path, name: str) -> Iterator[np.ndarray]:
    """Each mask of a NumPy file, read as it is needed. A mapped file would count against the memory."""
    with ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(path.open("rb"))
        if name:
            file = stack.enter_context(stack.enter_context(zipfile.ZipFile(file)).open(f"{name}.npy"))
        is_first_version = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        (count, *shape), is_transposed, dtype = read_header(file)
        if is_transposed:  # its masks are not stored one after another
            yield from load_array(path, name)
            return
        n_bytes = math.prod(shape) * dtype.itemsize
        for number in range(count):
            try:
                yield np.frombuffer(file.read(n_bytes), dtype).reshape(shape)
            except (ValueError, OSError, EOFError, zipfile.BadZipFile, zlib.error):
                raise InputError(f"{path} is damaged or cut short at the mask for frame {number}.") from None
