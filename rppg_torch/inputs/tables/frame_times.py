"""The time of each frame, from a file of time stamps or from the columns of a table of colours."""

from collections.abc import Collection
from pathlib import PureWindowsPath

import numpy as np

from rppg_torch._files import PathLike
from rppg_torch.errors import InputError
from rppg_torch.inputs.formats import IMAGE_SUFFIXES
from rppg_torch.inputs.numbering import (
    counted_times,
    numbers_in_names,
    runs_at,
    stamps_by_number,
    times_in_names,
)
from rppg_torch.inputs.tables.columns import column_seconds, find_count_column, find_time_column, states_unit
from rppg_torch.inputs.tables.devices import stated_fps
from rppg_torch.inputs.tables.reader import read_table
from rppg_torch.inputs.tables.table import Table

_TICK_WORDS = {"pts", "dts", "tick", "ticks"}
_POSSIBLE_FPS = (3.5, 260)
_USUAL_FPS = (9, 65)
_VIDEO_FPS = (24, 25, 30, 60)


def read_timestamps(path: PathLike, warnings: list[str] | None = None) -> np.ndarray:
    """The time of each frame, in seconds from the first."""
    time_s = read_frame_times(path, warnings)
    return time_s - time_s[0]


def read_frame_times(path: PathLike, warnings: list[str] | None = None) -> np.ndarray:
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
    warnings = [] if warnings is None else warnings
    warnings += table.warnings
    time_s = _frame_seconds(table, column, warnings)
    if np.isnan(time_s).any():
        raise table.error(int(np.isnan(time_s).argmax()), column, "is not a time. Give every frame its time")
    return time_s


def row_times(
    table: Table,
    colours: Collection[int],
    fps: float | None,
    stamps_s: np.ndarray | None,
    warnings: list[str],
) -> np.ndarray:
    """Each row's seconds, NaN where it has none: by `stamps_s`, or else `fps`, or else the table alone."""
    if stamps_s is not None:
        if counted := frame_numbers(table, colours):
            stamps_s = stamps_by_number(counted[0], stamps_s, counted[1])
        if stamps_s.shape != (table.n_rows,) or not np.isfinite(stamps_s).all():
            raise InputError(
                f"{table.path} has {table.n_rows} rows, so it needs as many times; got {stamps_s.size}."
            )
        return stamps_s
    if fps is None:
        if (column := find_time_column(table, ignoring=colours)) is not None:
            return _frame_seconds(table, column, warnings)
        if (named_s := times_in_names(_file_names(table))) is not None:
            _check_rising(table, _file_column(table) or 0, named_s)
            return named_s
    if not (fps := fps or stated_fps(table)):
        raise InputError(f"{table.path} has no column of times. Give its frame rate with --fps.")
    return _at_rate(table, colours, fps, warnings)


def _at_rate(table: Table, colours: Collection[int], fps: float, warnings: list[str]) -> np.ndarray:
    """Even times, but for the dropped frames that frame numbers or the table's own times show."""
    even_s = np.arange(table.n_rows) / fps
    counted = frame_numbers(table, colours)
    counted_s = counted_times(counted[0], fps, counted[1], warnings) if counted else even_s
    if counted_s[-1] > even_s[-1]:
        return counted_s
    if empty := [line for line in table.empty_lines if table.lines[0] < line < table.lines[-1]]:
        warnings.append(f"Skipped line {empty[0]}, which is empty. For a lost frame, write NaN.")
    try:
        column = find_time_column(table, ignoring=colours)
        own_s = even_s if column is None else column_seconds(table, column)
    except InputError:  # `fps` is how users overrule bad times
        return even_s
    if column is None or np.isnan(own_s).any():
        return even_s
    if runs_at(own_s, fps):
        if np.ptp(own_s) - even_s[-1] < 1.5 / fps or np.diff(own_s).max() < 1.5 / fps:
            return even_s
        warnings.append(f"{table.path}: {table.label(column)} shows dropped frames, so its times were kept.")
        return own_s
    if (
        not states_unit(table, column)
        and (np.diff(own_s) > 0).all()
        and (table.numbers(column) % 1 == 0).all()
    ):
        return counted_times(table.numbers(column), fps, f"The numbers in {table.label(column)}", warnings)
    own_fps = (len(own_s) - 1) / np.ptp(own_s) if len(own_s) > 1 else fps
    warnings.append(f"{table.path}: used {fps:g} fps, though {table.label(column)} gives {own_fps:.4g}.")
    return even_s


