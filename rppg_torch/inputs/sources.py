"""One stream of timed frames, from a video, a folder, an array or an iterable."""

import itertools
import math
import os
from array import array
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sized
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from rppg_torch.errors import InputError, UsageError
from rppg_torch.inputs.clock import MAX_STEP_BACK_S, check_jumps
from rppg_torch.inputs.formats import IMAGE_SUFFIXES, kind_of
from rppg_torch.inputs.frame import Frame
from rppg_torch.inputs.limits import MAX_DURATION_S, MAX_FPS, MAX_SAMPLES, check_duration
from rppg_torch.inputs.tables.frame_times import read_timestamps
from rppg_torch.inputs.video.decoder import Chapters, Video, open_video
from rppg_torch.inputs.video.stills import FrameArray, FrameFolder

_TOLERANCE_S = 1e-6
_TOO_LONG = "Choose a part with --start and --end."

_GLIMPSED_FRAMES = 200_000

Reader = Video | Chapters | FrameFolder | FrameArray

_BATCH_PIXELS = 4_000_000  # frames cross threads in batches, since each crossing costs a wake-up
_MAX_BATCH = 16
_BATCHES_AHEAD = 4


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
        source: The path of a video, a folder of frames or a NumPy file of them; a list of the videos that are
            one recording; `(time, height, width[, 3])` as an array or tensor; or an iterable of pictures, of
            `(picture, time_s)` pairs or of `Frame`s.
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
    start_s, end_s = start or 0.0, end or math.inf
    is_path, paths = isinstance(source, str | os.PathLike), video_files(source)
    name = source if is_path else "the input"
    if time_s is not None:
        name = timestamps if isinstance(timestamps, str | os.PathLike) else "the timestamps"
    if track and not paths:
        raise UsageError(f"Only a video file can have a track {track}. Leave out track.")
    with ExitStack() as stack:
        reader: Reader | None = None
        rate = fps or 30.0
        if paths:
            reader = video = stack.enter_context(open_video(paths, track))
            if not retimed:
                video.use_capture_rate()
            skip_s = 0.0 if retimed or numbered else start_s
            own_frames: Iterator[Frame | None] = video.frames(skip_s, is_retimed=retimed)
            rate, n_frames = fps or video.fps, video.duration_s and video.duration_s * video.fps
        elif is_path:
            stills, time_s = open_stills(Path(source), fps, time_s)
            reader, fps = stills, None
            own_frames, n_frames = _wrap(stills.pictures(), need_times=False), len(stills)
        else:
            items, n_frames = _in_memory(source)
            own_frames = _wrap(items, need_times=not retimed)
        if time_s is not None and time_s[-1] > 0:
            rate = (len(time_s) - 1) / float(time_s[-1])
        duration_s = min(n_frames / rate, end_s) - start_s if n_frames else None
        if time_s is not None:
            check_jumps(time_s[(time_s >= start_s) & (time_s < end_s)], name)
        elif paths and not retimed and (duration_s or 0.0) > MAX_DURATION_S:
            check_jumps(video.packet_times_s(_GLIMPSED_FRAMES), name)
        check_duration(duration_s or 0.0, source if is_path else "The input", _TOO_LONG)
        if (duration_s or 0.0) * rate > MAX_SAMPLES:
            raise InputError(f"The input is past the limit of {MAX_SAMPLES:,} frames. {_TOO_LONG}")
        if numbered:
            own_frames = (frame and replace(frame, number=number) for number, frame in enumerate(own_frames))
        frames = _cut(_retime(own_frames, fps, time_s, notes), start_s, end_s, name, notes)
        if reader:  # a user's own iterable stays on the user's thread
            frames = stack.enter_context(closing(_prefetch(frames)))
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
        return read_timestamps(timestamps, warnings)
    try:
        time_s = np.asarray(timestamps, dtype=np.float64)
    except (TypeError, ValueError):
        time_s = np.empty(0)
    if time_s.ndim != 1 or not time_s.size or not np.isfinite(time_s).all():
        raise UsageError("timestamps must be a file, or one finite number of seconds a frame.")
    if len(time_s) > 1 and time_s[-1] <= time_s[0]:
        frame = np.diff(time_s).argmin()
        raise UsageError(f"timestamps must increase; their clock stops or jumps back after frame {frame}.")
    return time_s - time_s[0]


def video_files(source: Any) -> list[Path]:
    """The video that a source names, or the videos if it is a list of paths. Any other source has none."""
    if isinstance(source, str | os.PathLike):
        return [Path(source)] if kind_of(Path(source)) == "video" else []
    if not (isinstance(source, list | tuple) and all(isinstance(one, str | os.PathLike) for one in source)):
        return []
    for path in map(Path, source):
        if kind_of(path) != "video" or path.suffix.lower() in IMAGE_SUFFIXES:
            raise UsageError(
                f"A list of files must be the videos of one recording, and {path} is no video. Give pictures "
                "as their folder, and several recordings to `measure`."
            )
    return list(map(Path, source))


def open_stills(
    path: Path, fps: float | None, stamps_s: np.ndarray | None
) -> tuple[FrameFolder | FrameArray, np.ndarray]:
    """A folder of frames or a NumPy file of them, and their times in seconds from the first."""
    kind = kind_of(path)
    if kind not in ("folder", "array"):
        raise InputError(f"{path} is not a video or a folder of frames.")
    stills = FrameFolder(path) if kind == "folder" else FrameArray(path)
    if (time_s := stills.times(fps, stamps_s)) is None:
        raise UsageError(f"{path} holds frames with no times. Give --fps or --timestamps.")
    return stills, time_s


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


def _cut(
    frames: Iterator[Frame], start_s: float, end_s: float, name: object, notes: list[str]
) -> Iterator[Frame]:
    """The frames of a range. `notes` gains any jump of their clock, which messages call `name`."""
    last_s, kept_s = None, array("d")
    for frame in frames:
        if last_s is not None and frame.time_s < last_s - MAX_STEP_BACK_S:
            check_jumps(np.array([last_s, frame.time_s]), name)
        last_s = frame.time_s
        if last_s >= end_s - _TOLERANCE_S:
            break
        if last_s >= start_s - _TOLERANCE_S:
            kept_s.append(last_s)
            if last_s - start_s > MAX_DURATION_S:
                check_jumps(np.array(kept_s), name)
                check_duration(last_s - start_s, "The input", _TOO_LONG)
            yield frame
    notes += check_jumps(np.array(kept_s), name)
    if last_s is None:
        raise InputError("The input holds no frames.")
    if not kept_s:
        where = f"the input ends at {last_s:.1f} s" if last_s < start_s else f"the next is at {last_s:.3f} s"
        raise UsageError(f"No frame lies between start ({start_s:g} s) and end: {where}.")


def _prefetch(frames: Iterator[Frame]) -> Generator[Frame, None, None]:
    """Yield `frames`, decoding a few ahead on a second thread. Closing this stops that thread."""

    def read_batch() -> list[Frame]:
        batch = list(itertools.islice(frames, 1))
        size = min(_BATCH_PIXELS // (batch[0].width * batch[0].height), _MAX_BATCH) if batch else 0
        return [*batch, *itertools.islice(frames, size)]

    reader = ThreadPoolExecutor(1, thread_name_prefix="rppg-decode")
    try:
        pending = deque(reader.submit(read_batch) for _ in range(_BATCHES_AHEAD))
        while batch := pending.popleft().result():
            pending.append(reader.submit(read_batch))
            yield from batch
    finally:
        reader.shutdown(cancel_futures=True)
