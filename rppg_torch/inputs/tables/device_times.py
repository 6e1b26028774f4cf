"""Time the rows of a device's export: by the steadiest of its clocks, by packet, or by its rate."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from rppg_torch.errors import InputError
from rppg_torch.inputs.tables import Table
from rppg_torch.inputs.tables.moments import UNIX_S
from rppg_torch.inputs.tables.settings import stated_start_s
from rppg_torch.inputs.tables.timestamps import column_seconds

_LOOK_AHEAD = 5
_SAME_SPAN = 0.05


@dataclass(frozen=True, eq=False)
class Times:
    """Seconds on one of a file's clocks, and how to reach its others.

    Attributes:
        time_s: `(row,)`, NaN where a row has none.
        shifts_s: Each, when added, gives the times on a clock that the file knows; the likeliest first.
    """

    time_s: np.ndarray
    shifts_s: tuple[float, ...] = (0.0,)

    @classmethod
    def from_start(cls, table: Table, time_s: np.ndarray) -> "Times":
        """Times that count from the start which the lines above the table state, if they do."""
        start_s = stated_start_s(table)
        return cls(time_s, (0.0,) if start_s is None else (0.0, start_s))

    def on_video_clock(
        self,
        stamps_s: np.ndarray | None,
        end_s: float,
        offset_s: float | None,
        name: str,
        warnings: list[str],
    ) -> np.ndarray:
        """Seconds from the first frame, by a clock that the frames share, or else by one that starts at 0.

        Args:
            stamps_s: The frames' times on their own clock, if they have one.
            end_s: When the video ends, from its first frame.
            offset_s: Added to the times.
            name: How warnings refer to the file.
            warnings: Gains a line if the clocks do not meet.
        """
        time_s = self.time_s + (offset_s or 0.0)
        first_s, last_s = np.nanmin(time_s), np.nanmax(time_s)

        def shift_into(start_s: float, end_s: float) -> float | None:
            meeting = (s for s in self.shifts_s if first_s + s < end_s and last_s + s > start_s)
            return next((shift_s - start_s for shift_s in meeting), None)

        if stamps_s is not None and (shift_s := shift_into(stamps_s[0], stamps_s[-1])) is not None:
            return time_s + shift_s
        if (shift_s := shift_into(0, end_s)) is not None or last_s <= 0:
            if stamps_s is not None and min(stamps_s[0], first_s + max(self.shifts_s)) > UNIX_S[0]:
                warnings.append(
                    f"By its date, {name} was not recorded during the video; took the two as starting "
                    "together. For another time zone, give `offset_s`."
                )
            return time_s + (shift_s or 0.0)
        if offset_s is None:
            warnings.append(
                f"The times in {name} are not on the video's clock; took the first as the first frame's. "
                "Give `timestamps` on the same clock, or `offset_s`."
            )
        return self.time_s - np.nanmin(self.time_s) + (offset_s or 0.0)


def steadiest_clock(table: Table, columns: list[int], usual_step_s: float) -> tuple[int, Times]:
    """Of several clocks, a sensor's own keeps the best time, and a phone's says when it started."""
    clocks = {}
    for column in columns:
        try:
            clocks[column] = column_seconds(table, column, usual_step_s=usual_step_s)
        except InputError:
            if column == columns[-1] and not clocks:
                raise
    spans_s = {column: np.nanmax(time_s) - np.nanmin(time_s) for column, time_s in clocks.items()}
    first, span_s = next(iter(spans_s.items()))
    alike = [column for column in clocks if abs(spans_s[column] - span_s) <= _SAME_SPAN * span_s + 2]
    best = max(alike, key=lambda column: round(_steadiness(clocks[column]), 1))
    # A stamp is never early, so the least lag is the nearest to the truth.
    lags_s = [(clocks[column] - clocks[best])[:1000] for column in alike]
    shifts_s = [float(np.nanmin(lag_s)) for lag_s in lags_s if np.isfinite(lag_s).any()]
    started = Times.from_start(table, clocks[best]).shifts_s[1:]
    return best if len(alike) > 1 else first, Times(clocks[best], (*shifts_s, *started) or (0.0,))


def unbroken_runs(lag_s: np.ndarray, slack_s: float) -> list[slice]:
    """Split rows where data were lost: there, arrival falls behind the device's count and stays behind.

    Args:
        lag_s: Each row's time of arrival, less the time that the device had counted by then.
        slack_s: How much the delay of delivery may vary.
    """
    least_s = ndimage.minimum_filter1d(
        lag_s, _LOOK_AHEAD, mode="nearest", origin=-(_LOOK_AHEAD // 2)
    ).tolist()
    starts = [0]
    for row, value_s in enumerate(least_s):
        if abs(value_s - least_s[starts[-1]]) > slack_s:
            starts.append(row)
    return list(map(slice, starts, [*starts[1:], len(lag_s)]))


def spread_packets(time_s: np.ndarray) -> np.ndarray:
    """Even times for samples that are stamped by the packet or to the second. Lost packets leave gaps."""
    steps_s = np.diff(time_s)
    if np.isnan(time_s).any() or len(time_s) < 2:
        return time_s
    firsts = np.flatnonzero(np.r_[True, steps_s > 1.5 * np.ptp(time_s) / len(steps_s)])
    sizes, periods_s = np.diff(firsts), np.diff(time_s[firsts])
    if len(firsts) < 2 * _LOOK_AHEAD or np.median(steps_s) > 0.25 * np.median(periods_s / sizes):
        return time_s
    usual = periods_s / sizes < 1.5 * np.median(periods_s / sizes)
    step_s = periods_s[usual].sum() / sizes[usual].sum()
    lag_s = time_s[firsts] - firsts * step_s
    even_s, bounds = np.empty_like(time_s), np.r_[firsts, len(time_s)]
    for run in unbroken_runs(lag_s, max(0.7 * float(np.median(periods_s)), 0.25)):
        rows, whole = (
            np.arange(bounds[run.start], bounds[run.stop]),
            firsts[run][1:],
        )  # the first may be a part
        if len(whole) >= _LOOK_AHEAD:
            even_s[rows] = np.polynomial.Polynomial.fit(whole, time_s[whole] - time_s[0], 1)(rows) + time_s[0]
        else:
            even_s[rows] = rows * step_s + lag_s[run].min()
    return even_s - min(0.0, even_s[0] - time_s[0])


def _steadiness(time_s: np.ndarray) -> float:
    """The share of steps that are near the usual one."""
    steps_s = np.diff(time_s[np.isfinite(time_s)])
    usual_s = np.median(steps_s) if len(steps_s) else 0.0
    return float(np.mean(np.abs(steps_s - usual_s) < 0.2 * usual_s)) if usual_s > 0 else 0.0
