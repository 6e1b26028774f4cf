"""Put each face's result together, on the host, from what was measured on the device."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rppg_torch._batch import on_host
from rppg_torch.result import FaceResult, Pulse, Variability, Window
from rppg_torch.traces import Traces
from rppg_torch.vitals import reasons
from rppg_torch.vitals.beats import BeatList
from rppg_torch.vitals.causes import Cause, Causes
from rppg_torch.vitals.maps import map_pulse
from rppg_torch.vitals.series import Series
from rppg_torch.vitals.variability import estimate_variability, is_mostly_steady

_Verdicts = Sequence[np.ndarray]


def summarise(
    traces: Traces,
    series: Series,
    beats: BeatList,
    verdicts: _Verdicts,
    start_s: np.ndarray,
    window_s: float,
    *,
    band_bpm: tuple[float, float],
    loop_s: float | None,
    brief: bool,
) -> FaceResult:
    """`verdicts` are its rows of a `Verdicts`. A `brief` result has no breathing and no maps."""
    windows = _windows(traces, series, verdicts, start_s, window_s, band_bpm)
    time_s, trusted = on_host(traces.time_s), [window for window in windows if window.rate_bpm is not None]
    rates_bpm = [window.rate_bpm for window in windows if window.rate_bpm is not None]
    edges_s = [window.start_s for window in trusted], [window.end_s for window in trusted]
    is_trusted = np.searchsorted(edges_s[0], time_s, "right") > np.searchsorted(edges_s[1], time_s, "right")
    is_trusted &= series.seen
    beats = beats.where(beats.is_within(series.seen, traces.fps))
    is_listed = beats.is_within(is_trusted, traces.fps)
    listed = beats.where(is_listed)
    face = FaceResult(
        rate_bpm=float(np.mean(rates_bpm)) if rates_bpm else None,
        reason=None if rates_bpm else _main_reason(windows),
        windows=windows,
        pulse=Pulse(time_s, np.where(series.seen, series.pulse, np.nan)),
        beats_s=(time_s[0] + listed.time_s).tolist(),
        beats_sd_s=listed.time_sd_s.tolist(),
        beat_heights=listed.height.tolist(),
        beat_heights_sd=listed.height_sd.tolist(),
        loop_s=loop_s,
    )
    beats = beats.later_by(time_s[0])
    face = replace(face, variability=variability_of(face, beats, is_listed), _beats=beats)
    if brief:
        return face
    face = replace(face, maps=map_pulse(traces, listed.time_s, is_trusted, band_bpm))
    if face.loop_s is not None:
        return replace(face, breathing_reason=reasons.NO_LOOPED_VITALS)
    per_min, reason = series.breathing(traces, listed, is_trusted)
    return replace(face, breathing_per_min=per_min, breathing_reason=reason)


def variability_of(face: FaceResult, beats: BeatList, is_trusted: np.ndarray) -> Variability:
    if face.loop_s is not None:
        return Variability(reason=reasons.NO_LOOPED_VITALS)
    marks = [window.irregular for window in face.windows if window.irregular or window.rate_bpm is not None]
    # Between early beats the normal intervals still count, but not where they are merely the less odd ones.
    if 2 * sum(marks) > len(marks) and not is_mostly_steady(beats.time_s[is_trusted]):
        return Variability(reason=reasons.IRREGULAR_VARIABILITY)
    if face.rate_bpm is None:
        return Variability(reason=reasons.NO_TRUSTED_BEATS)
    return estimate_variability(beats, is_trusted)


def too_short(traces: Traces) -> FaceResult:
    """The result of traces that no method is run on."""
    pulse, reason = Pulse(on_host(traces.time_s), np.full(len(traces.time_s), np.nan)), reasons.TOO_SHORT
    return FaceResult(
        None, reason, [], pulse, variability=Variability(reason=reason), breathing_reason=reason
    )


def _windows(
    traces: Traces,
    series: Series,
    verdicts: _Verdicts,
    start_s: np.ndarray,
    window_s: float,
    band_bpm: tuple[float, float],
) -> list[Window]:
    windows = []
    why = Causes(traces, series.pulse, series.seen, band_bpm)
    columns = (column[: len(start_s)].tolist() for column in (start_s, *verdicts))
    for start, bpm, low, high, confidence, cause, irregular in zip(*columns, strict=True):
        span_s = round(start, 6), round(start + window_s, 6)
        if cause == Cause.NONE:
            windows.append(Window(*span_s, bpm, bpm, low, high, confidence, irregular=irregular))
        else:
            candidate_bpm, reason = (
                None if math.isnan(bpm) else bpm,
                why.explain(Cause(cause), *span_s),
            )
            windows.append(
                Window(
                    *span_s,
                    candidate_bpm=candidate_bpm,
                    confidence=confidence,
                    reason=reason,
                    irregular=irregular,
                )
            )
    return windows


def _main_reason(windows: list[Window]) -> str | None:
    """The commonest reason while the face was there. If it was gone half the time, that comes first."""
    counts = Counter(window.reason for window in windows if window.reason != reasons.FACE_GONE)
    if not counts:
        return reasons.FACE_GONE
    [(reason, _)] = counts.most_common(1)
    return (
        reason if 2 * counts.total() > len(windows) else f"{reasons.FACE_GONE} While it is in view: {reason}"
    )
