"""What acquisition programs put around their samples: comments on rows, a header in JSON, several blocks.

Each is blanked out of the text, so that the rest is a plain table with its lines at their own numbers.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from rppg_torch._files import PathLike
from rppg_torch.errors import InputError
from rppg_torch.inputs.tables.cells import words
from rppg_torch.inputs.tables.columns import column_seconds, counts_up, find_count_column, time_columns
from rppg_torch.inputs.tables.devices import stated_rates_hz, stated_start_s
from rppg_torch.inputs.tables.table import Table

_SAMPLE = re.compile(r"""[ "']*[-+]?[.,]?\d""")  # how a row of samples starts
# `# text`, or LabChart's `#* text` and `#2 text`. The last could be a label, so it must end its row.
_ROW_COMMENT = re.compile(r"[\t ,;|]#(?:[* ].*|\d+ [^\t,;|\n]*$)", re.MULTILINE)

_JSON_START = re.compile(r'^([#%/ \t]*)\{(?=[\s#%/]*")', re.MULTILINE)
_COMMENT_MARK = re.compile(r"^[ \t]*[#%/]+", re.MULTILINE)
_MAX_JSON_CHARS = 2**16
_NAMES_KEYS = ("column", "columns", "column_names", "channels", "channel_names", "names", "labels", "fields")
_ONE_DIGIT = re.compile(r"(?<=:)(?=\d(?!\d))")


def without_row_comments(text: str) -> str:
    """A table of numbers, less the comments that follow the samples of some rows."""

    def kept(comment: re.Match[str]) -> str:
        start = text.rfind("\n", 0, comment.start()) + 1
        is_quoted = text.count('"', start, comment.start()) % 2
        return "" if _SAMPLE.match(text, start) and not is_quoted else comment[0]

    return _ROW_COMMENT.sub(kept, text) if "#" in text else text


# A header in JSON, as OpenSignals writes for BITalino and biosignalsplux.


def lift_json_header(text: str, path: PathLike) -> tuple[str, list[dict[str, Any]]]:
    """The text less any JSON object above its samples, and what that says of each device, in their order."""
    found = _JSON_START.search(text, 0, _MAX_JSON_CHARS)
    if found is None or any(map(_SAMPLE.match, text[: found.start()].split("\n"))):
        return text, []
    top = text[found.start() : found.start() + _MAX_JSON_CHARS]
    bare = _COMMENT_MARK.sub("", top).lstrip(" \t")
    try:
        stated, end = json.JSONDecoder().raw_decode(bare)
    except (RecursionError, ValueError):
        return text, []
    n_lines = bare.count("\n", 0, end) + 1
    rest = "".join(text[found.start() :].split("\n", n_lines)[n_lines:])
    if not found[1].strip() and rest.lstrip()[:1] in ("", "{", "[", "]"):  # it is a file of JSON
        return text, []
    devices = [one for one in stated.values() if isinstance(one, dict) and _names_in(one)]
    text = text[: found.start()] + "\n" * n_lines + rest
    if devices and (again := _JSON_START.search(text)):
        raise _untimed_block(path, text.count("\n", 0, again.start()) + 1)
    return text, sorted(devices, key=lambda one: str(one.get("position", ""))) or [stated]


def with_json_header(table: Table, devices: list[dict[str, Any]]) -> Table:
    """The table with the devices' settings as notes, and their names if it has no header of its own."""
    table = replace(table, notes=[*table.notes, *(line for one in devices for line in _settings_in(one))])
    names = [name for device in devices for name in _names_in(device)]
    if table.header or not names:
        return table
    if len(names) != table.n_columns:
        raise InputError(
            f"{table.path} has {table.n_columns} columns, but its JSON header names {len(names)}."
        )
    return replace(table, header=names)


