"""Turn a table with a row for each frame and region into one with a row for each frame."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rppg_torch.errors import InputError
from rppg_torch.inputs.limits import MAX_CELLS
from rppg_torch.inputs.tables.cells import is_value, words
from rppg_torch.inputs.tables.roles import is_named_as_frames, is_named_as_time, is_row_number, value_columns
from rppg_torch.inputs.tables.table import Table

_PEOPLE = {"face", "person", "subject", "participant", "track", "video", "recording", "trial", "session"}
_REGIONS = {"roi", "region", "patch", "landmark", "cell", "channel"}
_LABEL_WORDS = {"id", "index", "idx", "name", "label", "no", "number", "face"}
_CHANNELS = {"r", "g", "b", "red", "green", "blue"}
_MAX_REGIONS = 1024
_MAX_UNNAMED_REGIONS = 12  # more, in a column of numbers, are more likely the frames of each second


class _Layout(NamedTuple):
    """Each row's frame, the column that tells apart the rows of one frame, and each row's region."""

    frame: np.ndarray
    column: int
    region: np.ndarray


def widen(table: Table, colours: Collection[int]) -> Table:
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
    labels = [cell.strip() for cell in table.cells[np.unique(region, return_index=True)[1], column]]
    names = {value: " ".join(table.names[value]) for value in colours}
    names = names or _one_value(table, column, clocks, labels)
    if len(firsts.cells) * len(labels) * len(names) > MAX_CELLS:
        raise InputError(f"{table.path} is past the limit of {MAX_CELLS:,} values. Split it.")
    for value in names:
        table.numbers(value)  # names any cell at fault, while its line is still known
    values = np.full((len(firsts.cells), len(labels), len(names)), "", dtype=object)
    values[frame, region] = table.cells[:, list(names)]
    shared = [c for c in clocks if (firsts.cells[frame, c] == table.cells[:, c]).all()]
    kept = [c for c in clocks if c in shared or is_named_as_time(table.names[c])]
    cells = np.c_[firsts.cells[:, kept], values.reshape(len(values), -1)]
    header = [(table.header or [])[c] for c in kept]
    header += [f"{label} {name}" for label in labels for name in names.values()]
    return replace(table, header=header, cells=cells, lines=np.broadcast_to(firsts.lines[:, :1], cells.shape))


def _by_frame(table: Table, clocks: list[int], others: list[int]) -> _Layout | None:
    """Look for a frame number or a time that repeats, and for a column that tells its rows apart."""
    for clock in clocks:
        frame = _codes(table.cells[:, clock])
        if not _repeats(frame):
            continue
        for column in sorted(set(others) - {clock}, key=lambda c: (not _names_regions(table.names[c]), c)):
            region = _codes(table.cells[:, column])
            n_regions = region.max() + 1
            plain = _names_regions(table.names[column]) or not is_value(table.cells[0, column])
            most = min(_MAX_REGIONS if plain else _MAX_UNNAMED_REGIONS, 2 * len(frame) / (frame.max() + 1))
            if n_regions <= most and len(np.unique(frame * n_regions + region)) == len(frame):
                return _Layout(_in_order(table, clock, frame), column, region)
    return None


def _in_turn(table: Table, clocks: list[int], others: list[int]) -> _Layout | None:
    """With no column that marks the frames, each region's first row is the first frame's, and so on."""
    column = next((column for column in others if _names_regions(table.names[column])), None)
    if column is None or not (region := _codes(table.cells[:, column])).any():
        return None
    named = [c for c in clocks if is_named_as_frames(table.names[c]) or is_named_as_time(table.names[c])]
    if region[0] == region[1] and any(not _repeats(_codes(table.cells[:, clock])) for clock in named):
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


def _codes(cells: np.ndarray) -> np.ndarray:
    """A number for each distinct cell, in the order of first appearance."""
    seen: dict[str, int] = {}
    return np.array([seen.setdefault(cell.strip().casefold(), len(seen)) for cell in cells])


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
