"""The peak of the Lomb periodogram, which leaves out the samples that were not seen."""

import math

import torch
from torch import Tensor

from rppg_torch.dsp.checks import check_range
from rppg_torch.dsp.ragged import PerRow, Windows
from rppg_torch.dsp.spectra import lomb_periodogram
from rppg_torch.dsp.tensors import to_tensor
from rppg_torch.signals import BAND_BPM
from rppg_torch.vitals.readers._spectral import SpectralReader


class Lomb(SpectralReader):
    """Fit a sinusoid to each window at every frequency, and interpolate the best.

    Args:
        band_bpm: The rates that are searched.
        oversampling: `ofac`, the frequencies tried for each bin of the window's DFT.
    """

    source = "Jiang, Gao, Wittek and Zhao 2014, section II-C"

    def __init__(self, *, band_bpm: tuple[float, float] = BAND_BPM, oversampling: int = 4) -> None:
        super().__init__(band_bpm=band_bpm)
        check_range("oversampling", oversampling, 1, 64)
        self.oversampling = oversampling

    def spectrum(self, cut: Tensor, seen: Tensor, windows: Windows) -> tuple[Tensor, PerRow]:
        period = self.oversampling * windows.held
        n_bins = math.ceil(self.band_hz[1] * (period / windows.fps[..., None]).max()) + 2
        steps, bins = (torch.arange(n, dtype=cut.dtype, device=cut.device) for n in (cut.shape[-1], n_bins))
        return lomb_periodogram(
            cut, steps / to_tensor(period, cut.device, cut.dtype), bins, valid=seen
        ), period
