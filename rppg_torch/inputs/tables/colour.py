"""Read a table of colour means as `Traces`."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from rppg_torch._files import PathLike
from rppg_torch.dsp.artefacts import fill_gaps
from rppg_torch.errors import InputError
from rppg_torch.inputs.clock import Clock, check_jumps
from rppg_torch.inputs.limits import MAX_CELLS, check_duration
from rppg_torch.inputs.tables.cells import is_value, words
from rppg_torch.inputs.tables.columns import (
    is_named_as_frames,
    is_named_as_time,
    is_row_number,
    time_columns,
    value_columns,
)
from rppg_torch.inputs.tables.frame_times import frame_numbers, read_timestamps, row_times
from rppg_torch.inputs.tables.reader import read_table
from rppg_torch.inputs.tables.table import Table
from rppg_torch.signals import on_host
from rppg_torch.traces import Absence, Traces

_CHANNELS = {"r": 0, "red": 0, "g": 1, "green": 1, "b": 2, "blue": 2}
_GREY = ("grey", "gray", "intensity", "luma", "brightness", "nir", "ir")
_FILLERS = {"mean", "avg", "average", "channel", "value", "raw"}
_NOT_MEANS = {"std", "sd", "stdev", "var", "variance", "min", "max"}
_FULL_SCALES = (255, 1023, 4095, 65535)
_TOO_LONG = "Split the table, or correct its times."

_PEOPLE = {"face", "person", "subject", "participant", "track", "video", "recording", "trial", "session"}
_REGIONS = {"roi", "region", "patch", "landmark", "cell", "channel"}
_LABEL_WORDS = {"id", "index", "idx", "name", "label", "no", "number", "face"}
_MAX_REGIONS = 1024
_MAX_UNNAMED_REGIONS = 12  # more, in a column of numbers, are more likely the frames of each second

_SHORTEST_S = 1.0  # about a beat
_LAG_S = 0.15  # over which a pulse bends, at any rate from 30 to 300 bpm
_STRAIGHT = 1e-5  # of the colour. A pulse that can be measured is ten times this or more
_USUAL_SHARE = 0.25  # of the usual bend, which rounding must stay under to be told from noise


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
    warnings: list[str] = []
    table, regions = _read_regions(path, warnings)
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
            f"the first on line {table.lines[timed.argmin()]}."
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
    table, regions = _read_regions(path, [])
    colours = _flat(regions)
    time_s = row_times(table, colours, fps, stamps_s, [])
    timed = np.flatnonzero(np.isfinite(time_s))
    time_s = np.interp(np.arange(len(time_s)), timed, time_s[timed] - time_s[timed[0]])
    with suppress(InputError):  # beside its times, a table's numbers need not be in order
        if counted := frame_numbers(table, colours):
            return time_s, counted[0]
    return time_s, None


def _read_regions(path: PathLike, warnings: list[str]) -> tuple[Table, list[list[int]]]:
    """The table with a row for each frame, and the columns of each region's channels."""
    table = read_table(path)
    warnings += table.warnings
    table = _widened(table, _flat(_named_regions(table)))
    return table, _named_regions(table) or [_by_position(table, warnings)]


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
            f"{len(unseen)} of {table.n_rows} rows have missing or all-zero colours and were not used, "
            f"the first on line {table.lines[unseen[0]]}."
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


# Tables with a row for each frame and region.


class _Layout(NamedTuple):
    """Each row's frame, the column that tells apart the rows of one frame, and each row's region."""

    frame: np.ndarray
    column: int
    region: np.ndarray


