"""The peak of a smoothed spectrum, for a pulse whose power is split among neighbouring peaks."""

from torch import Tensor

from rppg_torch.dsp.checks import check_range
from rppg_torch.dsp.filters import low_pass
from rppg_torch.dsp.ragged import PerRow, Windows
from rppg_torch.dsp.spectra import periodogram
from rppg_torch.signals import BAND_BPM
from rppg_torch.vitals.readers._spectral import SpectralReader


class SmoothedFft(SpectralReader):
    """Run a Butterworth low-pass along the periodogram, so that a cluster outweighs a lone peak.

    Args:
        band_bpm: The rates that are searched.
        smoothing_bpm: Ripples in the spectrum with a shorter period than this are smoothed away.
    """

    source = "Mohamed-Ahmed 2020, section 3.5.2, after van der Kooij and Naber 2019"

    def __init__(self, *, band_bpm: tuple[float, float] = BAND_BPM, smoothing_bpm: float = 24.0) -> None:
        super().__init__(band_bpm=band_bpm)
        check_range("smoothing_bpm", smoothing_bpm, 0.1, 200)
        self.smoothing_bpm = smoothing_bpm

    def spectrum(self, cut: Tensor, seen: Tensor, windows: Windows) -> tuple[Tensor, PerRow]:
        n_fft = self.n_fft(windows)
        power = periodogram(cut, 1, n_fft=n_fft, n_samples=windows.held).power
        bins_per_bpm = n_fft / (60 * windows.fps[..., None])
        return low_pass(power, bins_per_bpm, 1 / self.smoothing_bpm, order=2), n_fft
