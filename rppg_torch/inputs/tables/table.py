"""`Table`: the cells of a file under their columns' names, and where in the file each came from."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from rppg_torch._files import PathLike
from rppg_torch.errors import InputError
from rppg_torch.inputs.tables.cells import to_number, words

_THOUSANDS = re.compile(r"\s*[+-]?[1-9]\d{0,2}[,.]\d{3}\s*")


@dataclass(frozen=True, eq=False)
class Table:
    """The cells of a text table, still as text.

    Attributes:
        path: The file.
        header: Each column's name as typed, or `None` if the file has no header.
        cells: `(row, column)` strings.
        lines: `(row, column)`, the line of the file that each cell is on.
        empty_lines: Lines below the header that hold separators and nothing else.
        warnings: What was assumed about the file's text. Numbers do not depend on it.
        notes: The lines above the data, where devices state their settings.
        blank_lines: Lines below the header that hold nothing at all.
    """

    path: PathLike
    header: list[str] | None
    cells: np.ndarray
    lines: np.ndarray
    empty_lines: list[int] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    blank_lines: list[int] = field(default_factory=list)

    @property
    def n_columns(self) -> int:
        return self.cells.shape[1]

    @property
    def names(self) -> list[tuple[str, ...]]:
        """Each column's name as lower-case words; empty without a header."""
        return [words(name) for name in self.header or [""] * self.n_columns]

    def rows(self, which: slice | np.ndarray) -> "Table":
        """The same table with only some of its rows."""
        return replace(self, cells=self.cells[which], lines=self.lines[which])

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

    def numbers(self, column: int) -> np.ndarray:
        """One column as float64, with NaN where a value is missing or infinite."""
        cells = self.cells[:, column]
        try:
            values = cells.astype(np.float64)
        except ValueError:
            parsed = list(map(to_number, cells))
            if None in parsed:
                fix = "is not a number. Correct it, leave it empty or remove the line"
                raise self.error(parsed.index(None), column, fix) from None
            values = np.array(parsed)
            self._check_grouping(column, values, ",", "comma")
        self._check_grouping(column, values, ".", "point")
        return np.where(np.isfinite(values), values, np.nan)

    def known_numbers(self, column: int) -> np.ndarray:
        """The numbers among a column's cells, by which to tell what it holds even if some are damaged."""
        cells = self.cells[:, column]
        try:
            values = cells.astype(np.float64)
        except ValueError:
            values = np.array(list(map(to_number, cells)), dtype=np.float64)
        return values[np.isfinite(values)]

    def near_twins(self, column: int) -> Iterator[str]:
        """Warnings of values such as `Bob` and `BOB`, which would count as two people or two conditions."""
        first: dict[str, str] = {}
        for text in dict.fromkeys(map(str.strip, self.cells[:, column])):
            plain = " ".join(unicodedata.normalize("NFKC", text).casefold().rstrip(".").split())
            if (twin := first.setdefault(plain, text)) != text:
                yield f"{self.path}: {twin!r} and {text!r} in {self.label(column)} are taken as different."

    def label(self, column: int) -> str:
        """How a message refers to a column."""
        return f"column {column + 1}" + (f" ({self.header[column]:.40})" if self.header else "")

    def error(self, row: int, column: int, complaint: str) -> InputError:
        """An error that names a cell's line, column and value, followed by `complaint`."""
        place = f"{self.path}, line {self.lines[row, column]}, {self.label(column)}"
        return InputError(f"{place}: {self.cells[row, column].strip()[:40]!r} {complaint}.")

    def _check_grouping(self, column: int, values: np.ndarray, mark: str, name: str) -> None:
        """Refuse `1,023` or `1.023` beside `987`, where a decimal mark would make the column leap."""
        other = "." if mark == "," else ","
        rows = []
        for row, cell in enumerate(self.cells[:, column]):
            if mark in cell and other not in cell:
                if not _THOUSANDS.fullmatch(cell):
                    return
                rows.append(row)
        if rows and (np.abs(values[np.isfinite(values)]) >= 2 * np.abs(values[rows]).max()).any():
            fix = f"could have a decimal {name} or a thousands separator. Save numbers without grouping"
            raise self.error(rows[0], column, fix)
