"""The peak of a sliding, zero-padded FFT."""

from torch import Tensor

from rppg_torch.dsp.checks import check_range
from rppg_torch.dsp.ragged import PerRow, Windows, rounded
from rppg_torch.dsp.spectra import Taper, welch
from rppg_torch.signals import BAND_BPM
from rppg_torch.vitals.readers._spectral import SpectralReader


class Fft(SpectralReader):
    """Band-pass the pulse, and interpolate the highest peak of each window's periodogram.

    Args:
        band_bpm: The rates that are searched.
        taper: The window function: `hamming` in Kumar et al., and none (`boxcar`) in Ruben.
        segment_s: If given, use Welch's mean over half-overlapping segments of this length.
    """

    source = "Ruben 2015, section 2.3; Kumar, Veeraraghavan and Sabharwal 2015, section 5.4.2"

    def __init__(
        self,
        *,
        band_bpm: tuple[float, float] = BAND_BPM,
        taper: Taper = "hamming",
        segment_s: float | None = None,
    ) -> None:
        super().__init__(band_bpm=band_bpm)
        check_range("segment_s", segment_s, 1, 3600)
        self.taper, self.segment_s = taper, segment_s

    def spectrum(self, cut: Tensor, seen: Tensor, windows: Windows) -> tuple[Tensor, PerRow]:
        held, n_fft = windows.held, self.n_fft(windows)
        length = held if self.segment_s is None else rounded(self.segment_s * windows.fps[..., None], 2)
        return welch(cut, 1, length=length, taper=self.taper, n_fft=n_fft, n_samples=held).power, n_fft
