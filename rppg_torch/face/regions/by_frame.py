"""Numbers that a user gives for each frame: an array, or a table that may list only some frames."""

import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rppg_torch.errors import InputError, UsageError
from rppg_torch.inputs.arrays import array_shapes, holds_arrays, load_array
from rppg_torch.inputs.in_step import InStep, Rows
from rppg_torch.inputs.tables import Table, read_table


class ByFrame(InStep):
    """A row of numbers for each frame. One that is all NaN says that the subject was not seen.

    Attributes:
        values: `(row, ...)`.
    """

    def __init__(self, values: np.ndarray, rows: Rows, warnings: Sequence[str] = ()) -> None:
        super().__init__(rows)
        self.values = values
        self._warnings += warnings

    @classmethod
    def of_array(cls, values: np.ndarray, label: str) -> "ByFrame":
        return cls(values, Rows(label, len(np.atleast_1d(values))))

    @classmethod
    def of_table(cls, table: Table, values: np.ndarray, columns: Collection[int]) -> "ByFrame":
        """`values` were read from `columns`. The table's other columns may place them."""
        rows, order = Rows.of_table(table, columns)
        return cls(values[order], rows, table.warnings)

    def at(self, number: int, time_s: float) -> np.ndarray | None:
        """A frame's numbers, or `None` without any. Between rows, they are interpolated."""
        if (position := self.position(number, time_s)) is None:
            return None
        row = np.asarray(self.values[int(position)], np.float64)
        if share := position % 1:
            row = row + share * (self.values[int(position) + 1] - row)
        return None if np.isnan(row).all() else row


def read_given(given: Any, name: str) -> tuple[np.ndarray | Table, str]:
    """An array of numbers or a table of text, and its label. In a list, `None` stands for a row of NaN."""
    if isinstance(given, str | os.PathLike):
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
