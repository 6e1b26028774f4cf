"""Find how a text table is laid out: what separates its cells, and where its header and data are."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from itertools import pairwise

from rppg_torch._files import PathLike
from rppg_torch.errors import InputError
from rppg_torch.inputs.tables.cells import CLOCK, DATE, UNITS_S, is_missing, is_value, words

SPACES = " "
ONE_COLUMN = "\0"

Row = tuple[int, list[str]]
"""The number of the line that a row starts on, and its cells."""

_QUOTED = re.compile(r'"[^"]*"')
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?|nan", re.IGNORECASE)
_TOKEN = re.compile(rf'"[^"]*"|(?:(?:{DATE}) )?{CLOCK}\S*|\S+(?: [(\[][^)\]]*[)\]])?')
_NEEDS_CARE = re.compile(r'[":(\[]')
_UNIT = re.compile(r"|-|%|[(\[].*[)\]]|a\.? ?u\.?|bpm|hz|fps|[mu]?v|px|counts?|units?|0-255", re.IGNORECASE)


def find_separator(lines: list[str], path: PathLike) -> str:
    """The separator of a table whose first lines, blank ones aside, are `lines`."""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE):
        return declared[1]
    bare = [_QUOTED.sub("x", line).strip(" ") for line in lines if not line.startswith("# ")]
    body = bare[len(bare) // 2 :]  # titles and notes are at the top
    if not body:
        return ONE_COLUMN
    for separator in "\t;|":
        if 2 * sum(separator in line for line in body) > len(body) and not _is_within_cells(separator, bare):
            return separator
    if any("," in line for line in body) and all(_DECIMAL_COMMA.fullmatch(line) for line in body):
        return _comma_or_point(bare, path)
    if 2 * sum(map(_is_comma_separated, body)) > len(body):
        return ","
    return SPACES if 2 * sum(len(_tokens(line)) > 1 for line in body) > len(body) else ONE_COLUMN


def split_rows(lines: Iterable[str], separator: str, path: PathLike) -> Iterator[Row]:
    """Split every line into cells. A quoted cell may span lines, so `lines` keep their ends."""
    if separator == SPACES:
        yield from enumerate(map(_tokens, lines), 1)
        return
    if separator == ONE_COLUMN:  # unlike a blank line, this is how CSV writers mark a missing value
        lines = ("NaN" if line.strip() == '""' else line for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if reader.line_num > number and any(cell.endswith("\n") and separator in cell for cell in cells):
                raise csv.Error
            yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{path}, line {number}: a quotation mark is never closed. Remove it.") from None


def find_header(rows: list[Row], names: Collection[str]) -> tuple[list[str] | None, int]:
    """The header among a table's first rows, with any row of units joined on, and where the data start.

    With `names`, the header is the row that holds most of them. Without, it is the last row of words
    above the numbers.
    """
    cells = [row for _, row in rows]
    if names:
        matches = [sum("_".join(words(cell)) in names for cell in row) for row in cells]
        index, start = (matches.index(max(matches)) if max(matches) else None), 0
    else:
        index, start = _above_numbers(cells)
    if index is None:
        return None, start
    header = [cell.strip() for cell in _uncommented(cells[index])]
    if index + 1 < len(cells) and _is_units(units := cells[index + 1]):
        units = units + [""] * len(header)
        return [_with_unit(name, unit) for name, unit in zip(header, units, strict=False)], index + 2
    return header, index + 1


def filled_width(cells: list[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return next((index for index in range(len(cells), 0, -1) if cells[index - 1].strip()), 0)


def _tokens(line: str) -> list[str]:
    if line.startswith(("# ", "% ")):  # the mark stays on the first cell, as with other separators
        first, *rest = _tokens(line[2:].lstrip("#% ")) or [""]
        return [f"# {first}", *rest]
    if not _NEEDS_CARE.search(line):
        return line.split()
    return [token[0].strip('"') for token in _TOKEN.finditer(line)]


def _is_within_cells(mark: str, lines: list[str]) -> bool:
    """Whether the lines that hold `mark` continue a comma-separated table whose header lacks it."""
    first = next(index for index, line in enumerate(lines) if mark in line)
    n_commas = lines[first - 1].count(",") if first else 0
    return n_commas > 0 and all(line.count(",") == n_commas for line in lines[first:])


def _is_comma_separated(line: str) -> bool:
    """Whether a line has commas, other than decimal ones in numbers that stand apart."""
    tokens = _tokens(line)
    apart = len(tokens) > 1 and all(is_value(token) and not token.endswith(",") for token in tokens)
    return "," in line and not apart


def _comma_or_point(lines: list[str], path: PathLike) -> str:
    """Decide whether lines such as `12,5` hold one number or two."""
    first = next(index for index, line in enumerate(lines) if _DECIMAL_COMMA.fullmatch(line))
    if first:
        return "," if "," in lines[first - 1] else ONE_COLUMN
    parts = [line.partition(",") for line in lines if _DECIMAL_COMMA.fullmatch(line)]
    if any(not after or re.match(r"0\d|.*[eE]", after) for _, _, after in parts):
        return ONE_COLUMN
    if all(float(one[0]) < float(other[0]) for one, other in pairwise(parts)):
        return ","
    raise InputError(
        f"{path}: {lines[0]!r} on the first line could be one number with a decimal comma, or two numbers. "
        "Add a header line that names the columns."
    )


def _above_numbers(rows: list[list[str]]) -> tuple[int | None, int]:
    body = rows[len(rows) // 2 :]
    width = Counter(map(filled_width, body)).most_common(1)[0][0]
    numeric = [i for i in range(min(width, 64)) if any(i < len(row) and is_value(row[i]) for row in body)]
    start = next((index for index, row in enumerate(rows) if _is_data(row, numeric)), len(rows))
    named = [
        index
        for index in range(start)
        if _could_be_header(_uncommented(rows[index]), width) and not (index and _is_units(rows[index]))
    ]
    # Under another candidate, `about 8` is more likely a damaged value than a column's name.
    wordy = [index for index in named if not any(is_value(cell.rpartition(" ")[2]) for cell in rows[index])]
    return max(wordy or named, default=None), start


def _could_be_header(row: list[str], width: int) -> bool:
    n_words = sum(not is_missing(cell) for cell in row)
    return len(row) >= width and n_words >= max(1, min(width - 1, 2)) and not any(map(is_value, row))


def _is_data(row: list[str], numeric: list[int]) -> bool:
    cells = [row[index] for index in numeric if index < len(row)]
    n_values = sum(map(is_value, cells))
    clean = all(is_value(cell) or is_missing(cell) for cell in cells)
    return 2 * n_values > len(numeric) or (
        clean and len(cells) == len(numeric) and any(map(str.strip, cells))
    )


def _is_units(row: list[str]) -> bool:
    return all(_UNIT.fullmatch(cell.strip()) or cell.strip().casefold() in UNITS_S for cell in row)


def _with_unit(name: str, unit: str) -> str:
    unit = unit.strip(" ()[]")
    return f"{name} ({unit})" if unit.casefold() in UNITS_S and words(name)[-1:] != words(unit) else name


def _uncommented(row: list[str]) -> list[str]:
    """A row without the `#` or `%` that NumPy and MATLAB put before a header."""
    return [row[0].removeprefix("# ").removeprefix("% "), *row[1:]]
