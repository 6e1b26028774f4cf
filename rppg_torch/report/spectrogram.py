"""A signal's spectrum through time, at the size of a picture however long the input is."""

from typing import NamedTuple

import numpy as np
import torch

from rppg_torch.dsp.spectra import periodogram
from rppg_torch.result import Pulse

_WINDOW_S = 8.0
_MAX_COLUMNS = 600
_PADDING = 8


class Spectrogram(NamedTuple):
    """`power` is `(rate, time)`, scaled so that each moment's strongest rate is 1."""

    time_s: np.ndarray
    rate_bpm: np.ndarray
    power: np.ndarray


def spectrogram(pulse: Pulse, band_bpm: tuple[float, float]) -> Spectrogram:
    """Hann-tapered spectra centred on evenly spaced moments, blank where the face was not seen."""
    fps = (len(pulse.time_s) - 1) / (pulse.time_s[-1] - pulse.time_s[0])
    half = max(1, round(_WINDOW_S * fps / 2))
    centres = np.linspace(0, len(pulse.value) - 1, _MAX_COLUMNS).round().astype(int)
    centred = np.pad(np.nan_to_num(pulse.value - np.nanmean(pulse.value)), half)
    segments = torch.from_numpy(centred[centres[:, None] + np.arange(2 * half)])
    spectrum = periodogram(segments, fps, taper="hann", n_fft=2 * half * _PADDING)
    band = spectrum.bins(band_bpm[0] / 60, band_bpm[1] / 60)
    power = spectrum.power[:, band].numpy().T
    power *= np.isfinite(pulse.value[centres]) / power.max(0).clip(np.finfo(power.dtype).tiny)
    return Spectrogram(pulse.time_s[centres], 60 * spectrum.frequency_hz[band].numpy(), power)
