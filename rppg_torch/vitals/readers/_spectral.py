"""What the readers that take a spectrum's peak share."""

from torch import Tensor

from rppg_torch.dsp.filters import keep_band
from rppg_torch.dsp.ragged import PerRow, Windows, is_before
from rppg_torch.dsp.spectra import highest_peak
from rppg_torch.dsp.tensors import to_tensor
from rppg_torch.vitals.readers._ragged import RaggedReader

_PADDED_S = 34.0  # gives the 1,024 samples at 30 fps of Ruben (2015)


class SpectralReader(RaggedReader):
    """The rate is the highest peak in the band. A subclass implements `spectrum`."""

    def rates(self, pulse: Tensor, windows: Windows) -> Tensor:
        cut = windows.cut(self.clean(pulse, windows))
        power, period = self.spectrum(cut, (windows.cut(pulse) != 0) & is_before(windows.held, cut), windows)
        step_bpm = 60 * windows.fps[..., None] / period
        peak = highest_peak(power, self.band_bpm[0] / step_bpm, self.band_bpm[1] / step_bpm)
        return (peak * to_tensor(step_bpm, peak.device, peak.dtype))[..., 0]

    def clean(self, pulse: Tensor, windows: Windows) -> Tensor:
        """Remove from the whole pulse what would leak into the band."""
        return keep_band(pulse, windows.fps, self.band_bpm, windows.n_samples)

    def spectrum(self, cut: Tensor, seen: Tensor, windows: Windows) -> tuple[Tensor, PerRow]:
        """The power of `(row, window, sample)`, measured where `seen`; and bin 1's period in samples."""
        raise NotImplementedError

    def sizes(self, fps: float, length: int) -> int:
        """The length to which windows are padded with zeros: a power of two, at least twice their own."""
        return 1 << (max(round(_PADDED_S * fps), 2 * length) - 1).bit_length()

    def n_fft(self, windows: Windows) -> int:
        return self.sizes(windows.fps.item(0), windows.held.item(0))