def _names_in(device: dict[str, Any]) -> list[str]:
    """A port is named by what was plugged into it, as `ECG (A2)`."""
    lists = {
        "_".join(words(key)): value
        for key, value in device.items()
        if isinstance(value, list) and value and all(isinstance(one, str) for one in value)
    }
    names, sensors = next((lists[key] for key in _NAMES_KEYS if key in lists), []), lists.get("sensor", [])
    ports = lists.get("label", names[len(names) - len(sensors) :])
    plugged = {
        port: f"{re.sub('BIT(REV)?$', '', sensor)} ({port})"
        for port, sensor in zip(ports, sensors, strict=False)
    }
    return ["sample" if name == "nSeq" else str(plugged.get(name, name)) for name in names]


def _settings_in(device: dict[str, Any]) -> Iterator[str]:
    if isinstance(device.get("date"), str) and isinstance(device.get("time"), str):
        yield f"start: {device['date']} {_ONE_DIGIT.sub('0', device['time'])}"
    for key, value in device.items():
        if isinstance(value, dict):
            yield from (f"{inner}: {one}" for inner, one in value.items())
        elif not isinstance(value, list):
            yield f"{key}: {value}"


# Blocks: each time that the recording was started again, the header and the lines around it come again.


class Block(NamedTuple):
    """One after the first: the number of the line that it starts on, and its lines above the samples."""

    line: int
    notes: list[str]


def lift_later_headers(text: str, header_line: int, n_above: int) -> tuple[str, list[Block]]:
    """The text less each repetition of its header, and the blocks that those start.

    Args:
        text: The whole file.
        header_line: The number of the line with the first header.
        n_above: The number of lines above the first samples.
    """
    header = text.split("\n", header_line)[header_line - 1]
    if header.startswith("#") or f"\n{text}".count(f"\n{header}\n") < 2:
        return text, []
    lines, blocks = text.split("\n"), []
    for index in [index for index in range(n_above, len(lines)) if lines[index] == header]:
        first, stop = index, index + 1
        while index - first < header_line - 1 and not _SAMPLE.match(lines[first - 1]):
            first -= 1
        while stop < min(index + 1 + n_above - header_line, len(lines)) and not _SAMPLE.match(lines[stop]):
            stop += 1
        blocks.append(Block(first + 1, lines[first:stop]))
        lines[first:stop] = [""] * (stop - first)
    return "\n".join(lines), blocks


def on_one_clock(table: Table, blocks: list[Block]) -> Table:
    """The blocks as they are, if their times or row numbers run on; and otherwise placed by their starts."""
    edges = [0, *np.searchsorted(table.lines, [block.line for block in blocks]).tolist(), table.n_rows]
    notes = [table.notes, *(block.notes for block in blocks)]
    parts = [
        replace(table.rows(slice(*rows)), notes=above)
        for rows, above in zip(pairwise(edges), notes, strict=True)
        if rows[1] > rows[0]
    ]
    if len(parts) == 1:
        return parts[0]
    clock = next(iter(time_columns(parts[0])), None)
    if clock is not None:
        times_s = [column_seconds(part, clock) for part in parts]
        if _follow(times_s):
            return table
    elif (count := find_count_column(parts[0])) is not None and counts_up(table, count):
        return table
    else:
        rates_hz = [next(iter(stated_rates_hz(part)), np.nan) for part in parts]
        times_s = [np.arange(part.n_rows) / hz for part, hz in zip(parts, rates_hz, strict=True)]
    starts_s = np.array(list(map(stated_start_s, parts)), dtype=float)
    times_s = [time_s + (start_s - starts_s[0]) for time_s, start_s in zip(times_s, starts_s, strict=True)]
    if not _follow(times_s):
        raise _untimed_block(table.path, blocks[0].line)
    others = [column for column in range(table.n_columns) if column != clock]
    header = [*((table.header or [])[column] for column in others), "time_s"]
    return replace(
        table, header=header, columns=[*(table.columns[c] for c in others), np.concatenate(times_s)]
    )


def _follow(times_s: list[np.ndarray]) -> bool:
    """Whether each block starts after the one before has ended."""
    return all(np.fmin.reduce(later) > np.fmax.reduce(earlier) for earlier, later in pairwise(times_s))


def _untimed_block(path: PathLike, line: int) -> InputError:
    return InputError(
        f"{path}, line {line}: a second header starts another block, and the blocks are not on one clock. "
        "Keep only the block that goes with the video, or export times that run on through the file."
    )
