"""Linear filters. SciPy designs them, and they run as FFT convolutions, with no loop over samples.

SciPy is slow to import, so it loads when a filter is first designed.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from rppg_torch.dsp.constants import to_tensor
from rppg_torch.dsp.ragged import PerRow, is_before, stack_padded, take
from rppg_torch.errors import UsageError

BAND_MARGIN = 0.9
"""A filter's edges lie this factor outside the band that is searched, so that all of the band passes."""

_NEGLIGIBLE = 1e-18
_ALL_PASS = np.array([[1.0, 0, 0, 1, 0, 0]])


def convolve(x: Tensor, taps: Tensor) -> Tensor:
    """Filter `(..., time)` causally and from rest with `(..., tap)`. The length is kept."""
    n_samples = x.shape[-1]
    taps = taps[..., :n_samples]
    n_fft = fast_length(n_samples + taps.shape[-1] - 1)
    return torch.fft.irfft(torch.fft.rfft(x, n_fft) * torch.fft.rfft(taps, n_fft), n_fft)[..., :n_samples]


def sosfiltfilt(x: Tensor, sos: np.ndarray) -> Tensor:
    """Filter `(..., time)` forwards and backwards, as `scipy.signal.sosfiltfilt` does.

    A signal too short for SciPy's padding gets as much padding as it has samples for.

    Args:
        x: The signal.
        sos: `(section, 6)`, a stable filter as second-order sections.
    """
    return _both_ways(x, [sos], ())


def band_pass(
    x: Tensor,
    fps: PerRow,
    band_hz: tuple[float, float],
    *,
    order: int = 4,
    n_samples: PerRow | Tensor | None = None,
) -> Tensor:
    """Zero-phase Butterworth band-pass of `(..., time)`. A constant becomes exactly zero.

    If the band reaches the Nyquist frequency, only its lower edge applies. `fps` may differ from row to row,
    in an array that broadcasts to `(..., 1)`. So may `n_samples`, after which a row is padding.
    """
    filters = [_butterworth(order, _edges(band_hz, rate), rate, "highpass") for rate in np.ravel(fps)]
    return _both_ways(x - x[..., :1], filters, np.shape(fps), n_samples)


def low_pass(x: Tensor, fps: PerRow, cutoff_hz: float, *, order: int = 4) -> Tensor:
    """Zero-phase Butterworth low-pass of `(..., time)`. A cut-off past the Nyquist frequency passes all."""
    filters = [
        _butterworth(order, (cutoff_hz,), rate, "lowpass") if cutoff_hz < rate / 2 else _ALL_PASS
        for rate in np.ravel(fps)
    ]
    return _both_ways(x, filters, np.shape(fps))


def keep_band(
    x: Tensor, fps: PerRow, band_bpm: tuple[float, float], n_samples: PerRow | Tensor | None = None
) -> Tensor:
    """Band-pass `(..., time)` so that every pulse rate in `band_bpm` survives."""
    band_hz = band_bpm[0] / 60 * BAND_MARGIN, band_bpm[1] / 60 / BAND_MARGIN
    return band_pass(x, fps, band_hz, n_samples=n_samples)


def fir_band_pass(fps: float, band_hz: tuple[float, float], n_taps: int) -> np.ndarray:
    """The taps of a linear-phase band-pass with a rectangular window. It lags `(n_taps - 1) / 2` samples.

    The taps are shifted to sum to zero, since a short filter would otherwise let drift through.
    """
    from scipy.signal import firwin

    edges = _edges(band_hz, fps)
    if len(edges) < 2:
        raise UsageError(f"A pass band up to {band_hz[1]:g} Hz needs more than {2 * band_hz[1]:g} fps.")
    taps = firwin(n_taps, edges, window="boxcar", pass_zero=False, fs=fps)
    return taps - taps.mean()


def _both_ways(
    x: Tensor, filters: list[np.ndarray], shape: tuple[int, ...], n_samples: PerRow | Tensor | None = None
) -> Tensor:
    """Extend each row oddly at its own two ends, and filter it twice. `filters` are laid out in `shape`."""
    edges, length = list(map(_edge, filters)), x.shape[-1] if n_samples is None else n_samples
    longest = x.shape[-1] + 2 * max(edges)
    responses = [_impulse_response(sos.astype(float).tobytes(), longest) for sos in filters]
    gains = [np.prod(sos[:, :3].sum(1) / sos[:, 3:].sum(1)) for sos in filters]
    response = to_tensor(stack_padded(responses, shape[:-1]), x.device, x.dtype)
    steady_gain = to_tensor(np.reshape(gains, shape), x.device, x.dtype)
    last = to_tensor(length, x.device, torch.long) - 1
    edge = to_tensor(np.reshape(edges, shape), x.device).minimum(last)

    steps = torch.arange(longest, device=x.device)
    pivot = (steps - edge).clamp(min=0).minimum(last)
    y = 2 * take(x, pivot) - take(x, 2 * pivot - steps + edge)
    for _ in range(2):  # each pass starts in the steady state of its first sample, and ends reversed
        y = take(convolve(y - y[..., :1], response) + steady_gain * y[..., :1], last + 2 * edge - steps)
    return take(y, steps[: x.shape[-1]] + edge) * is_before(length, x)


def _edge(sos: np.ndarray) -> int:
    """The samples by which SciPy extends a signal: three times the filter's taps."""
    return 3 * int(2 * len(sos) + 1 - min((sos[:, 2] == 0).sum(), (sos[:, 5] == 0).sum()))


@lru_cache(1024)
def _butterworth(order: int, edges_hz: tuple[float, ...], fps: float, one_edge_is: str) -> np.ndarray:
    from scipy.signal import butter

    kind = "bandpass" if len(edges_hz) == 2 else one_edge_is
    return butter(order, np.squeeze(edges_hz), kind, fs=fps, output="sos")


def _edges(band_hz: tuple[float, float], fps: float) -> tuple[float, ...]:
    """The edges of a pass band that lie below the Nyquist frequency."""
    low_hz, high_hz = band_hz
    if not 0 < low_hz < min(high_hz, fps / 2):
        raise UsageError(
            f"A pass band must rise from above 0 and start below {fps / 2:g} Hz, half the frame rate; "
            f"got {low_hz:g} to {high_hz:g} Hz."
        )
    return (low_hz, high_hz) if high_hz < 0.99 * fps / 2 else (low_hz,)


@lru_cache(256)
def _impulse_response(sections: bytes, longest: int) -> np.ndarray:
    """Until it has died away. The second-order sections come as bytes, which a cache can hash."""
    from scipy.signal import sosfilt, unit_impulse

    sos = np.frombuffer(sections).reshape(-1, 6).copy()
    slowest = max(np.abs(np.roots(section[3:])).max(initial=0.5) for section in sos)
    decayed = 2 * len(sos) + math.log(_NEGLIGIBLE) / math.log(slowest) if slowest < 1 else longest
    return sosfilt(sos, unit_impulse(min(longest, math.ceil(decayed))))


def fast_length(least: int) -> int:
    """The shortest length from `least` on that is a small odd factor times a power of two."""
    return min(factor << (math.ceil(least / factor) - 1).bit_length() for factor in (1, 3, 5))
