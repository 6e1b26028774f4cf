"""Read frames that no codec holds: a folder of pictures, or an array that NumPy saved."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, pairwise
from pathlib import Path

import cv2
import numpy as np

from rppg_torch.errors import InputError
from rppg_torch.inputs.arrays import array_shapes, is_frames, load_array
from rppg_torch.inputs.formats import IMAGE_SUFFIXES, VIDEO_SUFFIXES
from rppg_torch.inputs.numbering import (
    counted_times,
    numbers_in_names,
    runs_at,
    stamps_by_number,
    times_in_names,
)
from rppg_torch.inputs.tables import read_table
from rppg_torch.inputs.tables.devices import stated_fps
from rppg_torch.inputs.tables.frame_times import row_times

_NUMBER = re.compile(r"[0-9]+(?:\.[0-9]+)?")
_NAMES = "The numbers in the frames' names"

_CHANNELS = (1, 3, 4)
_SAMPLED_FRAMES = 9


class FrameFolder:
    """The pictures of a folder that are named alike, in the order of the times or numbers in their names.

    Attributes:
        paths: The frames' files.
        stamps_s: `(frame,)`, the times in their names, if those are times.
    """

    def __init__(self, folder: Path) -> None:
        try:
            files = [path for path in folder.iterdir() if path.is_file() and not path.name.startswith(".")]
        except OSError as error:
            raise InputError(f"Cannot read {folder}: {error.strerror}.") from None
        images = sorted(path for path in files if path.suffix.lower() in IMAGE_SUFFIXES)
        videos = sorted(path for path in files if path.suffix.lower() in VIDEO_SUFFIXES)
        if videos and len(images) <= len(videos):  # a camera may save a thumbnail of each
            raise InputError(
                f"{folder} holds videos ({_names(videos)}), not frames. Give one of them, or give the folder "
                "to `measure` for a result each. From Python, a list of paths is measured as one recording."
            )
        if not images:
            raise InputError(f"{folder} holds no frames ({', '.join(IMAGE_SUFFIXES)}). Is it a dataset?")
        self._folder = folder
        self.paths = _named_alike(images)
        self._strays = sorted(set(files) - set(self.paths))
        self._unreadable: list[Path] = []
        self._notes: list[str] = []
        stems = [path.stem for path in self.paths]
        self.stamps_s, self._fields = times_in_names(stems), numbers_in_names(stems)
        if self.stamps_s is not None:
            order = np.argsort(self.stamps_s, kind="stable")
            self.paths, self.stamps_s = [self.paths[index] for index in order], self.stamps_s[order]

    @property
    def numbers(self) -> np.ndarray | None:
        """`(frame,)`, the number that rises from each name to the next, and most slowly, if any does."""
        rising = [field for field in self._fields.T if (np.diff(field) > 0).all()]
        return min(rising, key=np.ptp, default=None) if self.stamps_s is None else None

    def __len__(self) -> int:
        return len(self.paths)

    def times(self, fps: float | None, stamps_s: np.ndarray | None) -> np.ndarray | None:
        """Each frame's seconds: by `stamps_s`, by the names, or by their numbers at `fps`; or `None`."""
        if stamps_s is not None:
            counted = self.stamps_s is None and self._fields.shape[1] == 1
            return stamps_by_number(self._fields[:, 0], stamps_s, _NAMES) if counted else stamps_s
        if self.stamps_s is not None:
            time_s = self.stamps_s - self.stamps_s[0]
            if fps and not runs_at(time_s, fps):
                raise InputError(
                    f"The names in {self._folder} are times, {len(self) / time_s[-1]:.3g} a second "
                    f"and not {fps:g}. Leave out --fps to use them, or give --timestamps."
                )
            return time_s
        if fps is None:
            return None
        if (numbers := self.numbers) is not None:
            return counted_times(numbers, fps, _NAMES, self._notes)
        if self._fields.size:
            self._check_one_series()
        return np.arange(len(self)) / fps

    def pictures(self) -> Iterator[np.ndarray | None]:
        """Yield each frame as RGB or grey, or `None` for one that is damaged or alone in its size."""
        shape = None
        pictures = chain(map(_read, self.paths), [None])
        for path, (picture, following) in zip(self.paths, pairwise(pictures), strict=True):
            if picture is not None and (
                shape is None or (following is not None and following.shape == picture.shape)
            ):
                shape = picture.shape[:2]
            if picture is not None and picture.shape[:2] == shape:
                yield picture
            else:
                self._unreadable.append(path)
                yield None
        if shape is None:
            raise InputError(f"None of the {len(self.paths)} pictures in {self._folder} can be read.")

    @property
    def warnings(self) -> list[str]:
        """What was skipped or assumed in the frames read so far."""
        skipped = {"not named like the frames": self._strays, "damaged or of another size": self._unreadable}
        return self._notes + [
            f"Skipped as {why}: {_names(paths)}." for why, paths in skipped.items() if paths
        ]

    def _check_one_series(self) -> None:
        first, last = (len(np.unique(self._fields[:, field])) for field in (0, -1))
        if first >= last:
            raise InputError(
                f"{self._folder} holds several pictures for a frame, such as {_names(self.paths[:2])}. "
                "Keep one series in a folder."
            )
        self._notes.append(f"{_NAMES} start again; took the series as following one another, with no gaps.")


def _named_alike(images: list[Path]) -> list[Path]:
    """The largest series in natural order, with one file for each name, of the commonest type."""
    [(pattern, count)] = Counter(map(_pattern, images)).most_common(1)
    types = Counter(path.suffix for path in images)
    series = (path for path in images if count == 1 or _pattern(path) == pattern)
    by_name = {path.stem: path for path in sorted(series, key=lambda path: types[path.suffix])}
    return sorted(by_name.values(), key=_order)


def _pattern(path: Path) -> str:
    return _NUMBER.sub("#", path.stem.lower())


def _order(path: Path) -> tuple[str, list[int], str]:
    return _pattern(path), [int(number) for number in re.findall("[0-9]+", path.stem)], path.name


def _read(path: Path) -> np.ndarray | None:
    try:
        picture = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_ANYCOLOR | cv2.IMREAD_ANYDEPTH)
    except (OSError, cv2.error):
        return None
    return picture[..., 2::-1] if picture is not None and picture.ndim == 3 else picture


def _names(paths: list[Path], most: int = 5) -> str:
    more = f" and {len(paths) - most} more" if len(paths) > most else ""
    return ", ".join(path.name for path in paths[:most]) + more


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
        """Yield each frame as `(height, width[, channel])`."""
        return as_pictures(self._frames, self._path)

    def times(self, fps: float | None, stamps_s: np.ndarray | None) -> np.ndarray | None:
        """Each frame's seconds: by `stamps_s`, `fps`, or the times or rate saved with them; or `None`."""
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
