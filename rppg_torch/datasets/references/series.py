"""Read a contact waveform or a device's rates from a table or a record, and time its samples."""

import re
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile
from pathlib import Path

import numpy as np

from rppg_torch.datasets.references.detection import MIN_BPM
from rppg_torch.errors import InputError
from rppg_torch.inputs.biosignals import Channel, read_channel
from rppg_torch.inputs.tables import Table, read_table
from rppg_torch.inputs.tables.cells import words
from rppg_torch.inputs.tables.columns import (
    TIME_WORDS,
    counts_up,
    find_count_column,
    is_named_as_time,
    states_unit,
    time_columns,
    value_columns,
)
from rppg_torch.inputs.tables.devices import (
    Times,
    lift_bare_settings,
    spread_packets,
    stated_rates_hz,
    steadiest_clock,
)

_DERIVED = {
    *("quality", "sqi", "status", "peak", "peaks", "onsets", "offsets", "phase", "gain", "flag", "marker"),
    *("ibi", "rr", "strength", "index", "count", "amplitude", "error", *TIME_WORDS),
} - {"t"}
_RATES = {"rate", "bpm", "hr", "pr"}
_WAVEFORMS = {"ppg", "bvp", "pleth", "wave", "waveform", "ecg", "ekg"}
_OXYGEN = {"spo", "sao", "o", "sat", "saturation", "oxygen"}
_INTERVALS = {"rr", "ibi", "interval", "hrv", "variability", "ms"}
_SETTINGS = {"sample", "sampling", "frame", "reminder", "alarm"}
_OTHER_VITALS = {
    *("pi", "perfusion", "temp", "temperature", "eda", "gsr", "emg"),
    *("sbp", "dbp", "systolic", "diastolic", "pressure"),
    *("resp", "rsp", "respiration", "respiratory", "breath", "breathing"),
}
_OTHER_SENSORS = {"acc", "accel", "gyro", "mag", "battery", "trigger", *_OTHER_VITALS}

_LEADS = ("i", "iii", "mli", "mliii", "avf", "avl", "avr", "v", "mcl")
_UNIT = re.compile(r" \((?!(?i:bpm)\))[^(]*\)$")  # any but `bpm`, which says that a channel is a rate

MIN_WAVEFORM_HZ, MAX_HZ = 8.0, 20_000

_SAME_RATE = 0.02
_OTHER_UNIT = 8  # times and a rate that differ by this factor are in different units
_SATURATION = (93, 100)


@dataclass(frozen=True)
class Signal:
    """One kind of series that a device exports.

    Attributes:
        name: What messages call it.
        names: What its column may be called, likeliest first.
        not_names: Words that mark a column as something else, even beside one of `names`.
        usual_step_s: About how far apart its rows are, which settles the unit of unnamed times.
        is_waveform: Whether it is sampled evenly, many times a beat.
    """

    name: str
    names: tuple[str, ...]
    not_names: frozenset[str]
    usual_step_s: float
    is_waveform: bool = True

    def find(self, table: Table, warnings: list[str]) -> int | None:
        """The column that is named as this signal. Of several leads or channels, the first."""
        if (column := self._find(table, table.names, warnings)) is not None:
            return column
        return self._find(table, _without_device(table.names), warnings)  # the device may be called `HR`

    def _find(self, table: Table, columns: list[tuple[str, ...]], warnings: list[str]) -> int | None:
        allowed = [(c, name) for c, name in enumerate(columns) if self.not_names.isdisjoint(name)]
        names = (*self.names, "channel") if ("ambient",) in table.names else self.names  # an optical sensor's
        for exact in (True, False):
            for wanted in names:
                found = [c for c, name in allowed if _is_named(name, wanted, exact=exact)]
                if len(found) > 1:  # the word may be the device's name, which all of its columns start with
                    own = dict(zip(found, _without_device([columns[c] for c in found]), strict=True))
                    found = [c for c in found if _OTHER_SENSORS.isdisjoint(own[c])] or found
                    found = [c for c in found if _is_named(own[c], wanted, exact=False)] or found
                if len(found) > 1:
                    warnings.append(
                        f"{table.path}: took {table.label(found[0])} of {len(found)} that could be the "
                        f"{self.name}. Name another in `reference_column`."
                    )
                if found:
                    return found[0]
        return None


PPG = Signal(
    "PPG",
    (
        "ppg",
        "bvp",
        "pleth",
        "plet",
        "plethysmogram",
        "wave",
        "waveform",
        "pulse",
        "signal",
        "green",
        "ir",
        "infrared",
        "cardiac",
    ),
    frozenset(_DERIVED | _RATES),
    1 / 250,
)
ECG = Signal(
    "ECG", ("ecg", "ekg", "signal", "lead", "ii", "mlii", "cardiac"), frozenset(_DERIVED | _RATES), 1 / 600
)
RATES = Signal(
    "heart rate",
    ("rate_bpm", "bpm", "hr", "heart_rate", "heartrate", "pulse_rate", "pulserate", "pr", "rate", "pulse"),
    frozenset(_DERIVED | _OTHER_VITALS | _INTERVALS | _SETTINGS),
    1 / 4,
    is_waveform=False,
)


