"""Numbers that a user gives for each frame: an array, or a table that may list only some frames."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rppg_torch.errors import InputError, UsageError
from rppg_torch.inputs.arrays import array_shapes, holds_arrays, load_array

if TYPE_CHECKING:
    from rppg_torch.inputs.tables import Table

_MOST_BRIDGED = 30  # frames between two rows of a table


@dataclass(frozen=True, eq=False)
class ByFrame:
    """A row of numbers for each frame. One that is all NaN says that the subject was not seen.

    Attributes:
        rows: `(row, ...)`.
        label: How messages name them, such as `roi` or their file.
        frames: `(row,)`, rising, if the rows are not simply the frames in their order.
        warnings: What was assumed.
    """

    rows: np.ndarray
    label: str
    frames: np.ndarray | None = None
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of_table(cls, table: "Table", rows: np.ndarray) -> "ByFrame":
        """Place the rows by the table's `frame` column, if it has one."""
        names = ["_".join(parts) for parts in table.names]
        found = (names.index(name) for name in _FRAME_COLUMNS if name in names)
        if (column := next(found, None)) is None:
            # A row of separators alone is a frame with nothing in it, and must keep its place.
            places = np.searchsorted(table.lines[:, 0], table.empty_lines)
            return cls(np.insert(rows, places, np.nan, 0), str(table.path), None, [*table.warnings])
        frames, warnings = table.numbers(column), [*table.warnings]
        if (is_bad := ~(frames >= 0) | (frames % 1 != 0)).any():
            raise table.error(int(is_bad.argmax()), column, "is not the number of a frame")
        order = np.argsort(frames, kind="stable")
        if (is_twice := np.diff(frames[order]) == 0).any():
            complaint = "is a frame that was listed before. Keep the rows of one subject"
            raise table.error(int(order[is_twice.argmax() + 1]), column, complaint)
        if frames.min() == 1:
            frames = frames - 1
            warnings.append(f"{table.path} starts at frame 1, which was taken to be the video's first.")
        return cls(rows[order], str(table.path), frames[order], warnings)

    def at(self, number: int) -> np.ndarray | None:
        """A frame's row, or `None` without one. Between the rows of a table, short gaps are interpolated."""
        if self.frames is None:
            if number >= len(self.rows):
                raise InputError(
                    f"{self.label} has nothing for frame {number}: it holds {len(self.rows)} rows, "
                    "and needs one for each frame, counted from the input's first."
                )
            row = self.rows[number]
        else:
            before = int(np.searchsorted(self.frames, number, "right")) - 1
            after = int(np.searchsorted(self.frames, number))
            if before < 0 or after == len(self.frames):
                return None
            if (gap := self.frames[after] - self.frames[before]) > _MOST_BRIDGED:
                return None
            share = (number - self.frames[before]) / max(gap, 1)
            row = self.rows[before] + share * (self.rows[after] - self.rows[before])
        return None if np.isnan(row).all() else np.asarray(row, np.float64)

    def frame_of(self, row: int) -> int:
        return row if self.frames is None else int(self.frames[row])

    def left_over(self, n_frames: int) -> list[str]:
        """The warning, if one is due, that the rows go on after the input's last frame."""
        if (n_listed := self.frame_of(len(self.rows) - 1) + 1) <= n_frames:
            return []
        return [
            f"{self.label} covers {n_listed} frames, but the input has {n_frames}. Check that they match."
        ]


_FRAME_COLUMNS = ("frame", "frames", "frame_number", "frame_index", "frame_idx", "frame_id", "frame_no")


def read_given(given: Any, name: str) -> "tuple[np.ndarray | Table, str]":
    """An array of numbers or a table of text, and its label. In a list, `None` stands for a row of NaN."""
    if isinstance(given, str | os.PathLike):
        from rppg_torch.inputs.tables import read_table

        path = Path(given).expanduser()
        if not holds_arrays(path):
            return read_table(path), str(given)
        names = list(array_shapes(path))
        if len(names) > 1:
            raise InputError(f"{given} holds {len(names)} arrays. Save the {name} alone.")
        name, given = str(given), load_array(path, names[0])
    if hasattr(given, "detach"):
        given = given.detach().cpu()
    try:
        if isinstance(given, list | tuple):
            return _stacked(given, name), name
        array = np.asarray(given)
        return array if array.dtype.kind in "iuf" else array.astype(np.float64), name
    except UsageError:
        raise
    except (TypeError, ValueError):
        raise UsageError(f"{name} must hold only numbers; got {given!r:.60}.") from None


def _stacked(rows: list[Any] | tuple[Any, ...], name: str) -> np.ndarray:
    shape = next((np.shape(row) for row in rows if row is not None), ())
    for number, row in enumerate(rows):
        if row is not None and np.shape(row) != shape:
            raise UsageError(f"{name} has shape {np.shape(row)} in frame {number}, but {shape} before it.")
    return np.array([np.full(shape, np.nan) if row is None else row for row in rows], np.float64)
