"""The one reader of delimited text, as people and spreadsheets really save it."""

import io
import re
from array import array
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from rppg_torch._files import PathLike
from rppg_torch.errors import InputError
from rppg_torch.inputs.limits import MAX_SAMPLES
from rppg_torch.inputs.tables.cells import is_missing, to_number, words
from rppg_torch.inputs.tables.dialect import Row, filled_width, find_header, find_separator, split_rows
from rppg_torch.inputs.text import read_text

MAX_CELLS = 30_000_000

_SAMPLE_ROWS = 200
_MAX_SERIES_IN_ROWS = 4
_THOUSANDS = re.compile(r"\s*[+-]?[1-9]\d{0,2}[,.]\d{3}\s*")


@dataclass(frozen=True, eq=False)
class Table:
    """The cells of a text table, still as text.

    Attributes:
        path: The file.
        header: Each column's name as typed, or `None` if the file has no header.
        cells: `(row, column)` strings.
        lines: `(row, column)`, the line of the file that each cell is on.
        empty_lines: Lines among the data that hold separators and nothing else.
        warnings: What was assumed about the file's text. Numbers do not depend on it.
    """

    path: PathLike
    header: list[str] | None
    cells: np.ndarray
    lines: np.ndarray
    empty_lines: list[int]
    warnings: list[str]

    @property
    def n_columns(self) -> int:
        return self.cells.shape[1]

    @property
    def names(self) -> list[tuple[str, ...]]:
        """Each column's name as lower-case words; empty without a header."""
        return [words(name) for name in self.header or [""] * self.n_columns]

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


def read_table(path: PathLike, *, names: Collection[str] = ()) -> Table:
    """Read a table separated by commas, semicolons, tabs, bars or spaces.

    Titles, comments, blank rows and unnamed empty columns are left out. A few long rows with no header
    are series, and come back as columns.

    Args:
        path: The file.
        names: For a table of words, column names in `snake_case` by which to know its header.
    """
    warnings: list[str] = []
    text = read_text(path, warnings=warnings)
    if text.count("\n") > MAX_SAMPLES + _SAMPLE_ROWS:
        raise InputError(f"{path} is past the limit of {MAX_SAMPLES:,} rows. Split it.")
    sample = [line[0][:4096] for line in islice(re.finditer(r"\S.*", text), _SAMPLE_ROWS)]
    if not sample:
        raise InputError(f"{path} is empty.")
    separator = find_separator(sample, path)
    empty_lines: list[int] = []
    rows = _filled(split_rows(io.StringIO(text), separator, path), empty_lines)
    top = list(islice(rows, _SAMPLE_ROWS))
    header, start = find_header(top, names) if top else (None, 0)
    if names and header is None:
        raise InputError(f"{path} has no header. Name its columns on the first line: {', '.join(names)}.")
    width = len(header) if header else max((len(cells) for _, cells in top[start:]), default=0)
    cells, lines = _gather(chain(top[start:], rows), width, path)
    empty_lines = [line for line in empty_lines if lines[0, 0] < line < lines[-1, 0]]
    if header is None and len(cells) <= _MAX_SERIES_IN_ROWS and width > 4 * _MAX_SERIES_IN_ROWS:
        return Table(path, None, cells.T, lines.T, [], warnings)
    kept = [i for i in range(width) if (header and header[i]) or any(map(str.strip, cells[:, i]))]
    header = header and [header[i] for i in kept]
    return Table(path, header, cells[:, kept], lines[:, : len(kept)], empty_lines, warnings)


def _filled(rows: Iterable[Row], empty_lines: list[int]) -> Iterator[Row]:
    """The rows that hold something. The lines of those with only separators go to `empty_lines`."""
    for row in rows:
        if "".join(row[1]).strip():
            yield row
        elif len(row[1]) > 1:
            empty_lines.append(row[0])


def _gather(rows: Iterable[Row], width: int, path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    flat: list[str] = []
    lines = array("q")
    for line, cells in rows:
        if cells[0].startswith("#") and _is_comment(cells):
            continue
        if len(cells) != width:
            if filled_width(cells) > width:
                raise InputError(
                    f"{path}, line {line} has {filled_width(cells)} values, but there are {width} columns. "
                    "Put quotation marks around a value that holds the separator, such as a decimal comma."
                )
            cells = (cells + [""] * width)[:width]
        flat += cells
        lines.append(line)
        if len(flat) > MAX_CELLS:
            raise InputError(f"{path} is past the limit of {MAX_CELLS:,} values. Split it.")
    if not flat:
        raise InputError(f"{path} has no rows of data.")
    table = np.array(flat, dtype=object).reshape(-1, width)
    return table, np.broadcast_to(np.array(lines)[:, None], table.shape)


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("# ") or (filled_width(cells) == 1 and not is_missing(cells[0]))
