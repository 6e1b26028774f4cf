"""The methods that separate the mean colour into sources: ICA and PCA."""

from typing import Literal

import torch
from torch import Tensor

from rppg_torch._options import check_name
from rppg_torch.dsp.artefacts import detrend_smoothness_priors, smoothing_for
from rppg_torch.dsp.channels import fast_ica, jade, principal_components
from rppg_torch.dsp.checks import check_range
from rppg_torch.dsp.filters import band_pass, keep_band, resample
from rppg_torch.dsp.spectra import periodogram
from rppg_torch.dsp.windows import Blocks
from rppg_torch.methods.pooled import PooledMethod
from rppg_torch.signals import BAND_BPM

LARGEST_SMOOTHING = 100.0  # what float32 can solve


class SeparatingMethod(PooledMethod):
    """Detrends the colour, takes one source from each half-overlapping block, and band-passes the result.

    A source has no sign of its own, so it is turned to rise as green falls. A subclass implements `separate`.
    """

    regions = "skin-bayes"
    reader = "smoothed-fft"
    needs_colour = True

    def __init__(self, *, band_bpm: tuple[float, float], interval_s: float, detrend_hz: float) -> None:
        super().__init__(band_bpm=band_bpm)
        check_range("interval_s", interval_s, 1, 3600)
        check_range("detrend_hz", detrend_hz, 0.01, 3)
        self.interval_s, self.detrend_hz = interval_s, detrend_hz

    def pulse(self, colour: Tensor, fps: float, seen: Tensor) -> Tensor:
        cover = Blocks(colour, max(2, round(self.interval_s * fps)))
        blocks = cover.split(self.detrend(colour - colour[..., :1], fps)).transpose(1, 2)
        source = self.separate(blocks, fps, cover.split(seen))
        follows_green = (source * blocks[..., 1, :]).sum(-1, keepdim=True) > 0
        pulse = cover.join(torch.where(follows_green, -source, source))
        return self.filter(pulse, fps)

    def separate(self, colour: Tensor, fps: float, seen: Tensor) -> Tensor:
        """Choose the pulse's source, `(..., time)`, in blocks of detrended colour, `(..., 3, time)`."""
        raise NotImplementedError

    def filter(self, pulse: Tensor, fps: float) -> Tensor:
        return keep_band(pulse, fps, self.band_bpm)

    def detrend(self, colour: Tensor, fps: float) -> Tensor:
        """Smoothness priors. At a high frame rate the trend is found on a slower clock."""
        if smoothing_for(self.detrend_hz, fps) <= LARGEST_SMOOTHING:
            return detrend_smoothness_priors(colour, smoothing_for(self.detrend_hz, fps))
        slow_fps = 40 * self.detrend_hz
        slow = resample(colour, fps, slow_fps)
        trend = slow - detrend_smoothness_priors(slow, smoothing_for(self.detrend_hz, slow_fps))
        return colour - resample(trend, slow_fps, fps, n_samples=colour.shape[-1])


class Ica(SeparatingMethod):
    """Of three independent sources, the pulse is the one with the highest spectral peak in the band.

    Args:
        band_bpm: The rates that are searched.
        algorithm: `fastica`, or `jade` as Poh et al. use.
        iterations: FastICA's fixed-point steps.
        interval_s: The length of the blocks that are separated.
        detrend_hz: Where detrending halves the amplitude. The default is Poh's lambda of 10 at 15 fps.
        smoothing: One lambda for every frame rate, in place of `detrend_hz`.
        peak_in: Where the highest peak is looked for: the `band`, or the whole `spectrum`.
        pass_band_hz: The edges of a Butterworth filter of order 3, in place of the shared band-pass.
    """

    source = "Poh, McDuff and Picard 2011; Mohamed-Ahmed 2020, section 3.5.1"

    def __init__(
        self,
        *,
        band_bpm: tuple[float, float] = BAND_BPM,
        algorithm: Literal["fastica", "jade"] = "fastica",
        iterations: int = 15,
        interval_s: float = 60.0,
        detrend_hz: float = 0.76,
        smoothing: float | None = None,
        peak_in: Literal["band", "spectrum"] = "band",
        pass_band_hz: tuple[float, float] | None = None,
    ) -> None:
        super().__init__(band_bpm=band_bpm, interval_s=interval_s, detrend_hz=detrend_hz)
        check_name(algorithm, ("fastica", "jade"), "ICA algorithm")
        check_range("iterations", iterations, 1, 1000)
        check_range("smoothing", smoothing, 0.1, LARGEST_SMOOTHING)
        check_name(peak_in, ("band", "spectrum"), "peak_in")
        self.algorithm, self.iterations = algorithm, iterations
        self.smoothing, self.peak_in, self.pass_band_hz = smoothing, peak_in, pass_band_hz

    def detrend(self, colour: Tensor, fps: float) -> Tensor:
        if self.smoothing is None:
            return super().detrend(colour, fps)
        return detrend_smoothness_priors(colour, self.smoothing)

    def filter(self, pulse: Tensor, fps: float) -> Tensor:
        if self.pass_band_hz is None:
            return super().filter(pulse, fps)
        return band_pass(pulse, fps, self.pass_band_hz, order=3)

    def separate(self, colour: Tensor, fps: float, seen: Tensor) -> Tensor:
        if self.algorithm == "jade":
            sources = jade(colour, valid=seen)
        else:
            sources = fast_ica(colour, valid=seen, iterations=self.iterations)
        spectrum = periodogram(sources.detach(), fps)
        low_hz, high_hz = (bpm / 60 for bpm in self.band_bpm) if self.peak_in == "band" else (0, fps / 2)
        peak = spectrum.power[..., spectrum.bins(low_hz, high_hz)].amax(-1)
        return sources.take_along_dim(peak.argmax(-1)[..., None, None], -2)[..., 0, :]


class Pca(SeparatingMethod):
    """The pulse is the direction in which the detrended colour varies most.

    Args:
        band_bpm: The rates that are searched.
        interval_s: The length of the blocks that are separated.
        detrend_hz: Where detrending halves the amplitude.
    """

    source = "Mohamed-Ahmed 2020, section 3.5.1"

    def __init__(
        self, *, band_bpm: tuple[float, float] = BAND_BPM, interval_s: float = 60.0, detrend_hz: float = 0.76
    ) -> None:
        super().__init__(band_bpm=band_bpm, interval_s=interval_s, detrend_hz=detrend_hz)

    def separate(self, colour: Tensor, fps: float, seen: Tensor) -> Tensor:
        return principal_components(colour, valid=seen)[..., 0, :]
