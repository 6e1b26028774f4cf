"""Put a contact waveform on an even clock."""

import numpy as np
from scipy import ndimage

from rppg_torch.errors import InputError
from rppg_torch.inputs.clock import Clock
from rppg_torch.inputs.limits import MAX_FPS

_MIN_DURATION_S = 3.0
_MIN_FPS = 8.0
_FLAT_S = 1.5
_DRAWN_HZ = 50
_STRIDE = 100  # samples, over which the rounding of their times evens out


def evenly(time_s: np.ndarray, values: np.ndarray, kind: str) -> tuple[Clock, np.ndarray]:
    """Resample to an even clock. A flat line is a sensor that has come off, and becomes NaN."""
    time_s, values = np.asarray(time_s, dtype=float).ravel(), np.asarray(values, dtype=float).ravel()
    if time_s.shape != values.shape:
        raise InputError(f"The reference {kind} has {len(values)} values but {len(time_s)} times.")
    timed = np.isfinite(time_s)
    if not timed.any() or np.ptp(time_s[timed]) < _MIN_DURATION_S:
        raise InputError(f"The reference {kind} lasts less than {_MIN_DURATION_S:g} s.")
    time_s, values = _thinned(time_s[timed], np.where(np.isfinite(values), values, np.nan)[timed])
    clock = Clock.fit(time_s)
    if clock.fps < _MIN_FPS:
        raise InputError(f"The reference {kind} has {clock.fps:.3g} samples a second, too few to show beats.")
    values = clock.resample(values)
    unchanged = np.r_[False, np.diff(values) == 0]
    values[ndimage.grey_opening(unchanged, round(_FLAT_S * clock.fps))] = np.nan
    if np.isfinite(values).sum() < _MIN_DURATION_S * clock.fps:
        raise InputError(f"The reference {kind} is flat or missing.")
    return clock, values


def outline(time_s: np.ndarray, values: np.ndarray, fps: float) -> np.ndarray:
    """`(2, sample)`, times and values at a rate fit to draw. Each block keeps its extreme sample."""
    size = max(1, int(fps / _DRAWN_HZ))
    blocks = values[: len(values) // size * size].reshape(-1, size)
    kept = size * np.arange(len(blocks)) + np.abs(blocks - np.nanmedian(values)).argmax(1)
    return np.stack([time_s[kept], values[kept]])


def _thinned(time_s: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Average an amplifier's samples down to about 1 kHz, which still times a beat to a millisecond."""
    step_s = np.median(time_s[_STRIDE:] - time_s[:-_STRIDE]) / _STRIDE if len(time_s) > _STRIDE else np.inf
    size = round(1e-3 / step_s) if 0 < step_s < 1.1 / MAX_FPS else 1
    length = len(time_s) // size * size
    if size == 1 or not length:
        return time_s, values
    origin_s = time_s[0]  # a mean of Unix times would round
    return origin_s + (time_s[:length] - origin_s).reshape(-1, size).mean(1), values[:length].reshape(
        -1, size
    ).mean(1)
