"""Put a user's regressors, from an array or a table, on the clock of some traces."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.integrate import cumulative_trapezoid

from rppg_torch.errors import InputError, RppgError, UsageError
from rppg_torch.inputs.clock import MAX_GAP_S, Clock
from rppg_torch.inputs.in_step import Rows, Timeline
from rppg_torch.inputs.tables import Table, read_table
from rppg_torch.inputs.tables.columns import FRAME_STEP_S, is_row_number, time_columns, value_columns
from rppg_torch.inputs.tables.devices import spread_packets, stated_rates_hz, steadiest_clock
from rppg_torch.signals import MAX_REGRESSORS
from rppg_torch.traces import Traces

_SLOWEST_HZ = 2.0  # a slower table cannot hold even a rhythm of 60 a minute
_LEAST_COVERED = 0.5  # of the recording. With less, the times are likelier wrong than short
_UNREMARKED_S = 1.0  # that the regressors may leave uncovered


@dataclass(frozen=True, eq=False)
class Regressors:
    """Signals that explain noise, as the user gave them.

    Attributes:
        values: `(signal, sample)`, NaN where missing.
        rows: What the samples say of their frames or times.
        path: The table that they are from, if any.
        warnings: What was skipped or assumed in reading them.
    """

    values: np.ndarray
    rows: Rows
    path: Path | None = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, source: Any) -> "Regressors":
        """From the path of a table, or from a `(signal, time)` or `(time,)` array."""
        found = _read(Path(source)) if isinstance(source, str | os.PathLike) else _of_array(source)
        if len(found.values) > MAX_REGRESSORS:
            fix = "Remove some columns." if found.path else "They must be (signal, time), not (time, signal)."
            raise found._error(
                f"there are {len(found.values)} signals, past the limit of {MAX_REGRESSORS}. {fix}"
            )
        if not any(map(_varies, found.values)):
            raise found._error("no signal ever changes, so none can explain anything.")
        return found

    def added_to(self, traces: Traces, timeline: Timeline) -> Traces:
        """The traces with these regressors, and with any warnings about them.

        Args:
            traces: Their times count from the input's first frame.
            timeline: That of the whole input, of which the traces may be a part.
        """
        warnings = list(self.warnings)
        values = self._at(traces.time_s.numpy(force=True), traces.fps, timeline, warnings)
        missing_s = np.isnan(values).all(0).sum() / traces.fps
        covered = (
            f"values for only {traces.duration_s - missing_s:.1f} s of the {traces.duration_s:.1f} s measured"
        )
        if missing_s > (1 - _LEAST_COVERED) * traces.duration_s:
            raise self._error(f"there are {covered}. Check the times, which count from the first frame.")
        if missing_s > _UNREMARKED_S:
            warnings.append(f"The regressors have {covered}. The rest was fitted without them.")
        # Without its level and its unit, a signal keeps its digits in float32.
        rows = np.stack(
            [(row - np.nanmean(row)) / np.nanstd(row) if _varies(row) else 0 * row for row in values]
        )
        return replace(
            traces,
            regressors=torch.from_numpy(rows).to(traces.colour),
            warnings=(*traces.warnings, *warnings),
        )

    def _at(self, ticks_s: np.ndarray, fps: float, timeline: Timeline, warnings: list[str]) -> np.ndarray:
        """`(signal, tick)`, NaN where there is no value."""
        rows = self.rows
        is_plain = (
            rows.time_s is None
            and rows.numbers is None
            and all(one[: rows.count].all() for one in rows.spacings)
        )
        if is_plain and rows.count == len(ticks_s):
            return self.values  # they are on the traces' own clock
        try:
            placement = rows.on(timeline, warnings, slack=0)  # a rhythm that is a frame late does not cancel
        except InputError as error:
            raise error if self.path else UsageError(str(error)) from None
        if placement.is_timed:
            return np.stack([_averaged(placement.keys, row, ticks_s, fps) for row in self.values])
        frames_s = timeline.frames(0).time_s
        numbers = np.interp(ticks_s, frames_s, np.arange(len(frames_s)))
        return Clock(ticks_s, fps, placement.position(numbers, ticks_s)).resample(self.values)

    def _error(self, complaint: str) -> RppgError:
        if self.path is None:
            return UsageError(f"Bad regressors: {complaint}")
        return InputError(f"Bad regressors in {self.path}: {complaint}")


def _of_array(source: Any) -> Regressors:
    try:
        given = np.asarray(source.detach().cpu().double() if isinstance(source, torch.Tensor) else source)
        if given.dtype.kind not in "biuf" or given.ndim not in (1, 2):
            raise ValueError
    except (TypeError, ValueError):
        found = (
            f"shape {tuple(source.shape)} of {source.dtype}"
            if hasattr(source, "dtype")
            else type(source).__name__
        )
        raise UsageError(
            f"regressors must be a (signal, time) array of numbers, or a table's path; got {found}."
        ) from None
    rows = np.atleast_2d(given).astype(np.float64)
    return Regressors(np.where(np.isfinite(rows), rows, np.nan), Rows("regressors", rows.shape[1]))


def _read(path: Path) -> Regressors:
    """Every column of numbers is a signal, but for times and row numbers."""
    table = read_table(path)
    clocks = time_columns(table)
    signals = {column: table.numbers(column) for column in value_columns(table, *clocks)}
    if not signals:
        raise InputError(
            f"{path} has no column of regressors. Give a column of times, and one for each signal."
        )
    used = [column for column, values in signals.items() if _varies(values)] or list(signals)
    skipped = [
        table.label(column)
        for column in range(table.n_columns)
        if column not in (*used, *clocks) and not is_row_number(table, column)
    ]
    warnings = tuple(table.warnings)
    if skipped:
        warnings += (f"{path}: left out {', '.join(skipped)}, with no numbers that change.",)
    values, time_s = np.stack([signals[column] for column in used]), _row_times_s(table, clocks)
    if time_s is None:
        untimed, order = Rows.of_table(table, signals)
        return Regressors(values[:, order], untimed, path, warnings)
    if np.isnan(time_s).any():
        line = table.lines[np.isnan(time_s).argmax()]
        warnings += (f"{path}: rows with no time were not used, the first on line {line}.",)
    time_s, rows = np.unique(time_s, return_index=True)  # in order, and each time once
    time_s, values = time_s[np.isfinite(time_s)], values[:, rows[np.isfinite(time_s)]]
    if len(time_s) < 2 or np.median(np.diff(time_s)) > 1 / _SLOWEST_HZ:
        raise InputError(
            f"{path} has fewer than {_SLOWEST_HZ:g} rows a second, too few for a rhythm like a heart's."
            " Sample it faster, or name the unit of its times, as in `time_ms`."
        )
    return Regressors(values, Rows.timed(str(path), time_s), path, warnings)


def _row_times_s(table: Table, clocks: list[int]) -> np.ndarray | None:
    if clocks:
        return spread_packets(steadiest_clock(table, clocks, FRAME_STEP_S)[1].time_s)
    stated_hz = stated_rates_hz(table)
    return np.arange(table.n_rows) / stated_hz[0] if len(stated_hz) == 1 else None


def _averaged(time_s: np.ndarray, values: np.ndarray, ticks_s: np.ndarray, fps: float) -> np.ndarray:
    """A signal's mean over each frame, so that a fast sensor does not alias; NaN where it has no samples."""
    time_s, values = time_s[np.isfinite(values)], values[np.isfinite(values)]
    if len(values) < 2:
        return np.full(len(ticks_s), np.nan)
    edges_s = np.r_[ticks_s - 0.5 / fps, ticks_s[-1] + 0.5 / fps]
    knots_s = np.union1d(time_s, edges_s)
    area = cumulative_trapezoid(np.interp(knots_s, time_s, values - values.mean()), knots_s, initial=0)
    means = np.diff(np.interp(edges_s, knots_s, area)) * fps
    after = np.searchsorted(time_s, ticks_s).clip(1, len(time_s) - 1)
    step_s = float(np.median(np.diff(time_s)))
    is_bridged = time_s[after] - time_s[after - 1] <= max(MAX_GAP_S, 2.5 * step_s)
    is_within = (ticks_s > time_s[0] - step_s) & (ticks_s < time_s[-1] + step_s)
    return np.where(is_bridged & is_within, means, np.nan)


def _varies(values: np.ndarray) -> bool:
    known = values[np.isfinite(values)]
    return bool(len(known) and known.max() > known.min())
