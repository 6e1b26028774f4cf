"""Read beats from a table: as times, sample indices, marks among samples, or RR intervals."""

from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from rppg_torch.datasets.references.detection import MAX_BPM, MIN_BPM
from rppg_torch.datasets.references.series import ECG, agreed_rate_hz, chosen_column, sample_times
from rppg_torch.errors import InputError
from rppg_torch.inputs.biosignals import read_annotated_beats
from rppg_torch.inputs.tables import Table, read_table
from rppg_torch.inputs.tables.cells import UNIX_S, unit_s
from rppg_torch.inputs.tables.columns import (
    column_seconds,
    counts_up,
    holds_moments,
    is_named_as_time,
    time_columns,
)
from rppg_torch.inputs.tables.devices import Times, lift_bare_settings, steadiest_clock, unbroken_runs

Form = Literal["marks", "intervals", "positions"]

UNUSED_RATE = "`reference_hz` was not used."

_USUAL_BEAT_S = 0.8
_INTERVAL_WORDS = {"rr", "rri", "rrs", "ibi", "ibis", "nn", "nni", "pp", "ppi", "interval", "intervals"}
_PEAK_WORDS = {"peak", "peaks", "rpeak", "rpeaks", "qrs"}
_BEAT_WORDS = {"beat", "beats", *_PEAK_WORDS}
_SAMPLE_WORDS = {"sample", "samples", "index", "indices", "idx", "loc", "locs"}
_OTHER_WAVES = ("p_peaks", "q_peaks", "s_peaks", "t_peaks", "scr_peaks", "rsp_peaks")

_EXACT_S = 0.012
_MIN_SLACK_S = 0.25
_SAME_INTERVAL = 0.25


def read_beats(
    path: Path, *, rate_hz: float | None = None, column: str | None = None, warnings: list[str] | None = None
) -> Times:
    """The beats' times. NaN stands between two beats where the file shows that others were lost.

    Args:
        path: The table, or WFDB annotations.
        rate_hz: Samples a second, for beats that are counted in samples. If they are not, a warning says so.
        column: The name or the number of the column to take, where the names do not tell.
        warnings: Gains a line for whatever was assumed.
    """
    warnings = [] if warnings is None else warnings
    if annotated := read_annotated_beats(path):
        if rate_hz:
            warnings.append(f"{path} states its own rate, so {UNUSED_RATE}")
        return Times.since(*annotated)
    table, _ = lift_bare_settings(read_table(path), max_hz=0)
    warnings += table.warnings
    index = _choose(table) if column is None else chosen_column(table, column)
    if (form := _form(table, index)) is None:
        table.numbers(index)  # names the cell at fault, if one is
        raise InputError(
            f"{path}: {table.label(index)} holds neither rising beat times nor RR intervals. "
            "Name the right column `beat_s`, `rr_ms` or `sample`."
        )
    if form == "marks":
        times = sample_times(table, index, ECG, rate_hz, warnings)
        return replace(times, time_s=times.time_s[table.numbers(index) == 1])
    if form == "intervals" and _stamps(
        table, index
    ):  # rows with no interval are other samples, or fault codes
        table = table.rows(table.numbers(index) > 0)
    samples_hz = _sampling_hz(table, index, form, rate_hz, warnings)
    if rate_hz and not samples_hz:
        warnings.append(f"{path}: {table.label(index)} holds no sample numbers, so {UNUSED_RATE}")
    times = (_from_intervals if form == "intervals" else _from_positions)(table, index, samples_hz)
    intervals_s = np.diff(times.time_s[np.isfinite(times.time_s)])
    if not (intervals_s > 0).any() or not _is_beat(np.percentile(intervals_s[intervals_s > 0], 40)):
        raise InputError(
            f"{path} does not hold beats at {MIN_BPM:g} to {MAX_BPM:g} bpm. Name the unit in a header: "
            "`beat_s`, `beat_ms`, `rr_s`, `rr_ms`, or `sample` with the right `reference_hz`."
        )
    return times


def _choose(table: Table) -> int:
    """A column that is named as beats; or else one of intervals, of times, or of anything that rises."""
    forms = {column: _form(table, column) for column in range(table.n_columns)}
    clocks = time_columns(table)

    def rank(column: int) -> tuple[bool, ...]:
        name, form = table.names[column], forms[column]
        named = bool(_BEAT_WORDS.intersection(name)) and not "_".join(name).endswith(_OTHER_WAVES)
        return (
            named and form in ("marks", "positions"),
            form == "intervals",
            form is None and bool(_INTERVAL_WORDS.intersection(name)),  # damaged: its stamps are no beats
            column in clocks[:1],
            form == "positions",
            form == "marks",
        )

    return max(forms, key=rank)


def _form(table: Table, column: int) -> Form | None:
    if holds_moments(table, column):
        return "positions"
    values, name = table.known_numbers(column), table.names[column]
    if len(values) < 2 or not (values > 0).any():
        return None
    if counts_up(table, column):  # only a list of nothing but times can mean exactly 60 bpm
        return "positions" if table.n_columns == 1 and (not name or is_named_as_time(name)) else None
    if set(np.unique(values)) == {0, 1}:
        return "marks"
    steps, usual = np.diff(values), np.median(values[values > 0])
    rises = (steps > 0).sum() > 9 * (steps < 0).sum()
    if _INTERVAL_WORDS.intersection(name) and not (
        rises and (values[-1] > 2 * values[0] or usual > UNIX_S[0])
    ):
        return "intervals"
    if not rises and (not name or table.n_columns == 1) and (_is_beat(usual) or _is_beat(usual / 1000)):
        return "intervals"
    return "positions" if rises or is_named_as_time(name) else None


