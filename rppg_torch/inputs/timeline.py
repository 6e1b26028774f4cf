"""When every frame of a whole input was taken, found without decoding any."""

import os
from collections.abc import Iterable, Iterator, Sized
from contextlib import suppress
from functools import cached_property, lru_cache
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rppg_torch.errors import InputError
from rppg_torch.inputs.frame import Frame
from rppg_torch.inputs.kinds import kind_of
from rppg_torch.inputs.sources import load_timestamps, open_stills, video_files
from rppg_torch.inputs.tables.colour import read_row_times
from rppg_torch.inputs.tables.frame_times import read_frame_times
from rppg_torch.inputs.video.decoder import open_video
from rppg_torch.inputs.video.folder import FrameFolder
from rppg_torch.traces import Traces, load_traces


class FrameList(NamedTuple):
    """Every frame of an input.

    Attributes:
        time_s: `(frame,)`, from the first frame.
        numbers: `(frame,)`, those that the frames bear in their names or in a column, if any.
    """

    time_s: np.ndarray
    numbers: np.ndarray | None = None


class OnePass(Iterator[Any]):
    """Frames that can be read only once. It notes the time of each that passes, or NaN."""

    def __init__(self, items: Iterable[Any]) -> None:
        self._items = iter(items)
        self.times_s: list[float] = []

    def __next__(self) -> Any:
        item = next(self._items)
        self.times_s.append(_time_of(item))
        return item

    @classmethod
    def if_needed(cls, source: Any) -> Any:
        """`source`, wrapped if its length is unknown until it has been read."""
        return cls(source) if isinstance(source, Iterable) and not isinstance(source, Sized) else source


class Timeline:
    """The clock of a whole input, whatever part of it is measured. Nothing is read until it is asked for.

    Args:
        source, fps, timestamps, track, end: As in `extract_faces`. Frames that can be read only once must be
            a `OnePass`.
    """

    def __init__(
        self,
        source: Any,
        *,
        fps: float | None = None,
        timestamps: Any = None,
        track: int | None = None,
        end: float | None = None,
    ) -> None:
        self._source, self._fps, self._timestamps, self._track = source, fps, timestamps, track or 0
        self._kind = kind_of(Path(source)) if isinstance(source, str | os.PathLike) else None
        self.end_s = end

    @property
    def is_known_ahead(self) -> bool:
        """Whether `frames` may be called before the input has been measured."""
        return not isinstance(self._source, OnePass)

    @cached_property
    def stamps_s(self) -> np.ndarray | None:
        """`(frame,)`, the frames' times on a clock of their own, which a user's table may share."""
        if isinstance(self._timestamps, str | os.PathLike):
            return read_frame_times(self._timestamps)
        if self._timestamps is not None:
            return load_timestamps(self._timestamps) + np.asarray(self._timestamps, dtype=np.float64)[0]
        with suppress(InputError):  # a table may have no times
            if self._kind == "table":
                return read_frame_times(self._source)
        return FrameFolder(Path(self._source)).stamps_s if self._kind == "folder" else None

    def frames(self, at_most: int) -> FrameList:
        """All the frames. A `OnePass`, which may never end, is read on only until it has given `at_most`."""
        source, stamps_s = self._source, None
        if self._timestamps is not None:
            stamps_s = load_timestamps(self._timestamps)
        if self._kind == "traces" or isinstance(source, Traces):
            traces = source if isinstance(source, Traces) else load_traces(source)[0]
            time_s = traces.time_s.numpy(force=True)
            return FrameList(time_s, np.round(time_s * traces.fps))
        if self._kind == "table":
            return FrameList(*read_row_times(source, fps=self._fps, stamps_s=stamps_s))
        if self._kind in ("folder", "array"):
            stills, time_s = open_stills(Path(source), self._fps, stamps_s)
            return FrameList(_first(time_s, len(stills)), stills.numbers)
        own_s = self._own_times_s(at_most)
        if stamps_s is not None:
            return FrameList(_first(stamps_s, len(own_s)))
        return FrameList(np.arange(len(own_s)) / self._fps if self._fps else own_s - own_s[:1])

    def _own_times_s(self, at_most: int) -> np.ndarray:
        source = self._source
        if paths := video_files(source):
            status = [(one.st_size, one.st_mtime_ns) for one in map(Path.stat, paths)]
            return _video_times_s(tuple(map(Path.resolve, paths)), self._track, *status)
        if isinstance(source, OnePass):
            for _ in islice(source, max(at_most - len(source.times_s), 0)):
                pass
            return np.array(source.times_s)
        is_retimed = self._fps or self._timestamps is not None
        return np.zeros(len(source)) if is_retimed else np.array([_time_of(item) for item in source])


@lru_cache(16)
def _video_times_s(paths: tuple[Path, ...], track: int, *status: Any) -> np.ndarray:
    """Remembered by the files' `status`, since a training loop may ask for many pieces of one recording."""
    with open_video(paths, track) as video:
        video.use_capture_rate()
        return video.packet_times_s()


def _first(time_s: np.ndarray, n_frames: int) -> np.ndarray:
    """A time for each frame. Where there are too few, the last is repeated."""
    return time_s[np.arange(n_frames).clip(max=len(time_s) - 1)]


def _time_of(item: Any) -> float:
    if isinstance(item, tuple) and len(item) == 2:
        return float(item[1])
    return item.time_s if isinstance(item, Frame) else np.nan
