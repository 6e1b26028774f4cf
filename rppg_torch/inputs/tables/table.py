"""`Table`: the cells of a file under their columns' names, and the numbers that they spell."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from rppg_torch._files import PathLike
from rppg_torch.errors import InputError
from rppg_torch.inputs.tables.cells import to_number, unit_s, words

_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([,.])\d{3}")  # thousands, or three decimals
_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}([,.])\d{3}(?:\1\d{3}|(?!\1)[,.]\d)")
_DECIMAL = re.compile(r"[+-]?[\d,. ']*([,.])\d+(?:[eE][+-]?\d+)?")
_UNGROUPED = re.compile(r"[+-]?\d{4,}")
_SAMPLE_ROWS = 200
_LEAST_IN_ORDER = 10  # fewer numbers may rise by chance
_NEAR_THOUSAND = 300


@dataclass(frozen=True, eq=False)
class Table:
    """The cells of a table.

    Attributes:
        path: The file.
        header: Each column's name as typed, or `None` if the file has no header.
        columns: Each is `(row,)`: its cells as text, or as float64 where they are plainly numbers.
        lines: `(row,)`, the line of the file that each row is on.
        warnings: What was skipped or assumed in reading it.
        notes: The lines above the data, where devices state their settings.
        empty_lines: Lines below the header that hold only separators, or a row that is commented out.
        blank_lines: Lines below the header that hold nothing at all.
        decimal_mark: The usual one in a file with its separator.
        column_lines: The line of each column, if the file holds its series as rows.
    """

    path: PathLike
    header: list[str] | None
    columns: list[np.ndarray]
    lines: np.ndarray
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    empty_lines: list[int] = field(default_factory=list)
    blank_lines: list[int] = field(default_factory=list)
    decimal_mark: str = "."
    column_lines: Sequence[int] = ()

    @property
    def n_rows(self) -> int:
        return len(self.lines)

    @property
    def n_columns(self) -> int:
        return len(self.columns)

    @cached_property
    def names(self) -> list[tuple[str, ...]]:
        """Each column's name as lower-case words; empty without a header."""
        return [words(name) for name in self.header or [""] * self.n_columns]

    def rows(self, which: slice | np.ndarray) -> "Table":
        """The same table with only some of its rows."""
        return replace(self, columns=[cells[which] for cells in self.columns], lines=self.lines[which])

    def find(self, *names: str) -> int | None:
        """The column with the earliest of `names` as its name, or else as a word of its name."""
        for exact in (True, False):
            for name in names:
                found = [
                    column
                    for column, parts in enumerate(self.names)
                    if ("_".join(parts) == name if exact else name in parts)
                ]
                if len(found) > 1:
                    raise InputError(
                        f"{self.path}: {self.label(found[0])} and {self.label(found[1])} could both be "
                        f"{name!r}. Rename or remove one."
                    )
                if found:
                    return found[0]
        return None

    def is_text(self, column: int) -> bool:
        """Whether a column is kept as text, which may yet spell numbers."""
        return self.columns[column].dtype == object

    def cell(self, row: int, column: int) -> str:
        """One cell as text."""
        cell = self.columns[column][row]
        return cell if self.is_text(column) else "" if np.isnan(cell) else f"{cell:.15g}"

    def text(self, column: int) -> list[str]:
        """One column as text."""
        return [self.cell(row, column) for row in range(self.n_rows)]

    def numbers(self, column: int, *, largest: float | None = None) -> np.ndarray:
        """One column as `(row,)` float64, with NaN where a value is missing or infinite.

        Args:
            column: From 0.
            largest: The greatest value that makes sense. Give it where the numbers' scale matters, so that
                `1,200` is not taken for 1.2 without a sign that it is.

        Raises:
            InputError: A cell is no number, or could be two different ones.
        """
        values, fault = self._read(column, largest)
        if fault:
            raise fault
        return np.where(np.isfinite(values), values, np.nan)

    def known_numbers(self, column: int) -> np.ndarray:
        """The numbers among a column's cells, by which to tell what it holds even if some are damaged."""
        values, _ = self._read(column, None)
        return values[np.isfinite(values)]

    def near_twins(self, column: int) -> Iterator[str]:
        """Warnings of values such as `Bob` and `BOB`, which would count as two people or two conditions."""
        first: dict[str, str] = {}
        for text in dict.fromkeys(self.text(column)):
            plain = " ".join(unicodedata.normalize("NFKC", text).casefold().rstrip(".").split())
            if (twin := first.setdefault(plain, text)) != text:
                yield f"{self.path}: {twin!r} and {text!r} in {self.label(column)} are taken as different."

    def label(self, column: int) -> str:
        """How a message refers to a column."""
        return f"column {column + 1}" + (f" ({self.header[column]:.40})" if self.header else "")

    def error(self, row: int, column: int, complaint: str) -> InputError:
        """An error that names a cell's line, column and value, followed by `complaint`."""
        line = self.column_lines[column] if self.column_lines else self.lines[row]
        place = f"{self.path}, line {line}, {self.label(column)}"
        return InputError(f"{place}: {self.cell(row, column)[:40]!r} {complaint}.")

    def _read(self, column: int, largest: float | None) -> tuple[np.ndarray, InputError | None]:
        """A column's values, NaN where it has none, and the error for its first fault."""
        cells, fault = self.columns[column], None
        if not self.is_text(column):
            return cells, None
        try:
            values = cells.astype(np.float64)
        except ValueError:
            parsed = list(map(to_number, cells))
            values = np.array(parsed, dtype=np.float64)
            if None in parsed:
                fix = "is not a number. Correct it, leave it empty or remove the line"
                fault = self.error(parsed.index(None), column, fix)
        marks = np.array([found[1] if found else "" for found in map(_EITHER.fullmatch, cells)])
        for mark, name in ((",", "comma"), (".", "point")):
            if not (is_marked := marks == mark).any():
                continue
            grouped = np.where(is_marked, np.round(1000 * values), values)
            if is_grouped := self._is_grouped(column, mark, values, grouped, largest):
                values = grouped
            elif is_grouped is None:
                fix = f"could have a decimal {name} or a thousands separator. Save numbers without grouping"
                fault = fault or self.error(int(is_marked.argmax()), column, fix)
        return values, fault

    def _is_grouped(
        self, column: int, mark: str, decimal: np.ndarray, grouped: np.ndarray, largest: float | None
    ) -> bool | None:
        """Whether numbers such as `1,023` are thousands, given the column read both ways. `None` is doubt."""
        is_marked = np.abs(grouped) > np.abs(decimal)
        cells, others = self.columns[column], np.abs(decimal[~is_marked & np.isfinite(decimal)])
        # The column's other cells may show what the mark is for.
        in_column = uses_of_marks(cells[~is_marked])
        if len(uses := {use for one, use in in_column if one == mark}) == 1:
            return uses == {"groups"}
        # So may its order, a passage through a thousand, or its range.
        rises = [(np.diff(one[np.isfinite(one)]) >= 0).all() for one in (decimal, grouped)]
        if self.n_rows >= _LEAST_IN_ORDER and rises[0] != rises[1]:
            return bool(rises[1])
        is_beside = (np.r_[is_marked[1:], False] | np.r_[False, is_marked[:-1]]) & ~is_marked
        beside = np.abs(decimal[is_beside & np.isfinite(decimal)])
        if (
            self.n_rows >= _LEAST_IN_ORDER
            and len(beside)
            and (beside >= _NEAR_THOUSAND).all()
            and not in_column
        ):
            return True
        if largest is not None and np.abs(grouped[is_marked]).max() > largest:
            return False
        # So may the other columns.
        has_decimals = bool({(mark, "decimal"), ("", "ungrouped")} & self._uses_of_marks)
        if (mark, "groups") in self._uses_of_marks and not has_decimals:
            return True
        is_usual, is_fine_unit = mark == self.decimal_mark, (unit_s(self.names[column]) or 1) < 1
        if largest is not None and not has_decimals and (is_fine_unit or not is_usual):
            return True if is_fine_unit and not is_usual else None
        # As a decimal mark, it must not make the column leap, or stand beside another way to write numbers.
        leaps = others.max(initial=0) >= 2 * np.abs(decimal[is_marked]).max()
        is_padded = others.any() and any(cell.endswith("0") for cell in cells[is_marked])
        return None if leaps or uses or (is_padded and not is_usual and not has_decimals) else False

    @cached_property
    def _uses_of_marks(self) -> set[tuple[str, str]]:
        texts = (cells[:_SAMPLE_ROWS] for cells in self.columns if cells.dtype == object)
        return uses_of_marks(cell for cells in texts for cell in cells)


def uses_of_marks(cells: Iterable[str]) -> set[tuple[str, str]]:
    """What some cells prove: that a comma or a point is `decimal` or `groups`, or `("", "ungrouped")`."""
    uses = set()
    for cell in cells:
        groups, decimal = _GROUPS.match(cell), _DECIMAL.fullmatch(cell)
        if groups:
            uses.add((groups[1], "groups"))
        if decimal and cell.count(decimal[1]) == 1 and not _EITHER.fullmatch(cell):
            uses.add((decimal[1], "decimal"))
        if _UNGROUPED.fullmatch(cell):
            uses.add(("", "ungrouped"))
    return uses
