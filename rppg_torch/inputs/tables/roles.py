"""Tell a table's columns apart: times, row numbers and values."""

from collections.abc import Collection

import numpy as np

from rppg_torch.errors import InputError
from rppg_torch.inputs.tables.cells import UNITS_S, is_value, unit_s
from rppg_torch.inputs.tables.table import Table
from rppg_torch.inputs.tables.timestamps import column_seconds, holds_dates, holds_moments, hour_and_minute

TIME_WORDS = ("timestamp", "timestamps", "datetime", "time", "times", "timer", "elapsed", "pts", "ts", "t")

_INDEX_WORDS = {"index", "idx", "n", "no", "nr", "num", "number", "id", "count", "counter", "unnamed", "i"}
_COUNTED = {"frame", "frames", "framenum", "frameno", "frameid", "sample"}
_HEAD_ROWS = 5000
_AGREEMENT = 0.05


def time_columns(table: Table, *, ignoring: Collection[int] = ()) -> list[int]:
    """The columns that are named as times and hold them, likeliest first; or else those that rise."""
    head = table.rows(slice(_HEAD_ROWS))
    ranks = {
        column: rank
        for column, name in enumerate(table.names)
        if column not in ignoring and (rank := _name_rank(name)) is not None
    }
    named = sorted(ranks, key=ranks.__getitem__)
    plain = [column for column in named if ranks[column] < 0 and not holds_dates(head, column)]
    if found := [column for column in named if _advances(head, column)]:
        return plain[:1] + [column for column in found if column not in plain[:1]]
    others = [column for column in range(table.n_columns) if column not in ignoring]
    return plain or [column for column in others if _is_clock(head, column)]


def find_time_column(table: Table, *, ignoring: Collection[int] = ()) -> int | None:
    """The likeliest column of times. Two that are as likely must keep the same time, and have names."""
    if not (columns := time_columns(table, ignoring=ignoring)):
        return None
    first, *others = columns
    rank = _name_rank(table.names[first])
    for other in others:
        if _name_rank(table.names[other]) == rank and (rank is None or not _agree(table, first, other)):
            raise InputError(
                f"{table.path}: {table.label(first)} and {table.label(other)} could both be the time. "
                "Name one `time` in a header."
            )
    return first


def find_count_column(table: Table, *, ignoring: Collection[int] = ()) -> int | None:
    """The column named as frame or sample numbers, or else one that counts the rows."""
    columns = [column for column in range(table.n_columns) if column not in ignoring]
    counting = [column for column in columns if is_row_number(table, column)]
    head = table.rows(slice(_HEAD_ROWS))
    named = [
        c for c in counting if is_named_as_frames(table.names[c]) and len(set(head.known_numbers(c))) > 1
    ]
    return next(iter(named or [column for column in counting if counts_up(table, column)]), None)


def value_columns(table: Table, *times: int | None) -> list[int]:
    """The columns that hold numbers, other than `times` and row numbers."""
    return [
        column
        for column in range(table.n_columns)
        if column not in times
        and any(map(is_value, table.cells[:, column]))
        and not is_row_number(table, column)
    ]


def is_row_number(table: Table, column: int) -> bool:
    """Whether a column counts the rows, by its name or by its values."""
    name = set(table.names[column]) - {"0"}
    return name <= _INDEX_WORDS | _COUNTED if name else counts_up(table, column)


def is_named_as_frames(name: tuple[str, ...]) -> bool:
    return bool(_COUNTED.intersection(name)) and set(name) <= _INDEX_WORDS | _COUNTED


def is_named_as_time(name: tuple[str, ...]) -> bool:
    return _name_rank(name) is not None


def _name_rank(name: tuple[str, ...]) -> int | None:
    """Below 0 for `time` and its like, alone or with a unit; more for a name that says less; or `None`."""
    rest = [word for word in name if word not in UNITS_S]
    if rest == ["pts"] and len(name) == 1:
        return 2  # often a codec's ticks
    if len(rest) == 1 and rest[0] in TIME_WORDS:
        return TIME_WORDS.index(rest[0]) - len(TIME_WORDS) * (2 if unit_s(name) else 1)
    if name and not rest:
        return 2 if UNITS_S[name[0]] > 1 else 1
    if set(rest) & (set(TIME_WORDS) - {"t"}):
        return 1
    return 3 if unit_s(name) or name in (("dts",), ("tick",), ("ticks",)) else None


def _advances(table: Table, column: int) -> bool:
    if holds_moments(table, column):
        return len(set(table.cells[:, column])) > 1
    values = table.known_numbers(column)
    if hour_and_minute(table, column) is not None:
        return len(values) > 1
    steps = np.diff(values)
    # Intervals go up as often as down, and a clock goes nearly all one way.
    return (
        bool(len(steps))
        and -steps[steps < 0].sum() < 0.2 * steps[steps > 0].sum()
        and (steps > 0).sum() > 4 * (steps < 0).sum()
    )


def _is_clock(table: Table, column: int) -> bool:
    if holds_moments(table, column):
        return _advances(table, column)
    steps = np.diff(table.known_numbers(column))
    return bool(len(steps) and (steps < 0).mean() < 0.02 and (steps > 0).mean() > 0.5) and not is_row_number(
        table, column
    )


def counts_up(table: Table, column: int) -> bool:
    """Whether a column rises in ones, but for gaps."""
    values = table.rows(slice(_HEAD_ROWS)).known_numbers(column)
    steps = np.diff(values)
    return bool(len(steps) and (steps >= 1).all() and (values % 1 == 0).all() and np.median(steps) == 1)


def _agree(table: Table, first: int, other: int) -> bool:
    spans_s = [
        np.nanmax(time_s) - np.nanmin(time_s) for time_s in (column_seconds(table, c) for c in (first, other))
    ]
    return abs(spans_s[0] - spans_s[1]) <= _AGREEMENT * max(spans_s)