def frame_numbers(table: Table, colours: Collection[int]) -> tuple[np.ndarray, str] | None:
    """Each row's frame number, from a column of them or of file names, and what messages call them."""
    column = find_count_column(table, ignoring=colours)
    if not (found := numbers_of_files(table) if column is None else (column, table.numbers(column))):
        return None
    column, numbers = found
    _check_rising(table, column, numbers)
    return (numbers, f"The numbers in {table.label(column)}") if (numbers % 1 == 0).all() else None


def numbers_of_files(table: Table) -> tuple[int, np.ndarray] | None:
    """The column that names pictures, and the number in each name, if there is just one."""
    column, fields = _file_column(table), numbers_in_names(_file_names(table))
    return None if column is None or fields.shape[1] != 1 else (column, fields[:, 0])


def _check_rising(table: Table, column: int, numbers: np.ndarray) -> None:
    if (wrong := ~(np.diff(numbers, prepend=-np.inf) > 0)).any():
        fix = "does not follow the frame before it. Sort the rows, and keep one for each frame and region"
        raise table.error(int(wrong.argmax()), column, fix)


def _file_column(table: Table) -> int | None:
    return next(
        (c for c in range(table.n_columns) if table.cell(0, c).lower().endswith(IMAGE_SUFFIXES)), None
    )


def _file_names(table: Table) -> list[str]:
    column = _file_column(table)
    return [] if column is None else [PureWindowsPath(cell).stem for cell in table.text(column)]


def _frame_seconds(table: Table, column: int, warnings: list[str]) -> np.ndarray:
    """Like `column_seconds`, but whole numbers with no unit may be a codec's ticks, of any length."""
    time_s = column_seconds(table, column)
    steps_s = np.diff(time_s[np.isfinite(time_s)])
    if states_unit(table, column) or not len(steps_s):
        return time_s
    values, name = table.known_numbers(column), set(table.names[column])
    fps, whole = 1 / (np.median(steps_s) or steps_s.mean()), (values % 1 == 0).all()
    in_ticks = whole and bool(name & _TICK_WORDS) and "time" not in name
    if in_ticks and (tick_s := _time_base_s(table)):
        return table.numbers(column) * tick_s
    if in_ticks:
        possible = any(abs(fps / usual - 1) < 0.02 for usual in _VIDEO_FPS)
    else:
        possible = not whole or _POSSIBLE_FPS[0] < fps < _POSSIBLE_FPS[1]
    place = f"{table.path}: {table.label(column)} states no unit"
    if not possible:
        raise InputError(
            f"{place}, and could be a codec's ticks or frame numbers. Name its unit, as in `time_ms`, "
            "or give the frame rate with --fps."
        )
    if in_ticks or not _USUAL_FPS[0] < fps < _USUAL_FPS[1]:
        warnings.append(f"{place}; took the one that gives {fps:.4g} fps. If that is wrong, give --fps.")
    return time_s


def _time_base_s(table: Table) -> float | None:
    """The length of a tick, from a column such as `1/90000`."""
    column = table.find("time_base", "timebase")
    top, _, bottom = ("" if column is None else table.cell(0, column)).partition("/")
    return int(top) / int(bottom) if top.isdecimal() and bottom.isdecimal() and int(bottom) else None
