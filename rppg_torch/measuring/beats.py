"""A recording's trusted beats, as rows of a table."""

from typing import Any

import numpy as np

from rppg_torch.result import FaceResult
from rppg_torch.vitals.variability import normal_intervals

COLUMNS = ("beat_s", "interval_ms", "normal", "sd_s", "height", "height_sd")

_TOUCHING_S = 1e-6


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
    """The `COLUMNS` of each listed beat."""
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
