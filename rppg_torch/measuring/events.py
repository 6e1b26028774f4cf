"""Cut one fit of a recording into its events."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rppg_torch.inputs.events import Event
from rppg_torch.measuring.beats import intervals_s, trusted_spans_s
from rppg_torch.measuring.rows import irregular_share, variability_cells
from rppg_torch.report.status import LEAST_COVERAGE, status_of, withheld_reasons
from rppg_torch.result import FaceResult
from rppg_torch.vitals import reasons
from rppg_torch.vitals.beats import BeatList
from rppg_torch.vitals.variability import judged_variability

COLUMNS = (
    *("event", "onset", "duration", "trial_type", "status", "rate_bpm", "low_bpm", "high_bpm", "coverage"),
    *("beats", "irregular", "sdnn_ms", "sdnn_low_ms", "sdnn_high_ms", "rmssd_ms", "rmssd_low_ms"),
    *("rmssd_high_ms", "pnn50_percent", "lf_ms2", "hf_ms2", "lf_hf", "n_left_out", "start_s", "end_s"),
    *("reason", "variability_reason", "warnings"),
)

_LEAST_INTERVALS = 2
_UNREMARKED_S = 0.1  # that an event may reach past the recording, by the rounding of either
_MOST_NAMED = 5
_NO_TIME = "The event has no onset or no duration, so it holds no beats."
_OUTSIDE = "The event lies outside the recording. Its times must be seconds from the first frame."
_FEW_BEATS = f"The event holds under {_LEAST_INTERVALS + 1} trusted beats, too few for a rate."


class EventCutter:
    """Measures any stretch of a recording by the beats of its one fit.

    Args:
        span_s: The start and the end of what was fitted.
        face: Its result, or `None` if it shows no face.
        beats: All of its beats, if it has a rate.
    """

    def __init__(self, span_s: tuple[float, float], face: FaceResult | None, beats: BeatList | None) -> None:
        self._span_s, self._face, self._beats = span_s, face, beats
        if face is not None:
            self._trusted_s, self._intervals_s = trusted_spans_s(face), intervals_s(face)
            self._listed_s = np.array(face.beats_s)
            self._windows_s = np.reshape([(one.start_s, one.end_s) for one in face.windows], (-1, 2))

    def row(self, event: Event) -> dict[str, Any]:
        """Those of the `COLUMNS` that the event has a value for, and its own as `columns`."""
        if event.onset_s is None or not event.duration_s:
            return blank_row(event, "no_rate", _NO_TIME)
        start_s, end_s = np.clip([event.onset_s, event.onset_s + event.duration_s], *self._span_s).tolist()
        known = {"coverage": 0.0, "warnings": self._overrun(event.onset_s, event.onset_s + event.duration_s)}
        if start_s == end_s:
            return blank_row(event, "no_rate", _OUTSIDE) | known
        known |= {"start_s": round(start_s, 6), "end_s": round(end_s, 6)}
        if self._face is None or self._beats is None:
            return blank_row(event, "no_rate", self._face.reason if self._face else reasons.NO_FACE) | known
        return (
            _identity(event)
            | known
            | self._measured(self._face, self._beats, start_s, end_s, event.duration_s)
        )

    def _measured(
        self, face: FaceResult, beats: BeatList, start_s: float, end_s: float, duration_s: float
    ) -> dict[str, Any]:
        overlaps_s = np.ptp(self._windows_s.clip(start_s, end_s), axis=1)
        windows = [face.windows[index] for index in np.flatnonzero(overlaps_s)]
        withheld = withheld_reasons(windows)
        coverage = min(1.0, round(np.ptp(self._trusted_s.clip(start_s, end_s), axis=1).sum() / duration_s, 6))
        is_inside = (self._listed_s >= start_s) & (self._listed_s < end_s)
        counted_s = self._intervals_s[is_inside][1:]
        counted_s = counted_s[np.isfinite(counted_s)]
        found = {"coverage": coverage, "beats": int(is_inside.sum()), "irregular": irregular_share(windows)}
        if len(counted_s) < _LEAST_INTERVALS:
            reason = withheld[0][0] if withheld and coverage < LEAST_COVERAGE else _FEW_BEATS
            return found | {"status": "no_rate", "reason": reason, "variability_reason": reason}

        rate_bpm = float(60 / counted_s.mean())
        below_bpm, above_bpm = _reach_bpm(face, overlaps_s, float(counted_s.sum()))
        beats = beats.where((beats.time_s >= start_s) & (beats.time_s < end_s))
        found |= {"rate_bpm": rate_bpm, "low_bpm": rate_bpm - below_bpm, "high_bpm": rate_bpm + above_bpm}
        variability = judged_variability(
            beats,
            np.isin(beats.time_s, self._listed_s),
            is_rated=np.array([window.rate_bpm is not None for window in windows]),
            is_irregular=np.array([window.irregular for window in windows]),
            is_loop=face.loop_s is not None,
        )
        found |= variability_cells(variability)
        status = status_of(rate_bpm, coverage)
        reason = withheld[0][0] if withheld else "Under half of the event was measured."
        return found | {"status": status, "reason": None if status == "ok" else reason}

    def _overrun(self, start_s: float, end_s: float) -> str | None:
        first_s, last_s = self._span_s
        words = [f"starts {first_s - start_s:.1f} s before the recording"] * (
            first_s - start_s > _UNREMARKED_S
        )
        words += [f"runs {end_s - last_s:.1f} s past the end, at {last_s:.1f} s"] * (
            end_s - last_s > _UNREMARKED_S
        )
        return f"It {' and '.join(words)}." if words else None


def blank_row(event: Event, status: str, reason: str | None) -> dict[str, Any]:
    """The row of an event that gave nothing."""
    return _identity(event) | {"status": status, "reason": reason, "variability_reason": reason}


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


def _reach_bpm(face: FaceResult, overlaps_s: np.ndarray, counted_s: float) -> tuple[float, float]:
    """How far the interval reaches below and above the rate: as far as those of the event's trusted windows.

    Their errors may all go one way, so a long event gets no narrower one. In less time than a window, an
    error in the time or the count of the beats weighs more in proportion.
    """
    rows = np.array([(w.low_bpm, w.rate_bpm, w.high_bpm, w.end_s - w.start_s) for w in face.windows], float)
    is_trusted = np.isfinite(rows).all(1)
    low, rate, high, window_s = np.average(rows[is_trusted], axis=0, weights=overlaps_s[is_trusted]).tolist()
    scale = max(1.0, window_s / counted_s)
    return scale * (rate - low), scale * (high - rate)