def chosen_column(table: Table, name: str) -> int:
    """The column that the user named, or numbered from 1. Of `ECG (A2)`, either part is enough."""
    if table.header and name in table.header:
        return table.header.index(name)
    if words(name) in table.names:
        return table.names.index(words(name))
    if name.isdecimal() and 0 < int(name) <= table.n_columns:
        return int(name) - 1
    parts = [map(words, typed.rsplit(" (", 1)) for typed in table.header or ()]
    if len(found := [column for column, both in enumerate(parts) if words(name) in both]) == 1:
        return found[0]
    there = ", ".join(table.header or [f"{table.n_columns} with no names"])
    raise InputError(f"{table.path} has no column {name!r}; it has {there:.300}.")


def check_meaning(table: Table, column: int, signal: Signal) -> None:
    """Refuse a table's only column of values, if its name says that it is not `signal`."""
    others = (
        _OTHER_VITALS if signal.is_waveform else _OTHER_VITALS | _WAVEFORMS | _OXYGEN | _INTERVALS | _SETTINGS
    )
    if others.intersection(table.names[column]) or (not signal.is_waveform and "%" in table.label(column)):
        raise InputError(
            f"{table.path}: {table.label(column)} is no {signal.name}, by its name. "
            f"Give a file that has one, or rename the column `{signal.names[0]}`."
        )


