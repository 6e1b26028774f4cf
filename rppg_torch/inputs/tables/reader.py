"""The one reader of delimited text, as people, spreadsheets and devices really save it."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice, pairwise, repeat
from pathlib import Path

import numpy as np

from rppg_torch._files import PathLike
from rppg_torch.errors import InputError
from rppg_torch.inputs.arrays import holds_arrays, read_columns
from rppg_torch.inputs.formats import read_text
from rppg_torch.inputs.limits import MAX_CELLS, MAX_SAMPLES
from rppg_torch.inputs.tables.cells import CLOCK, DATE, is_missing, is_value, to_moment_s, to_number
from rppg_torch.inputs.tables.devices import sidecars_of, with_sidecar
from rppg_torch.inputs.tables.header import Row, filled_width, find_header, is_closing
from rppg_torch.inputs.tables.laboratories import (
    lift_json_header,
    lift_later_headers,
    on_one_clock,
    with_json_header,
    without_row_comments,
)
from rppg_torch.inputs.tables.table import Table, uses_of_marks

_SPACES, _ONE_COLUMN = " ", "\x1f"  # the separators of tables that have none
_SAMPLE_ROWS = 200
_NOTE_CHARS = 2**16
_LONG_CHARS = 2**19  # a shorter table is split in less time than it takes to import pandas
_MAX_SERIES_IN_ROWS = 4
_MAX_CLOSING_ROWS = 3

# A line that is not blank. A cell in quotation marks may carry it on to the next.
_LINE = re.compile(r'(?=\S)(?:(?<![^,;\t|\n])"(?:[^"]|""){0,4096}+"(?![^,;\t|\n])|[^"\n]+|")++')
_MARKUP = {
    "JSON": re.compile(r'\s*(\{\s*"|\[\s*[{\[]|\[\s*-?[\d.]+\s*,)'),
    "XML or HTML": re.compile(r"\s*<[?!A-Za-z].*>"),
}
_COMMENT = re.compile(r"# .*|#[^,;\t|]*", re.DOTALL)
_QUOTED = re.compile(r'"[^"]*"')
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?|nan", re.IGNORECASE)
_IN_GROUPS = re.compile(r"\d{1,3}([ ,]\d{3})*([.,]\d+)?")
_TOKEN = re.compile(rf'"[^"]*"|(?:(?:{DATE}) )?{CLOCK}\S*(?: (?:{DATE})(?!\S))?|\S+(?: [(\[][^)\]]*[)\]])?')
_NEEDS_CARE = re.compile(r'[":(\[]')


def read_table(path: PathLike, *, names: Collection[str] = (), may_be_empty: bool = False) -> Table:
    """Read a table separated by commas, semicolons, tabs, bars or spaces, or one saved by NumPy.

    Titles, comments, blank rows, closing remarks and unnamed empty columns are left out. A few long rows with
    no header are series, and come back as columns. A BIDS table gets its names and times from its JSON file.
    Blocks that each have the header are joined.

    Args:
        path: The file.
        names: For a table of words, column names in `snake_case` by which to know its header.
        may_be_empty: Whether a header with no rows is a table.
    """
    warnings: list[str] = []
    if holds_arrays(path):
        header, columns, notes = read_columns(path, warnings)
        lines = 1 + np.arange(len(columns[0]))
        return Table(path, header if any(header) else None, columns, lines, warnings, notes)
    text = read_text(path, warnings=warnings if names else None)  # a code page changes no number
    text, devices = (text, []) if names else lift_json_header(without_row_comments(text), path)
    table = _parse(text, path, names, warnings, may_be_empty=may_be_empty)
    if table.header is None and table.n_rows <= _MAX_SERIES_IN_ROWS < table.n_columns / 4:
        series, lines = list(np.stack(table.columns, 1)), np.full(table.n_columns, table.lines[0])
        return Table(path, None, series, lines, warnings, table.notes, column_lines=table.lines.tolist())
    kept = [
        column
        for column in range(table.n_columns)
        if (table.header and table.header[column]) or not table.is_text(column) or any(table.columns[column])
    ]
    table = replace(table, columns=[table.columns[column] for column in kept])
    table = with_json_header(replace(table, header=table.header and [table.header[c] for c in kept]), devices)
    return table if table.header else with_sidecar(table)


def _parse(
    text: str, path: PathLike, names: Collection[str], warnings: list[str], *, may_be_empty: bool = False
) -> Table:
    """Find the layout from the first rows, and then read the rest."""
    n_lines = text.count("\n")
    if n_lines > MAX_SAMPLES + _SAMPLE_ROWS:
        raise InputError(f"{path} is past the limit of {MAX_SAMPLES:,} rows. Split it.")
    separator, above = _find_separator(text, path), text[:_NOTE_CHARS].split("\n")
    top = list(islice((row for row in _split(text, separator, path) if any(row[1])), _SAMPLE_ROWS))
    # A BIDS table has no header, so even a first row of `n/a` or of `0 1` is a sample.
    is_bare = not top or (not names and _are_samples(top[0][1]) and bool(sidecars_of(Path(path))))
    header, header_line, start = (None, 0, 0) if is_bare else find_header(top, names, above)
    if names and header is None:
        raise InputError(f"{path} has no header. Name its columns on the first line: {', '.join(names)}.")
    if not top[start:] and header and may_be_empty:
        return Table(path, header, [np.empty(0, object)] * len(header), np.empty(0, int), warnings)
    if not top[start:]:
        raise InputError(f"{path} has no rows of data.")
    if header and not names:
        text, blocks = lift_later_headers(text, header_line, top[start][0] - 1)
        if blocks:
            return on_one_clock(_parse(text, path, names, warnings), blocks)
    width = len(header) if header else max(len(cells) for _, cells in top[start:])
    if width * n_lines > MAX_CELLS and width * (n_lines - text.count("\n\n")) > MAX_CELLS:
        raise InputError(f"{path} is past the limit of {MAX_CELLS:,} values. Split it, or remove columns.")
    notes, mark = above[: top[start][0] - 1], "," if separator == ";" else "."
    n_above = top[start - 1][0] if start else 0
    # A row of dashes was taken for units, but may as well be a frame with nothing in it.
    dashes = [n_above] if start and all(map(is_missing, top[start - 1][1])) else []
    table = Table(path, header, [], np.empty(0, int), warnings, notes, blank_lines=dashes, decimal_mark=mark)
    if len(text) > _LONG_CHARS and len(top) == _SAMPLE_ROWS and not names:
        with suppress(ValueError):
            return _with_plain_rows(table, text, n_above, separator, _columns(top[start:], width, path))
    rows = [row for row in _split(text, separator, path) if row[0] > n_above]
    return _with_rows(table, rows, width, of_words=bool(names))


def _are_samples(cells: list[str]) -> bool:
    return all(is_value(cell) or is_missing(cell) for cell in cells)


def _with_rows(table: Table, rows: list[Row], width: int, *, of_words: bool) -> Table:
    """Fill a table with the rows below its header, less the empty ones, comments and closing remarks."""
    empty = [line for line, cells in rows if len(cells) > 1 and not any(cells)]
    blank = table.blank_lines + [line for line, cells in rows if len(cells) < 2 and not any(cells)]
    rows = [row for row in rows if any(row[1])]
    last = rows[-1 - _MAX_CLOSING_ROWS :]
    while not of_words and any(is_closing(last[-1][1], cells) for _, cells in last[:-1]):
        del last[-1], rows[-1]
    comments = {line: cells for line, cells in rows if cells[0].startswith("#") and _is_comment(cells)}
    if len(comments) < len(rows) or not of_words:  # where every row has a `#`, it is a part of their names
        rows = [row for row in rows if row[0] not in comments]
        if skipped := [line for line, cells in comments.items() if _could_be_row(cells, of_words=of_words)]:
            lines = ", ".join(map(str, skipped[:10])) + (" and more" if skipped[10:] else "")
            table.warnings.append(f"{table.path}: skipped as comments, for their `#`: line {lines}.")
            empty = sorted(empty + skipped)
    if not rows:
        raise InputError(f"{table.path} has no rows of data.")
    columns, numbers = _columns(rows, width, table.path), np.array([line for line, _ in rows])
    return replace(table, columns=columns, lines=numbers, empty_lines=empty, blank_lines=blank)


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("# ") or (filled_width(cells) == 1 and not is_missing(cells[0]))


def _could_be_row(comment: list[str], *, of_words: bool) -> bool:
    first = comment[0].lstrip("# ")
    if of_words:
        return filled_width(comment) > 1 or len(first.split()) == 1
    return 2 * sum(map(is_value, [first, *comment[1:]])) >= filled_width(comment)


def _columns(rows: list[Row], width: int, path: PathLike) -> list[np.ndarray]:
    flat: list[str] = []
    for line, cells in rows:
        if len(cells) > width and filled_width(cells) > width and not _ends_in_remark(cells, width):
            raise InputError(
                f"{path}, line {line} has {filled_width(cells)} values, but there are {width} columns. "
                "Put quotation marks around a value that holds the separator, such as a decimal comma."
            )
        flat += cells if len(cells) == width else islice(chain(cells, repeat("")), width)
    return list(np.array(flat, dtype=object).reshape(-1, width).T)


def _ends_in_remark(cells: list[str], width: int) -> bool:
    """Whether words stand beside a whole row of samples, as a note that was typed next to them does."""
    return _are_samples(cells[:width]) and not _are_samples([next(filter(None, cells[width:]))])


def _with_plain_rows(
    table: Table, text: str, n_above: int, separator: str, sample: list[np.ndarray]
) -> Table:
    """As `_with_rows`, but by pandas, which is many times faster. `sample` holds the first rows' columns.

    Raises:
        ValueError: Some row needs more care, such as a comment, a damaged value or grouped digits.
    """
    import pandas

    body = text.split("\n", n_above)[-1]
    numeric = [column for column, cells in enumerate(sample) if _holds_numbers(cells)]
    if "#" in body or not numeric or (separator == _SPACES and len(numeric) < len(sample)):
        raise ValueError
    mark = "," if any("," in cell for column in numeric for cell in sample[column]) else "."
    frame = pandas.read_csv(
        io.BytesIO(body.encode()),
        sep=r"\s+" if separator == _SPACES else separator,
        header=None,
        dtype={column: float if column in numeric else object for column in range(len(sample))},
        decimal=mark,
        keep_default_na=False,
        na_values={column: ["", "nan", "NaN", "NA", "n/a", "null", "None"] for column in numeric},
        skip_blank_lines=False,
        skipinitialspace=True,
    )
    if frame.shape[1] != len(sample) or ('"' in body and len(frame) != len(body.splitlines())):
        raise ValueError
    columns = [frame[c].to_numpy() if c in numeric else _stripped(frame[c].fillna("")) for c in frame]
    if any(_may_be_grouped(columns[column], sample[column], mark) for column in numeric):
        raise ValueError
    # Rows with no number are few, and are told apart as in a short table.
    is_kept = ~np.logical_and.reduce([np.isnan(columns[column]) for column in numeric])
    lines = [] if is_kept.all() else body.split("\n")
    empty, blank = [*table.empty_lines], [*table.blank_lines]
    for row in np.flatnonzero(~is_kept).tolist():
        is_kept[row] = bool(lines[row].strip(f"{separator} \t" + '"' * (len(sample) > 1)))
        if is_kept[row] and row >= len(is_kept) - _SAMPLE_ROWS and len(numeric) < len(sample):
            raise ValueError  # it may be a closing remark
        if not is_kept[row]:
            (empty if separator != _SPACES and separator in lines[row] else blank).append(n_above + 1 + row)
    table = replace(table, columns=columns, lines=n_above + 1 + np.arange(len(frame)))
    return replace(table if is_kept.all() else table.rows(is_kept), empty_lines=empty, blank_lines=blank)


def _stripped(cells: Collection[str]) -> np.ndarray:
    return np.array(list(map(str.strip, cells)), dtype=object)


def _holds_numbers(cells: np.ndarray) -> bool:
    """A date such as `20240131100000.033` is spelled as a number, but has more digits than one keeps."""
    first = next(filter(is_value, cells), None)
    return first is not None and to_moment_s(first) is None and None not in map(to_number, cells)


def _may_be_grouped(values: np.ndarray, sample: np.ndarray, mark: str) -> bool:
    """Whether a column has numbers with and without `mark`, and no proof that it is a decimal mark."""
    sizes = np.abs(values[np.isfinite(values)])
    fractions = sizes[sizes != np.floor(sizes)]
    is_mixed = any(mark not in cell and is_value(cell) and to_number(cell) for cell in sample)
    is_doubtful = len(fractions) and (is_mixed or sizes.max() >= 2 * fractions.max())
    return bool(is_doubtful) and (mark, "decimal") not in uses_of_marks(sample)


# What separates the cells, and where a row ends.


def _split(text: str, separator: str, path: PathLike) -> Iterator[Row]:
    """Every row's cells, stripped of spaces. A quoted cell may span lines, but not swallow rows."""
    lines = (found[0] for found in re.finditer(r".*\n|.+", text))
    if separator == _SPACES:
        yield from enumerate(map(_tokens, lines), 1)
        return
    taken: list[str] = []

    def noted(line: str) -> str:
        taken.append(line)
        if line.startswith("# ") and len(taken) == 1 and line.count('"') % 2:
            return line.replace('"', "'")  # in a comment, it opens no cell
        # Unlike a blank line, this is how CSV writers mark a missing value.
        return "NaN" if separator == _ONE_COLUMN and line.strip() == '""' else line

    number, width = 1, 0
    try:
        for cells in csv.reader(map(noted, lines), delimiter=separator, skipinitialspace=True):
            if len(taken) > 1 and ('"' not in taken[-1] or _are_rows(taken, separator, width)):
                raise csv.Error
            yield number, list(map(str.strip, cells))
            number, width = number + len(taken), max(width, len(cells))
            taken.clear()
    except csv.Error:
        raise InputError(
            f"{path}, line {number}: a quotation mark is not closed, and would swallow the rows below it. "
            "Remove it, or close it."
        ) from None


