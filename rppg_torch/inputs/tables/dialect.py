"""Find how a text table is laid out: what separates its cells, and where its rows end."""

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import pairwise

from rppg_torch._files import PathLike
from rppg_torch.errors import InputError
from rppg_torch.inputs.tables.cells import is_value
from rppg_torch.inputs.tables.moments import CLOCK, DATE

SPACES = " "
ONE_COLUMN = "\0"

Row = tuple[int, list[str]]
"""The number of the line that a row starts on, and its cells."""

_QUOTED = re.compile(r'"[^"]*"')
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?|nan", re.IGNORECASE)
_TOKEN = re.compile(rf'"[^"]*"|(?:(?:{DATE}) )?{CLOCK}\S*(?: (?:{DATE})(?!\S))?|\S+(?: [(\[][^)\]]*[)\]])?')
_NEEDS_CARE = re.compile(r'[":(\[]')


def find_separator(lines: list[str], path: PathLike) -> str:
    """The separator of a table whose first lines, blank ones aside, are `lines`."""
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE)
    if declared and (declared[1] in lines[-1] or is_value(lines[-1])):  # it may outlive a change of separator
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
    latest: deque[str] = deque(maxlen=1)
    reader = csv.reader(_noting(lines, latest), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if reader.line_num > number and '"' not in latest[0] and separator in cells[-1]:
                raise csv.Error
            yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{path}, line {number}: a quotation mark is never closed. Remove it.") from None


def _noting(lines: Iterable[str], latest: deque[str]) -> Iterator[str]:
    for line in lines:
        latest.append(line)
        yield line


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
