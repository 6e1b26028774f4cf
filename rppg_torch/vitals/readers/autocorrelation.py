"""The peak of the spectrum of a two-window autocorrelation."""

from torch import Tensor

from rppg_torch.dsp.artefacts import detrend_sinusoids
from rppg_torch.dsp.checks import check_range
from rppg_torch.dsp.ragged import PerRow, Windows, rounded
from rppg_torch.dsp.spectra import autocorrelation_psd
from rppg_torch.signals import BAND_BPM
from rppg_torch.vitals.readers._spectral import SpectralReader

_TREND_SHARE = 0.6  # of the band's lower edge; the removal has faded out by that edge


class Autocorrelation(SpectralReader):
    """Detrend on slow sinusoids, and correlate the end of each window with the whole of it.

    Args:
        band_bpm: The rates that are searched.
        short_s: The short window, at most half of the long one, which is the reader's window.
    """

    source = "Ruben 2015, section 2.4"

    def __init__(self, *, band_bpm: tuple[float, float] = BAND_BPM, short_s: float = 2.5) -> None:
        super().__init__(band_bpm=band_bpm)
        check_range("short_s", short_s, 0.1, 600)
        self.short_s = short_s

    def clean(self, pulse: Tensor, windows: Windows) -> Tensor:
        cutoff_hz = _TREND_SHARE * self.band_hz[0]
        return detrend_sinusoids(pulse, windows.fps, cutoff_hz=cutoff_hz, n_samples=windows.n_samples)

    def spectrum(self, cut: Tensor, seen: Tensor, windows: Windows) -> tuple[Tensor, PerRow]:
        # A gap at a window's end moves to its front, so that the short window holds a signal.
        before_gap = seen.flip(-1).cumsum(-1).flip(-1) > 0
        cut = (cut * seen).gather(-1, before_gap.byte().argsort(dim=-1, stable=True))
        held, n_fft = windows.held, self.n_fft(windows)
        short = rounded((self.short_s * windows.fps[..., None]).clip(max=held // 2), 1)
        return autocorrelation_psd(cut, 1, short_length=short, n_fft=n_fft, n_samples=held).power, n_fft
