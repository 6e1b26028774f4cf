"""Notice a reference that is out of step with its video, the usual mistake with one's own recordings."""

import numpy as np
from scipy import ndimage, signal

from rppg_torch.datasets.reference import MAX_INTERVAL_S, Reference

MAX_OFFSET_S = 120

_HZ = 15
_SEGMENT_S = 15
_MAX_SEGMENTS = 24
_TRANSIT_S = 1.0  # the pulse reaches a finger or a wrist within this of the face, and that is no mistake
_MIN_COHERENCE = 0.4  # a weaker pulse can match by chance, at one of so many offsets
_MIN_GAIN = 1.2


def better_offset_s(reference: Reference, time_s: np.ndarray, pulse: np.ndarray) -> float | None:
    """Seconds to add to the reference's times, if it then matches the camera's pulse much better.

    The measure is the share of the pulse's power that follows the reference's beats, at any constant phase
    within each 15 s. Only changes of rate can tell offsets apart, so a steady heart gives `None`.

    Args:
        reference: On the video's clock.
        time_s: `(time,)`, rising.
        pulse: `(time,)`, band-passed; 0 or NaN where there is none.
    """
    length, reach = _SEGMENT_S * _HZ, MAX_OFFSET_S * _HZ
    if len(time_s) < 2 or time_s[-1] - time_s[0] < _SEGMENT_S * 1.5:
        return None
    n_segments = min(round(2 * (time_s[-1] - time_s[0]) / _SEGMENT_S) - 1, _MAX_SEGMENTS)
    starts_s = np.linspace(time_s[0], time_s[-1] - _SEGMENT_S, n_segments)[:, None]
    camera = _levelled(np.interp(starts_s + np.arange(length) / _HZ, time_s, np.nan_to_num(pulse)))
    beat = phasor(reference, starts_s + np.arange(-reach, length + reach) / _HZ)
    coherence = 2 * np.abs(signal.fftconvolve(beat, camera[:, ::-1], "valid", axes=1)) ** 2 / length
    covered = signal.fftconvolve(np.abs(beat), np.ones((1, length)), "valid", axes=1) > 0.95 * length
    covered &= camera.any(1, keepdims=True)
    n_covered = covered.sum(0)
    enough = n_covered >= max(2, n_covered.max() / 2)
    match = np.where(enough, (coherence * covered).sum(0) / n_covered.clip(1), 0)
    offsets_s, best = np.arange(reach, -reach - 1, -1) / _HZ, match.argmax()
    # The offset that was given is judged on the same segments, so that leaving out bad ones gains nothing.
    given = covered[:, np.abs(offsets_s) <= _TRANSIT_S] & covered[:, [best]]
    shared = given.any(1)
    if match[best] < _MIN_COHERENCE or abs(offsets_s[best]) <= _TRANSIT_S:
        return None
    as_given = (coherence[:, np.abs(offsets_s) <= _TRANSIT_S] * given).sum(0).max()
    return float(offsets_s[best]) if coherence[shared, best].sum() >= _MIN_GAIN * as_given else None


def _levelled(segments: np.ndarray) -> np.ndarray:
    """Unit power in each segment, spread evenly, so that a burst of motion counts no more than a beat."""
    centred = segments - segments.mean(1, keepdims=True)
    tiny = np.finfo(float).tiny
    even = centred / np.sqrt(ndimage.uniform_filter1d(centred**2, round(MAX_INTERVAL_S * _HZ)).clip(tiny))
    return even / (np.linalg.norm(even, axis=1, keepdims=True) + tiny)


def phasor(reference: Reference, time_s: np.ndarray) -> np.ndarray:
    """A unit vector that turns once for each beat, and is 0 where the reference has none."""
    if len(reference.beats_s) > 1:
        knots_s, turns = reference.beats_s, np.arange(len(reference.beats_s), dtype=float)
    else:
        known = np.isfinite(reference.rates_bpm)
        knots_s, rates_hz = reference.rates_time_s[known], reference.rates_bpm[known] / 60
        if len(knots_s) < 2:
            return np.zeros(time_s.shape, complex)
        turns = np.r_[0, np.cumsum(np.diff(knots_s) * (rates_hz[1:] + rates_hz[:-1]) / 2)]
    return np.exp(2j * np.pi * np.interp(time_s, knots_s, turns)) * (
        (time_s >= knots_s[0]) & (time_s <= knots_s[-1])
    )
