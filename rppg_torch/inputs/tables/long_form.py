"""Turn a table with a row for each frame and region into one with a row for each frame."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from rppg_torch.errors import InputError
from rppg_torch.inputs.limits import MAX_CELLS
from rppg_torch.inputs.tables.cells import is_value, words
from rppg_torch.inputs.tables.table import Table
from rppg_torch.inputs.tables.timestamps import is_named_as_time, is_row_number, value_columns

_PEOPLE = {"face", "person", "subject", "participant", "track", "video", "recording", "trial", "session"}
_REGIONS = {"roi", "region", "patch", "area", "cell", "channel"}
_CHANNELS = {"r", "g", "b", "red", "green", "blue"}
_MAX_REGIONS = 1024


def widen(table: Table, colours: Collection[int]) -> Table:
    """Give each region its own columns, named as in `forehead green`. Any other table comes back as it is.

    Args:
        table: Its rows may be in any order of regions, and a region may be absent from a frame.
        colours: The columns that are named as colours.
    """
    others = [column for column in range(table.n_columns) if column not in colours] if table.header else []
    clocks = [c for c in others if is_row_number(table, c) or is_named_as_time(table.names[c])]
    found = _frames_and_regions(table, clocks, others)
    if found is None:
        return table
    frame, column, region = found
    if _PEOPLE.intersection(table.names[column]) and not _REGIONS.intersection(table.names[column]):
        raise InputError(
            f"{table.path}: {table.label(column)} mixes people or recordings. Save each one apart."
        )
    first_rows = np.unique(frame, return_index=True)[1]
    labels = [cell.strip() for cell in table.cells[np.unique(region, return_index=True)[1], column]]
    names = {value: " ".join(table.names[value]) for value in colours} or _one_value(
        table, column, clocks, labels
    )
    if len(first_rows) * len(labels) * len(names) > MAX_CELLS:
        raise InputError(f"{table.path} is past the limit of {MAX_CELLS:,} values. Split it.")
    for value in names:
        table.numbers(value)  # names any cell at fault, while its line is still known
    values = np.full((len(first_rows), len(labels), len(names)), "", dtype=object)
    values[frame, region] = table.cells[:, list(names)]
    kept = [
        c for c in clocks if c != column and (table.cells[first_rows, c][frame] == table.cells[:, c]).all()
    ]
    kept += [c for c in clocks if c not in kept and is_named_as_time(table.names[c])]
    cells = np.c_[table.cells[first_rows][:, kept], values.reshape(len(first_rows), -1)]
    header = [(table.header or [])[c] for c in kept] + [
        f"{one} {name}" for one in labels for name in names.values()
    ]
    lines = np.broadcast_to(table.lines[first_rows, :1], cells.shape)
    return replace(table, header=header, cells=cells, lines=lines)


def _frames_and_regions(
    table: Table, clocks: list[int], others: list[int]
) -> tuple[np.ndarray, int, np.ndarray] | None:
    """Each row's frame, the column that tells apart the rows of one frame, and each row's region."""
    named = [column for column in others if _REGIONS.intersection(table.names[column])]
    for clock in clocks:
        frame = _codes(table.cells[:, clock])
        n_frames = frame.max() + 1
        if clock in named or not 2 < n_frames <= 0.75 * len(frame):
            continue
        for column in [*named, *(column for column in others if column not in (*named, clock))]:
            region = _codes(table.cells[:, column])
            n_regions = region.max() + 1
            few = n_regions <= min(_MAX_REGIONS, 2 * len(frame) / n_frames)
            if few and len(np.unique(frame * n_regions + region)) == len(frame):
                return _in_order(table, clock, frame), column, region
    for column in named:  # with nothing that marks the frames, each region's rows follow one another
        region = _codes(table.cells[:, column])
        counts = np.bincount(region)
        if 1 < len(counts) <= _MAX_REGIONS and (counts == counts[0]).all() and counts[0] > 2:
            frame = np.empty_like(region)
            frame[np.argsort(region, kind="stable")] = np.arange(len(region)) % counts[0]
            return frame, column, region
        if len(counts) > 1:
            raise InputError(
                f"{table.path}: {table.label(column)} names regions, but nothing tells which rows are one "
                "frame's. Add a `frame` column, and keep one row for each frame and region."
            )
    return None


def _codes(cells: np.ndarray) -> np.ndarray:
    """A number for each distinct cell, in the order of first appearance."""
    seen: dict[str, int] = {}
    return np.array([seen.setdefault(cell.strip(), len(seen)) for cell in cells])


def _in_order(table: Table, clock: int, frame: np.ndarray) -> np.ndarray:
    """Renumber the frames by time: one that the first region lacks may first appear far down the table."""
    keys = table.rows(np.unique(frame, return_index=True)[1]).known_numbers(clock)
    return np.argsort(np.argsort(keys, kind="stable"))[frame] if len(keys) == frame.max() + 1 else frame


def _one_value(table: Table, column: int, clocks: list[int], labels: list[str]) -> dict[int, str]:
    """With no colour in the header, the only column of values holds the labelled channels, or else grey."""
    values = [value for value in value_columns(table, column, *clocks) if is_value(table.cells[0, value])]
    if len(values) != 1:
        raise InputError(
            f"{table.path} has a row for each region. Name its colours `red`, `green` and `blue`."
        )
    return {values[0]: "" if all(_CHANNELS.intersection(words(label)) for label in labels) else "green"}
