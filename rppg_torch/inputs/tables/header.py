"""Find a table's header among the titles, settings and rows of units around its data."""

import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from rppg_torch.inputs.tables.cells import HOUR_WORDS, UNITS_S, is_missing, is_value, to_number, unit_s, words

Row = tuple[int, list[str]]
"""The number of the line that a row starts on, and its cells."""

_MAX_SUMMARY_ROWS = 3
_UNIT = re.compile(
    r"-|%|[(\[].*[)\]]|a\.? ?u\.?|bpm|k?hz|fps"
    r"|[mu\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}]?(v|volts?|g|s|siemens)"
    r"|px|counts?|(no.)?units?|0-255|adc|adu|bits|ticks|k?ohms?|kpa|mmhg|(un)?cal|raw|local.*|deg.*|.*[°^].*"
    r"|\w{1,5}/\(?\w{1,3}\)?|(yyyy|dd|hh).*|\d+ samples",
    re.IGNORECASE,
)
_REMARK = re.compile(r"\W*[^\W\d_]{3}")
_LAST_WORD = re.compile(r"end|eof|stop|finish|done", re.IGNORECASE)
_CHART_TITLES = re.compile(r"channel ?title ?=", re.IGNORECASE)
_CHANNEL = re.compile(r"CH ?\d{1,4}", re.IGNORECASE)


class Layout(NamedTuple):
    """A table's names with any unit of time joined on, their line, and its first row of data."""

    header: list[str] | None
    header_line: int
    start: int


def find_header(rows: list[Row], names: Collection[str], lines: list[str]) -> Layout:
    """The header among a table's first rows, and where the data start.

    Args:
        rows: Those that are not blank.
        names: With these, the header is the row that holds most of them. Without, it is the last row of
            words above the numbers.
        lines: The same part of the file, as it was written.
    """
    cells = [row for _, row in rows]
    if names:
        matches = [sum("_".join(words(cell)) in names for cell in row) for row in cells]
        index, start = (matches.index(max(matches)) if max(matches) else None), 0
    elif any(_CHART_TITLES.fullmatch(row[0]) for row in cells):
        return _chart_layout(rows)
    else:
        index, start = _above_numbers(cells)
    if index is None:
        return Layout(None, 0, start + _numbers_its_columns(cells[start:]))
    header, start = [cell.strip() for cell in _uncommented(cells[index])], index + 1
    while start < len(cells) and _is_units(cells[start], header, strictly=bool(names)):
        if start + 1 < len(cells) and all(map(is_missing, cells[start] + cells[start + 1])):
            break  # one row of dashes says that there are no units, but more are missing readings
        units = cells[start] + [""] * len(header)
        header, start = list(map(_with_unit, header, units)), start + 1
    channels = _listed_channels(header, lines[: rows[index][0] - 1])
    if channels and start < len(cells) and _counts_samples(cells[start], channels):
        start += 1
    return Layout([channels.get(column, name) for column, name in enumerate(header)], rows[index][0], start)


def _chart_layout(rows: list[Row]) -> Layout:
    """LabChart starts each line of its header with `Key=`, and names no column of times or of dates."""
    line, (_, *titles) = next(row for row in rows if _CHART_TITLES.fullmatch(row[1][0]))
    titles = titles[: filled_width(titles)]
    body = [
        index for index, (number, cells) in enumerate(rows) if number > line and not cells[0].endswith("=")
    ]
    widths = Counter(filled_width(rows[index][1]) for index in body).most_common(1)
    n_clocks = min(max(widths[0][0] - len(titles), 0), 2) if body else 0
    clocks = ["date", "time"][2 - n_clocks :]
    if n_clocks == 2 and ":" not in rows[body[0]][1][1]:
        clocks.reverse()
    return Layout(clocks + titles, line, body[0] if body else len(rows))


