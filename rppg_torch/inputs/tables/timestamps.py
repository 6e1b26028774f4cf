"""Read a column of times as seconds, from numbers in any unit or from dates."""

import numpy as np

from rppg_torch.errors import InputError
from rppg_torch.inputs.clock import MAX_STEP_BACK_S
from rppg_torch.inputs.tables.cells import is_value, to_moment_s, unit_s
from rppg_torch.inputs.tables.moments import DAY_S, midnight_s, without_clock_digits
from rppg_torch.inputs.tables.table import Table

FRAME_STEP_S = 1 / 60

_SERIAL_DAYS = (20_000, 80_000)  # a spreadsheet's day numbers, from 1954 to 2119
_UNIX_EPOCH_DAY = 25_569


def states_unit(table: Table, column: int) -> bool:
    """Whether a column's seconds are known, and not inferred from its steps."""
    return unit_s(table.names[column]) is not None or holds_moments(table, column)


def holds_moments(table: Table, column: int) -> bool:
    return any(is_value(cell) and to_moment_s(cell) is not None for cell in table.cells[:50, column])


def column_seconds(table: Table, column: int, *, usual_step_s: float = FRAME_STEP_S) -> np.ndarray:
    """One column as float64 seconds on the file's own clock, NaN where missing.

    Numbers take the unit in the column's name. Without one, they take whichever of s, ms, µs and ns
    puts rows nearest to `usual_step_s` apart: the units are 1,000 times apart, so only one is plausible.
    """
    if holds_moments(table, column):
        time_s = _moments_s(table, column)
    elif (parts := hour_and_minute(table, column)) is not None:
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


def holds_dates(table: Table, column: int) -> bool:
    cell = table.cells[0, column].strip()
    return not is_value(cell) and midnight_s(cell) is not None


def hour_and_minute(table: Table, column: int) -> tuple[int, int] | None:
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
    if np.nanmax(time_s) >= DAY_S:
        return time_s
    dates = [table.cells[0, other].strip() for other in range(table.n_columns) if holds_dates(table, other)]
    return _unwrapped(time_s) + ((midnight_s(dates[0]) or 0.0) if dates else 0.0)


def _unwrapped(time_s: np.ndarray) -> np.ndarray:
    """A time of day starts again at midnight, and mm:ss on the hour."""
    known = np.isfinite(time_s)
    period_s = DAY_S if time_s[known].max(initial=0) >= 3600 else 3600.0
    time_s[known] += period_s * np.cumsum(np.diff(time_s[known], prepend=0) < -0.9 * period_s)
    return time_s
