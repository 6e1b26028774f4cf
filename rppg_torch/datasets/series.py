"""Read a contact signal, a device's rates or beat times from a text table."""

from pathlib import Path

import numpy as np

from rppg_torch.datasets.beats import MAX_BPM, MIN_BPM
from rppg_torch.errors import InputError
from rppg_torch.inputs.tables import Table, read_table
from rppg_torch.inputs.tables.timestamps import column_seconds, find_time_column, value_columns

PPG_NAMES = ("ppg", "bvp", "pleth", "wave", "waveform", "pulse", "signal")
ECG_NAMES = ("ecg", "ekg", "signal")
RATE_NAMES = ("rate_bpm", "bpm", "hr", "heart_rate", "pulse_rate", "rate", "pulse")

_USUAL_BEAT_S = 0.8


def read_series(
    path: Path, names: tuple[str, ...], *, rate_hz: float | None = None, usual_step_s: float = 1 / 100
) -> tuple[np.ndarray, np.ndarray]:
    """Seconds on the file's own clock, and the values of the column with one of `names`, or the only one.

    Args:
        path: The table.
        names: What the column may be called, likeliest first.
        rate_hz: Rows a second, for a table that has no times.
        usual_step_s: About how far apart such rows are, which settles the unit of unnamed times.
    """
    table = read_table(path)
    column = table.find(*names) if table.n_columns > 1 else 0
    clock = find_time_column(table, ignoring=() if column is None else (column,))
    values = table.numbers(_only_other(table, clock, names[0]) if column is None else column)
    if clock is not None:
        return column_seconds(table, clock, usual_step_s=usual_step_s), values
    if rate_hz is None:
        raise InputError(f"{path} has no column of times. Give its rows a second as `reference_hz`.")
    return np.arange(len(values)) / rate_hz, values


def read_beats(path: Path, *, rate_hz: float | None = None) -> np.ndarray:
    """Beat times in seconds. A column named `sample` counts samples at `rate_hz`."""
    table = read_table(path)
    column = find_time_column(table) or 0
    if {"sample", "samples"}.intersection(table.names[column]):
        if rate_hz is None:
            raise InputError(f"{path} counts samples. Give their number a second as `reference_hz`.")
        beats_s = table.numbers(column) / rate_hz
    else:
        beats_s = column_seconds(table, column, usual_step_s=_USUAL_BEAT_S)
    if np.isnan(beats_s).any():
        raise table.error(
            int(np.isnan(beats_s).argmax()), column, "is not a time. A lost beat would lower the rate"
        )
    intervals_s = np.diff(beats_s)
    if (intervals_s <= 0).any():
        fix = "is not later than the beat before it. Give the beats' times, not their intervals"
        raise table.error(int((intervals_s <= 0).argmax()) + 1, column, fix)
    if not len(intervals_s) or not MIN_BPM <= 60 / np.median(intervals_s) <= MAX_BPM:
        raise InputError(
            f"{path} does not hold beats at {MIN_BPM:g} to {MAX_BPM:g} bpm. "
            "Name the unit of its times in a header: `beat_s`, `beat_ms` or `sample`."
        )
    return beats_s


def _only_other(table: Table, clock: int | None, name: str) -> int:
    others = value_columns(table, clock)
    if len(others) != 1:
        raise InputError(f"{table.path} has {len(others)} columns of values. Name the right one `{name}`.")
    return others[0]
