"""Whether a recording repeats itself. A pulse nearly does, but a camera's noise never."""

import numpy as np
from numpy import fft

from rppg_torch.dsp.filters import fast_length
from rppg_torch.signals import on_host
from rppg_torch.traces import Traces

_SHORTEST_S = 0.25
_PATTERN_S = 0.9  # a codec's pattern and a lamp's flicker repeat within this, and so at longer lags too
_SMOOTHING_HZ = 0.5
_CHANCE_SDS = 4.0
_LIKENESS = 0.3  # beyond chance and those patterns. A loop that went through H.264 often stays below it
_NEARLY_BEST = 0.8  # every multiple of a loop's length is about as alike


def loop_s(traces: Traces) -> float | None:
    """The time after which the colours repeat, noise and all; `None` if they do not."""
    changes = _changes(traces)
    likeness, n_pairs = _likeness(changes, traces.fps)
    lag_s, chance = np.arange(len(likeness)) / traces.fps, _CHANCE_SDS / np.sqrt(n_pairs)
    pattern = likeness[2:][lag_s[2:] < _PATTERN_S].max(initial=0)
    for lag in np.flatnonzero((lag_s >= _SHORTEST_S) & (lag_s < _PATTERN_S) & (2 * lag_s < lag_s[-1])):
        if np.array_equal(changes[:, lag : 2 * lag], changes[:, :lag]) and changes[:, :lag].all(1).any():
            return float(lag_s[lag])  # so short a loop is told from a pattern only by being an exact copy
    is_loop = (likeness - chance - pattern > _LIKENESS) & (lag_s >= _PATTERN_S)
    if not is_loop.any():
        return None
    return float(lag_s[is_loop & (likeness >= _NEARLY_BEST * likeness[is_loop].max())][0])


def _changes(traces: Traces) -> np.ndarray:
    """Those of the skin's mean colour, `(channel, change)`; zero in a gap."""
    valid, seen = on_host(traces.valid), on_host(traces.seen)
    colour = np.where(valid[:, None], on_host(traces.colour), 0)
    weight = on_host(traces.weight) * (valid.mean(1) > seen.mean() / 2)
    return np.diff(np.einsum("r,rct->ct", weight, colour)).astype(float) * (seen[1:] & seen[:-1])


def _likeness(changes: np.ndarray, fps: float) -> tuple[np.ndarray, np.ndarray]:
    """For each lag in frames, the correlation of the noise with itself, and the pairs that it is of.

    Whitening keeps the pulse from counting, and taking only the signs keeps a few large jumps from it.
    """
    n_changes = changes.shape[1]
    n_fft = fast_length(2 * n_changes)
    spectrum = fft.rfft(changes, n_fft)
    # The mean power in each block of frequencies.
    width = max(1, round(_SMOOTHING_HZ * n_fft / fps))
    firsts = np.arange(0, spectrum.shape[1], width)
    level = np.add.reduceat(np.abs(spectrum) ** 2, firsts, 1) / np.diff(firsts, append=spectrum.shape[1])
    level = level.repeat(width, 1)[:, : spectrum.shape[1]]
    white = fft.irfft(spectrum / np.sqrt(level + 1e-30), n_fft)[:, :n_changes]
    has_changed = changes != 0  # a frozen picture, or a dead channel, is no loop
    power = (np.abs(fft.rfft([np.sign(white) * has_changed, has_changed], n_fft)) ** 2).sum(1)
    products, n_pairs = fft.irfft(power, n_fft)[:, :n_changes]
    n_pairs = n_pairs.round().clip(1)
    return products / n_pairs, (n_pairs / max(1, has_changed.any(1).sum())).clip(1)
