"""DistancePPG: maximum ratio combining of the face's blocks, weighted by the goodness of their spectra."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.artefacts import fill_gaps
from rppg_torch.dsp.checks import check_range
from rppg_torch.dsp.filters import band_pass
from rppg_torch.dsp.spectra import periodogram
from rppg_torch.dsp.windows import Blocks
from rppg_torch.methods.base import Method
from rppg_torch.methods.pooled import NOISE_LEVELS
from rppg_torch.signals import BAND_BPM, Estimate, Signals, green_of, shares

_LEAST_COVERAGE = 0.9  # of the time for which the best-tracked region was seen in an epoch
_RATE_PADDING = 4


class DistancePpg(Method):
    """In each epoch, weight each region's green channel by its goodness (eqs. 6 and 7).

    Goodness is the power near a coarse estimate of the rate, over the rest of the power in the pass band.
    Epochs overlap by half and fade into each other. A rule that would reject every region of an epoch is
    waived there. `Estimate.region_weights` is the goodness map, as each region's mean share.

    Args:
        band_bpm: The rates that are searched.
        epoch_s: `T`. The paper takes 10 for a still subject, and 5 under motion.
        pass_band_hz: `B1` and `B2`.
        amplitude_limit: `A_th`, in levels. A region that swings this much within an epoch is rejected.
        half_width_hz: `b`, the half-width of the band around the rate.
        goodness_floor: A region whose goodness is lower is rejected (section 7.1).
        history: How many earlier epochs the coarse rate is checked against.
        jump_bpm: A coarse rate further than this from their median is replaced by it.
    """

    source = "Kumar, Veeraraghavan and Sabharwal 2015"
    regions = "planar"
    reader = "fft"

    def __init__(
        self,
        *,
        band_bpm: tuple[float, float] = BAND_BPM,
        epoch_s: float = 10.0,
        pass_band_hz: tuple[float, float] = (0.5, 5.0),
        amplitude_limit: float = 8.0,
        half_width_hz: float = 0.2,
        goodness_floor: float = 0.25,
        history: int = 4,
        jump_bpm: float = 24.0,
    ) -> None:
        super().__init__(band_bpm=band_bpm)
        check_range("epoch_s", epoch_s, 1, 600)
        check_range("amplitude_limit", amplitude_limit, NOISE_LEVELS, 1000)
        check_range("half_width_hz", half_width_hz, 0.01, 2)
        check_range("goodness_floor", goodness_floor, 0, 1000)
        check_range("history", history, 1, 100)
        check_range("jump_bpm", jump_bpm, 0, 1000)
        self.epoch_s, self.pass_band_hz, self.amplitude_limit = epoch_s, pass_band_hz, amplitude_limit
        self.half_width_hz, self.goodness_floor = half_width_hz, goodness_floor
        self.history, self.jump_bpm = history, jump_bpm

    def estimate(self, signals: Signals) -> Estimate:
        fps, length = signals.fps, max(2, round(self.epoch_s * signals.fps))
        valid = signals.valid & (signals.weight[..., None] > 0)
        green = fill_gaps(green_of(signals.colour)[:, :, 0], valid)
        cover = Blocks(green, length)
        epochs = cover.split(-band_pass(green, fps, self.pass_band_hz))
        coverage = cover.split(valid).sum(-1)  # (batch, region, epoch), as all the weights are

        weight = signals.weight[..., None] * (coverage > _LEAST_COVERAGE * coverage.amax(1, keepdim=True))
        lowest, highest = epochs.detach().aminmax(dim=-1)
        weight = _reject(weight, highest - lowest >= self.amplitude_limit)
        rate_hz = self._coarse_rate_hz(_combine(epochs, weight), fps)
        goodness = self._goodness(epochs, fps, rate_hz)
        weight = shares(_reject(weight * goodness, goodness < self.goodness_floor), 1)

        pulse = cover.join(_combine(epochs, weight))
        return Estimate(torch.where(valid.any(1), pulse, 0.0), region_weights=shares(weight.sum(-1)))

    def _coarse_rate_hz(self, epochs: Tensor, fps: float) -> Tensor:
        """Each epoch's spectral peak, `(batch, epoch)`, unless it jumps away from a full history."""
        spectrum = periodogram(epochs, fps, taper="hamming", n_fft=_RATE_PADDING * epochs.shape[-1])
        rate_hz = spectrum.peak_hz(self.band_bpm[0] / 60, self.band_bpm[1] / 60)
        known_hz = torch.where(epochs.detach().abs().amax(-1) > 0, rate_hz, torch.nan)
        earlier_hz = pad(known_hz, (self.history, 0), value=torch.nan).unfold(-1, self.history, 1)[:, :-1]
        usual_hz = earlier_hz.median(-1).values
        return torch.where((rate_hz - usual_hz).abs() > self.jump_bpm / 60, usual_hz, rate_hz)

    def _goodness(self, epochs: Tensor, fps: float, rate_hz: Tensor) -> Tensor:
        spectrum, centre_hz = periodogram(epochs, fps, taper="hamming"), rate_hz[:, None, :, None]
        edges_hz = (centre_hz + side * self.half_width_hz for side in (-1, 1))
        signal = spectrum.power_between(*(edge.clamp(*self.pass_band_hz) for edge in edges_hz))
        noise = spectrum.power_between(*self.pass_band_hz) - signal
        return signal / noise.clamp(min=NOISE_LEVELS**2)


def _reject(weight: Tensor, rejected: Tensor) -> Tensor:
    kept = torch.where(rejected, 0.0, weight)
    return torch.where(kept.sum(1, keepdim=True) > 0, kept, weight)


def _combine(epochs: Tensor, weight: Tensor) -> Tensor:
    return (weight[..., None] * epochs).sum(1)
