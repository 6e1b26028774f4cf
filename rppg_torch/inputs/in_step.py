"""Keep a user's boxes, masks, landmarks and regressors in step with the frames.

All are rows, which are placed by their frame numbers, by their times, or else one to a frame. A `Timeline`
knows when every frame of the whole input was taken. `Rows` holds what the rows say of themselves, and
`Rows.on` checks that against the timeline and gives a `Placement`.
"""

import os
from collections.abc import Collection, Iterable, Iterator, Sized
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rppg_torch.errors import InputError
from rppg_torch.inputs.formats import kind_of
from rppg_torch.inputs.frame import Frame
from rppg_torch.inputs.limits import MAX_SAMPLES
from rppg_torch.inputs.sources import load_timestamps, open_stills, video_files
from rppg_torch.inputs.tables import Table
from rppg_torch.inputs.tables.colour import read_row_times
from rppg_torch.inputs.tables.columns import column_seconds, is_named_as_time, is_row_number, time_columns
from rppg_torch.inputs.tables.frame_times import numbers_of_files, read_frame_times
from rppg_torch.inputs.video.decoder import open_video
from rppg_torch.inputs.video.stills import FrameFolder
from rppg_torch.traces import Traces, load_traces

SLACK_FRAMES = 2
"""Two programs that decode one video may differ by this many frames."""

_BRIDGED_FRAMES, _BRIDGED_S = 30, 1.001  # the longest gap between rows that is interpolated
_SAME_TIME_S = 0.02  # a row this near to a frame is that frame's
_IN_STEP_S = 0.25  # two clocks that stay this near are one
_TIME_OF_DAY_S = 3600.0  # times that start later than this are dates or times of day
_USUAL_STEP_S = 0.1  # settles the unit of times that state none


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
        self.end_s = end

    @cached_property
    def _kind(self) -> str | None:
        return kind_of(Path(self._source)) if isinstance(self._source, str | os.PathLike) else None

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
        with suppress(InputError):  # a table may have no times, and extraction names any other fault
            if self._kind == "table":
                return read_frame_times(self._source)
            if self._kind == "folder":
                return FrameFolder(Path(self._source)).stamps_s
        return None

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


@dataclass(frozen=True, eq=False)
class Placement:
    """Where rows lie in an input.

    Attributes:
        keys: `(row,)`, each row's frame from 0, or if `is_timed` its seconds from the first frame.
        is_timed: Which of the two.
        n_covered: If the rows are one to a frame, how many frames they cover. No gap is then bridged.
    """

    keys: np.ndarray
    is_timed: bool = False
    n_covered: int | None = None

    def position(self, number: Any, time_s: Any) -> np.ndarray:
        """Frames, given by their numbers and their times, as fractional rows; NaN where there is none."""
        key, last = (time_s if self.is_timed else number), len(self.keys) - 1
        after = np.searchsorted(self.keys, key).clip(max=last)
        before = (after - 1).clip(0)
        since, until = key - self.keys[before], self.keys[after] - key
        longest = _BRIDGED_S if self.is_timed else _BRIDGED_FRAMES if self.n_covered is None else 1
        is_bridged = (since > 0) & (until > 0) & (since + until <= longest)
        between = np.where(is_bridged, before + since / np.where(is_bridged, since + until, 1), np.nan)
        is_near = np.minimum(abs(since), abs(until)) <= (_SAME_TIME_S if self.is_timed else 1e-3)
        return np.where(is_near, np.where(abs(since) < abs(until), before, after), between)


