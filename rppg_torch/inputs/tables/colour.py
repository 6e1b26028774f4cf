"""Read a table of colour means as `Traces`."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from rppg_torch._files import PathLike
from rppg_torch.errors import InputError, UsageError
from rppg_torch.inputs.clock import Clock, check_jumps
from rppg_torch.inputs.limits import MAX_FPS, check_duration
from rppg_torch.inputs.tables.frame_times import frame_numbers, read_timestamps, row_times
from rppg_torch.inputs.tables.long_form import widen
from rppg_torch.inputs.tables.reader import read_ends, read_table
from rppg_torch.inputs.tables.roles import time_columns, value_columns
from rppg_torch.inputs.tables.table import Table
from rppg_torch.traces import Traces

_CHANNELS = {"r": 0, "red": 0, "g": 1, "green": 1, "b": 2, "blue": 2}
_GREY = ("grey", "gray", "intensity", "luma", "brightness", "nir", "ir")
_FILLERS = {"mean", "avg", "average", "channel", "value", "raw"}
_NOT_MEANS = {"std", "sd", "stdev", "var", "variance", "min", "max"}
_FULL_SCALES = (255, 1023, 4095, 65535)
_LARGE_BYTES = 8 * 2**20
_TOO_LONG = "Split the table, or correct its times."


def read_colour_table(
    path: PathLike, *, fps: float | None = None, timestamps: PathLike | np.ndarray | None = None
) -> Traces:
    """Read red, green and blue means of one or more regions, or a single grey mean, for each frame.

    A row with a missing value, or with nothing but zeros, is a sample that is not valid.

    Args:
        path: The table.
        fps: Frames a second. It replaces the table's own times, but keeps their gaps.
        timestamps: A file of times or an array of seconds, one for each row. It replaces both.
    """
    if fps is not None and not 0 < fps <= MAX_FPS:
        raise UsageError(f"fps must be above 0 and at most {MAX_FPS}; got {fps}.")
    if timestamps is None:
        check_duration(_glimpsed_duration_s(path, fps), path, _TOO_LONG)
    table = read_table(path)
    warnings: list[str] = []
    table = widen(table, _flat(_named_regions(table)))
    regions = _named_regions(table) or [_by_position(table, warnings)]
    colour = _scaled(table, regions, warnings)
    if timestamps is not None:
        timestamps = (
            timestamps.astype(float)
            if isinstance(timestamps, np.ndarray)
            else read_timestamps(timestamps, warnings)
        )
    time_s = row_times(table, _flat(regions), fps, timestamps, warnings)
    timed = np.isfinite(time_s)
    if not timed.all():
        warnings.append(
            f"{(~timed).sum()} of {len(timed)} rows have no time and were not used, "
            f"the first on line {table.lines[timed.argmin(), 0]}."
        )
    warnings += check_jumps(time_s[timed] - time_s[timed][0], path)
    check_duration(np.ptp(time_s[timed]), path, _TOO_LONG)
    clock = Clock.fit(time_s[timed] - time_s[timed][0])
    traces = Traces.from_colour(clock.resample(colour[..., timed]).astype(np.float32), fps=clock.fps)
    return replace(traces, time_s=torch.from_numpy(clock.time_s), warnings=tuple(warnings))


def read_row_times(
    path: PathLike, *, fps: float | None, stamps_s: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Each frame's seconds from the first, and its number if the table gives one, both as `(frame,)`."""
    table = read_table(path)
    table = widen(table, _flat(_named_regions(table)))
    colours = _flat(_named_regions(table)) or _by_position(table, [])
    time_s = row_times(table, colours, fps, stamps_s, [])
    timed = np.flatnonzero(np.isfinite(time_s))
    time_s = np.interp(np.arange(len(time_s)), timed, time_s[timed] - time_s[timed[0]])
    with suppress(InputError):  # beside its times, a table's numbers need not be in order
        if counted := frame_numbers(table, colours):
            return time_s, counted[0]
    return time_s, None


