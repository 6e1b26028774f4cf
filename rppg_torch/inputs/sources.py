"""One stream of timed frames, from a video, a folder, an array or an iterable."""

import itertools
import math
import os
from collections.abc import Iterable, Iterator, Sized
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from rppg_torch.errors import InputError, UsageError
from rppg_torch.inputs.frame import Frame
from rppg_torch.inputs.kinds import kind_of
from rppg_torch.inputs.limits import MAX_FPS, MAX_SAMPLES, check_duration
from rppg_torch.inputs.video.arrays import FrameArray
from rppg_torch.inputs.video.decoder import Video, open_video
from rppg_torch.inputs.video.folder import FrameFolder
from rppg_torch.inputs.video.prefetch import prefetch

_TOLERANCE_S = 1e-6
_TOO_LONG = "Choose a part with --start and --end."

Reader = Video | FrameFolder | FrameArray


@dataclass(frozen=True, eq=False)
class Frames:
    """The frames of the chosen range, to be iterated once. Times count from the input's first frame.

    Attributes:
        fps: The nominal rate. Only the frames' own times are exact.
        duration_s: The expected length of the range, when it is known before reading.
    """

    fps: float
    duration_s: float | None
    _frames: Iterator[Frame]
    _notes: list[str]
    _reader: Reader | None

    def __iter__(self) -> Iterator[Frame]:
        return self._frames

    @property
    def warnings(self) -> list[str]:
        """What was skipped or assumed in the frames read so far."""
        return [*(self._reader.warnings if self._reader else ()), *self._notes]


@contextmanager
def open_frames(
    source: Any,
    *,
    fps: float | None = None,
    timestamps: Any = None,
    start: float | None = None,
    end: float | None = None,
    track: int = 0,
    numbered: bool = False,
) -> Iterator[Frames]:
    """Stream the frames of `source`. Files are decoded on another thread.

    Args:
        source: The path of a video, a folder of frames or a NumPy file of them; `(time, height, width[, 3])`
            as an array or tensor; or an iterable of pictures, of `(picture, time_s)` pairs or of `Frame`s.
        fps: Frames a second, in place of the source's own times.
        timestamps: Each frame's time in seconds, as a file or an array, in place of the source's own.
        start: Leave out the frames before this many seconds.
        end: Leave out the frames from this many seconds on.
        track: Which of a file's video tracks to read, from 0.
        numbered: Fill in each `Frame.number`. A video must then be decoded from its beginning.
    """
    check_timing(fps=fps, timestamps=timestamps, start=start, end=end)
    notes: list[str] = []
    time_s = None if timestamps is None else load_timestamps(timestamps, notes)
    retimed = fps is not None or time_s is not None
    with ExitStack() as stack:
        reader = _open(Path(source), track, stack) if isinstance(source, str | os.PathLike) else None
        if track and not isinstance(reader, Video):
            raise UsageError(f"Only a video file can have a track {track}. Leave out track.")
        if isinstance(reader, Video):
            if not retimed:
                reader.use_capture_rate()
            skip_s = 0.0 if retimed or numbered else start or 0.0
            own_frames: Iterator[Frame | None] = reader.frames(skip_s, is_retimed=retimed)
            n_frames = reader.duration_s * reader.fps if reader.duration_s else None
        elif reader:
            fps, time_s = None, reader.times(fps, time_s)
            if time_s is None:
                raise UsageError(f"{source} holds frames with no times. Give --fps or --timestamps.")
            own_frames, n_frames = _wrap(reader.pictures(), need_times=False), len(reader)
        else:
            items, n_frames = _in_memory(source)
            own_frames = _wrap(items, need_times=not retimed)
        rate = fps or (reader.fps if isinstance(reader, Video) else 30.0)
        if time_s is not None and time_s[-1] > 0:
            rate = (len(time_s) - 1) / float(time_s[-1])
        duration_s = min(n_frames / rate, end or math.inf) - (start or 0.0) if n_frames else None
        check_duration(duration_s or 0.0, source if reader else "The input", _TOO_LONG)
        if (duration_s or 0.0) * rate > MAX_SAMPLES:
            raise InputError(f"The input is past the limit of {MAX_SAMPLES:,} frames. {_TOO_LONG}")
        if numbered:
            own_frames = (frame and replace(frame, number=number) for number, frame in enumerate(own_frames))
        frames = _cut(_retime(own_frames, fps, time_s, notes), start or 0.0, end or math.inf)
        if reader:  # a user's own iterable stays on the user's thread
            frames = stack.enter_context(closing(prefetch(frames)))
        yield Frames(rate, duration_s, frames, notes, reader)


