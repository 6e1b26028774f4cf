"""Beat times of a contact PPG or an ECG.

The camera's beat finder is not used here, so an error in it cannot hide in its own reference.
"""

import numpy as np
import torch
from scipy import fft, interpolate, ndimage, signal

from rppg_torch.dsp.filters import band_pass

MIN_BPM, MAX_BPM = 30.0, 250.0
DICROTIC_S = 0.38
"""A dicrotic wave or a T wave peaks within this time of its beat, and a premature beat seldom does."""

_FRAME_S = 8.0
_FINE_HZ = 100
_STEPS_PER_BEAT = 256
_NEARLY_BEST = 0.75
_UPSTROKE_S = 0.1  # twice this holds a beat's rise
_APART, _PAUSED = 0.6, 1.3  # cycles: the least between ordinary beats, and an interval that may hide one
_EARLY_STEEPNESS, _DICROTIC_STEEPNESS = 0.25, 0.3  # of the usual beat's: the least, and the most
_EARLY = 0.72  # an early beat's interval is at most this share of the next
_SOONEST_S = 0.3
_QRS_S = 0.1
_QRS_HZ, _WIDE_HZ = (8.0, 25.0), (5.0, 20.0)
_QRS_SHARE = 0.45
_TOO_LONG = 1.66


def ppg_beats(ppg: np.ndarray, fps: float) -> np.ndarray:
    """Seconds from the first sample to each systolic peak.

    The pulse is read on an axis of cycles rather than seconds, so that one rule (peaks more than
    0.6 of a cycle apart) rejects the dicrotic wave at rest and keeps every beat after exercise.
    """
    time_s = np.arange(len(ppg)) / fps
    rate_hz = _local_rate_hz(ppg, fps)
    slow_hz, fast_hz = np.percentile(rate_hz, [10, 90])
    pulse = filtered(ppg, fps, 0.7 * min(1.0, slow_hz), max(3.5, 1.5 * fast_hz))
    size = _moving_rms(pulse, _FRAME_S * fps)
    cycles = np.cumsum(rate_hz) / fps
    steps_s = np.interp(np.arange(cycles[0], cycles[-1], 1 / _STEPS_PER_BEAT), cycles, time_s)
    peaks, _ = signal.find_peaks(
        interpolate.CubicSpline(time_s, pulse)(steps_s),
        distance=_APART * _STEPS_PER_BEAT,
        prominence=0.3 * np.interp(steps_s, time_s, size),
        wlen=4 * _STEPS_PER_BEAT,
    )
    return _with_early_beats(steps_s[peaks], ppg, fps)


def _with_early_beats(beats_s: np.ndarray, ppg: np.ndarray, fps: float) -> np.ndarray:
    """Add each steep peak that comes too late to be a dicrotic wave, and drop the wave that a pause bares."""
    if len(beats_s) < 3:
        return beats_s
    time_s = np.arange(0, (len(ppg) - 1) / fps, 1 / _FINE_HZ)
    pulse = interpolate.CubicSpline(np.arange(len(ppg)) / fps, filtered(ppg, fps, 0.5, 5.0))(time_s)
    reach = round(_UPSTROKE_S * _FINE_HZ)
    steepest = ndimage.maximum_filter1d(np.gradient(pulse), 2 * reach + 1, origin=reach)  # in the past
    own = np.interp(beats_s, time_s, steepest)
    usual = ndimage.percentile_filter(own, 70, 11, mode="mirror")
    is_dicrotic = (own < _DICROTIC_STEEPNESS * usual) & (np.diff(beats_s, prepend=-np.inf) < 1.2 * DICROTIC_S)
    beats_s, usual = beats_s[~is_dicrotic], usual[~is_dicrotic]
    peaks = signal.find_peaks(pulse, distance=_SOONEST_S * _FINE_HZ)[0]
    following = np.searchsorted(beats_s, time_s[peaks]).clip(1, len(beats_s) - 1)
    since_s, until_s = time_s[peaks] - beats_s[following - 1], beats_s[following] - time_s[peaks]
    period_s = ndimage.median_filter(np.gradient(beats_s), 11, mode="mirror")[following]
    is_apart = (since_s >= np.minimum(DICROTIC_S, _APART * period_s)) & (until_s >= _SOONEST_S)
    # A hump halfway through an ordinary cycle is a second harmonic. An early beat is followed by a pause.
    is_early = (since_s < _EARLY * until_s) | (since_s + until_s > _PAUSED * period_s)
    is_steep = steepest[peaks] > _EARLY_STEEPNESS * usual[following]
    return np.union1d(beats_s, time_s[peaks[is_apart & is_early & is_steep]])