def _widened(table: Table, colours: Collection[int]) -> Table:
    """Give each region its own columns, named as in `forehead green`. Any other table comes back as it is.

    Args:
        table: Its rows may be in any order of regions, and a region may be absent from a frame.
        colours: The columns that are named as colours.
    """
    others = [column for column in range(table.n_columns) if column not in colours] if table.header else []
    clocks = [c for c in others if is_row_number(table, c) or is_named_as_time(table.names[c])]
    found = _by_frame(table, clocks, others) or _in_turn(table, clocks, others)
    if found is None:
        return table
    frame, column, region = found
    if _PEOPLE.intersection(table.names[column]) and not _names_regions(table.names[column]):
        raise InputError(f"{table.path}: {table.label(column)} mixes people or recordings. Save each apart.")
    firsts = table.rows(np.unique(frame, return_index=True)[1])
    labels = table.rows(np.unique(region, return_index=True)[1]).text(column)
    names = {value: " ".join(table.names[value]) for value in colours}
    names = names or _one_value(table, column, clocks, labels)
    if firsts.n_rows * len(labels) * len(names) > MAX_CELLS:
        raise InputError(f"{table.path} is past the limit of {MAX_CELLS:,} values. Split it.")
    values = np.full((len(labels), len(names), firsts.n_rows), np.nan)
    values[region, :, frame] = np.transpose([table.numbers(value) for value in names])
    shared = [c for c in clocks if (firsts.columns[c][frame] == table.columns[c]).all()]
    kept = [c for c in clocks if c in shared or is_named_as_time(table.names[c])]
    header = [(table.header or [])[c] for c in kept]
    header += [f"{label} {name}" for label in labels for name in names.values()]
    columns = [*(firsts.columns[c] for c in kept), *values.reshape(-1, firsts.n_rows)]
    return replace(firsts, header=header, columns=columns)


def _by_frame(table: Table, clocks: list[int], others: list[int]) -> _Layout | None:
    """Look for a frame number or a time that repeats, and for a column that tells its rows apart."""
    for clock in clocks:
        frame = _codes(table, clock)
        if not _repeats(frame):
            continue
        for column in sorted(set(others) - {clock}, key=lambda c: (not _names_regions(table.names[c]), c)):
            region = _codes(table, column)
            n_regions = region.max() + 1
            plain = _names_regions(table.names[column]) or not is_value(table.cell(0, column))
            most = min(_MAX_REGIONS if plain else _MAX_UNNAMED_REGIONS, 2 * len(frame) / (frame.max() + 1))
            if n_regions <= most and len(np.unique(frame * n_regions + region)) == len(frame):
                return _Layout(_in_order(table, clock, frame), column, region)
    return None


def _in_turn(table: Table, clocks: list[int], others: list[int]) -> _Layout | None:
    """With no column that marks the frames, each region's first row is the first frame's, and so on."""
    column = next((column for column in others if _names_regions(table.names[column])), None)
    if column is None or not (region := _codes(table, column)).any():
        return None
    named = [c for c in clocks if is_named_as_frames(table.names[c]) or is_named_as_time(table.names[c])]
    if region[0] == region[1] and any(not _repeats(_codes(table, clock)) for clock in named):
        return None  # one row a frame, from a region that changes now and then
    counts = np.bincount(region)
    if len(counts) > _MAX_REGIONS or np.ptp(counts) or counts[0] < 3:
        raise InputError(
            f"{table.path}: {table.label(column)} names regions, but nothing tells which rows are one "
            "frame's. Add a `frame` column, and keep one row for each frame and region."
        )
    frame = np.empty_like(region)
    frame[np.argsort(region, kind="stable")] = np.arange(len(region)) % counts[0]
    return _Layout(frame, column, region)


def _names_regions(name: tuple[str, ...]) -> bool:
    """`roi` and `region_id` do, but not `roi_width`."""
    return bool(_REGIONS.intersection(name)) and set(name) <= _REGIONS | _LABEL_WORDS


def _repeats(codes: np.ndarray) -> bool:
    return bool(2 < codes.max() + 1 <= 0.75 * len(codes))


