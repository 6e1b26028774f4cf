"""How well estimated waveforms and beats agree with the contact signal, for a whole batch at once.

`evaluation.waveforms` defines each measure. Where signals are compared, the last is the contact signal.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.filters import fast_length
from rppg_torch.dsp.ragged import take
from rppg_torch.scoring.padded import Padded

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


def waveform_snr_db(signals: Padded) -> Tensor:
    """`(method, recording, 1)`, from whole recordings as they were estimated and recorded."""
    factors = np.ceil(_FINE_HZ / signals.fps).astype(np.int64)
    fine = signals.centred().band_passed(WAVEFORM_BAND_HZ, order=2).upsampled(factors)
    known = take(_settled(signals), fine.steps() // fine.tensor(factors)) & fine.inside
    camera, contact = fine.values[:-1], fine.values[-1] * known

    reaches = np.minimum(MAX_LAG_S * fine.fps, fine.lengths - 1).astype(np.int64)
    reach = int(reaches.max())
    product, camera_energy, contact_energy = (
        _correlate(first.to(camera.dtype), second.to(camera.dtype), reach)
        for first, second in ((camera, contact), (camera.square(), known), (fine.inside, contact.square()))
    )
    shared = _divide(product.clamp(min=0).square(), camera_energy * contact_energy)
    is_near = (fine.steps(2 * reach + 1) - reach).abs() <= fine.tensor(reaches)
    best = torch.where(is_near, shared, 0.0).amax(-1)
    return _decibels(best, 1 - best)


def spectral_snr_db(windows: Padded, rate_bpm: Tensor, band_bpm: tuple[float, float]) -> Tensor:
    """`(signal, recording, window)`, from centred windows and their true rates, `(recording, window)`."""
    bpm, power = windows.spectrum()
    rate_bpm = rate_bpm[..., None]
    is_pulse = torch.minimum((bpm - rate_bpm).abs(), (bpm - 2 * rate_bpm).abs()) <= _HARMONIC_BPM
    is_noise = ~is_pulse & (bpm >= band_bpm[0]) & (bpm <= band_bpm[1])
    return _decibels((power * is_pulse).sum(-1), (power * is_noise).sum(-1))


def peak_bpm(windows: Padded, band_bpm: tuple[float, float]) -> Tensor:
    """`(signal, recording, window)`, the highest bin in the band of centred windows; NaN if it is empty."""
    bpm, power = windows.spectrum()
    height, index = (power * ((bpm >= band_bpm[0]) & (bpm <= band_bpm[1]))).max(-1, keepdim=True)
    return torch.where(height > 0, take(bpm, index), torch.nan)[..., 0]


def macc(windows: Padded) -> Tensor:
    """`(method, recording, window)`, from centred windows."""
    size = fast_length(2 * windows.values.shape[-1])
    transform = torch.fft.rfft(windows.values, size)
    linear, lag = torch.fft.irfft(transform[:-1] * transform[-1].conj(), size), windows.steps()
    circular = linear[..., : len(lag)] + take(linear, size + lag - windows.tensor(windows.lengths))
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


def _settled(signals: Padded) -> Tensor:
    """Where the contact signal is known, and far enough from a gap for a filter to settle, if anywhere is."""
    known = signals.values[-1].isfinite() & signals.inside
    count, steps = pad(known.cumsum(-1), (1, 0)), signals.steps()
    reach = signals.tensor(np.round(_SETTLING_S * signals.fps).astype(np.int64))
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
