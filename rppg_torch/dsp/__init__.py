"""Batched, differentiable signal processing. Time is the last axis, and nothing here knows of faces.

The functions here take tensors, NumPy arrays or lists, and return tensors. They raise a `UsageError` for an
array that looks transposed, for shapes that do not fit or that fit in two ways, and for samples beyond the
signal. The package's own code imports the same functions from their modules, without those checks.
"""

from collections.abc import Callable
from typing import Any

from rppg_torch.dsp.artefacts import detrend_sinusoids, detrend_smoothness_priors, fill_gaps
from rppg_torch.dsp.banded import solve_banded
from rppg_torch.dsp.channels import (
    fast_ica,
    jade,
    measure_snr,
    mrc_weights,
    pooled_snr_db,
    principal_components,
    quantisation_snr_db,
    snr_per_pixel,
)
from rppg_torch.dsp.checks import Argument, checked
from rppg_torch.dsp.filters import KalmanFilter, band_pass, kalman_filter, sosfiltfilt
from rppg_torch.dsp.spectra import (
    Spectrum,
    autocorrelation_psd,
    find_peaks,
    lomb_periodogram,
    periodogram,
    refine_peaks,
    welch,
)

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

_SIGNAL, _CHANNELS, _VALID = Argument("time"), Argument("channel time"), Argument("time", "mask")
_FPS, _ROW_FPS, _ROW_SAMPLES = Argument("", "rate"), Argument("1", "rate"), Argument("1", "count")
_ARGUMENTS: dict[Callable[..., Any], dict[str, Argument]] = {
    autocorrelation_psd: {"x": _SIGNAL, "fps": _FPS, "short_length": _ROW_SAMPLES, "n_samples": _ROW_SAMPLES},
    band_pass: {"x": _SIGNAL, "fps": _ROW_FPS, "n_samples": _ROW_SAMPLES},
    detrend_sinusoids: {"x": _SIGNAL, "fps": _ROW_FPS, "n_samples": _ROW_SAMPLES},
    detrend_smoothness_priors: {"x": _SIGNAL},
    fast_ica: {"x": _CHANNELS, "valid": _VALID},
    fill_gaps: {"x": _SIGNAL, "valid": _VALID},
    find_peaks: {"x": _SIGNAL, "height": Argument("time?")},
    jade: {"x": _CHANNELS, "valid": _VALID},
    kalman_filter: {"x": _SIGNAL},
    lomb_periodogram: {
        "x": _SIGNAL,
        "time_s": Argument("time", "clock"),
        "frequency_hz": Argument("frequency", "clock"),
        "valid": _VALID,
    },
    measure_snr: {"observed": _SIGNAL, "noise": Argument("noise_time")},
    mrc_weights: {"amplitude": Argument("channel"), "noise_variance": Argument(None)},
    periodogram: {"x": _SIGNAL, "fps": _FPS, "n_samples": _ROW_SAMPLES},
    pooled_snr_db: {"pixel_snr_db": Argument(None), "pixels": Argument(None)},
    principal_components: {"x": _CHANNELS, "valid": _VALID},
    quantisation_snr_db: {"rms": Argument(None)},
    refine_peaks: {"x": _SIGNAL, "index": Argument("peak", "index")},
    snr_per_pixel: {"snr": Argument("size"), "pixels": Argument("size")},
    solve_banded: {"bands": Argument("band n"), "rhs": Argument("n")},
    sosfiltfilt: {"x": _SIGNAL, "sos": Argument("section 6", "coefficients")},
    welch: {"x": _SIGNAL, "fps": _FPS, "length": _ROW_SAMPLES, "n_samples": _ROW_SAMPLES},
}

for _function, _arguments in _ARGUMENTS.items():
    globals()[_function.__name__] = checked(_function, _arguments)
    globals()[_function.__name__].__module__ = __name__  # where pickle looks for it
