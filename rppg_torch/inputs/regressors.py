"""Put a user's regressors, from an array or a table, on the clock of some traces."""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.integrate import cumulative_trapezoid

from rppg_torch.errors import InputError, RppgError, UsageError
from rppg_torch.inputs.clock import MAX_GAP_S
from rppg_torch.inputs.kinds import kind_of
from rppg_torch.inputs.sources import load_timestamps
from rppg_torch.inputs.tables import Table, read_table
from rppg_torch.inputs.tables.device_times import spread_packets, steadiest_clock
from rppg_torch.inputs.tables.frame_times import read_frame_times
from rppg_torch.inputs.tables.moments import UNIX_S
from rppg_torch.inputs.tables.roles import is_row_number, time_columns, value_columns
from rppg_torch.inputs.tables.settings import stated_rates_hz
from rppg_torch.inputs.tables.timestamps import FRAME_STEP_S, holds_moments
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
        time_s: `(sample,)`, on their own clock; `None` if there is one sample for each frame.
        path: The table that they are from, if any.
        is_dated: Whether the times are dates or times of day.
        warnings: What was skipped or assumed in reading them.
    """

    values: np.ndarray
    time_s: np.ndarray | None = None
    path: Path | None = None
    is_dated: bool = False
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, source: Any) -> "Regressors":
        """From the path of a table, or from a `(signal, time)` or `(time,)` array."""
        found = _read(Path(source)) if isinstance(source, str | os.PathLike) else cls(_as_rows(source))
        if len(found.values) > MAX_REGRESSORS:
            fix = "Remove some columns." if found.path else "They must be (signal, time), not (time, signal)."
            raise found._error(
                f"there are {len(found.values)} signals, past the limit of {MAX_REGRESSORS}. {fix}"
            )
        if not any(map(_varies, found.values)):
            raise found._error("no signal ever changes, so none can explain anything.")
        return found

    def added_to(self, traces: Traces, stamps_s: np.ndarray | None, whole_from_s: float | None) -> Traces:
        """The traces with these regressors, and with any warnings about them.

        Args:
            traces: Their times count from the input's first frame.
            stamps_s: The frames' times on their own clock, which the table may share.
            whole_from_s: If the traces are only a part of the input, when the whole of it starts.
        """
        warnings = list(self.warnings)
        if self.time_s is None:
            values = self._by_frame(traces, whole_from_s)
        else:
            time_s = self.time_s - self._origin_s(self.time_s, traces, stamps_s, warnings)
            values = np.stack(
                [_averaged(time_s, row, traces.time_s.numpy(force=True), traces.fps) for row in self.values]
            )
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

    def _by_frame(self, traces: Traces, whole_from_s: float | None) -> np.ndarray:
        """There is a sample for each frame of the traces, or else for each of the whole input."""
        n_samples, n_given = len(traces.time_s), self.values.shape[1]
        if n_given == n_samples:
            return self.values
        if whole_from_s is not None:
            first = round((traces.start_s - whole_from_s) * traces.fps)
            if n_given >= first + n_samples:
                return self.values[:, first : first + n_samples]
        fix = (
            "Add a column named `time_s`"
            if self.path
            else "Give (signal, time), or a table with its own times"
        )
        raise self._error(
            f"there are {n_given} samples and no times, but the traces have {n_samples}. {fix}."
        )

    def _origin_s(
        self, time_s: np.ndarray, traces: Traces, stamps_s: np.ndarray | None, warnings: list[str]
    ) -> float:
        """The first frame's time on the table's clock."""
        first_s, last_s = time_s[0], time_s[-1]
        if stamps_s is not None and first_s < np.nanmax(stamps_s) and last_s > np.nanmin(stamps_s):
            return float(np.nanmin(stamps_s))
        if self.is_dated and first_s > traces.start_s + traces.duration_s:
            warnings.append(
                f"The times in {self.path} are not on the video's clock; took the first as the first "
                "frame's. Give `timestamps` on the same clock, or count the times from the first frame."
            )
            return float(first_s)
        return 0.0

    def _error(self, complaint: str) -> RppgError:
        if self.path is None:
            return UsageError(f"Bad regressors: {complaint}")
        return InputError(f"Bad regressors in {self.path}: {complaint}")


def stamps_of(source: Any, timestamps: Any) -> np.ndarray | None:
    """The frames' times on their own clock: the `timestamps` of `extract`, or those in a table of colours."""
    if timestamps is None:
        with suppress(InputError):  # the table may have none
            if isinstance(source, str | os.PathLike) and kind_of(Path(source)) == "table":
                return read_frame_times(source)
        return None
    if isinstance(timestamps, str | os.PathLike):
        return read_frame_times(timestamps)
    return load_timestamps(timestamps) + np.asarray(timestamps, dtype=np.float64)[0]


def _as_rows(source: Any) -> np.ndarray:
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
    return np.where(np.isfinite(rows), rows, np.nan)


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
    warnings = (f"{path}: left out {', '.join(skipped)}, with no numbers that change.",) if skipped else ()
    values, time_s = np.stack([signals[column] for column in used]), _row_times_s(table, clocks)
    if time_s is None:
        return Regressors(values, None, path, warnings=warnings)
    time_s, rows = np.unique(time_s, return_index=True)  # in order, and each time once
    time_s, values = time_s[np.isfinite(time_s)], values[:, rows[np.isfinite(time_s)]]
    if len(time_s) < 2 or np.median(np.diff(time_s)) > 1 / _SLOWEST_HZ:
        raise InputError(
            f"{path} has fewer than {_SLOWEST_HZ:g} rows a second, too few for a rhythm like a heart's."
            " Sample it faster, or name the unit of its times, as in `time_ms`."
        )
    is_dated = time_s[0] > UNIX_S[0] or any(holds_moments(table, clock) for clock in clocks)
    return Regressors(values, time_s, path, is_dated, warnings)


def _row_times_s(table: Table, clocks: list[int]) -> np.ndarray | None:
    if clocks:
        return spread_packets(steadiest_clock(table, clocks, FRAME_STEP_S)[1].time_s)
    stated_hz = stated_rates_hz(table)
    return np.arange(len(table.cells)) / stated_hz[0] if len(stated_hz) == 1 else None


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
