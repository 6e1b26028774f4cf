"""How well estimated waveforms and beats agree with the contact signal, for a whole batch at once.

`evaluation.waveforms` defines each measure. Where signals are compared, the last is the contact signal.
They are `(signal, recording, time)`, or `(signal, recording, window, time)`, with NaN for a missing sample.
"""

from functools import lru_cache

import numpy as np
import torch
from scipy import signal
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.banded import solve_banded
from rppg_torch.dsp.filters import band_pass, convolve, fast_length
from rppg_torch.dsp.ragged import Ragged, stack_padded, take
from rppg_torch.dsp.tensors import to_tensor

MAX_LAG_S = 1.0
"""A finger lags the face, and datasets are not tightly synchronised."""
WORST_SNR_DB, BEST_SNR_DB = -20.0, 60.0
"""Ratios are clipped to these. No pulse at all scores the worst."""
TOOLBOX_BAND_BPM = (36.0, 198.0)
WAVEFORM_BAND_HZ = (0.5, 5.0)

_FINE_HZ = 240
_SETTLING_S = 1.0
_HARMONIC_BPM = 6.0
_BEAT_REACH = 0.25
_BEAT_LAGS = 201
_HALF_TAPS = 10  # for each step of upsampling, as in `scipy.signal.resample_poly`