def _glimpsed_duration_s(path: PathLike, fps: float | None) -> float:
    """A large table's length by its ends alone, so that a refusal need not wait for the rest; or else 0."""
    with suppress(InputError, OSError, ValueError):  # reading it whole will say why
        if Path(path).stat().st_size > _LARGE_BYTES:
            ends, n_rows = read_ends(path)
            table = widen(ends, _flat(_named_regions(ends)))
            if fps:
                return n_rows * len(table.cells) / len(ends.cells) / fps
            time_s = row_times(table, _flat(_named_regions(table)), None, None, [])
            span_s = float(np.nanmax(time_s) - np.nanmin(time_s))
            # Far more time than its rows take is a jump of the clock, which the whole table will show.
            return span_s if span_s < 2 * n_rows * np.nanmedian(np.diff(time_s)) else 0.0
    return 0.0


def _flat(regions: list[list[int]]) -> list[int]:
    return [column for region in regions for column in region]


def _named_regions(table: Table) -> list[list[int]]:
    """Each region's columns, by the header. Words beside the channel's name tell the regions apart."""
    found: dict[tuple[str, ...], dict[int, int]] = {}
    for column, name in enumerate(table.names):
        channels = [word for word in name if word in _CHANNELS]
        if channels and not _NOT_MEANS.intersection(name):
            channel = max(reversed(channels), key=len)  # in `r_cheek_green`, the r is a side
            rest = list(name)
            rest.remove(channel)
            region = found.setdefault(tuple(word for word in rest if word not in _FILLERS), {})
            if (twin := region.setdefault(_CHANNELS[channel], column)) != column:
                raise InputError(
                    f"{table.path}: {table.label(twin)} and {table.label(column)} are the same channel. "
                    "Remove one, or name their regions, as in `forehead_green`."
                )
    regions = [found[()]] if len(found.get((), ())) == 3 else list(found.values())
    if complete := [[region[0], region[1], region[2]] for region in regions if len(region) == 3]:
        return complete
    if partial := next((region for region in regions if len(region) == 2), None):
        absent = next(name for index, name in enumerate(("red", "green", "blue")) if index not in partial)
        raise InputError(f"{table.path} has no {absent} column. Give red, green and blue, or only one.")
    if green := [[region[1]] for region in regions if 1 in region]:
        return green
    grey = table.find(*_GREY)
    return [] if grey is None else [[grey]]


def _by_position(table: Table, warnings: list[str]) -> list[int]:
    columns = value_columns(table, *time_columns(table))
    if len(columns) not in (1, 3):
        raise InputError(
            f"{table.path} has {len(columns)} columns that could be colours. Name them in a header, "
            "as `time,red,green,blue` or `time,grey`; with decimal commas, separate columns by semicolons."
        )
    if table.header and len(columns) == 3:
        warnings.append(f"Took {', '.join(map(table.label, columns))} as red, green and blue.")
    return columns


def _scaled(table: Table, regions: list[list[int]], warnings: list[str]) -> np.ndarray:
    """`(region, channel, row)` from 0 to 255, NaN where not valid."""
    colour = np.array([[_channel(table, column) for column in region] for region in regions])
    top = np.nanmax(colour)
    if top <= 2:  # from 0 to 1, or divided by its own mean
        colour *= 255 / max(top, 1)
    elif top > 256:
        full = next((scale for scale in _FULL_SCALES if top <= scale), top)
        colour *= 255 / full
        warnings.append(f"The table's values reach {top:.6g}; took {full:.6g} as full brightness.")
    seen = np.isfinite(colour).all(1, keepdims=True) & (colour > 0).any(1, keepdims=True)
    if unseen := np.flatnonzero(~seen.any((0, 1))).tolist():
        warnings.append(
            f"{len(unseen)} of {len(table.cells)} rows have missing or all-zero colours and were not used, "
            f"the first on line {table.lines[unseen[0], 0]}."
        )
    return np.where(seen, colour, np.nan)


def _channel(table: Table, column: int) -> np.ndarray:
    values = table.numbers(column)
    if np.isnan(values).all():
        raise InputError(f"{table.path}: {table.label(column)} holds no values.")
    if (values < 0).any():
        fix = "is negative. Give plain colour means, not filtered ones, and leave missing values empty"
        raise table.error(int((values < 0).argmax()), column, fix)
    return values