@dataclass(frozen=True, eq=False)
class Rows:
    """What some rows say of the frames that they belong to.

    Attributes:
        label: How messages name them, such as `roi` or their file.
        count: How many there are.
        numbers: `(row,)`, their rising frame numbers, if they have any.
        time_s: `(row,)`, their rising times, if they have any.
        has_origin: False if the times do not count from the first frame, as dates do not.
        spacings: Where a table has empty lines, each way to count them: `(line,)`, true where a row is.
    """

    label: str
    count: int
    numbers: np.ndarray | None = None
    time_s: np.ndarray | None = None
    has_origin: bool = True
    spacings: tuple[np.ndarray, ...] = ()

    @classmethod
    def timed(cls, label: str, time_s: np.ndarray, numbers: np.ndarray | None = None) -> "Rows":
        """Rows with `(row,)` rising seconds, which may be dates or times of day."""
        return cls(label, len(time_s), numbers, time_s, has_origin=time_s[0] < _TIME_OF_DAY_S)

    @classmethod
    def of_table(cls, table: Table, values: Collection[int]) -> tuple["Rows", np.ndarray]:
        """Read the columns of frame numbers and times, which are not among `values`.

        Returns:
            The rows, and `(row,)` indices that put the table in their order.
        """
        label, order = str(table.path), np.arange(table.n_rows)
        numbers = _frame_numbers(table, values)
        if numbers is not None:
            order = np.argsort(numbers, kind="stable")
            table, numbers = table.rows(order), numbers[order]
        clocks = [c for c in time_columns(table, ignoring=values) if is_named_as_time(table.names[c])]
        if clocks:
            time_s = column_seconds(table, clocks[0], usual_step_s=_USUAL_STEP_S)
            is_bad = ~(np.diff(time_s, prepend=-np.inf) > 0)
            if not is_bad.any():
                return cls.timed(label, time_s, numbers), order
            if numbers is None:
                fix = "does not follow the time above it. Time every row, and keep the rows of one subject"
                raise table.error(int(is_bad.argmax()), clocks[0], fix)
        # A row of separators alone is usually a frame with nothing in it, and a blank line may be one.
        empty = table.empty_lines, table.empty_lines + table.blank_lines
        spacings = [np.argsort(np.r_[table.lines, lines]) < len(order) for lines in empty]
        return cls(label, len(order), numbers, spacings=tuple(spacings)), order

    def unchecked(self, timeline: Timeline | None = None) -> Placement:
        """The plain reading, for frames whose number is not yet known."""
        if self.numbers is not None:
            return Placement(self.numbers - (self.numbers[0] == 1))
        if self.time_s is not None and (origin_s := self._origin_s(timeline)) is not None:
            return Placement(self.time_s - origin_s, is_timed=True)
        return _one_to_a_frame(self.spacings[0] if self.spacings else np.ones(self.count, bool))

    def on(self, timeline: Timeline, warnings: list[str], *, slack: int = SLACK_FRAMES) -> Placement:
        """The reading that fits the whole input.

        Args:
            timeline: The input's.
            warnings: Gains a line for whatever was assumed.
            slack: By how many frames the rows' length may be off.

        Raises:
            InputError: No reading fits, or two that differ do.
        """
        n_listed = max([self.count, *map(len, self.spacings)]) if self.numbers is None else self.numbers[-1]
        frames = timeline.frames(at_most=2 * int(n_listed) + slack + 1)
        n_frames, timed = len(frames.time_s), self._by_time(timeline, frames)
        if self.numbers is not None:
            return self._by_number(self.numbers, frames, timed, slack)
        if timed is None or (self._origin_s(timeline) is None and self.count == n_frames):
            return self._by_order(frames, timeline.end_s, warnings, slack)
        if self._origin_s(timeline) is None:
            warnings.append(
                f"The times in {self.label} are not on the video's clock, but span as long; took the first "
                "as the first frame's."
            )
        return timed

    def _origin_s(self, timeline: Timeline | None) -> float | None:
        """The first frame's time on the rows' clock, if that is known."""
        stamps_s = timeline.stamps_s if timeline else None
        if self.time_s is not None and stamps_s is not None:
            first_s, last_s = np.nanmin(stamps_s), np.nanmax(stamps_s)
            is_shared = self.time_s[0] < last_s and self.time_s[-1] > first_s
            if is_shared and (first_s < _IN_STEP_S or not _spans(self.time_s, stamps_s - first_s)):
                return float(first_s)
        return 0.0 if self.has_origin else None

    def _by_time(self, timeline: Timeline, frames: FrameList) -> Placement | None:
        """Times with no known origin can be placed only if they last as long as the input."""
        if self.time_s is None:
            return None
        if (origin_s := self._origin_s(timeline)) is not None:
            return Placement(self.time_s - origin_s, is_timed=True)
        time_s = self.time_s - self.time_s[0]
        return Placement(time_s, is_timed=True) if _spans(time_s, frames.time_s) else None

    def _by_number(
        self, numbers: np.ndarray, frames: FrameList, timed: Placement | None, slack: int
    ) -> Placement:
        n_frames, first, last = len(frames.time_s), numbers[0], numbers[-1]
        if frames.numbers is not None and np.isin(numbers, frames.numbers).all():
            index = np.searchsorted(frames.numbers, numbers)
        elif self.count == n_frames:
            index = np.arange(n_frames)
        else:  # they count from 0, unless they start at 1 or only fit from their first
            index = numbers - (first if first == 1 or last - first + 1 == n_frames else last == n_frames)
        numbered, fits = Placement(index), index[-1] < n_frames + slack
        if timed is None and fits:
            return numbered
        if timed is None:
            raise InputError(
                f"{self.label} goes on to frame {last:.0f}, but the input has {n_frames} frames. "
                "Number the frames of this input, from 0 or 1."
            )
        numbered_s = frames.time_s[index.clip(0, n_frames - 1).astype(int)]
        if fits and (np.abs(numbered_s - timed.keys).max() < _IN_STEP_S or _spans(numbered_s, frames.time_s)):
            return numbered
        if not fits or _spans(timed.keys, frames.time_s):
            return timed
        raise InputError(
            f"{self.label} puts frame {last:.0f} at {timed.keys[-1]:.2f} s, but the input has it at "
            f"{numbered_s[-1]:.2f} s. Remove the frame numbers or the times, whichever are wrong."
        )

    def _by_order(self, frames: FrameList, end_s: float | None, warnings: list[str], slack: int) -> Placement:
        """There must be a row for every frame of the input, or for every frame before `end_s`."""
        n_frames = len(frames.time_s)
        n_before_end = n_frames if end_s is None else int((frames.time_s < end_s - 1e-6).sum())
        readings = [_one_to_a_frame(one) for one in (np.ones(self.count, bool), *self.spacings)]
        for n_wanted, off in ((n_frames, 0), (n_frames, slack), (n_before_end, 0)):
            # Empty lines at the end need not be frames.
            for reading in readings if not off else readings[::-1]:
                if reading.keys[-1] + 1 - off <= n_wanted <= (reading.n_covered or 0) + off:
                    if reading.keys[-1] >= n_frames:
                        warnings.append(f"{self._mismatch(n_frames)}. Check that they match.")
                    return reading
        if self.time_s is None:
            fix = "Give one for each frame of the whole input, or give them frame numbers or times (`time_s`)"
        else:
            fix = "Their times are on another clock: count them from the first frame, or give `timestamps`"
        raise InputError(f"{self._mismatch(n_frames)}. {fix}.")

    def _mismatch(self, n_frames: int) -> str:
        count = len(self.spacings[0]) if self.spacings else self.count
        return f"{self.label} has {count} rows, but the input has {n_frames} frames"