def _sampling_hz(
    table: Table, column: int, form: Form, given_hz: float | None, warnings: list[str]
) -> float | None:
    """The rate at which a column counts samples, or `None` if it holds times."""
    name, values = table.names[column], table.known_numbers(column)
    if unit_s(name) or is_named_as_time(name) or holds_moments(table, column) or len(values) < 2:
        return None
    place, rate_hz = f"{table.path}: {table.label(column)}", agreed_rate_hz(table, given_hz)
    whole = (values % 1 == 0).all() and values.max() < UNIX_S[0]
    if _SAMPLE_WORDS.intersection(name) or (whole and form != "intervals" and _PEAK_WORDS.intersection(name)):
        if rate_hz is None:
            raise InputError(f"{place} counts samples. Give their number a second as `reference_hz`.")
        return rate_hz
    step = np.median(values if form == "intervals" else np.diff(values))
    could_be_ms = whole and _is_beat(step / 1000) and rate_hz != 1000
    if not (whole and rate_hz and _is_beat(step / rate_hz)):
        if could_be_ms and not rate_hz and form != "intervals":
            warnings.append(f"{place} states no unit; took milliseconds. For samples, give `reference_hz`.")
        return None
    if could_be_ms and form == "intervals":
        raise InputError(f"{place} could be milliseconds or samples. Name it `rr_ms` or `rr_samples`.")
    if could_be_ms:
        warnings.append(f"{place} states no unit; took samples at {rate_hz:g} Hz, and not milliseconds.")
    return rate_hz


def _from_positions(table: Table, column: int, samples_hz: float | None) -> Times:
    if samples_hz:
        beats_s = table.numbers(column) / samples_hz
    else:
        beats_s = column_seconds(table, column, usual_step_s=_USUAL_BEAT_S)
    if (back := beats_s < np.fmax.accumulate(beats_s)).any():
        raise table.error(int(back.argmax()), column, "is earlier than the beat before it. Sort the beats")
    return Times.from_start(table, beats_s)


def _from_intervals(table: Table, column: int, samples_hz: float | None) -> Times:
    table = table.rows(
        slice(np.isfinite(table.numbers(column)).argmax(), None)
    )  # the first beat may have none
    values = table.numbers(column)
    if (lost := ~(values >= 0)).any():
        fix = "is not an interval, so no later beat has a time. Remove it, or add a column of times"
        raise table.error(int(lost.argmax()), column, fix)
    unit = 1 / samples_hz if samples_hz else unit_s(table.names[column])
    intervals_s = values * (unit or (1 if np.median(values) < 20 else 1e-3))
    if not (clocks := _stamps(table, column)):
        return Times.from_start(table, np.r_[0, np.cumsum(intervals_s)])
    _, stamps = steadiest_clock(table, clocks, _USUAL_BEAT_S)
    timed = np.isfinite(stamps.time_s)
    if intervals_s[timed][1:].sum() > 1.5 * np.ptp(stamps.time_s[timed]) + 5:
        raise InputError(
            f"{table.path}: the intervals in {table.label(column)} add up to more than the times span. "
            "Keep one row for each beat."
        )
    return replace(stamps, time_s=_beats_from_intervals(intervals_s[timed], stamps.time_s[timed]))


def _stamps(table: Table, intervals: int) -> list[int]:
    """The columns of times beside one of intervals. One that numbers the beats is none."""
    clocks = time_columns(table, ignoring=(intervals,))
    return [clock for clock in clocks if is_named_as_time(table.names[clock]) or not counts_up(table, clock)]


def _is_beat(interval_s: float | np.floating) -> bool:
    return bool(60 / MAX_BPM <= interval_s <= 60 / MIN_BPM)


def _beats_from_intervals(intervals_s: np.ndarray, stamps_s: np.ndarray) -> np.ndarray:
    """Rising beat times, with NaN between two beats wherever intervals were lost.

    A stamp is the time of a beat at one end of its interval, or else that of the packet that brought it.
    Then the intervals keep the time, and the stamps say only where each unbroken run of them starts.
    """
    steps_s = np.diff(stamps_s)
    if not len(steps_s):
        return stamps_s
    misfit_s = min(
        (np.abs(steps_s - side_s) for side_s in (intervals_s[1:], intervals_s[:-1])), key=np.median
    )
    if (steps_s > 0).all() and np.percentile(misfit_s, 40) < _EXACT_S:
        lost = misfit_s > _SAME_INTERVAL * np.median(intervals_s)
        return np.insert(stamps_s, np.flatnonzero(lost) + 1, np.nan)
    counted_s = np.cumsum(intervals_s)
    lag_s = stamps_s - counted_s
    slack_s = _MIN_SLACK_S + np.percentile(np.abs(np.diff(lag_s)), 90) + _resolution_s(steps_s)
    beats_s, last_s = [], -np.inf
    for run in unbroken_runs(lag_s, slack_s):
        run_s = np.r_[counted_s[run][0] - intervals_s[run][0], counted_s[run]] + lag_s[run].min()
        beats_s += [np.nan, *run_s[run_s > last_s]]
        last_s = max(last_s, run_s[-1])
    return np.array(beats_s[1:])


def _resolution_s(steps_s: np.ndarray) -> float:
    """How far apart packets come, if they come by a timer and not with each beat."""
    period_s = np.median(steps_s[steps_s > 0.1]) if (steps_s > 0.1).any() else 0.0
    return float(period_s) if np.mean(np.abs(steps_s - period_s) < 0.02) > 0.5 else 0.0
