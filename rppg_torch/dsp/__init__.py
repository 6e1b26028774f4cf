"""Batched, differentiable signal processing. Time is the last axis, and nothing here knows of faces."""

from rppg_torch.dsp.banded import solve_banded
from rppg_torch.dsp.combining import mrc_weights
from rppg_torch.dsp.detrending import detrend_sinusoids, detrend_smoothness_priors
from rppg_torch.dsp.filters import band_pass, sosfiltfilt
from rppg_torch.dsp.gaps import fill_gaps
from rppg_torch.dsp.ica import fast_ica, jade
from rppg_torch.dsp.kalman import KalmanFilter, kalman_filter
from rppg_torch.dsp.lomb import lomb_periodogram
from rppg_torch.dsp.pca import principal_components
from rppg_torch.dsp.peaks import find_peaks, refine_peaks
from rppg_torch.dsp.snr import measure_snr, pooled_snr_db, quantisation_snr_db, snr_per_pixel
from rppg_torch.dsp.spectra import Spectrum, autocorrelation_psd, periodogram, welch

__all__ = [
    "KalmanFilter",
    "Spectrum",
    "autocorrelation_psd",
    "band_pass",
    "detrend_sinusoids",
    "detrend_smoothness_priors",
    "fast_ica",
    "fill_gaps",
    "find_peaks",
    "jade",
    "kalman_filter",
    "lomb_periodogram",
    "measure_snr",
    "mrc_weights",
    "periodogram",
    "pooled_snr_db",
    "principal_components",
    "quantisation_snr_db",
    "refine_peaks",
    "snr_per_pixel",
    "solve_banded",
    "sosfiltfilt",
    "welch",
]