def _codes(table: Table, column: int) -> np.ndarray:
    """A number for each distinct cell, in the order of first appearance."""
    cells = table.columns[column]
    if not table.is_text(column):
        _, firsts, codes = np.unique(cells, return_index=True, return_inverse=True)
        return np.argsort(np.argsort(firsts))[codes]
    seen: dict[str, int] = {}
    return np.array([seen.setdefault(cell.casefold(), len(seen)) for cell in cells])


def _in_order(table: Table, clock: int, frame: np.ndarray) -> np.ndarray:
    """Renumber the frames by time: one that the first region lacks may first appear far down the table."""
    keys = table.rows(np.unique(frame, return_index=True)[1]).known_numbers(clock)
    return np.argsort(np.argsort(keys, kind="stable"))[frame] if len(keys) == frame.max() + 1 else frame


def _one_value(table: Table, column: int, clocks: list[int], labels: list[str]) -> dict[int, str]:
    """With no colour in the header, the only column of values holds the labelled channels, or else grey."""
    values = [value for value in value_columns(table, column, *clocks) if is_value(table.cell(0, value))]
    if len(values) != 1:
        raise InputError(
            f"{table.path} has a row for each region. Name its colours `red`, `green` and `blue`."
        )
    return {values[0]: "" if all(_CHANNELS.keys() & set(words(label)) for label in labels) else "green"}


# Stretches that were filled in, by holding a value or by a straight line.


def without_filled(traces: Traces) -> Traces:
    """Such a stretch would pass for one with no noise, beside which all the real data look like a burst."""
    colour, valid = on_host(traces.colour), on_host(traces.valid)
    is_filled = np.stack([_filled(*region, traces.fps) for region in zip(colour, valid, strict=True)])
    if not is_filled.any():
        return traces
    is_any = is_filled.any(0)
    warning = (
        f"The colours were held or interpolated for {is_any.sum() / traces.fps:.1f} s, which was left out, "
        f"first at {traces.start_s + is_any.argmax() / traces.fps:.1f} s."
    )
    kept = replace(traces, valid=torch.from_numpy(valid & ~is_filled).to(traces.valid.device))
    absence = ~traces.seen * Absence.NO_FRAMES if traces.absence is None else traces.absence
    absence = torch.where(traces.seen & ~kept.seen, Absence.FROZEN, absence).to(torch.uint8)
    return replace(kept, absence=absence, warnings=(*traces.warnings, warning))


def _filled(colour: np.ndarray, valid: np.ndarray, fps: float) -> np.ndarray:
    """Where every channel of `(channel, time)` runs straight, but for rounding. Missing rows may break in."""
    from scipy import ndimage

    lag, shortest = max(1, round(_LAG_S * fps)), max(4, round(_SHORTEST_S * fps))
    steps = np.abs(np.diff(colour[:, valid]))
    steps = steps[steps > 0]
    # A table whose usual change is one step of its rounding stands still by itself.
    if valid.sum() <= shortest or not len(steps) or np.median(steps) < 1.5 * steps.min():
        return np.zeros_like(valid)
    rows = fill_gaps(torch.from_numpy(colour.astype(float)), torch.from_numpy(valid)).numpy()
    bend = np.abs(rows[:, 2 * lag :] - 2 * rows[:, lag:-lag] + rows[:, : -2 * lag]).max(0)
    least = _STRAIGHT * np.abs(rows).mean()
    usual = np.median(bend[bend > least]) if bend.max() > least else 0.0
    is_straight = np.pad(bend <= min(_USUAL_SHARE * usual, max(2.1 * steps.min(), least)), lag)
    lasting = ndimage.binary_opening(is_straight, np.ones(shortest + 1 - 2 * lag, bool))
    # A line reaches a lag beyond its straight middle. Its first sample is the last one that was measured.
    runs, _ = ndimage.label(ndimage.binary_dilation(lasting, np.arange(2 * lag + 1) > 0))
    return valid & (runs > 0) & (np.bincount(runs, valid)[runs] >= shortest)
