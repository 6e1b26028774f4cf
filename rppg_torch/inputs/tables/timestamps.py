"""Read times from a table: in any unit or as dates, whether a column of it or a file of frame times."""

from collections.abc import Collection

import numpy as np

from rppg_torch._files import PathLike
from rppg_torch.errors import InputError
from rppg_torch.inputs.tables.cells import DAY_S, UNITS_S, is_value, to_moment_s
from rppg_torch.inputs.tables.reader import Table, read_table

_TIME_WORDS = ("timestamp", "timestamps", "datetime", "time", "times", "timer", "elapsed", "pts", "ts", "t")
_INDEX_WORDS = {"frame", "frames", "index", "idx", "sample", "n", "no", "nr", "number", "id", "unnamed"}
_SAMPLE_STEP_S = 1 / 60
_MAX_STEP_BACK_S = 1.0
_SERIAL_DAYS = (20_000, 80_000)  # a spreadsheet's day numbers, from 1954 to 2119
_UNIX_EPOCH_DAY = 25_569


def read_timestamps(path: PathLike) -> np.ndarray:
    """The time of each frame, in seconds from the first."""
    time_s = read_frame_times(path)
    return time_s - time_s[0]


def read_frame_times(path: PathLike) -> np.ndarray:
    """The time of each frame, in seconds on the file's own clock."""
    table = read_table(path)
    column = find_time_column(table)
    if column is None:
        if table.n_columns == 1:
            table.numbers(0)  # names the cell at fault, if one is
        raise InputError(
            f"{path} has no column of rising times (frame numbers are not times). "
            "Name the column `time_s` or `time_ms` in a header."
        )
    time_s = column_seconds(table, column)
    if np.isnan(time_s).any():
        raise table.error(int(np.isnan(time_s).argmax()), column, "is not a time. Give every frame its time")
    return time_s


def find_time_column(table: Table, *, ignoring: Collection[int] = ()) -> int | None:
    """The column named as a time, or else the only one that rises and is not a row number."""
    named = table.find("time_s", "time_ms", *_TIME_WORDS, "seconds", "sec", "ms")
    if named is not None and named not in ignoring:
        return named
    rising = [
        column for column in range(table.n_columns) if column not in ignoring and _is_clock(table, column)
    ]
    if len(rising) > 1:
        raise InputError(
            f"{table.path}: {table.label(rising[0])} and {table.label(rising[1])} could both be the time. "
            "Name one `time` in a header."
        )
    return rising[0] if rising else None


def value_columns(table: Table, time_column: int | None) -> list[int]:
    """The columns that hold numbers, other than times and row numbers."""
    return [
        column
        for column in range(table.n_columns)
        if column != time_column
        and any(map(is_value, table.cells[:, column]))
        and not _is_row_number(table, column)
    ]


def _is_row_number(table: Table, column: int) -> bool:
    """Whether a column counts the rows, by its name or by its values."""
    name = set(table.names[column]) - {"0"}
    if name:
        return name <= _INDEX_WORDS
    values = _numbers_or_none(table, column)
    if values is None or len(values) < 2:
        return False
    steps = np.diff(values)
    return bool((steps >= 1).all() and (values % 1 == 0).all() and np.median(steps) == 1)


def column_seconds(table: Table, column: int, *, usual_step_s: float = _SAMPLE_STEP_S) -> np.ndarray:
    """One column as float64 seconds on the file's own clock, NaN where missing.

    Numbers take the unit in the column's name. Without one, they take whichever of s, ms, µs and ns
    puts rows nearest to `usual_step_s` apart: the units are 1,000 times apart, so only one is plausible.
    """
    if _holds_moments(table, column):
        time_s = _moments_s(table, column)
    else:
        time_s = _in_seconds(table.numbers(column), table.names[column], usual_step_s)
    known = np.flatnonzero(np.isfinite(time_s))
    if not len(known):
        raise InputError(f"{table.path}: {table.label(column)} holds no times. Fill it or remove it.")
    back = np.maximum.accumulate(time_s[known]) - time_s[known] > _MAX_STEP_BACK_S
    if back.any() or (len(known) > 1 and time_s[known[-1]] <= time_s[known[0]]):
        row = known[back.argmax() if back.any() else -1]
        raise table.error(row, column, "is not later than the times above it. Correct them, or sort by time")
    return time_s


def _holds_moments(table: Table, column: int) -> bool:
    return any(":" in cell and is_value(cell) for cell in table.cells[:50, column])


def _numbers_or_none(table: Table, column: int) -> np.ndarray | None:
    try:
        values = table.numbers(column)
    except InputError:
        return None
    return values[np.isfinite(values)]


def _is_clock(table: Table, column: int) -> bool:
    if _holds_moments(table, column):
        return True
    values = _numbers_or_none(table, column)
    if values is None or len(values) < 2 or _is_row_number(table, column):
        return False
    steps = np.diff(values)
    return bool((steps < 0).mean() < 0.02 and (steps > 0).mean() > 0.5)


def _in_seconds(values: np.ndarray, name: tuple[str, ...], usual_step_s: float) -> np.ndarray:
    for word in name:
        if word in UNITS_S:
            return values * UNITS_S[word]
    known = values[np.isfinite(values)]
    steps = np.diff(known)
    step = abs(np.median(steps) or steps.mean()) if len(steps) else 0.0
    if not 0 < step < np.inf:
        return values
    if _SERIAL_DAYS[0] < known[0] < _SERIAL_DAYS[1] and step < usual_step_s / 1000:
        return (values - _UNIX_EPOCH_DAY) * DAY_S
    return values / 1000 ** np.clip(np.round(np.log10(step / usual_step_s) / 3), 0, 3)


def _moments_s(table: Table, column: int) -> np.ndarray:
    cells = table.cells[:, column]
    # 01/02 is read whichever way keeps the recording short; it matters only across midnight.
    ends = [[to_moment_s(cell, day_first=order) or 0.0 for cell in cells[[0, -1]]] for order in (True, False)]
    day_first = not np.ptp(ends[1]) < np.ptp(ends[0])
    parsed = [to_moment_s(cell, day_first=day_first) for cell in cells]
    if None in parsed:
        raise table.error(parsed.index(None), column, "is not a time. Write it as 2024-01-31 10:00:00.033")
    time_s = np.array(parsed, dtype=np.float64)
    known = np.isfinite(time_s)
    if time_s[known].max() < DAY_S:  # a time of day starts again at midnight, and mm:ss on the hour
        period_s = DAY_S if time_s[known].max() >= 3600 else 3600.0
        time_s[known] += period_s * np.cumsum(np.diff(time_s[known], prepend=0) < -0.9 * period_s)
    return time_s