def filled_width(cells: list[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return next((index for index in range(len(cells), 0, -1) if cells[index - 1]), 0)


def is_closing(row: list[str], data: list[str]) -> bool:
    """Whether a row at the end is a remark: it has no number, and has words where the data have values."""
    pairs = zip(row, data, strict=False)
    has_words = any(_REMARK.match(cell) and not is_missing(cell) and is_value(above) for cell, above in pairs)
    # In a lone column, a lone word is likelier a damaged value.
    is_lone = len(data) == 1 and len(words(row[0])) == 1 and not _LAST_WORD.search(row[0])
    return (
        has_words and not is_lone and not any(is_value(cell) and to_number(cell) is not None for cell in row)
    )


def _above_numbers(rows: list[list[str]]) -> tuple[int | None, int]:
    body = rows[len(rows) // 2 :]
    width = Counter(map(filled_width, body)).most_common(1)[0][0]
    numeric = [i for i in range(min(width, 64)) if any(i < len(row) and is_value(row[i]) for row in body)]
    data = [index for index, row in enumerate(rows) if _is_data(row, numeric)]
    named = [
        index
        for index, row in enumerate(rows)
        if index not in data
        and _could_be_header(_uncommented(row), width)
        and not (index and _is_units(row, rows[index - 1]) and len(rows[index - 1]) >= width)
    ]
    start = data[0] if data else len(rows)
    for index in named:
        if index > start and _is_under_summary(rows, index, [row for row in data if row < index]):
            start = next((row for row in data if row > index), len(rows))
    named = [index for index in named if index < start]
    # Under another candidate, `about 8` is more likely a damaged value than a column's name.
    wordy = [index for index in named if not any(map(_holds_quantity, rows[index]))]
    return max(wordy or named, default=None), start


def _is_under_summary(rows: list[list[str]], index: int, earlier: list[int]) -> bool:
    """Whether the few rows above a row of names only look like its data: a session's summary, or blanks."""
    if len(earlier) > _MAX_SUMMARY_ROWS or rows[index] in rows[:index] or rows[index][0].startswith("#"):
        return False
    if not any(is_value(cell) for row in earlier for cell in rows[row]):
        return True
    return all(not all(is_value(cell) or is_missing(cell) for cell in rows[row]) for row in earlier) and any(
        len(rows[row]) != len(rows[index]) or not is_value(rows[row][0]) for row in earlier
    )


def _holds_quantity(cell: str) -> bool:
    parts = cell.split()
    return bool(parts) and (is_value(parts[0]) or (is_value(parts[-1]) and parts[0].casefold() != "channel"))


def _could_be_header(row: list[str], width: int) -> bool:
    n_words = sum(not is_missing(cell) for cell in row)
    return len(row) >= width and n_words >= max(1, min(width - 1, 2)) and not any(map(is_value, row))


def _is_data(row: list[str], numeric: list[int]) -> bool:
    cells = [row[index] for index in numeric if index < len(row)]
    n_values = sum(map(is_value, cells))
    clean = all(is_value(cell) or is_missing(cell) for cell in cells)
    return 2 * n_values > len(numeric) or (clean and len(cells) == len(numeric) and any(cells))


def _is_units(row: list[str], above: list[str], *, strictly: bool = False) -> bool:
    """Whether a row with no values is mostly units, or gives that of the time.

    Among rows of words, as in a manifest, it must be `strictly` so: all units, and none like a path.
    """
    cells = [cell.strip(" '") for cell in row if cell.strip()]
    n_units = sum(bool(_UNIT.fullmatch(cell)) or cell.casefold() in UNITS_S for cell in cells)
    if strictly:
        return n_units == len(cells) and not any("/" in cell or "." in cell for cell in cells)
    pairs = zip(above, row, strict=False)
    of_time = any(
        words(name) in (("time",), ("timestamp",)) and unit.strip() in (*UNITS_S, *HOUR_WORDS)
        for name, unit in pairs
    )
    return (2 * n_units > len(cells) or of_time) and not any(map(is_value, cells))


def _with_unit(name: str, unit: str) -> str:
    unit = unit.strip(" ()[]")
    is_unit = unit.casefold() in (*UNITS_S, *HOUR_WORDS) and unit_s(words(f"{name} {unit}"))
    return f"{name} ({unit})" if is_unit and words(name)[-1:] != words(unit) else name


def _uncommented(row: list[str]) -> list[str]:
    """A row without the `#` or `%` that NumPy and MATLAB put before a header."""
    return [row[0].removeprefix("# ").removeprefix("% "), *row[1:]]


def _numbers_its_columns(rows: list[list[str]]) -> bool:
    """Whether the first row is `0,1,2`, as pandas heads columns that have no names, and not a sample."""
    if len(rows) < 3:
        return False
    first = rows[0][: filled_width(rows[0])]
    indexed = not first[0]
    labels = [to_number(cell) for cell in first[indexed:]]
    if labels not in (list(range(len(labels))), list(range(1, len(labels) + 1))):
        return False
    if indexed or (len(labels) > 2 and "".join(first).isdecimal() and "." in rows[1][-1]):
        return True
    # Otherwise the last label must be out of place among the values below it.
    below = [
        to_number(cell) or 0
        for row in rows[1:]
        for cell in row[len(first) - 1 : len(first)]
        if is_value(cell)
    ]
    restarts = len(labels) > 1 and to_number(rows[1][0]) == 0 == labels[0]
    return restarts or (bool(below) and len(labels) < 2 * min(below) - max(below))


def _listed_channels(header: list[str], lines: list[str]) -> dict[int, str]:
    """Names for the columns `CH1`, `CH2` and so on, which BIOPAC lists with units under `2 channels`.

    The list is in the order of the columns, whatever their numbers.
    """
    columns = [column for column, name in enumerate(header) if _CHANNEL.fullmatch(name)]
    bare = [line.strip(' \t,;"') for line in lines]
    for index, line in enumerate(bare):
        if line.casefold() in (f"{len(columns)} channels", f"{len(columns)} channel"):
            return dict(zip(columns, bare[index + 1 :: 2], strict=False))
    return {}


def _counts_samples(row: list[str], channels: Collection[int]) -> bool:
    """Whether a row gives each channel's length, and nothing for the time."""
    numbers = {column: to_number(cell) for column, cell in enumerate(row) if is_value(cell)}
    return numbers.keys() <= set(channels) and all(n and n > 0 and n % 1 == 0 for n in numbers.values())
