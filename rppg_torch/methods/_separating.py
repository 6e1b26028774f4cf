"""What the methods that separate the colour into sources share."""

import torch
from torch import Tensor

from rppg_torch.dsp.artefacts import detrend_smoothness_priors, smoothing_for
from rppg_torch.dsp.checks import check_range
from rppg_torch.dsp.filters import keep_band, resample
from rppg_torch.dsp.windows import Blocks
from rppg_torch.methods._pooled import PooledMethod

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
