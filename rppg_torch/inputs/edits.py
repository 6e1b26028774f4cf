"""Read a table of corrections to a recording's beats, such as its page saves."""

import math
from dataclasses import dataclass

from rppg_torch._files import PathLike, check_format
from rppg_torch.errors import InputError
from rppg_torch.inputs.formats import read_text
from rppg_torch.inputs.limits import MAX_DURATION_S
from rppg_torch.inputs.tables import Table, read_table
from rppg_torch.inputs.tables.cells import unit_s

FORMAT = 1
MAX_EDITS = 10_000
ACTIONS = ("remove", "add", "strike")

_TIME, _END = ("time", "start", "beat"), ("end",)
_HEADER = ("action", "time_s", "end_s")


@dataclass(frozen=True)
class Edit:
    """One correction that a person made.

    Attributes:
        action: `remove` or `add` a beat, or `strike` out a stretch.
        time_s: The time of the beat, or the start of the stretch, from the input's first frame.
        end_s: The end of the stretch; `None` for a beat.
    """

    action: str
    time_s: float
    end_s: float | None = None


@dataclass(frozen=True)
class EditTable:
    """The edits in one file, by the number of their face, and what was skipped or assumed in reading it."""

    path: PathLike
    by_face: dict[int, list[Edit]]
    warnings: list[str]


def read_edits(path: PathLike) -> EditTable:
    """Read `action`, `time_s` and `end_s`, and any `face` and `format`. Other columns are notes."""
    first, *rows_below = read_text(path).strip().splitlines() or [""]
    if "action" in first.lower() and not rows_below:  # a page saves this once all its edits are undone
        return EditTable(path, {}, [])
    table = read_table(path, names=_HEADER)
    if table.n_rows > MAX_EDITS:
        raise InputError(f"{path} is past the limit of {MAX_EDITS:,} edits.")
    action, time, end = _find(table, "action"), _find(table, *_TIME), _find(table, *_END)
    if action is None or time is None:
        there = ", ".join(table.header or ()) or "no header"
        raise InputError(
            f"{path} needs columns named `action` and `time_s`, as a recording's page saves them; "
            f"it has {there:.300}."
        )
    for stated in set(_whole_numbers(table, "format", FORMAT)):
        check_format(stated, FORMAT, path)
    rows = zip(_seconds(table, time), _seconds(table, end), _whole_numbers(table, "face", 0), strict=True)
    by_face: dict[int, list[Edit]] = {}
    for row, (time_s, end_s, face) in enumerate(rows):
        word = table.cell(row, action).strip().lower()
        if word not in ACTIONS:
            raise table.error(row, action, "is no action. Write `remove`, `add` or `strike`")
        if time_s is None:
            raise table.error(row, time, "is no time. Give it in seconds from the first frame")
        if word == "strike" and (end_s is None or end_s <= time_s):
            raise table.error(row, action, "needs an `end_s` that is later than its `time_s`")
        if word != "strike" and end_s is not None:
            raise table.error(row, action, "is for one beat. Leave `end_s` empty, or write `strike`")
        by_face.setdefault(face, []).append(Edit(word, time_s, end_s))
    return EditTable(path, by_face, table.warnings)


def _find(table: Table, *names: str) -> int | None:
    """The one column with any of `names`, whatever unit of time follows it."""
    bare = ["_".join(name[:-1] if unit_s(name[-1:]) else name) for name in table.names]
    found = [column for column, name in enumerate(bare) if name in names]
    if len(found) > 1:
        both = " and ".join(map(table.label, found[:2]))
        raise InputError(f"{table.path}: {both} could both be {names[0]!r}. Rename or remove one.")
    return found[0] if found else None


def _seconds(table: Table, column: int | None) -> list[float | None]:
    if column is None:
        return [None] * table.n_rows
    unit = unit_s(table.names[column]) or 1.0
    values_s = table.numbers(column, largest=MAX_DURATION_S / unit) * unit
    return [None if math.isnan(value_s) else value_s for value_s in values_s.tolist()]


def _whole_numbers(table: Table, name: str, default: int) -> list[int]:
    if (column := _find(table, name)) is None:
        return [default] * table.n_rows
    values = [default if math.isnan(value) else value for value in table.numbers(column).tolist()]
    for row, value in enumerate(values):
        if value < 0 or value % 1:
            raise table.error(row, column, "is not a whole number from 0")
    return list(map(int, values))
