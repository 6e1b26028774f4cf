"""Tell a table's times, row numbers and values apart, and read its times as seconds."""

import re
from collections.abc import Collection
from contextlib import suppress

import numpy as np

from rppg_torch.errors import InputError
from rppg_torch.inputs.clock import MAX_STEP_BACK_S
from rppg_torch.inputs.tables.cells import (
    DAY_S,
    UNITS_S,
    is_value,
    midnight_s,
    to_moment_s,
    unit_s,
    without_clock_digits,
)
from rppg_torch.inputs.tables.table import Table

TIME_WORDS = ("timestamp", "timestamps", "datetime", "time", "times", "timer", "elapsed", "pts", "ts", "t")

_INDEX_WORDS = {"index", "idx", "n", "no", "nr", "num", "number", "id", "count", "counter", "unnamed", "i"}
_COUNTED = {"frame", "frames", "framenum", "frameno", "frameid", "sample"}
_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d+)?")
_HEAD_ROWS = 5000
_AGREEMENT = 0.05

FRAME_STEP_S = 1 / 60

_SERIAL_DAYS = (20_000, 80_000)  # a spreadsheet's day numbers, from 1954 to 2119
UNIX_EPOCH_DAY = 25_569


def time_columns(table: Table, *, ignoring: Collection[int] = ()) -> list[int]:
    """The columns that are named as times and hold them, likeliest first; or else those that rise."""
    head = table.rows(slice(_HEAD_ROWS))
    ranks = {
        column: rank
        for column, name in enumerate(table.names)
        if column not in ignoring and (rank := _name_rank(name)) is not None
    }
    named = sorted(ranks, key=ranks.__getitem__)
    plain = [column for column in named if ranks[column] < 0 and not _holds_dates(head, column)]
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
        if column not in times and holds_values(table, column) and not is_row_number(table, column)
    ]


def holds_values(table: Table, column: int) -> bool:
    """Whether any cell of a column is a number or a time."""
    cells = table.columns[column]
    return any(map(is_value, cells)) if table.is_text(column) else not np.isnan(cells).all()


def is_row_number(table: Table, column: int) -> bool:
    """Whether a column counts the rows, by its name or by its values."""
    name = set(table.names[column]) - {"0"}
    return name <= _INDEX_WORDS | _COUNTED if name else counts_up(table, column)


def is_named_as_frames(name: tuple[str, ...]) -> bool:
    """Whether a column's name is like `frame_no` or `sample`."""
    return bool(_COUNTED.intersection(name)) and set(name) <= _INDEX_WORDS | _COUNTED


def is_named_as_time(name: tuple[str, ...]) -> bool:
    """Whether a column's name has a word or a unit of time."""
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
        return len(set(table.columns[column])) > 1
    values = table.known_numbers(column)
    if _hour_and_minute(table, column) is not None:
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


# Times as seconds, from numbers in any unit or from dates.


def states_unit(table: Table, column: int) -> bool:
    """Whether a column's seconds are known, and not inferred from its steps."""
    return unit_s(table.names[column]) is not None or holds_moments(table, column)


def holds_moments(table: Table, column: int) -> bool:
    """Whether a column starts with dates and times, or times of day."""
    cells = table.columns[column][:50] if table.is_text(column) else ()
    return any(is_value(cell) and to_moment_s(cell) is not None for cell in cells)


def column_seconds(table: Table, column: int, *, usual_step_s: float = FRAME_STEP_S) -> np.ndarray:
    """One column as float64 seconds on the file's own clock, NaN where missing.

    Numbers take the unit in the column's name. Without one, they take whichever of s, ms, µs and ns
    puts rows nearest to `usual_step_s` apart: the units are 1,000 times apart, so only one is plausible.
    """
    if holds_moments(table, column):
        time_s = _moments_s(table, column)
    elif (parts := _hour_and_minute(table, column)) is not None:
        time_s = _unwrapped(
            3600 * table.numbers(parts[0]) + 60 * table.numbers(parts[1]) + table.numbers(column)
        )
    else:
        time_s = _in_seconds(table.numbers(column), table.names[column], usual_step_s)
    known = np.flatnonzero(np.isfinite(time_s))
    if not len(known):
        raise InputError(f"{table.path}: {table.label(column)} holds no times. Fill it or remove it.")
    back = np.maximum.accumulate(time_s[known]) - time_s[known] > MAX_STEP_BACK_S
    if back.any() or (len(known) > 1 and time_s[known[-1]] <= time_s[known[0]]):
        row = known[back.argmax() if back.any() else -1]
        fix = "is not later than the times above it. Sort the rows, or correct the clock where it jumps back"
        raise table.error(row, column, fix)
    return time_s


def _holds_dates(table: Table, column: int) -> bool:
    cell = table.cell(0, column)
    return not is_value(cell) and midnight_s(cell) is not None


def _hour_and_minute(table: Table, column: int) -> tuple[int, int] | None:
    """The columns that go with one of seconds, where a time of day is spread over three."""
    names = ["_".join(name).removesuffix("s") for name in table.names]
    minute = next((name for name in ("minute", "min") if name in names), None)
    if names[column] in ("second", "sec") and minute and "hour" in names:
        return names.index("hour"), names.index(minute)
    return None


def _in_seconds(values: np.ndarray, name: tuple[str, ...], usual_step_s: float) -> np.ndarray:
    if unit := unit_s(name):
        return values * unit
    values = without_clock_digits(values)
    known = values[np.isfinite(values)]
    steps = np.diff(known)
    step = abs(np.median(steps) or steps.mean()) if len(steps) else 0.0
    if not 0 < step < np.inf:
        return values
    if _SERIAL_DAYS[0] < known[0] < _SERIAL_DAYS[1] and step < usual_step_s / 1000:
        return (values - UNIX_EPOCH_DAY) * DAY_S
    return values / 1000 ** np.clip(np.round(np.log10(step / usual_step_s) / 3), 0, 3)


def _moments_s(table: Table, column: int) -> np.ndarray:
    cells = table.columns[column]
    if _ISO.fullmatch(cells[0]) and len(set(map(len, cells))) == 1:  # as pandas writes; NumPy reads it faster
        with suppress(ValueError):
            return cells.astype("datetime64[us]").astype(np.int64) / 1e6
    # 01/02 is read whichever way keeps the recording short; it matters only across midnight.
    ends = [[to_moment_s(cell, day_first=order) or 0.0 for cell in cells[[0, -1]]] for order in (True, False)]
    day_first = not np.ptp(ends[1]) < np.ptp(ends[0])
    parsed = [to_moment_s(cell, day_first=day_first) for cell in cells]
    if None in parsed:
        raise table.error(parsed.index(None), column, "is not a time. Write it as 2024-01-31 10:00:00.033")
    time_s = np.array(parsed, dtype=np.float64)
    if np.nanmax(time_s) >= DAY_S:
        return time_s
    dates = [table.cell(0, other) for other in range(table.n_columns) if _holds_dates(table, other)]
    return _unwrapped(time_s) + ((midnight_s(dates[0]) or 0.0) if dates else 0.0)


def _unwrapped(time_s: np.ndarray) -> np.ndarray:
    """A time of day starts again at midnight, and mm:ss on the hour."""
    known = np.isfinite(time_s)
    period_s = DAY_S if time_s[known].max(initial=0) >= 3600 else 3600.0
    time_s[known] += period_s * np.cumsum(np.diff(time_s[known], prepend=0) < -0.9 * period_s)
    return time_s
