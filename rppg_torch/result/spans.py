"""Measure any span of one face's result by the beats of its one fit. Events and trends are such spans."""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import TYPE_CHECKING, Any

import numpy as np

from rppg_torch.errors import UsageError
from rppg_torch.inputs.events import Event
from rppg_torch.result.status import LEAST_COVERAGE, status_of, withheld_reasons
from rppg_torch.vitals import reasons
from rppg_torch.vitals.breathing import measure_breathing
from rppg_torch.vitals.records import Variability
from rppg_torch.vitals.variability import judged_variability, normal_intervals

if TYPE_CHECKING:
    from rppg_torch.result.records import FaceResult, Window

TREND_S = (120.0, 30.0)
"""The length and the hop of a trend's spans. Two minutes are the least for LF and HF power."""

COLUMNS = (
    *("event", "onset", "duration", "trial_type", "status", "rate_bpm", "low_bpm", "high_bpm", "coverage"),
    *("beats", "irregular", "sdnn_ms", "sdnn_low_ms", "sdnn_high_ms", "rmssd_ms", "rmssd_low_ms"),
    *("rmssd_high_ms", "pnn50_percent", "lf_ms2", "hf_ms2", "lf_hf", "n_left_out", "start_s", "end_s"),
    *("reason", "variability_reason", "warnings"),
)
ADDED_COLUMNS = ("breathing_per_min", "breathing_reason", "sd1_ms", "sd2_ms", "n_edits")
"""These came later, so in `events.csv` they stand last."""

STRUCK = "This stretch was struck out by hand."
NOT_STORED = (
    "The result was stored by release 0.3.0 or earlier, which kept too little of each beat to make HRV and "
    "breathing anew. Fit the recording again."
)

_VARIABILITY = (
    *("sdnn_ms", "rmssd_ms", "lf_hf", "pnn50_percent", "lf_ms2", "hf_ms2", "n_left_out", "sd1_ms", "sd2_ms"),
)
_LEAST_TREND_S = 1.0
_LEAST_INTERVALS = 2
_TOUCHING_S = 1e-6
_UNREMARKED_S = 0.1  # that a span may reach past the recording, by the rounding of either
_MOST_NAMED = 5
_NO_TIME = "The event has no onset or no duration, so it holds no beats."
_OUTSIDE = "The event lies outside the recording. Its times must be seconds from the first frame."
_FEW_BEATS = f"It holds under {_LEAST_INTERVALS + 1} trusted beats, too few for a rate."
_HALF_MEASURED = "Under half of it was measured."


