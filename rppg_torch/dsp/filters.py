"""Linear filters. SciPy designs them, and they run as FFT convolutions, with no loop over samples.

SciPy is slow to import, so it loads when a filter is first designed.
"""

import math

import numpy as np
import torch
from torch import Tensor

from rppg_torch.dsp.constants import to_tensor
from rppg_torch.errors import UsageError

BAND_MARGIN = 0.9
"""A filter's edges lie this factor outside the band that is searched, so that all of the band passes."""

_NEGLIGIBLE = 1e-18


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
    n_taps = 2 * len(sos) + 1 - min((sos[:, 2] == 0).sum(), (sos[:, 5] == 0).sum())
    edge = min(3 * int(n_taps), x.shape[-1] - 1)
    head = 2 * x[..., :1] - x[..., 1 : edge + 1].flip(-1)
    tail = 2 * x[..., -1:] - x[..., -edge - 1 : -1].flip(-1)
    y = torch.cat([head, x, tail], -1)
    response = to_tensor(_impulse_response(sos, y.shape[-1]), x.device, x.dtype)
    steady_gain = float(np.prod(sos[:, :3].sum(1) / sos[:, 3:].sum(1)))
    for _ in range(2):  # each pass starts in the steady state of its first sample
        y = (convolve(y - y[..., :1], response) + steady_gain * y[..., :1]).flip(-1)
    return y[..., edge : edge + x.shape[-1]]


def band_pass(x: Tensor, fps: float, band_hz: tuple[float, float], *, order: int = 4) -> Tensor:
    """Zero-phase Butterworth band-pass of `(..., time)`. A constant becomes exactly zero.

    If the band reaches the Nyquist frequency, only its lower edge applies.
    """
    from scipy.signal import butter

    edges = _edges(band_hz, fps)
    kind = "bandpass" if len(edges) == 2 else "highpass"
    return sosfiltfilt(x - x[..., :1], butter(order, np.squeeze(edges), kind, fs=fps, output="sos"))


def low_pass(x: Tensor, fps: float, cutoff_hz: float, *, order: int = 4) -> Tensor:
    """Zero-phase Butterworth low-pass of `(..., time)`. A cut-off past the Nyquist frequency passes all."""
    from scipy.signal import butter

    return sosfiltfilt(x, butter(order, cutoff_hz, fs=fps, output="sos")) if cutoff_hz < fps / 2 else x


def keep_band(x: Tensor, fps: float, band_bpm: tuple[float, float]) -> Tensor:
    """Band-pass `(..., time)` so that every pulse rate in `band_bpm` survives."""
    return band_pass(x, fps, (band_bpm[0] / 60 * BAND_MARGIN, band_bpm[1] / 60 / BAND_MARGIN))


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


def _edges(band_hz: tuple[float, float], fps: float) -> list[float]:
    """The edges of a pass band that lie below the Nyquist frequency."""
    low_hz, high_hz = band_hz
    if not 0 < low_hz < min(high_hz, fps / 2):
        raise UsageError(
            f"A pass band must rise from above 0 and start below {fps / 2:g} Hz, half the frame rate; "
            f"got {low_hz:g} to {high_hz:g} Hz."
        )
    return [low_hz, high_hz] if high_hz < 0.99 * fps / 2 else [low_hz]


def _impulse_response(sos: np.ndarray, longest: int) -> np.ndarray:
    from scipy.signal import sosfilt, unit_impulse

    slowest = max(np.abs(np.roots(section[3:])).max(initial=0.5) for section in sos)
    decayed = 2 * len(sos) + math.log(_NEGLIGIBLE) / math.log(slowest) if slowest < 1 else longest
    return sosfilt(sos, unit_impulse(min(longest, math.ceil(decayed))))


def fast_length(least: int) -> int:
    """The shortest length from `least` on that is a small odd factor times a power of two."""
    return min(factor << (math.ceil(least / factor) - 1).bit_length() for factor in (1, 3, 5))
