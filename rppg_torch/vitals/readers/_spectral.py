"""What the readers that take a spectrum's peak share."""

from torch import Tensor

from rppg_torch.dsp.checks import check_band
from rppg_torch.dsp.filters import keep_band
from rppg_torch.dsp.spectra import Spectrum
from rppg_torch.vitals.readers._base import Reader, cut_windows, unless_flat

_PADDED_S = 34.0  # gives the 1,024 samples at 30 fps of Ruben (2015)


class SpectralReader(Reader):
    """The rate is the highest peak in the band. A subclass implements `spectrum`."""

    def forward(self, pulse: Tensor, fps: float, *, start_s: Tensor, window_s: float) -> Tensor:
        check_band(self.band_bpm, fps)
        if not len(start_s):
            return pulse[..., :0]
        windows = cut_windows(pulse, fps, start_s, window_s)
        cleaned = cut_windows(self.clean(pulse, fps), fps, start_s, window_s)
        return unless_flat(60 * self.spectrum(cleaned, fps, windows != 0).peak_hz(*self.band_hz), windows)

    def clean(self, pulse: Tensor, fps: float) -> Tensor:
        """Remove from the whole pulse what would leak into the band."""
        return keep_band(pulse, fps, self.band_bpm)

    def spectrum(self, windows: Tensor, fps: float, seen: Tensor) -> Spectrum:
        """The spectrum of each of `(..., window, sample)`, whose samples were measured where `seen`."""
        raise NotImplementedError


def padded_length(windows: Tensor, fps: float) -> int:
    """The length to which windows are padded with zeros: a power of two, at least twice their own."""
    return 1 << (max(round(_PADDED_S * fps), 2 * windows.shape[-1]) - 1).bit_length()