class InStep:
    """Finds the row of each frame as the frames are read, and sees that the rows fit the whole input."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self._placement = rows, rows.unchecked()
        self._warnings: list[str] = []

    def begin(self, timeline: Timeline) -> None:
        """Before the first frame. Without this, as in a stream, the rows are taken as they stand."""
        if timeline.is_known_ahead:
            self._placement = self.rows.on(timeline, self._warnings)
        else:
            self._placement = self.rows.unchecked(timeline)

    def position(self, number: int, time_s: float) -> float | None:
        """A frame's place among the rows, which may lie between two; `None` if it has none."""
        if (n_covered := self._placement.n_covered) is not None and number >= n_covered:
            raise InputError(
                f"{self.rows.label} has nothing for frame {number}. It needs a row for each frame, counted "
                "from the input's first."
            )
        position = float(self._placement.position(number, time_s))
        return None if np.isnan(position) else position

    def finish(self, timeline: Timeline) -> list[str]:
        """The warnings, after the last frame. Only then have those of a `OnePass` been counted."""
        if not timeline.is_known_ahead:
            used, due = self._placement, self.rows.on(timeline, self._warnings)
            if used.is_timed != due.is_timed or np.abs(used.keys - due.keys).max() > 1:
                raise InputError(
                    f"{self.rows.label} can be placed only if the number of frames is known beforehand. "
                    "Give the frames as a list, an array or a file."
                )
        return self._warnings


def _one_to_a_frame(has_row: np.ndarray) -> Placement:
    return Placement(np.flatnonzero(has_row), n_covered=len(has_row))


def _spans(time_s: np.ndarray, frames_s: np.ndarray) -> bool:
    """Whether some times start and end with the frames, give or take one of their own steps."""
    near_s = _IN_STEP_S + min(float(np.median(np.diff(time_s))) if len(time_s) > 1 else 0.0, _BRIDGED_S)
    return bool(abs(time_s[0] - frames_s[0]) <= _IN_STEP_S and abs(time_s[-1] - frames_s[-1]) <= near_s)


def _frame_numbers(table: Table, values: Collection[int]) -> np.ndarray | None:
    """From a column that is named as frames, from file names, or from the index that pandas writes."""
    columns = [column for column in range(table.n_columns) if column not in values]
    counters = [column for column in columns if is_row_number(table, column)]
    named = [column for column in counters if any(word.startswith("frame") for word in table.names[column])]
    indices = [column for column in counters if table.names[column] in ((), ("index",), ("unnamed", "0"))]
    if named or indices:
        column = (named or indices)[0]
        numbers = table.numbers(column, largest=MAX_SAMPLES)
    elif found := numbers_of_files(table):
        column, numbers = found
    else:
        return None
    if column in indices and numbers[0] <= 1 and (np.diff(numbers) == 1).all():
        return None  # it only counts the rows
    if (is_bad := ~(numbers >= 0) | (numbers % 1 != 0)).any():
        raise table.error(int(is_bad.argmax()), column, "is not the number of a frame")
    order = np.argsort(numbers, kind="stable")
    if (is_twice := np.diff(numbers[order]) == 0).any():
        fix = "is a frame that was listed before. Keep the rows of one subject"
        raise table.error(int(order[is_twice.argmax() + 1]), column, fix)
    return numbers
