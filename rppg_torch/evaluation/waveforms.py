"""How well an estimated waveform and its beats agree with the contact signal.

A NaN in `pulse` is a sample with no estimate and counts as zero, so a gap lowers the score.
"""

import numpy as np
import torch
from scipy import fft, ndimage, signal

from rppg_torch.dsp.filters import band_pass
from rppg_torch.dsp.spectra import periodogram

__all__ = ["beat_errors", "macc", "spectral_snr_db", "waveform_snr_db"]

MAX_LAG_S = 1.0
"""A finger lags the face, and datasets are not tightly synchronised."""
WORST_SNR_DB, BEST_SNR_DB = -20.0, 60.0
"""Ratios are clipped to these. No pulse at all scores the worst."""
TOOLBOX_BAND_BPM = (36.0, 198.0)

_WAVEFORM_BAND_HZ = (0.5, 5.0)
_FINE_HZ = 240
_SETTLING_S = 1.0
_HARMONIC_BPM = 6.0
_BEAT_REACH = 0.25


def waveform_snr_db(pulse: np.ndarray, reference: np.ndarray, fps: float) -> float:
    """The SNR of Kumar et al. (2015), eq. 16, from 0.5 to 5 Hz and at the best lag within a second.

    The signal is the projection of `pulse` on `reference`, and the noise is the rest, so the ratio is
    `c^2 / (1 - c^2)` for a correlation `c`. Both are `(time,)`. Samples with no reference are left out,
    and so is the second beside each edge, in which the filter settles.
    """
    factor = int(np.ceil(_FINE_HZ / fps))
    settled = ndimage.minimum_filter1d(
        np.isfinite(reference), 2 * round(_SETTLING_S * fps) + 1, mode="constant"
    )
    known = (settled if settled.any() else np.isfinite(reference)).repeat(factor)
    camera, contact = (
        signal.resample_poly(band_pass(centred(x), fps, _WAVEFORM_BAND_HZ, order=2).numpy(), factor, 1)
        for x in (pulse, reference)
    )
    contact = contact * known
    near = np.abs(signal.correlation_lags(len(camera), len(contact))) <= MAX_LAG_S * fps * factor
    product = signal.correlate(camera, contact, method="fft")[near]
    camera_energy = signal.correlate(camera**2, known.astype(float), method="fft")[near]
    contact_energy = signal.correlate(np.ones_like(camera), contact**2, method="fft")[near]
    shared = _divide(product.clip(0) ** 2, camera_energy * contact_energy).max()
    return float(_decibels(shared, 1 - shared))


def spectral_snr_db(
    pulse: np.ndarray,
    fps: float,
    rate_bpm: np.ndarray | float,
    *,
    band_bpm: tuple[float, float] = TOOLBOX_BAND_BPM,
) -> np.ndarray:
    """Power within 6 bpm of the true rate and of twice that, over the rest of the band's.

    Args:
        pulse: `(..., time)`.
        fps: Samples a second.
        rate_bpm: `(...)`, the reference rate.
        band_bpm: The band that holds the noise.
    """
    bpm, power = padded_spectrum(pulse, fps)
    rate = np.asarray(rate_bpm)[..., None]
    is_pulse = np.minimum(abs(bpm - rate), abs(bpm - 2 * rate)) <= _HARMONIC_BPM
    is_noise = ~is_pulse & (bpm >= band_bpm[0]) & (bpm <= band_bpm[1])
    return _decibels((power * is_pulse).sum(-1), (power * is_noise).sum(-1))


def macc(pulse: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The largest absolute correlation of two `(..., time)` signals over all circular shifts."""
    camera, contact = centred(pulse).numpy(), centred(reference).numpy()
    product = fft.irfft(fft.rfft(camera) * fft.rfft(contact).conj(), camera.shape[-1])
    return _divide(
        np.abs(product).max(-1), np.linalg.norm(camera, axis=-1) * np.linalg.norm(contact, axis=-1)
    )


def beat_errors(beats_s: np.ndarray, reference_beats_s: np.ndarray) -> tuple[float, float]:
    """The RMSE of beat intervals in ms, and the share of beats missed (Kumar et al. 2015, section 5.4.2).

    See `match_beats`. An interval counts when the beats at both of its ends were found.
    """
    matched_s = match_beats(np.asarray(beats_s, dtype=float), np.asarray(reference_beats_s, dtype=float))
    errors_ms = interval_errors_ms(matched_s, np.asarray(reference_beats_s))
    rmse_ms = np.sqrt(np.mean(errors_ms**2)) if len(errors_ms) else np.nan
    return float(rmse_ms), float(np.isnan(matched_s).mean()) if len(matched_s) else np.nan


def match_beats(beats_s: np.ndarray, reference_s: np.ndarray) -> np.ndarray:
    """For each reference beat, the estimate within a quarter of a beat of it after the best lag, or NaN."""
    if not len(beats_s) or len(reference_s) < 2:
        return np.full(len(reference_s), np.nan)
    reach_s = _BEAT_REACH * np.median(np.diff(reference_s))
    due_s = reference_s + np.linspace(-MAX_LAG_S, MAX_LAG_S, 201)[:, None]
    nearest_s = beats_s[np.interp(due_s, beats_s, np.arange(len(beats_s))).round().astype(int)]
    distance_s = np.abs(nearest_s - due_s)
    best = (np.minimum(distance_s, reach_s) ** 2).sum(1).argmin()
    return np.where(distance_s[best] < reach_s, nearest_s[best], np.nan)


def interval_errors_ms(matched_s: np.ndarray, reference_s: np.ndarray) -> np.ndarray:
    errors_ms = 1000 * np.diff(matched_s - reference_s)
    return errors_ms[np.isfinite(errors_ms)]


def padded_spectrum(pulse: np.ndarray, fps: float) -> tuple[np.ndarray, np.ndarray]:
    """Rates in bpm, and the untapered periodogram of `(..., time)` padded to a power of two."""
    spectrum = periodogram(centred(pulse), fps, n_fft=1 << (np.shape(pulse)[-1] - 1).bit_length())
    return 60 * spectrum.frequency_hz.numpy(), spectrum.power.numpy()


def centred(values: np.ndarray) -> torch.Tensor:
    """`(..., time)` in float64 less its mean, and zero where it is not finite."""
    x = torch.tensor(np.where(np.isfinite(values), values, np.nan), dtype=torch.float64)
    x = x - x.nanmedian(-1, keepdim=True).values  # a constant becomes exactly zero
    return (x - x.nanmean(-1, keepdim=True)).nan_to_num()


def _divide(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros(np.shape(top)), where=bottom > 0)


def _decibels(wanted: np.ndarray, noise: np.ndarray) -> np.ndarray:
    ratio = _divide(wanted, np.maximum(noise, wanted * 10 ** (-BEST_SNR_DB / 10)))
    return 10 * np.log10(np.maximum(ratio, 10 ** (WORST_SNR_DB / 10)))
