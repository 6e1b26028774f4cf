"""From colours to what the joint model observes: log colour within the band, on a slower clock."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from rppg_torch.dsp.comb import comb_period, remove_comb
from rppg_torch.dsp.demodulation import local_mean
from rppg_torch.dsp.filters import fast_length
from rppg_torch.dsp.spectrogram import widened
from rppg_torch.signals import Signals

ROUNDING = 1e-8
"""A variance of the observations below which there is only rounding."""

_UNIT = 1e-3  # observations are in thousandths of the colour, the size of a pulse
_UNSEEN = 1e-3  # the precision of a moment with no data. Above zero, it keeps every system definite
_OVERSAMPLING = 2.7  # samples to a cycle of the fastest rate
_STOP_SHARE = 0.8  # of the slowest rate
_BURST_S = 0.5
_BURST_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Observation:
    """A batch on the model's clock.

    Attributes:
        values: `(batch, region, channel, time)`, band-limited `-log(colour)` in thousandths.
        visible: `(batch, region, time)`, the valid share of the input around each sample.
        seen: `(batch, time)`, the share of the skin that is visible.
        precision: `(batch, time)`, the trust in each moment: about one, less in a burst of motion.
        comb_period: `(batch,)`, the input frames in the codec's pattern that was removed, or zero.
        factor: The input's samples to each of these.
        fps: Samples a second.
    """

    values: Tensor
    visible: Tensor
    seen: Tensor
    precision: Tensor
    comb_period: Tensor
    factor: int
    fps: float


def observe(signals: Signals, band_bpm: tuple[float, float], period: Tensor | None = None) -> Observation:
    """Work from the changes between valid neighbours, so no step shows where a region comes or goes.

    `period` is the `comb_period`, if another view of the same video has shown it already.
    """
    band_bpm = widened(band_bpm, signals.fps)
    factor = max(1, int(signals.fps * 60 / (_OVERSAMPLING * band_bpm[1])))
    valid = signals.valid & (signals.weight > 0)[..., None]
    both_valid = (valid[..., 1:] & valid[..., :-1])[:, :, None]
    changes = signals.colour.clamp(min=0).log1p().diff() * both_valid
    if period is None:
        period = comb_period(torch.einsum("br,brct->bct", signals.weight, changes), signals.fps)
    # These are the largest arrays of a fit, so they are made for one channel at a time.
    channels = (remove_comb(channel, both_valid, period, signals.fps) for channel in changes.split(1, 2))
    values = torch.cat([_sum_within_band(x, signals.fps, factor, band_bpm[0] / 60) for x in channels], 2)

    visible = avg_pool1d(pad(valid.to(values.dtype), (factor // 2, factor)), factor)[..., : values.shape[-1]]
    seen = (signals.weight[:, None] @ visible)[:, 0]
    seen = seen / seen.amax(-1, keepdim=True).clamp(min=1e-6)
    fps = signals.fps / factor
    return Observation(values, visible, seen, _burst_precision(values, seen, fps), period, factor, fps)


def restore_clock(x: Tensor, factor: int, n_samples: int) -> Tensor:
    """Interpolate `(..., time / factor)` back to the input's clock, without loss within the band."""
    n_fft = fast_length(x.shape[-1] + 16)
    return torch.fft.irfft(torch.fft.rfft(x, n_fft), n_fft * factor)[..., :n_samples] * factor


def _sum_within_band(changes: Tensor, fps: float, factor: int, slowest_hz: float) -> Tensor:
    """Undo the differences, drop the drift and decimate, in one product of spectra."""
    n_slow = changes.shape[-1] // factor + 1
    n_fft = fast_length(n_slow + round(4 * fps / factor))
    cycles = torch.arange(1, n_fft // 2 + 1, dtype=changes.dtype, device=changes.device) / n_fft
    high_pass = (1 + (_STOP_SHARE * slowest_hz * factor / fps / cycles).clamp(max=1e3) ** 8).rsqrt()
    low_pass = (10 - 20 * cycles).clamp(0, 1)
    summation = 1 / (torch.exp(2j * math.pi * cycles / factor) - 1)
    response = pad(summation * high_pass * low_pass / (-_UNIT * factor), (1, 0))
    spectrum = torch.fft.rfft(changes, n_fft * factor)[..., : n_fft // 2 + 1]
    return torch.fft.irfft(spectrum * response, n_fft)[..., :n_slow]


def _burst_precision(values: Tensor, seen: Tensor, fps: float) -> Tensor:
    """Less where the regions, each against its own usual energy, are disturbed together."""
    energy = values.diff().square().sum(2)
    energy = pad((energy / (energy.mean(-1, keepdim=True) + ROUNDING)).mean(1), (1, 0))
    energy = local_mean(energy, seen, fps, _BURST_S).clamp(min=0)
    usual = (energy * seen).sum(-1, keepdim=True) / seen.sum(-1, keepdim=True).clamp(min=1)
    return seen / (1 - _BURST_SHARE + _BURST_SHARE * energy / (usual + ROUNDING)) + _UNSEEN
