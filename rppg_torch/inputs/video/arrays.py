"""Read frames that NumPy saved."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rppg_torch.errors import InputError
from rppg_torch.inputs.arrays import array_shapes, is_frames, load_array

_CHANNELS = (1, 3, 4)
_SAMPLED_FRAMES = 9


class FrameArray:
    """The one array of frames in a `.npy` or `.npz` file.

    Attributes:
        warnings: What was assumed about it.
    """

    numbers = None

    def __init__(self, path: Path) -> None:
        self._path, self._shapes = path, array_shapes(path)
        name, *others = (name for name, shape in self._shapes.items() if is_frames(shape))
        if others:
            raise InputError(f"{path}: {name!r} and {others[0]!r} could both be the frames. Save one alone.")
        self._frames = _time_first(load_array(path, name), path)
        if "bgr" in name.casefold() and self._frames.ndim == 4:
            self._frames = self._frames[..., 2::-1]
        self.warnings: list[str] = []

    def __len__(self) -> int:
        return len(self._frames)

    def pictures(self) -> Iterator[np.ndarray]:
        return as_pictures(self._frames, self._path)

    def times(self, fps: float | None, stamps_s: np.ndarray | None) -> np.ndarray | None:
        """Each frame's seconds: by `stamps_s`, `fps`, or the times or rate saved with them; or `None`."""
        from rppg_torch.inputs.tables import read_table
        from rppg_torch.inputs.tables.devices import stated_fps
        from rppg_torch.inputs.tables.frame_times import row_times

        if stamps_s is not None:
            return stamps_s
        table = read_table(self._path) if len(self._shapes) > 1 else None
        if table and table.n_rows == len(self):
            time_s = row_times(table, (), fps, None, self.warnings)
            if np.isnan(time_s).any():
                raise InputError(f"{self._path} lacks the time of a frame. Give --fps or --timestamps.")
            return time_s - time_s[0]
        fps = fps or (stated_fps(table) if table else None)
        return np.arange(len(self)) / fps if fps else None


def as_pictures(frames: np.ndarray, path: Path) -> Iterator[np.ndarray]:
    """Each of `(time, height, width[, channel])`, in the range that its type stands for.

    Scripts keep 0 to 255 in floats and in wide integers too, so the range is taken from the values.
    """
    if frames.dtype.kind not in "iuf":
        raise InputError(f"{path} holds {frames.dtype}. Save frames as uint8, uint16 or floats.")
    top = np.nan_to_num(frames[:: max(1, len(frames) // _SAMPLED_FRAMES)]).max()
    white = 1 if top <= 2 and frames.dtype.kind == "f" else 255 if top <= 300 else 65535
    for picture in frames:
        if frames.dtype in (np.uint8, np.uint16) or white == 1:
            yield np.ascontiguousarray(picture)
        else:
            yield np.ascontiguousarray(picture, dtype=np.float32) / white


def _time_first(array: np.ndarray, path: Path) -> np.ndarray:
    """`(time, height, width[, channel])`, from that, or from either order of PyTorch's."""
    frames = array[0] if array.ndim == 5 and len(array) == 1 else array
    if frames.ndim == 3:
        return frames
    for axis in (3, 1, 0) if frames.ndim == 4 else ():
        if frames.shape[axis] in _CHANNELS:
            return np.moveaxis(frames, axis, 3)
    raise InputError(f"{path} has shape {array.shape}. Save frames as (time, height, width, 3).")
