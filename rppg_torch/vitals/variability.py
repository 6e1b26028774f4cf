"""Pulse rate variability: the statistics of the intervals between beats."""

import numpy as np
import torch
from torch import Tensor

from rppg_torch.dsp.spectra import welch
from rppg_torch.result import Variability

LEAST_S = 25.0
LEAST_SPECTRAL_S = 120.0
_ODD_INTERVAL = 0.3  # an interval this far from its neighbours' median spans a missed or a premature beat
_TACHOGRAM_HZ = 4.0
_LF_HZ, _HF_HZ = (0.04, 0.15), (0.15, 0.4)  # Task Force of the ESC and NASPE, 1996


def measure_variability(beats_s: Tensor | np.ndarray) -> Variability:
    """SDNN, RMSSD and LF/HF of the normal intervals between rising times, in seconds.

    An interval more than 30 % from the median of its neighbours, such as one across a gap, is left out.
    SDNN and RMSSD need 25 s of intervals, and LF/HF 120 s with few left out.
    """
    beats_s = np.asarray(beats_s, dtype=float)
    intervals_s = np.diff(beats_s)
    normal = _is_normal(intervals_s)
    successive_s = np.diff(intervals_s)[normal[1:] & normal[:-1]]
    measured_s = intervals_s[normal].sum()
    if measured_s < LEAST_S or not len(successive_s):
        return Variability(reason=f"Variability needs {LEAST_S:.0f} s of clear beats. Record a longer clip.")
    is_long = measured_s >= max(LEAST_SPECTRAL_S, 0.9 * np.ptp(beats_s))
    return Variability(
        sdnn_ms=1000 * float(intervals_s[normal].std(ddof=1)),
        rmssd_ms=1000 * float(np.sqrt(np.mean(successive_s**2))),
        lf_hf=_lf_over_hf(beats_s[1:][normal], intervals_s[normal]) if is_long else None,
        intervals_ms=(1000 * intervals_s[normal]).tolist(),
        reason=None if is_long else f"LF/HF needs {LEAST_SPECTRAL_S:.0f} s of clear, unbroken beats.",
    )


def _is_normal(intervals_s: np.ndarray) -> np.ndarray:
    if not len(intervals_s):
        return np.zeros(0, dtype=bool)
    neighbours = np.lib.stride_tricks.sliding_window_view(np.pad(intervals_s, 5, mode="reflect"), 11)
    return np.abs(intervals_s / np.median(neighbours, axis=1) - 1) <= _ODD_INTERVAL


def _lf_over_hf(time_s: np.ndarray, intervals_s: np.ndarray) -> float | None:
    from scipy.interpolate import CubicSpline  # straight lines between beats would lose high frequencies

    even = CubicSpline(time_s, intervals_s)(np.arange(time_s[0], time_s[-1], 1 / _TACHOGRAM_HZ))
    spectrum = welch(torch.from_numpy(even), _TACHOGRAM_HZ, length=round(LEAST_SPECTRAL_S * _TACHOGRAM_HZ))
    low, high = (float(spectrum.power_between(*band)) for band in (_LF_HZ, _HF_HZ))
    return low / high if high > 1e-12 else None
