"""The peak of the Lomb periodogram, which leaves out the samples that were not seen."""

import math

import torch
from torch import Tensor

from rppg_torch.dsp.checks import check_range
from rppg_torch.dsp.lomb import lomb_periodogram
from rppg_torch.dsp.spectra import Spectrum
from rppg_torch.signals import BAND_BPM
from rppg_torch.vitals.readers._spectral import SpectralReader


class Lomb(SpectralReader):
    """Fit a sinusoid to each window at every frequency, and interpolate the best.

    Args:
        band_bpm: The rates that are searched.
        oversampling: `ofac`, the frequencies tried for each bin of the window's DFT.
    """

    source = "Jiang, Gao, Wittek and Zhao, section II-C"

    def __init__(self, *, band_bpm: tuple[float, float] = BAND_BPM, oversampling: int = 4) -> None:
        super().__init__(band_bpm=band_bpm)
        check_range("oversampling", oversampling, 1, 64)
        self.oversampling = oversampling

    def spectrum(self, windows: Tensor, fps: float, seen: Tensor) -> Spectrum:
        step_hz = fps / (self.oversampling * windows.shape[-1])
        n_frequencies = math.ceil(self.band_hz[1] / step_hz) + 2
        time_s = torch.arange(windows.shape[-1], dtype=windows.dtype, device=windows.device) / fps
        frequency_hz = torch.arange(n_frequencies, dtype=windows.dtype, device=windows.device) * step_hz
        return Spectrum(lomb_periodogram(windows, time_s, frequency_hz, valid=seen), step_hz)