def _without_device(names: list[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """Several names, less the words that they all start with."""
    n_shared = len(list(takewhile(lambda parts: len(set(parts)) == 1, zip(*names, strict=False))))
    return [name[n_shared:] for name in names] if len(names) > 1 else names


def _is_named(name: tuple[str, ...], wanted: str, *, exact: bool) -> bool:
    joined = "_".join(name)
    return joined == wanted if exact else f"_{wanted}_" in f"_{joined}_"


def read_series(
    path: Path,
    signal: Signal,
    *,
    rate_hz: float | None = None,
    column: str | None = None,
    warnings: list[str] | None = None,
) -> tuple[Times, np.ndarray]:
    """The times and the values of the column that is named as `signal`, or else of the only one.

    Args:
        path: The table, or an EDF, BDF or WFDB record.
        signal: What to look for.
        rate_hz: Rows a second. If the file disagrees, a warning or an error says so.
        column: The name or the number of the column to take instead.
        warnings: Gains a line for whatever was assumed.
    """
    warnings = [] if warnings is None else warnings
    if samples := read_channel(path, partial(_choose_channel, path, signal, column, warnings)):
        if rate_hz and abs(rate_hz / samples.rate_hz - 1) > _SAME_RATE:
            warnings.append(
                f"{path} gives {samples.rate_hz:g} Hz, so `reference_hz` ({rate_hz:g}) was not used."
            )
        return Times.since(np.arange(len(samples.values)) / samples.rate_hz, samples.start_s), samples.values
    table, bare_hz = lift_bare_settings(
        read_table(path), max_hz=MAX_HZ if signal.is_waveform else MIN_BPM - 1
    )
    warnings += table.warnings
    index = signal.find(table, warnings) if column is None else chosen_column(table, column)
    index = _only_other(table, signal, warnings) if index is None else index
    times, values = (
        sample_times(table, index, signal, rate_hz, warnings, bare_hz=bare_hz),
        table.numbers(index),
    )
    if np.isnan(values).mean() > 0.5:  # a slow signal, among the rows of a faster one
        known = np.isfinite(values) & np.isfinite(times.time_s)
        if not known.any():
            raise InputError(f"{path}: {table.label(index)} holds no values.")
        return replace(times, time_s=times.time_s[known]), values[known]
    return times, values


def _choose_channel(
    path: Path, signal: Signal, column: str | None, warnings: list[str], channels: list[Channel]
) -> int:
    """A record's channels are chosen by name as a table's columns are. Only a fast one is a waveform."""

    def table_of(names: list[str]) -> Table:
        return Table(path, names, [np.empty(0)] * len(names), np.empty(0, int))

    table = table_of([channel.name for channel in channels])
    if column is not None:
        return chosen_column(table, column)
    labels = [
        "" if signal.is_waveform and channel.rate_hz < MIN_WAVEFORM_HZ else _UNIT.sub("", channel.name)
        for channel in channels
    ]
    by_label = replace(signal, names=signal.names + _LEADS) if signal is ECG else signal
    if (index := by_label.find(table_of(labels), warnings)) is not None:
        return index
    if len(channels) > 1:
        raise InputError(
            f"{path} has no channel named as the {signal.name}; it has {', '.join(table.header or ()):.300}. "
            "Give the right one's name or number as `reference_column`."
        )
    check_meaning(table, 0, signal)
    return 0


def sample_times(
    table: Table,
    column: int,
    signal: Signal,
    rate_hz: float | None,
    warnings: list[str],
    *,
    bare_hz: float | None = None,
) -> Times:
    """The time of each value in `column`, by the table's clocks or else by its rate."""
    if clocks := time_columns(table, ignoring=(column,)):
        return _by_clock(table, clocks, signal, rate_hz, warnings)
    if (rate_hz := agreed_rate_hz(table, rate_hz, bare_hz)) is None:
        raise InputError(f"{table.path} has no column of times. Give its rows a second as `reference_hz`.")
    return Times.from_start(table, _sample_numbers(table, column) / rate_hz)


def agreed_rate_hz(table: Table, given_hz: float | None, bare_hz: float | None = None) -> float | None:
    """The rate that the user gave or the file states. Where there are both, they must be one."""
    stated_hz = [bare_hz] if bare_hz else stated_rates_hz(table)
    listed = " and ".join(f"{hz:g}" for hz in stated_hz)
    if given_hz is None and len(stated_hz) > 1:
        raise InputError(f"{table.path} states {listed} Hz above its samples. Give one as `reference_hz`.")
    if given_hz and stated_hz and all(abs(given_hz / hz - 1) > _SAME_RATE for hz in stated_hz):
        raise InputError(
            f"{table.path} states {listed} Hz above its samples, but `reference_hz` is {given_hz:g}. "
            "Remove the one that is wrong."
        )
    return given_hz or next(iter(stated_hz), None)


def _by_clock(
    table: Table, clocks: list[int], signal: Signal, rate_hz: float | None, warnings: list[str]
) -> Times:
    clock, times = steadiest_clock(table, clocks, signal.usual_step_s)
    if signal.is_waveform:
        times = replace(times, time_s=spread_packets(times.time_s))
    steps_s = np.diff(times.time_s[np.isfinite(times.time_s)])
    place = f"{table.path}: {table.label(clock)}"
    if not len(steps_s) or not (given_hz := rate_hz or next(iter(stated_rates_hz(table)), None)):
        if signal.is_waveform and counts_up(table, clock) and not states_unit(table, clock):
            warnings.append(
                f"{place} rises in ones; took milliseconds. If it counts samples, give `reference_hz`."
            )
        return times
    own_hz = 1 / steps_s[steps_s <= 2.5 * max(np.median(steps_s), steps_s.mean() / 2)].mean()
    if min(abs(hz / given_hz - 1) for hz in (own_hz, 1 / steps_s.mean())) <= _SAME_RATE:
        return times
    if signal.is_waveform and not states_unit(table, clock):
        numbers = table.numbers(clock)
        step = float(np.nanmedian(np.diff(numbers)))
        unnamed = bool(table.header) and not is_named_as_time(table.names[clock])
        if step > 0 and (step == 1 or unnamed or not 1 / _OTHER_UNIT < own_hz / given_hz < _OTHER_UNIT):
            warnings.append(f"{place} states no unit; took its usual step as one sample at {given_hz:g} Hz.")
            return Times.from_start(table, (numbers - np.nanmin(numbers)) / step / given_hz)
    if rate_hz:
        warnings.append(f"{place} gives {own_hz:.4g} Hz, so `reference_hz` ({rate_hz:g}) was not used.")
    return times


def _sample_numbers(table: Table, values: int) -> np.ndarray:
    """Each row's place among the samples. A counter shows those that were lost, even if it wraps round."""
    column = find_count_column(table, ignoring=(values,))
    numbers = np.empty(0) if column is None else table.known_numbers(column)
    steps = np.diff(numbers)
    if len(numbers) != table.n_rows or not len(steps) or np.median(steps) != 1:
        return np.arange(table.n_rows)
    return np.r_[0, np.cumsum(steps % (np.ptp(numbers) + 1))]


def _only_other(table: Table, signal: Signal, warnings: list[str]) -> int:
    others = value_columns(table, *time_columns(table)) if table.n_columns > 1 else [0]
    if len(others) != 1:
        raise InputError(
            f"{table.path} has {len(others)} columns of values. Name the right one `{signal.names[0]}`, "
            "or give its name or number as `reference_column`."
        )
    check_meaning(table, others[0], signal)
    if not signal.is_waveform:
        values = table.known_numbers(others[0])
        like_spo2 = ((values >= _SATURATION[0]) & (values <= _SATURATION[1])).sum() > 0.9 * len(values)
        if like_spo2 or table.names[others[0]]:
            doubt = "stays near 97, as SpO2 does" if like_spo2 else "is not named as a heart rate"
            warnings.append(
                f"{table.path}: {table.label(others[0])} {doubt}. If it is the rate, name it `bpm`."
            )
    return others[0]