def check_timing(*, fps: float | None, timestamps: Any, start: float | None, end: float | None) -> None:
    """Raise unless the options that time an input make sense together."""
    for name, value in {"fps": fps, "start": start, "end": end}.items():
        if value is not None and not (isinstance(value, Real) and 0 <= float(value) < math.inf):
            raise UsageError(f"{name} must be a number of zero or more; got {value!r:.40}.")
    if fps is not None and not 0 < fps <= MAX_FPS:
        raise UsageError(f"fps must be above 0 and at most {MAX_FPS}; got {fps}.")
    if fps is not None and timestamps is not None:
        raise UsageError("Give either fps or timestamps, not both.")
    if end is not None and end <= (start or 0):
        raise UsageError(f"end must be after start; got {start or 0:g} to {end:g} s.")


def load_timestamps(timestamps: Any, warnings: list[str] | None = None) -> np.ndarray:
    """Seconds from the first, from a file or an array."""
    if isinstance(timestamps, str | os.PathLike):
        from rppg_torch.inputs.tables.frame_times import read_timestamps

        return read_timestamps(timestamps, warnings)
    try:
        time_s = np.asarray(timestamps, dtype=np.float64)
    except (TypeError, ValueError):
        time_s = np.empty(0)
    if time_s.ndim != 1 or not time_s.size or not np.isfinite(time_s).all():
        raise UsageError("timestamps must be a file, or one finite number of seconds a frame.")
    if len(time_s) > 1 and time_s[-1] <= time_s[0]:
        raise UsageError("timestamps must increase.")
    return time_s - time_s[0]


def _open(path: Path, track: int, stack: ExitStack) -> Reader:
    kind = kind_of(path)
    if kind in ("traces", "table"):
        raise InputError(f"{path} is not a video or a folder of frames.")
    if kind == "video":
        return stack.enter_context(open_video(path, track))
    return FrameFolder(path) if kind == "folder" else FrameArray(path)


def _in_memory(source: Any) -> tuple[Iterable[Any], int | None]:
    shape = tuple(getattr(source, "shape", ()))
    if shape and not (len(shape) == 4 or (len(shape) == 3 and shape[-1] > 4)):
        raise InputError(f"Frames must be (time, height, width) or (time, height, width, 3); got {shape}.")
    if not isinstance(source, Iterable) or isinstance(source, bytes):
        raise UsageError(f"The input must be a path, frames or Traces; got {type(source).__name__}.")
    return source, len(source) if isinstance(source, Sized) else None


def _wrap(items: Iterable[Any], *, need_times: bool) -> Iterator[Frame | None]:
    """Make a `Frame` of each item, timed from the first. `None` holds the place of a lost frame."""
    origin_s = None
    for item in items:
        if item is None:
            yield None
            continue
        if isinstance(item, tuple) and len(item) == 2:
            item = Frame.from_array(*item)
        elif not isinstance(item, Frame):
            if need_times:
                raise UsageError("Frames in memory have no times. Give fps or timestamps.")
            item = Frame.from_array(item, 0.0)
        origin_s = item.time_s if origin_s is None else origin_s
        yield replace(item, time_s=item.time_s - origin_s)


def _retime(
    frames: Iterator[Frame | None], fps: float | None, time_s: np.ndarray | None, notes: list[str]
) -> Iterator[Frame]:
    if fps is not None:
        yield from (replace(frame, time_s=index / fps) for index, frame in enumerate(frames) if frame)
    elif time_s is None:
        yield from filter(None, frames)
    else:
        n_frames = 0
        for n_frames, frame in enumerate(itertools.islice(frames, len(time_s)), 1):
            if frame:
                yield replace(frame, time_s=float(time_s[n_frames - 1]))
        n_frames += sum(1 for _ in frames)
        if n_frames != len(time_s):
            notes.append(
                f"There are {len(time_s)} time stamps for {n_frames} frames; "
                f"used the first {min(n_frames, len(time_s))} of each."
            )


def _cut(frames: Iterator[Frame], start_s: float, end_s: float) -> Iterator[Frame]:
    last_s, n_kept = None, 0
    for frame in frames:
        last_s = frame.time_s
        if last_s >= end_s - _TOLERANCE_S:
            break
        if last_s >= start_s - _TOLERANCE_S:
            check_duration(last_s - start_s, "The input", _TOO_LONG)
            n_kept += 1
            yield frame
    if last_s is None:
        raise InputError("The input holds no frames.")
    if not n_kept:
        where = f"the input ends at {last_s:.1f} s" if last_s < start_s else f"the next is at {last_s:.3f} s"
        raise UsageError(f"No frame lies between start ({start_s:g} s) and end: {where}.")
