"""The one reader of delimited text, as people and spreadsheets really save it."""

import io
import re
from array import array
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, islice

import numpy as np

from rppg_torch._files import PathLike
from rppg_torch.errors import InputError
from rppg_torch.inputs.arrays import holds_arrays
from rppg_torch.inputs.limits import MAX_CELLS, MAX_SAMPLES
from rppg_torch.inputs.tables.cells import is_missing
from rppg_torch.inputs.tables.dialect import Row, filled_width, find_separator, split_rows
from rppg_torch.inputs.tables.header import find_header, is_closing
from rppg_torch.inputs.tables.saved_arrays import read_saved_arrays
from rppg_torch.inputs.tables.sidecar import Sidecar
from rppg_torch.inputs.tables.table import Table
from rppg_torch.inputs.text import read_text

_SAMPLE_ROWS = 200
_END_CHARS = 2**16
_MAX_SERIES_IN_ROWS = 4
_MAX_CLOSING_ROWS = 3
# A line that is not blank. A cell in quotation marks may carry it on to the next.
_LINE = re.compile(r'(?=\S)(?:(?<![^,;\t|\n])"(?:[^"]|""){0,4096}+"(?![^,;\t|\n])|[^"\n]+|")++')
_MARKUP = {
    "JSON": re.compile(r'\s*(\{\s*"|\[\s*[{\[]|\[\s*-?[\d.]+\s*,)'),
    "XML or HTML": re.compile(r"\s*<[?!A-Za-z].*>"),
}


def read_table(path: PathLike, *, names: Collection[str] = ()) -> Table:
    """Read a table separated by commas, semicolons, tabs, bars or spaces, or one saved by NumPy.

    Titles, comments, blank rows, closing remarks and unnamed empty columns are left out. A few long rows with
    no header are series, and come back as columns. A BIDS table gets its names and times from its JSON file.

    Args:
        path: The file.
        names: For a table of words, column names in `snake_case` by which to know its header.
    """
    if holds_arrays(path):
        return read_saved_arrays(path)
    warnings: list[str] = []
    table = _parse(read_text(path, warnings=warnings), path, names, warnings)
    return sidecar.added_to(table) if table.header is None and (sidecar := Sidecar.of(path)) else table


def read_ends(path: PathLike) -> tuple[Table, int]:
    """Only the first and the last rows of a long text table, and about how many it has, at little cost."""
    text = read_text(path)
    _sample(text, path)
    head, tail = text[:_END_CHARS].rpartition("\n")[0], text[-_END_CHARS:].partition("\n")[2]
    table = _parse(f"{head}\n{tail}", path, (), [])
    return table, text.count("\n") * len(table.cells) // int(table.lines[-1, 0])


def _parse(text: str, path: PathLike, names: Collection[str], warnings: list[str]) -> Table:
    separator = find_separator(_sample(text, path), path)
    empty_lines: list[int] = []
    blank_lines: list[int] = []
    rows = _filled(split_rows(io.StringIO(text), separator, path), empty_lines, blank_lines)
    top = list(islice(rows, _SAMPLE_ROWS))
    above = text[:_END_CHARS].split("\n")
    header, start = find_header(top, names, above) if top else (None, 0)
    if names and header is None:
        raise InputError(f"{path} has no header. Name its columns on the first line: {', '.join(names)}.")
    width = len(header) if header else max((len(cells) for _, cells in top[start:]), default=0)
    if width * (text.count("\n") - text.count("\n\n")) > MAX_CELLS:
        raise InputError(f"{path} is past the limit of {MAX_CELLS:,} values. Split it, or remove columns.")
    body = chain(top[start:], rows)
    cells, lines = _gather(body if names else _without_closing(body), width, path)
    notes = above[: lines[0, 0] - 1]
    last_above = top[start - 1][0] if start else 0
    empty_lines, blank_lines = ([n for n in found if n > last_above] for found in (empty_lines, blank_lines))
    if header is None and len(cells) <= _MAX_SERIES_IN_ROWS and width > 4 * _MAX_SERIES_IN_ROWS:
        return Table(path, None, cells.T, lines.T, [], warnings, notes)
    kept = [i for i in range(width) if (header and header[i]) or any(map(str.strip, cells[:, i]))]
    header = header and [header[i] for i in kept]
    return Table(
        path, header, cells[:, kept], lines[:, : len(kept)], empty_lines, warnings, notes, blank_lines
    )


def _sample(text: str, path: PathLike) -> list[str]:
    """The first lines that are not blank, of a text that could be a table within the limits."""
    if text.count("\n") > MAX_SAMPLES + _SAMPLE_ROWS:
        raise InputError(f"{path} is past the limit of {MAX_SAMPLES:,} rows. Split it.")
    for kind, opening in _MARKUP.items():
        if opening.match(text[:4096]):
            raise InputError(f"{path} is {kind}, not a table. Save its values as CSV.")
    sample = [line[0][:4096] for line in islice(_LINE.finditer(text), _SAMPLE_ROWS)]
    if not sample:
        raise InputError(f"{path} is empty.")
    return sample


def _filled(rows: Iterable[Row], empty_lines: list[int], blank_lines: list[int]) -> Iterator[Row]:
    """The rows that hold something. The lines of those with only separators go to `empty_lines`."""
    for row in rows:
        if "".join(row[1]).strip():
            yield row
        else:
            (empty_lines if len(row[1]) > 1 else blank_lines).append(row[0])


def _without_closing(rows: Iterable[Row]) -> Iterator[Row]:
    """All but the remarks, such as `Logging stopped`, that follow the last row of values."""
    last: deque[Row] = deque()
    for row in rows:
        last.append(row)
        if len(last) > _MAX_CLOSING_ROWS + 1:
            yield last.popleft()
    while len(last) > 1 and any(is_closing(last[-1][1], cells) for _, cells in list(last)[:-1]):
        last.pop()
    yield from last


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
    if not flat:
        raise InputError(f"{path} has no rows of data.")
    table = np.array(flat, dtype=object).reshape(-1, width)
    return table, np.broadcast_to(np.array(lines)[:, None], table.shape)


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("# ") or (filled_width(cells) == 1 and not is_missing(cells[0]))