class FaceSpans:
    """One face's result, made ready to be measured between any two times.

    Attributes:
        edges_s: `(time + 1,)`, when each sample starts, and when the last one ends.
        is_trusted: `(time,)`, the samples that were seen, lie in a trusted window and were not struck out.
        trusted_s: `(stretch, 2)`, the start and the end of each run of those.
        beats_s: `(beat,)`, the listed beats.
        intervals_s: `(beat,)`, the time since the beat before; NaN for the first of each trusted stretch.
    """

    def __init__(self, face: "FaceResult") -> None:
        self.face, time_s = face, face.pulse.time_s
        step_s = time_s[-1] - time_s[-2] if len(time_s) > 1 else 0.0
        self.edges_s = np.r_[time_s, time_s[-1] + step_s] if len(time_s) else np.zeros(1)
        self._windows_s = np.reshape([(one.start_s, one.end_s) for one in face.windows], (-1, 2))
        self._rates_bpm = np.array([(one.low_bpm, one.rate_bpm, one.high_bpm) for one in face.windows], float)

        # A window that a strike cuts loses its rate, but its beats outside the strike still count.
        was_rated = [one.rate_bpm is not None or one.reason == STRUCK for one in face.windows]
        struck_s = [(one.time_s - step_s, one.end_s) for one in face.edits if one.end_s is not None]
        self.is_trusted = (
            is_within(time_s, self._windows_s[np.array(was_rated, bool)])
            & np.isfinite(face.pulse.value)
            & ~is_within(time_s, np.reshape(struck_s, (-1, 2)))
        )
        self.trusted_s = self.edges_s[runs_of(self.is_trusted)]
        self.beats_s = np.array(face.beats_s, float)
        stretch = np.searchsorted(self.trusted_s[:, 0], self.beats_s, "right")
        since_s = np.diff(self.beats_s, prepend=np.nan)
        self.intervals_s = np.where(np.diff(stretch, prepend=-1) == 0, since_s, np.nan)

    def is_normal(self) -> np.ndarray:
        """`(beat,)`, whether each of `intervals_s` counts for the recording's HRV."""
        is_known = np.isfinite(self.intervals_s)
        is_normal = is_known & np.isin(self.beats_s, self.face.variability.interval_ends_s)
        if not self.face.variability.interval_ends_s:  # HRV was withheld, so its rule is applied here
            is_normal[is_known] = normal_intervals(self.intervals_s[is_known])
        return is_normal

    def trend(self, length_s: float, hop_s: float) -> list[dict[str, Any]]:
        """The `row` of each whole span of that length. They start with the recording, and `hop_s` apart."""
        first_s, last_s = self.edges_s[[0, -1]].tolist()
        count = math.floor((last_s - first_s - length_s + _UNREMARKED_S) / hop_s) + 1
        onsets_s = (round(first_s + index * hop_s, 6) for index in range(count))
        return [self.row(Event(number, one, length_s, "", {})) for number, one in enumerate(onsets_s, 1)]

    def row(self, event: Event) -> dict[str, Any]:
        """Those of the columns that the event has a value for, and its own as `columns`."""
        if event.onset_s is None or not event.duration_s:
            return blank_row(event, "no_rate", _NO_TIME)
        wanted_s = event.onset_s, event.onset_s + event.duration_s
        start_s, end_s = np.clip(wanted_s, *self.edges_s[[0, -1]].round(6)).tolist()
        known: dict[str, Any] = {"coverage": 0.0, "warnings": self._overrun(*wanted_s)}
        if start_s == end_s:
            return blank_row(event, "no_rate", _OUTSIDE) | known
        n_edits = sum(one.time_s < end_s and (one.end_s or one.time_s) >= start_s for one in self.face.edits)
        known |= {"start_s": round(start_s, 6), "end_s": round(end_s, 6), "n_edits": n_edits}
        if self.face.rate_bpm is None:
            return blank_row(event, "no_rate", self.face.reason) | known
        return _identity(event) | known | self._measured(start_s, end_s, event.duration_s)

    def variability(self, start_s: float = -math.inf, end_s: float = math.inf) -> Variability:
        """By the same model and rules as a fit's."""
        if (inputs := self.face._vital_inputs) is None:
            return Variability(reason=NOT_STORED)
        beats = inputs.beats.where((inputs.beats.time_s >= start_s) & (inputs.beats.time_s < end_s))
        windows = self._windows(start_s, end_s)
        return judged_variability(
            beats,
            np.isin(beats.time_s, self.beats_s),
            is_rated=np.array([one.rate_bpm is not None for one in windows], bool),
            is_irregular=np.array([one.irregular for one in windows], bool),
            is_loop=self.face.loop_s is not None,
        )

    def breathing(
        self, start_s: float = -math.inf, end_s: float = math.inf
    ) -> tuple[float | None, str | None]:
        """The rate a minute, or the reason for none."""
        if (inputs := self.face._vital_inputs) is None:
            return None, NOT_STORED
        if self.face.loop_s is not None:
            return None, reasons.NO_LOOPED_VITALS
        time_s = self.face.pulse.time_s
        first = max(0, int(np.searchsorted(time_s, start_s, "right")) - 1)
        samples = slice(first, int(np.searchsorted(time_s, end_s)) + 1)
        listed_s = self.beats_s[(self.beats_s >= start_s) & (self.beats_s < end_s)]
        return measure_breathing(
            np.nan_to_num(self.face.pulse.value[samples]),
            inputs.fps,
            green=inputs.green[samples],
            motion=None if inputs.motion is None else inputs.motion[:, samples],
            beats=inputs.beats.where(np.isin(inputs.beats.time_s, listed_s)).later_by(-time_s[first]),
            is_trusted=self.is_trusted[samples],
        )

    def _measured(self, start_s: float, end_s: float, duration_s: float) -> dict[str, Any]:
        windows = self._windows(start_s, end_s)
        withheld = withheld_reasons(windows)
        trusted_s = float(np.ptp(self.trusted_s.clip(start_s, end_s), axis=1).sum())
        coverage = min(1.0, round(trusted_s / duration_s, 6))
        is_inside = (self.beats_s >= start_s) & (self.beats_s < end_s)
        counted_s = self.intervals_s[is_inside][1:]
        counted_s = counted_s[np.isfinite(counted_s)]
        found = {"coverage": coverage, "beats": int(is_inside.sum()), "irregular": irregular_share(windows)}
        if len(counted_s) < _LEAST_INTERVALS:
            reason = withheld[0][0] if withheld and coverage < LEAST_COVERAGE else _FEW_BEATS
            return found | blank_cells("no_rate", reason)

        rate_bpm = float(60 / counted_s.mean())
        status, doubt = status_of(rate_bpm, coverage), withheld[0][0] if withheld else _HALF_MEASURED
        per_min, why_not = self.breathing(start_s, end_s)
        return {
            **found,
            "status": status,
            "reason": None if status == "ok" else doubt,
            "rate_bpm": rate_bpm,
            **self._interval_of(rate_bpm, start_s, end_s, float(counted_s.sum())),
            **variability_cells(self.variability(start_s, end_s)),
            "breathing_per_min": per_min,
            "breathing_reason": why_not,
        }

    def _interval_of(
        self, rate_bpm: float, start_s: float, end_s: float, counted_s: float
    ) -> dict[str, float]:
        """It reaches as far below and above the rate as those of the span's trusted windows.

        Their errors may all go one way, so a long span gets no narrower one. In less time than a window, an
        error in the time or the count of the beats weighs more in proportion.
        """
        overlaps_s = self._overlaps_s(start_s, end_s)
        is_used = np.isfinite(self._rates_bpm).all(1) & (overlaps_s > 0)
        if not is_used.any():  # each was cut by a strike
            return {}
        rows = np.c_[self._rates_bpm[is_used], np.diff(self._windows_s[is_used])]
        low, rate, high, window_s = np.average(rows, axis=0, weights=overlaps_s[is_used]).tolist()
        scale = max(1.0, window_s / counted_s)
        return {"low_bpm": rate_bpm - scale * (rate - low), "high_bpm": rate_bpm + scale * (high - rate)}

    def _overlaps_s(self, start_s: float, end_s: float) -> np.ndarray:
        return np.diff(self._windows_s.clip(start_s, end_s))[:, 0]

    def _windows(self, start_s: float, end_s: float) -> list["Window"]:
        return [self.face.windows[index] for index in np.flatnonzero(self._overlaps_s(start_s, end_s))]

    def _overrun(self, start_s: float, end_s: float) -> str | None:
        first_s, last_s = self.edges_s[[0, -1]]
        words = []
        if first_s - start_s > _UNREMARKED_S:
            words.append(f"starts {first_s - start_s:.1f} s before the recording")
        if end_s - last_s > _UNREMARKED_S:
            words.append(f"runs {end_s - last_s:.1f} s past the end, at {last_s:.1f} s")
        return f"It {' and '.join(words)}." if words else None