def waveform_snr_db(signals: Ragged) -> Tensor:
    """`(method, recording)`, from whole recordings as they were estimated and recorded."""
    factors = np.ceil(_FINE_HZ / signals.fps).astype(np.int64)
    fine = _upsampled(band_passed(centred(signals), WAVEFORM_BAND_HZ, order=2), factors)
    known = take(_settled(signals), _steps(fine) // beside(fine, factors)) & fine.inside
    camera, contact = fine.values[:-1], fine.values[-1] * known

    reaches = np.minimum(MAX_LAG_S * fine.fps, fine.n_samples - 1).astype(np.int64)
    reach = int(reaches.max())
    product, camera_energy, contact_energy = (
        _correlate(first.to(camera.dtype), second.to(camera.dtype), reach)
        for first, second in ((camera, contact), (camera.square(), known), (fine.inside, contact.square()))
    )
    shared = _divide(product.clamp(min=0).square(), camera_energy * contact_energy)
    is_near = (_steps(fine, 2 * reach + 1) - reach).abs() <= beside(fine, reaches)
    best = torch.where(is_near, shared, 0.0).amax(-1)
    return _decibels(best, 1 - best)


def spectral_snr_db(windows: Ragged, rate_bpm: Tensor, band_bpm: tuple[float, float]) -> Tensor:
    """`(signal, recording, window)`, from centred windows and their true rates, `(recording, window)`."""
    bpm, power = _spectrum(windows)
    rate_bpm = rate_bpm[..., None]
    is_pulse = torch.minimum((bpm - rate_bpm).abs(), (bpm - 2 * rate_bpm).abs()) <= _HARMONIC_BPM
    is_noise = ~is_pulse & (bpm >= band_bpm[0]) & (bpm <= band_bpm[1])
    return _decibels((power * is_pulse).sum(-1), (power * is_noise).sum(-1))


def peak_bpm(windows: Ragged, band_bpm: tuple[float, float]) -> Tensor:
    """`(signal, recording, window)`, the highest bin in the band of centred windows; NaN if it is empty."""
    bpm, power = _spectrum(windows)
    height, index = (power * ((bpm >= band_bpm[0]) & (bpm <= band_bpm[1]))).max(-1, keepdim=True)
    return torch.where(height > 0, take(bpm, index), torch.nan)[..., 0]


def macc(windows: Ragged) -> Tensor:
    """`(method, recording, window)`, from centred windows."""
    size = fast_length(2 * windows.values.shape[-1])
    transform = torch.fft.rfft(windows.values, size)
    linear, lag = torch.fft.irfft(transform[:-1] * transform[-1].conj(), size), _steps(windows)
    circular = linear[..., : len(lag)] + take(linear, size + lag - beside(windows, windows.n_samples))
    norm = torch.linalg.vector_norm(windows.values, dim=-1)
    return _divide((circular.abs() * windows.inside).amax(-1), norm[:-1] * norm[-1])


def beat_offsets_s(beats_s: Tensor, reference_s: Tensor) -> Tensor:
    """How much later than each reference beat its estimate came, `(..., reference beat)`; NaN if missed.

    An estimate counts if it lies within a quarter of a beat, after the lag that suits all of them best.

    Args:
        beats_s: `(..., beat)`, rising and padded with infinity.
        reference_s: `(..., reference beat)`, padded with NaN. Both have at least two columns.
    """
    reach_s = _BEAT_REACH * reference_s.diff().nanquantile(0.5, -1, keepdim=True)
    lag_s = torch.linspace(-MAX_LAG_S, MAX_LAG_S, _BEAT_LAGS, dtype=beats_s.dtype, device=beats_s.device)
    due_s = (reference_s[..., None, :] + lag_s[:, None]).expand(*beats_s.shape[:-1], -1, -1)
    halfway_s = (beats_s[..., 1:] + beats_s[..., :-1]) / 2
    nearest = torch.searchsorted(halfway_s, due_s.flatten(-2).contiguous())
    late_s = beats_s.gather(-1, nearest).view(due_s.shape) - due_s
    best = late_s.abs().minimum(reach_s[..., None]).square().nansum(-1).argmin(-1)
    late_s = take(late_s.mT, best[..., None, None])[..., 0]
    return torch.where(late_s.abs() < reach_s, late_s, torch.nan)


# --- Preparing the signals, each as if it were alone -------------------------------------------------------


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def beside(signals: Ragged, array: np.ndarray) -> Tensor:
    """An array on the signals' device. Floats take their dtype."""
    return to_tensor(array, signals.values.device, signals.values.dtype if array.dtype.kind == "f" else None)


def centred(signals: Ragged) -> Ragged:
    """Less their means, and zero where missing. A constant becomes exactly zero."""
    known = signals.values.isfinite() & signals.inside
    values = torch.where(known, signals.values, -torch.inf)
    values = torch.where(known, values - values.amax(-1, keepdim=True), 0.0)
    mean = values.sum(-1, keepdim=True) / known.sum(-1, keepdim=True).clamp(min=1)
    return signals.holding(torch.where(known, values - mean, 0.0))


def detrended(signals: Ragged, smoothing: float) -> Ragged:
    """As `dsp.detrend_smoothness_priors` of each. Unknowns in the padding are tied to nothing."""
    reaches = torch.stack([pad(signals.inside, (0, lag))[..., 2 + lag :] for lag in range(3)], -2)
    weights, identity = np.c_[[6 + smoothing**-2, -4, 1]], np.c_[[1.0, 0, 0]]
    bands = torch.where(reaches, beside(signals, weights), beside(signals, identity))
    solution = solve_banded(bands[None], signals.values.diff(n=2) * reaches[..., 0, :])
    return signals.holding(pad(solution, (2, 2)).diff(n=2))


def band_passed(signals: Ragged, band_hz: tuple[float, float], order: int) -> Ragged:
    values = band_pass(signals.values, signals.fps, band_hz, order=order, n_samples=signals.n_samples)
    return signals.holding(values)


def _upsampled(signals: Ragged, factors: np.ndarray) -> Ragged:
    """As `scipy.signal.resample_poly` of each, by `(recording, 1)` whole factors."""
    lengths, delays = signals.n_samples * factors, _HALF_TAPS * factors
    taps = beside(signals, stack_padded([_interpolator(factor) for factor in factors.ravel().tolist()]))
    steps = _steps(signals, int((lengths + delays).max()))
    factor, length = beside(signals, factors), beside(signals, lengths)
    spaced = take(signals.values, steps // factor) * ((steps % factor == 0) & (steps < length))
    steps = steps[: lengths.max()]
    values = take(convolve(spaced, taps), steps + beside(signals, delays))
    return Ragged(values * (steps < length), lengths, signals.fps * factors)


@lru_cache(256)
def _interpolator(factor: int) -> np.ndarray:
    n_taps = 2 * _HALF_TAPS * factor + 1
    if factor == 1:
        return signal.unit_impulse(n_taps, "mid")
    return factor * signal.firwin(n_taps, 1 / factor, window=("kaiser", 5.0))


def _spectrum(windows: Ragged) -> tuple[Tensor, Tensor]:
    """Rates in bpm, and the untapered periodogram of each window when padded to its own next power of two.

    All share the finest grid, and power is zero between a window's own bins.
    """
    own_sizes = 2 ** np.ceil(np.log2(windows.n_samples)).astype(np.int64)
    size = int(own_sizes.max())
    transform, bins = torch.fft.rfft(windows.values, size), _steps(windows, size // 2 + 1)
    sides = (1 + (2 * bins % size != 0)) * (bins % beside(windows, size // own_sizes) == 0)
    power = (transform.real.square() + transform.imag.square()) * sides
    return 60 * (bins * beside(windows, windows.fps / size)), power


def _steps(signals: Ragged, count: int | None = None) -> Tensor:
    """The numbers of the first `count` samples; by default of all."""
    return torch.arange(signals.values.shape[-1] if count is None else count, device=signals.values.device)


def _settled(signals: Ragged) -> Tensor:
    """Where the contact signal is known, and far enough from a gap for a filter to settle, if anywhere is."""
    known = signals.values[-1].isfinite() & signals.inside
    count, steps = pad(known.cumsum(-1), (1, 0)), _steps(signals)
    reach = beside(signals, np.round(_SETTLING_S * signals.fps).astype(np.int64))
    settled = take(count, steps + reach + 1) - take(count, steps - reach) == 2 * reach + 1
    return torch.where(settled.any(-1, keepdim=True), settled, known)


def _correlate(first: Tensor, second: Tensor, reach: int) -> Tensor:
    """The sum of `first[t + lag] * second[t]`, for each lag from `-reach` to `reach`."""
    size = fast_length(first.shape[-1] + reach)
    circular = torch.fft.irfft(torch.fft.rfft(first, size) * torch.fft.rfft(second, size).conj(), size)
    return torch.cat([circular[..., size - reach :], circular[..., : reach + 1]], -1)


def _divide(top: Tensor, bottom: Tensor) -> Tensor:
    return torch.where(bottom > 0, top / bottom, 0.0)


def _decibels(wanted: Tensor, noise: Tensor) -> Tensor:
    ratio = _divide(wanted, noise.maximum(wanted * 10 ** (-BEST_SNR_DB / 10)))
    return (10 * ratio.log10()).clamp(min=WORST_SNR_DB)
