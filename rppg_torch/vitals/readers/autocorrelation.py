"""The peak of the spectrum of a two-window autocorrelation."""

from torch import Tensor

from rppg_torch.dsp.checks import check_range
from rppg_torch.dsp.detrending import detrend_sinusoids
from rppg_torch.dsp.spectra import Spectrum, autocorrelation_psd
from rppg_torch.signals import BAND_BPM
from rppg_torch.vitals.readers._spectral import SpectralReader, padded_length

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

    def clean(self, pulse: Tensor, fps: float) -> Tensor:
        return detrend_sinusoids(pulse, fps, cutoff_hz=_TREND_SHARE * self.band_hz[0])

    def spectrum(self, windows: Tensor, fps: float, seen: Tensor) -> Spectrum:
        # A gap at a window's end moves to its front, so that the short window holds a signal.
        before_gap = seen.flip(-1).cumsum(-1).flip(-1) > 0
        windows = (windows * seen).gather(-1, before_gap.byte().argsort(dim=-1, stable=True))
        short_length = max(1, min(round(self.short_s * fps), windows.shape[-1] // 2))
        return autocorrelation_psd(windows, fps, short_length=short_length, n_fft=padded_length(windows, fps))