def _are_rows(lines: list[str], separator: str, width: int) -> bool:
    """Whether a quoted cell runs on over lines that would be rows of `width` cells by themselves."""

    def layout(line: str) -> list[bool]:
        return [is_value(cell.strip(' "\n')) for cell in line.split(separator)]

    def is_full(line: str) -> bool:  # in prose, a space follows each comma
        is_spaced = first.count(f"{separator} ") == first.count(separator)
        return line.count(separator) - line.count(f"{separator} ") * (not is_spaced) >= width - 1 > 0

    first, *rest = lines
    opening = layout(first)[: first.partition('"')[0].count(separator) or None]
    if any(opening):
        return any(layout(line)[: len(opening)] == opening for line in rest)
    return is_full(first) and any(map(is_full, rest))


def _tokens(line: str) -> list[str]:
    """The cells of a line that spaces separate."""
    if line.startswith(("# ", "% ")):  # the mark stays on the first cell, as with other separators
        first, *rest = _tokens(line[2:].lstrip("#% ")) or [""]
        return [f"# {first}", *rest]
    if not _NEEDS_CARE.search(line):
        return line.split()
    return [token[0].strip('" ') for token in _TOKEN.finditer(line)]


def _find_separator(text: str, path: PathLike) -> str:
    for kind, opening in _MARKUP.items():
        if opening.match(text[:4096]):
            raise InputError(f"{path} is {kind}, not a table. Save its values as CSV.")
    lines = [line[0][:4096] for line in islice(_LINE.finditer(text), _SAMPLE_ROWS)]
    if not lines:
        raise InputError(f"{path} is empty.")
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE)
    if declared and (declared[1] in lines[-1] or is_value(lines[-1])):  # it may outlive a change of separator
        return declared[1]
    bare = [_QUOTED.sub("x", line).strip(" ") for line in lines if not _COMMENT.fullmatch(line)]
    body = bare[len(bare) // 2 :]  # titles and notes are at the top
    if not body or _are_grouped_times(body):
        return _ONE_COLUMN
    for separator in "\t;|":
        if 2 * sum(separator in line for line in body) > len(body) and not _is_within_cells(separator, bare):
            return separator
    if any("," in line for line in body) and all(_DECIMAL_COMMA.fullmatch(line) for line in body):
        return _comma_or_point(bare, path)
    if 2 * sum(map(_is_comma_separated, body)) > len(body):
        return ","
    return _SPACES if 2 * sum(len(_tokens(line)) > 1 for line in body) > len(body) else _ONE_COLUMN


def _are_grouped_times(lines: list[str]) -> bool:
    """Whether each line is one rising number such as `1 033`. No separate value starts with a zero."""
    if not all(map(_IN_GROUPS.fullmatch, lines)) or not any(re.search(r"[ ,]0\d\d\b", x) for x in lines):
        return False
    return bool((np.diff(np.array(list(map(to_number, lines)), dtype=float)) > 0).all())


def _is_within_cells(mark: str, lines: list[str]) -> bool:
    """Whether the lines that hold `mark` continue a comma-separated table whose header lacks it."""
    first = next(index for index, line in enumerate(lines) if mark in line)
    n_commas = lines[first - 1].count(",") if first else 0
    return n_commas > 0 and all(line.count(",") == n_commas for line in lines[first:])


def _is_comma_separated(line: str) -> bool:
    """Whether a line has commas, other than decimal ones in numbers that stand apart."""
    tokens = _tokens(line)
    apart = len(tokens) > 1 and all(is_value(x) and not re.search(r",$|^[\d.]+,\d+\.", x) for x in tokens)
    return "," in line and not apart


def _comma_or_point(lines: list[str], path: PathLike) -> str:
    """Decide whether lines such as `12,5` hold one number or two."""
    first = next(index for index, line in enumerate(lines) if _DECIMAL_COMMA.fullmatch(line))
    if first:
        return "," if "," in lines[first - 1] else _ONE_COLUMN
    parts = [line.partition(",") for line in lines if _DECIMAL_COMMA.fullmatch(line)]
    if any(not after or re.match(r"0\d|.*[eE]", after) for _, _, after in parts):
        return _ONE_COLUMN
    if all(float(one[0]) < float(other[0]) for one, other in pairwise(parts)):
        return ","
    raise InputError(
        f"{path}: {lines[0]!r} on the first line could be one number with a decimal comma, or two numbers. "
        "Add a header line that names the columns."
    )
