"""The breathing rate, from the ways in which breathing shows in the pulse and in the picture."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

LEAST_S = 30.0
_BAND_PER_MIN = (7.5, 45.0)  # Mayer waves lie at about 6
_HZ, _N_FFT = 4.0, 512
_PEAK_PER_MIN = 2.5  # on each side: most of the main lobe of a Hann window of `LEAST_S`
_OUTLIER = 6.0  # median absolute deviations, which is four standard deviations
_CLEAR = 3.0  # log power over the flanks, times root segments. 90 clips with no breathing gave less


def breathing_per_min(beats_s: np.ndarray, witnesses: list[np.ndarray]) -> float | None:
    """The rate that at least two witnesses clearly share, or else `None`.

    Breathing speeds and slows the heart, changes the pulse's height and its baseline (Karlen, Raman,
    Ansermino and Dumont 2013), and lifts the head. Any one of these also has rhythms of its own.

    Args:
        beats_s: `(beat,)`, unbroken, over about `LEAST_S` or more.
        witnesses: Each is `(beat - 1,)`, with a value for each interval between beats.
    """
    time_s, middles_s = np.arange(beats_s[0], beats_s[-1], 1 / _HZ), (beats_s[1:] + beats_s[:-1]) / 2
    rows = np.diff([np.interp(time_s, middles_s, row) for row in witnesses])
    rows = rows - np.median(rows, 1, keepdims=True)
    limit = _OUTLIER * np.median(np.abs(rows), 1, keepdims=True)
    length = min(round(LEAST_S * _HZ), rows.shape[1])
    segments = sliding_window_view(rows.clip(-limit, limit), length, 1)[:, :: length // 4]
    power = (np.abs(np.fft.rfft(segments * np.hanning(length), _N_FFT)) ** 2).mean(1) + 1e-30
    per_min = 60 * np.fft.rfftfreq(_N_FFT, 1 / _HZ)
    above = per_min - per_min[:, None]
    is_flank = (np.abs(np.abs(above) - 2 * _PEAK_PER_MIN) < _PEAK_PER_MIN) & (per_min > _PEAK_PER_MIN)
    floors = [np.log(power) @ side.T / side.sum(1).clip(1) for side in is_flank & [above < 0, above > 0]]
    prominence = (np.log(power) - np.mean(floors, 0)) * np.sqrt(np.ptp(beats_s) / LEAST_S)
    # The beats sample the breathing, so they cannot show more than half their own rate.
    in_band = (per_min > _BAND_PER_MIN[0]) & (per_min < min(_BAND_PER_MIN[1], 30 / np.diff(beats_s).mean()))
    # Of the clear peaks the largest is taken, which is the fundamental.
    power = power / per_min.clip(1)
    total = (power / power[:, in_band].sum(1, keepdims=True)).sum(0)
    is_peak = (total > np.roll(total, 1)) & (total > np.roll(total, -1))
    is_clear = is_peak & in_band & (np.sort(prominence, 0)[-2] > _CLEAR)
    return float(per_min[np.argmax(total * is_clear)]) if is_clear.any() else None