def ecg_beats(ecg: np.ndarray, fps: float) -> np.ndarray:
    """Seconds from the first sample to each R wave, in a lead of either polarity.

    After Pan and Tompkins (1985): peaks of the energy in the QRS band that reach a share of its usual
    local height, or half that share inside an interval that is too long. A ventricular beat is wide, and
    shows only in a lower band, which is searched wherever no T wave is due. Each peak is then moved to the
    extreme of its complex.
    """
    qrs, wide = (filtered(ecg, fps, min(low_hz, fps / 4), high_hz) for low_hz, high_hz in (_QRS_HZ, _WIDE_HZ))
    width = max(1, round(_QRS_S * fps))
    (peaks, candidates), (wide_peaks, _) = (_energy_peaks(band, fps, width) for band in (qrs, wide))
    if len(peaks) < 2:
        return np.empty(0)
    peaks = _search_back(peaks, candidates)
    following = np.searchsorted(peaks, wide_peaks).clip(1, len(peaks) - 1)
    since_s, until_s = (wide_peaks - peaks[following - 1]) / fps, (peaks[following] - wide_peaks) / fps
    peaks = np.union1d(peaks, wide_peaks[(since_s > DICROTIC_S) & (until_s > _SOONEST_S)])
    around = (peaks[:, None] + np.arange(-width, width + 1)).clip(0, len(qrs) - 1)
    polarity = 1 if np.median(qrs[around].max(1) + qrs[around].min(1)) >= 0 else -1
    return np.unique(around[np.arange(len(peaks)), (polarity * qrs[around]).argmax(1)]) / fps


def _energy_peaks(band: np.ndarray, fps: float, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The samples of the peaks that are as high as a beat's, and of those that are at least half so high."""
    energy = _moving_rms(band, width)
    block = round(60 / MIN_BPM * fps)  # every block holds a beat
    tallest = np.maximum.reduceat(energy, np.arange(0, len(energy), block))
    usual = ndimage.median_filter(tallest, 5, mode="mirror").repeat(block)[: len(energy)]
    candidates, _ = signal.find_peaks(energy, height=_QRS_SHARE / 2 * usual, distance=60 / MAX_BPM * fps)
    return candidates[energy[candidates] >= _QRS_SHARE * usual[candidates]], candidates


def _search_back(peaks: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Add the weak candidate that lies where a beat was due, in each interval that is too long."""
    intervals = np.diff(peaks)
    usual = ndimage.median_filter(intervals, 9, mode="mirror")
    long = intervals > _TOO_LONG * usual
    due = peaks[:-1][long] + usual[long]
    nearest = candidates[np.interp(due, candidates, np.arange(len(candidates))).round().astype(int)]
    return np.union1d(peaks, nearest[np.abs(nearest - due) < usual[long] / 4])


def _local_rate_hz(ppg: np.ndarray, fps: float) -> np.ndarray:
    """The rough rate at each sample, from the shortest lag at which the pulse nearly best repeats.

    Unlike a spectral peak, this is not drawn to a second harmonic that is stronger than the first.
    """
    time_s = np.arange(len(ppg)) / fps
    pulse = filtered(ppg, fps, MIN_BPM / 60, 5.0)
    pulse /= _moving_rms(pulse, 60 / MIN_BPM * fps)  # so that an artefact counts no more than a beat
    fine = interpolate.CubicSpline(time_s, pulse)(np.arange(0, time_s[-1], 1 / _FINE_HZ))
    length = min(round(_FRAME_S * _FINE_HZ), len(fine))
    frames = np.lib.stride_tricks.sliding_window_view(fine, length)[::_FINE_HZ]
    lags = np.arange(min(round(60 / MIN_BPM * _FINE_HZ) + 2, length // 2))
    likeness = fft.irfft(np.abs(fft.rfft(frames, 2 * length)) ** 2)[:, lags] / (length - lags)
    likeness = ndimage.uniform_filter1d(likeness, 5, axis=0)
    is_peak = (likeness == ndimage.maximum_filter1d(likeness, 3)) & (lags >= 60 / MAX_BPM * _FINE_HZ)
    best = np.where(is_peak, likeness, 0).max(1, keepdims=True)
    lag = (is_peak & (likeness >= _NEARLY_BEST * best)).argmax(1).clip(60 / MAX_BPM * _FINE_HZ)
    centres_s = np.arange(len(frames)) + length / 2 / _FINE_HZ
    return np.interp(time_s, centres_s, _FINE_HZ / ndimage.median_filter(lag, 9, mode="mirror"))


def filtered(values: np.ndarray, fps: float, low_hz: float, high_hz: float) -> np.ndarray:
    """`(sample,)` values, band-passed with no delay."""
    return band_pass(torch.from_numpy(values), fps, (low_hz, high_hz), order=2).numpy()


def _moving_rms(values: np.ndarray, n_samples: float) -> np.ndarray:
    """Kept above a hundredth of the overall size, so that silence is not taken for a faint signal."""
    power = ndimage.uniform_filter1d(values**2, round(n_samples))
    return np.sqrt(np.maximum(power, 1e-4 * power.mean() + np.finfo(float).tiny))
