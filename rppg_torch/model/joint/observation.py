"""From colours to what the joint model observes: log colour within the band, on a slower clock."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from rppg_torch.dsp.demodulation import local_mean
from rppg_torch.dsp.filters import fast_length
from rppg_torch.signals import Signals

_UNIT = 1e-3  # observations are in thousandths of the colour, the size of a pulse

UNSEEN = 1e-3
"""The precision of a moment with no data. Above zero, it keeps every system definite."""

_OVERSAMPLING = 2.7  # samples to a cycle of the fastest rate
_STOP_SHARE = 0.8  # of the slowest rate
_JOLT = 3.0  # a frame that changes this many times more than usual is a key frame or an exposure step
_BURST_S = 0.5
_BURST_SHARE = 0.5
_ROUNDING = 1e-8  # a variance below which there is only rounding


def decimation(fps: float, band_bpm: tuple[float, float]) -> int:
    """The input's samples to each of the model's."""
    return max(1, int(fps * 60 / (_OVERSAMPLING * band_bpm[1])))


def observe(signals: Signals, band_bpm: tuple[float, float]) -> Tensor:
    """Band-limited `-log(colour)`, `(batch, region, channel, time / decimation)`.

    It is built from the changes between valid neighbours, so it has no step where a region comes or goes.
    """
    both_valid = (signals.valid[..., 1:] & signals.valid[..., :-1])[:, :, None]
    changes = (signals.colour.clamp(min=0) + 1).log().diff() * both_valid
    energy = _relative_energy(changes / _UNIT)
    usual = energy.sum(-1, keepdim=True) / both_valid.any(1).sum(-1).clamp(min=1)
    changes = changes * ((_JOLT * usual + _ROUNDING) / (energy + _ROUNDING)).clamp(max=1)[:, None, None]

    factor, n_samples = decimation(signals.fps, band_bpm), signals.colour.shape[-1]
    n_slow = -(-n_samples // factor)
    n_fft = fast_length(n_slow + round(4 * signals.fps / factor))
    frequency_hz = torch.arange(1, n_fft // 2 + 1, dtype=changes.dtype, device=changes.device)
    frequency_hz = frequency_hz * (signals.fps / (n_fft * factor))
    high_pass = (1 + (_STOP_SHARE * band_bpm[0] / 60 / frequency_hz) ** 8).rsqrt()
    low_pass = (5 - 10 * frequency_hz * factor / signals.fps).clamp(0, 0.5) * 2 if factor > 1 else 1.0
    summation = 1 / (torch.exp(2j * math.pi * frequency_hz / signals.fps) - 1)
    response = pad(summation * high_pass * low_pass / (-_UNIT * factor), (1, 0))
    spectrum = torch.fft.rfft(changes, n_fft * factor)[..., : n_fft // 2 + 1]
    return torch.fft.irfft(spectrum * response, n_fft)[..., :n_slow]


def restore_clock(x: Tensor, factor: int, n_samples: int) -> Tensor:
    """Interpolate `(..., time / factor)` back to the input's clock, without loss within the band."""
    n_fft = fast_length(x.shape[-1] + 16)
    return torch.fft.irfft(torch.fft.rfft(x, n_fft), n_fft * factor)[..., :n_samples] * factor


def seen_share(valid: Tensor, factor: int, like: Tensor) -> Tensor:
    """The valid share of `(batch, region, time)` around each of the model's samples."""
    return avg_pool1d(pad(valid.to(like.dtype), (factor // 2, factor)), factor)[..., : like.shape[-1]]


def burst_precision(observed: Tensor, seen: Tensor, fps: float) -> Tensor:
    """The trust in each moment, `(batch, time)`: about one, and less while the whole face is disturbed."""
    energy = local_mean(pad(_relative_energy(observed.diff()), (1, 0)), seen, fps, _BURST_S).clamp(min=0)
    usual = (energy * seen).sum(-1, keepdim=True) / seen.sum(-1, keepdim=True).clamp(min=1)
    return seen / (1 - _BURST_SHARE + _BURST_SHARE * energy / (usual + _ROUNDING)) + UNSEEN


def _relative_energy(changes: Tensor) -> Tensor:
    """The mean over regions of each one's energy over its own mean, `(batch, time)`."""
    energy = changes.square().sum(2)
    return (energy / (energy.mean(-1, keepdim=True) + _ROUNDING)).mean(1)
