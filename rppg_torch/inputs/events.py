"""Read a table of events: when each starts, how long it lasts, and what it is."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import numpy as np

from rppg_torch._files import PathLike
from rppg_torch.errors import InputError
from rppg_torch.inputs.limits import MAX_DURATION_S
from rppg_torch.inputs.tables import Table, read_table
from rppg_torch.inputs.tables.cells import UNITS_S, to_moment_s, to_number, unit_s
from rppg_torch.inputs.tables.columns import holds_moments

MAX_EVENTS = 10_000
MAX_COLUMNS = 200

_ONSET = ("onset", "onset_time", "start", "start_time", "begin")
_DURATION = ("duration", "length")
_END = ("end", "end_time", "stop", "stop_time", "offset")
_KIND = ("trial_type", "condition", "event", "label", "description")
_HEADER = (
    *_KIND,
    *(f"{name}{unit}" for name in _ONSET + _DURATION + _END for unit in ("", *(f"_{u}" for u in UNITS_S))),
)
_PLAIN_NAME = re.compile(r"[a-z][a-z0-9_]*")
_BIDS_NUMBER = re.compile(r"[-+]?\d*\.?\d+([eE][-+]?\d+)?|n/a")
_NO_VALUE = "n/a"
_VAGUE = (("length",), ("offset",))  # with no unit of time, these may as well be a word's or a picture's
_SAME_S = 0.1  # two durations that differ by less are one, rounded in two ways


@dataclass(frozen=True)
class Event:
    """One row of a table of events.

    Attributes:
        number: Its place in the table, from 1.
        onset_s: From the recording's first frame; `None` if the table does not say, like `duration_s`.
        trial_type: Its kind; empty if it has none.
        columns: The row's other cells, as text.
    """

    number: int
    onset_s: float | None
    duration_s: float | None
    trial_type: str
    columns: dict[str, str]


def read_events(path: Path, warnings: list[str], *, stamps_s: np.ndarray | None = None) -> list[Event]:
    """Read `onset`, `duration` and `trial_type`, as BIDS has them, and keep every other column.

    Args:
        path: The table.
        warnings: Gains a line for whatever was skipped or assumed.
        stamps_s: The frames' times on their own clock, which the table may share.
    """
    table = read_table(path, names=_HEADER, may_be_empty=_is_named_as_bids(path))
    if table.n_rows > MAX_EVENTS or table.n_columns > MAX_COLUMNS:
        raise InputError(f"{path} is past the limit of {MAX_EVENTS:,} events or {MAX_COLUMNS} columns.")
    warnings += table.warnings
    onset, kind = _find(table, _ONSET), _find(table, _KIND)
    lengths = [column for name in _DURATION + _END if (column := _find(table, [name])) is not None]
    if onset is None or not lengths:
        there = ", ".join(table.header or ())
        raise InputError(
            f"{path} needs columns named `onset` and `duration`, in seconds; it has {there:.300}."
        )
    if not table.n_rows:
        warnings.append(f"{path} lists no events.")
        return []
    table = _without_closing_words(table, warnings)
    onsets_s = _seconds(table, onset)
    length, durations_s = _agreed_durations_s(table, onset, lengths, warnings)
    onsets_s = onsets_s - _origin_s(onsets_s, stamps_s)
    if np.isnan(onsets_s).any():
        line = table.lines[np.isnan(onsets_s).argmax()]
        warnings.append(f"{path}: events with no onset were not measured, the first on line {line}.")
    if kind is not None:
        warnings += table.near_twins(kind)
    others = dict(_other_columns(table, {onset, length, kind}))
    return [
        Event(
            row + 1,
            _known(onsets_s[row]),
            _known(durations_s[row]),
            "" if kind is None else _text(table.cell(row, kind)),
            {name: _text(table.cell(row, column)) for name, column in others.items()},
        )
        for row in range(table.n_rows)
    ]


def _is_named_as_bids(path: PathLike) -> bool:
    return Path(path).name.endswith("events.tsv")


def _has_bids_header(table: Table) -> bool:
    """In BIDS, names that differ by case or by an underscore are two names, and only exact ones mean much."""
    header = table.header or []
    return {"onset", "duration"} <= set(header) and len(set(header)) == len(header)


def _find(table: Table, names: Sequence[str]) -> int | None:
    """The column with the earliest of `names`, whatever unit of time follows it. An exact spelling wins."""
    bare = ["_".join(name[:-1] if unit_s(name[-1:]) else name) for name in table.names]
    for name in filter(bare.__contains__, names):
        if bare.count(name) > 1 and not _has_bids_header(table):
            raise InputError(f"{table.path} has two columns named {name!r}. Rename or remove one.")
        return table.header.index(name) if table.header and name in table.header else bare.index(name)
    return None


def _agreed_durations_s(
    table: Table, onset: int, columns: list[int], warnings: list[str]
) -> tuple[int, np.ndarray]:
    """Of the `columns` that could give the durations, the one that does, and `(event,)` seconds.

    A vague name gives way to a plain one. The rest must agree, unless one is BIDS's own `duration`.
    """
    first, *rivals = [column for column in columns if table.names[column] not in _VAGUE] or columns
    durations_s = _durations_s(table, onset, first)
    for rival in rivals:
        try:
            rival_s = _durations_s(table, onset, rival)
        except InputError:  # it holds something else
            continue
        if not (differs := np.abs(rival_s - durations_s) > _SAME_S).any():
            durations_s = np.where(np.isnan(durations_s), rival_s, durations_s)
            continue
        row = int(differs.argmax())
        complaint = f"gives {rival_s[row]:g} s, but {table.label(first)} gives {durations_s[row]:g} s"
        if (table.names[onset], table.names[first]) != (("onset",), ("duration",)):
            raise table.error(row, rival, f"{complaint}. Rename the one that is not the event's")
        warnings.append(str(table.error(row, rival, f"{complaint}, which was used")))
    return first, durations_s


def _durations_s(table: Table, onset: int, column: int) -> np.ndarray:
    durations_s, complaint = _seconds(table, column), "is negative"
    if table.names[column][0] not in _DURATION:
        # An `end` goes with a `start`, which may be on another clock than the `onset`.
        start = None if table.names[column][0] == "offset" else _find(table, _ONSET[2:])
        durations_s -= _seconds(table, onset if start is None else start)
        complaint = "is before its onset"
    if (durations_s < 0).any():
        raise table.error(int((durations_s < 0).argmax()), column, f"{complaint}. Correct it")
    return durations_s


def _without_closing_words(table: Table, warnings: list[str]) -> Table:
    first, *rest = (table.cell(-1, column) for column in range(table.n_columns))
    if table.n_rows < 2 or any(rest) or to_number(first) is not None or to_moment_s(first) is not None:
        return table
    warnings.append(f"{table.path}, line {table.lines[-1]} is no event, and was skipped.")
    return table.rows(slice(-1))


def _seconds(table: Table, column: int) -> np.ndarray:
    if not holds_moments(table, column):
        unit = unit_s(table.names[column]) or 1.0
        if _is_named_as_bids(table.path) and all(map(_BIDS_NUMBER.fullmatch, cells := table.text(column))):
            return np.array(list(map(to_number, cells)), dtype=float) * unit  # `1.200` is never 1200 there
        return table.numbers(column, largest=MAX_DURATION_S / unit) * unit
    moments_s = list(map(to_moment_s, table.text(column)))
    if None in moments_s:
        raise table.error(moments_s.index(None), column, "is not a time like the others. Give all in seconds")
    return np.array(moments_s, dtype=float)


def _origin_s(onsets_s: np.ndarray, stamps_s: np.ndarray | None) -> float:
    """The first frame's time on the table's clock: 0, unless the onsets fit only the frames' own."""
    if stamps_s is None:
        return 0.0
    first_s, last_s = np.nanmin(stamps_s), np.nanmax(stamps_s)
    is_shared = ((onsets_s >= first_s) & (onsets_s < last_s)).any() and not (
        onsets_s < last_s - first_s
    ).any()
    return float(first_s) if is_shared else 0.0


def _other_columns(table: Table, used: set[int | None]) -> Iterator[tuple[str, int]]:
    """Each under a name that R and pandas take as it is. `RT` beside `rt` becomes `rt_2`."""
    header = table.header or []
    taken = set(filter(_PLAIN_NAME.fullmatch, header))
    for column, (typed, parts) in enumerate(zip(header, table.names, strict=True)):
        if column in used or not parts:  # one with no name numbers the rows
            continue
        if header.count(typed) > 1:
            raise InputError(f"{table.path} has two columns named {typed!r}. Rename or remove one.")
        names = ("_".join(parts) + f"_{number}" * (number > 1) for number in count(1))
        name = typed if _PLAIN_NAME.fullmatch(typed) else next(one for one in names if one not in taken)
        taken.add(name)
        yield name, column


def _known(seconds: float) -> float | None:
    return round(float(seconds), 6) if math.isfinite(seconds) else None


def _text(cell: str) -> str:
    """Only BIDS's own mark is no value here, since `None` or `null` may well be a condition."""
    return "" if cell.lower() == _NO_VALUE else cell
