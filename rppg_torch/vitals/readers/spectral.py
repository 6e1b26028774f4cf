"""The readers that take the highest peak of a window's spectrum."""

import math

import torch
from torch import Tensor

from rppg_torch.dsp.artefacts import detrend_sinusoids
from rppg_torch.dsp.checks import check_range
from rppg_torch.dsp.filters import keep_band, low_pass
from rppg_torch.dsp.ragged import PerRow, Ragged, Spans, rounded
from rppg_torch.dsp.spectra import (
    Taper,
    autocorrelation_psd,
    highest_peak,
    lomb_periodogram,
    periodogram,
    welch,
)
from rppg_torch.dsp.tensors import to_tensor
from rppg_torch.signals import BAND_BPM
from rppg_torch.vitals.readers.base import Reader

_PADDED_S = 34.0  # gives the 1,024 samples at 30 fps of Ruben (2015)


class SpectralReader(Reader):
    """The rate is the highest peak in the band. A subclass implements `spectrum`."""

    def rates(self, pulse: Ragged, spans: Spans) -> Tensor:
        windows = pulse.holding(self.clean(pulse)).cut(spans.first, spans.length)
        seen = (pulse.cut(spans.first, spans.length).values != 0) & windows.inside
        power, period = self.spectrum(windows, seen)
        step_bpm = 60 * windows.fps / period
        peak = highest_peak(power, self.band_bpm[0] / step_bpm, self.band_bpm[1] / step_bpm)
        return (peak * to_tensor(step_bpm, peak.device, peak.dtype))[..., 0]

    def clean(self, pulse: Ragged) -> Tensor:
        """Remove from the whole pulse what would leak into the band."""
        return keep_band(pulse.values, pulse.fps, self.band_bpm, pulse.n_samples)

    def spectrum(self, windows: Ragged, seen: Tensor) -> tuple[Tensor, PerRow]:
        """The power of `(row, window, sample)`, measured where `seen`; and bin 1's period in samples."""
        raise NotImplementedError

    def sizes(self, fps: float, length: int) -> int:
        """The length to which windows are padded with zeros: a power of two, at least twice their own."""
        return 1 << (max(round(_PADDED_S * fps), 2 * length) - 1).bit_length()

    def n_fft(self, windows: Ragged) -> int:
        return self.sizes(windows.fps.item(0), windows.n_samples.item(0))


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

    def spectrum(self, windows: Ragged, seen: Tensor) -> tuple[Tensor, PerRow]:
        held, n_fft = windows.n_samples, self.n_fft(windows)
        length = held if self.segment_s is None else rounded(self.segment_s * windows.fps, 2)
        return welch(
            windows.values, 1, length=length, taper=self.taper, n_fft=n_fft, n_samples=held
        ).power, n_fft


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

    def spectrum(self, windows: Ragged, seen: Tensor) -> tuple[Tensor, PerRow]:
        n_fft = self.n_fft(windows)
        power = periodogram(windows.values, 1, n_fft=n_fft, n_samples=windows.n_samples).power
        bins_per_bpm = n_fft / (60 * windows.fps)
        return low_pass(power, bins_per_bpm, 1 / self.smoothing_bpm, order=2), n_fft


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

    def clean(self, pulse: Ragged) -> Tensor:
        cutoff_hz = _TREND_SHARE * self.band_hz[0]
        return detrend_sinusoids(pulse.values, pulse.fps, cutoff_hz=cutoff_hz, n_samples=pulse.n_samples)

    def spectrum(self, windows: Ragged, seen: Tensor) -> tuple[Tensor, PerRow]:
        # A gap at a window's end moves to its front, so that the short window holds a signal.
        before_gap = seen.flip(-1).cumsum(-1).flip(-1) > 0
        cut = (windows.values * seen).gather(-1, before_gap.byte().argsort(dim=-1, stable=True))
        held, n_fft = windows.n_samples, self.n_fft(windows)
        short = rounded((self.short_s * windows.fps).clip(max=held // 2), 1)
        return autocorrelation_psd(cut, 1, short_length=short, n_fft=n_fft, n_samples=held).power, n_fft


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

    def spectrum(self, windows: Ragged, seen: Tensor) -> tuple[Tensor, PerRow]:
        cut, period = windows.values, self.oversampling * windows.n_samples
        n_bins = math.ceil(self.band_hz[1] * (period / windows.fps).max()) + 2
        steps, bins = (torch.arange(n, dtype=cut.dtype, device=cut.device) for n in (cut.shape[-1], n_bins))
        cycles = steps / to_tensor(period, cut.device, cut.dtype)
        return lomb_periodogram(cut, cycles, bins, valid=seen), period
