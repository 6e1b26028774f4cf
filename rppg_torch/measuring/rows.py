"""The rows of a measurement's tables, from one fit of a recording: its own, its beats' and its events'."""

from collections.abc import Sequence
from statistics import fmean
from typing import Any

import numpy as np

from rppg_torch.inputs.events import Event
from rppg_torch.report.status import LEAST_COVERAGE, coverage_of, status_of, withheld_reasons
from rppg_torch.result import FaceResult, Variability, Window
from rppg_torch.vitals import reasons
from rppg_torch.vitals.variability import judged_variability, normal_intervals

BEAT_COLUMNS = ("beat_s", "interval_ms", "normal", "sd_s", "height", "height_sd")
EVENT_COLUMNS = (
    *("event", "onset", "duration", "trial_type", "status", "rate_bpm", "low_bpm", "high_bpm", "coverage"),
    *("beats", "irregular", "sdnn_ms", "sdnn_low_ms", "sdnn_high_ms", "rmssd_ms", "rmssd_low_ms"),
    *("rmssd_high_ms", "pnn50_percent", "lf_ms2", "hf_ms2", "lf_hf", "n_left_out", "start_s", "end_s"),
    *("reason", "variability_reason", "warnings"),
)

_VARIABILITY = ("sdnn_ms", "rmssd_ms", "lf_hf", "pnn50_percent", "lf_ms2", "hf_ms2", "n_left_out")
_TOUCHING_S = 1e-6
_LEAST_INTERVALS = 2
_UNREMARKED_S = 0.1  # that an event may reach past the recording, by the rounding of either
_MOST_NAMED = 5
_NO_TIME = "The event has no onset or no duration, so it holds no beats."
_OUTSIDE = "The event lies outside the recording. Its times must be seconds from the first frame."
_FEW_BEATS = f"The event holds under {_LEAST_INTERVALS + 1} trusted beats, too few for a rate."


def recording_cells(face: FaceResult | None) -> dict[str, Any]:
    if face is None:
        return blank_cells("no_rate", reasons.NO_FACE) | {"coverage": 0.0, "windows": 0}
    coverage = coverage_of(face.windows)
    status = status_of(face.rate_bpm, coverage)
    reason = withheld_reasons(face.windows)[0][0] if status == "doubtful" else face.reason
    return {
        "status": status,
        "reason": reason,
        "rate_bpm": face.rate_bpm,
        "coverage": coverage,
        "windows": len(face.windows),
        "irregular": irregular_share(face.windows),
        **variability_cells(face.variability),
        "breathing_per_min": face.breathing_per_min,
        "breathing_reason": face.breathing_reason,
    }


def blank_cells(status: str, reason: str) -> dict[str, Any]:
    """Those of a recording that gave nothing. One reason stands for every measure."""
    return {"status": status} | dict.fromkeys(("reason", "variability_reason", "breathing_reason"), reason)


def variability_cells(variability: Variability) -> dict[str, Any]:
    measures = {name: getattr(variability, name) for name in _VARIABILITY}
    return measures | variability._interval_columns() | {"variability_reason": variability.reason}


def irregular_share(windows: Sequence[Window]) -> float | None:
    return fmean(window.irregular for window in windows) if windows else None


# --- Beats -------------------------------------------------------------------------------------------------


def trusted_spans_s(face: FaceResult) -> np.ndarray:
    """`(span, 2)`, the start and end of each stretch in which the skin was seen and a trusted window lies."""
    time_s = face.pulse.time_s
    windows_s = np.reshape([(w.start_s, w.end_s) for w in face.windows if w.rate_bpm is not None], (-1, 2))
    if not len(windows_s):
        return windows_s
    n_started, n_ended = (np.searchsorted(edges_s, time_s + _TOUCHING_S) for edges_s in windows_s.T)
    is_trusted = (n_started > n_ended) & np.isfinite(face.pulse.value)
    edges_s = np.r_[time_s, 2 * time_s[-1] - time_s[-2]]
    return edges_s[np.flatnonzero(np.diff(np.r_[False, is_trusted, False]))].reshape(-1, 2)


def intervals_s(face: FaceResult) -> np.ndarray:
    """`(beat,)`, the time since the beat before; NaN for the first of each trusted stretch."""
    beats_s = np.array(face.beats_s)
    span = np.searchsorted(trusted_spans_s(face)[:, 0], beats_s, "right")
    return np.where(np.diff(span, prepend=-1) == 0, np.diff(beats_s, prepend=np.nan), np.nan)


def beat_rows(face: FaceResult) -> list[list[Any]]:
    """The `BEAT_COLUMNS` of each listed beat."""
    since_s = intervals_s(face)
    is_known = np.isfinite(since_s)
    is_normal = np.isin(face.beats_s, face.variability.interval_ends_s)
    if not face.variability.interval_ends_s:  # HRV was withheld, so its rule is applied here
        is_normal[is_known] = normal_intervals(since_s[is_known])
    columns = zip(face.beats_s, since_s.tolist(), is_normal.tolist(), is_known, strict=True)
    details = zip(face.beats_sd_s, face.beat_heights, face.beat_heights_sd, strict=True)
    return [
        [beat_s, *((1000 * interval_s, normal) if known else (None, None)), *more]
        for (beat_s, interval_s, normal, known), more in zip(columns, details, strict=True)
    ]


# --- Events ------------------------------------------------------------------------------------------------


class EventCutter:
    """Measures any stretch of a recording by the beats of its one fit.

    Args:
        span_s: The start and the end of what was fitted.
        face: Its result, or `None` if it shows no face.
    """

    def __init__(self, span_s: tuple[float, float], face: FaceResult | None) -> None:
        self._span_s, self._face = span_s, face
        if face is not None:
            self._trusted_s, self._intervals_s = trusted_spans_s(face), intervals_s(face)
            self._listed_s = np.array(face.beats_s)
            self._windows_s = np.reshape([(one.start_s, one.end_s) for one in face.windows], (-1, 2))

    def row(self, event: Event) -> dict[str, Any]:
        """Those of the `EVENT_COLUMNS` that the event has a value for, and its own as `columns`."""
        if event.onset_s is None or not event.duration_s:
            return blank_row(event, "no_rate", _NO_TIME)
        start_s, end_s = np.clip([event.onset_s, event.onset_s + event.duration_s], *self._span_s).tolist()
        known = {"coverage": 0.0, "warnings": self._overrun(event.onset_s, event.onset_s + event.duration_s)}
        if start_s == end_s:
            return blank_row(event, "no_rate", _OUTSIDE) | known
        known |= {"start_s": round(start_s, 6), "end_s": round(end_s, 6)}
        if self._face is None or self._face.rate_bpm is None:
            return blank_row(event, "no_rate", self._face.reason if self._face else reasons.NO_FACE) | known
        return _identity(event) | known | self._measured(self._face, start_s, end_s, event.duration_s)

    def _measured(self, face: FaceResult, start_s: float, end_s: float, duration_s: float) -> dict[str, Any]:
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
        beats = face._beats.where((face._beats.time_s >= start_s) & (face._beats.time_s < end_s))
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