def checked_trend(trend: Any) -> tuple[float, float]:
    """A user's length and hop in seconds, or the default for `None`."""
    if trend is None:
        return TREND_S
    try:
        length_s, hop_s = np.asarray(trend, dtype=float).tolist()
        if _LEAST_TREND_S <= length_s < math.inf and _LEAST_TREND_S <= hop_s < math.inf:
            return length_s, hop_s
    except (TypeError, ValueError):
        pass
    raise UsageError(
        f"trend must be a length and a hop of at least {_LEAST_TREND_S:g} s each, such as 120 and 30; "
        f"got {trend!r:.60}."
    )


def is_within(time_s: np.ndarray, stretches_s: np.ndarray) -> np.ndarray:
    """Which times lie in any of `(stretch, 2)`, which may overlap. A stretch holds its start, not its end."""
    n_begun, n_ended = (np.searchsorted(np.sort(edges_s), time_s + _TOUCHING_S) for edges_s in stretches_s.T)
    return n_begun > n_ended


def runs_of(is_so: np.ndarray) -> np.ndarray:
    """`(run, 2)`, the first index of each run of true values, and the one after its last."""
    return np.flatnonzero(np.diff(np.r_[False, is_so, False])).reshape(-1, 2)


# --- Cells that the tables of spans and of recordings share -------------------------------------------------


def blank_cells(status: str, reason: str | None) -> dict[str, Any]:
    """Those of a recording or a span that gave nothing. One reason stands for every measure."""
    return {"status": status} | dict.fromkeys(("reason", "variability_reason", "breathing_reason"), reason)


def blank_row(event: Event, status: str, reason: str | None) -> dict[str, Any]:
    """The row of an event that gave nothing."""
    return _identity(event) | blank_cells(status, reason)


def variability_cells(variability: Variability) -> dict[str, Any]:
    measures = {name: getattr(variability, name) for name in _VARIABILITY}
    return measures | variability._interval_columns() | {"variability_reason": variability.reason}


def irregular_share(windows: Sequence["Window"]) -> float | None:
    return fmean(window.irregular for window in windows) if windows else None


def overrun_warnings(rows: Sequence[dict[str, Any]]) -> list[str]:
    """Name the events that the recording does not hold whole."""
    cut = [row for row in rows if row.get("warnings")]
    lines = [
        f"Event {row['event']} ({row['trial_type'] or 'no type'}, at {row['onset']:g} s)"
        + row["warnings"].removeprefix("It")
        for row in cut[:_MOST_NAMED]
    ]
    more = f"{len(cut) - len(lines)} more events reach outside the recording, and are marked in events.csv."
    return lines + [more] * (len(cut) > len(lines))


def _identity(event: Event) -> dict[str, Any]:
    timing = {"event": event.number, "onset": event.onset_s, "duration": event.duration_s}
    return timing | {"trial_type": event.trial_type, "columns": event.columns}
