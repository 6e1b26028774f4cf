"""From colours to what the joint model observes: log colour within the band, on a slower clock."""

import math
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.artefacts import comb_period, remove_comb, step_share
from rppg_torch.dsp.filters import fast_length
from rppg_torch.dsp.tensors import fade_out
from rppg_torch.dsp.windows import sum_in_steps
from rppg_torch.model.posterior.grid import widened
from rppg_torch.signals import Signals, shares

ROUNDING = 1e-8
"""A variance of the observations below which there is only rounding."""

UNIT = 1e-3
"""Observations are in thousandths of the colour, the size of a pulse."""

LOW_PASS_CYCLES = (0.42, 0.5)
"""Between so many cycles a sample, the observations fall from all of a sinusoid to none."""

_OVERSAMPLING = 2.7  # samples to a cycle of the fastest rate
_STOP_SHARE = 0.8  # of the slowest rate
_RINGING_CYCLES = 6  # of the slowest rate, after which the high-pass has died away
_LEAST_PRECISION = 1e-3  # of a region's mean
_N_PARTS = 4

_Array = TypeVar("_Array", Tensor, np.ndarray)


@dataclass(frozen=True, eq=False)
class Colours:
    """A batch on the model's clock. It has one *change* fewer than it has samples.

    Attributes:
        values: `(batch, region, channel, time)`, band-limited `-log(colour)` in thousandths.
        visible: `(batch, region, change)`, the valid share of the input within each change.
        seen: `(batch, change)`, the share of the skin that is visible.
        variance: Like `visible`: the front end's estimate of each change's noise, over its region's usual.
        comb_period: `(batch,)`, the input frames in the codec's pattern that was removed, or zero.
        factor: The input's samples to each of these.
        fps: Samples a second.
    """

    values: Tensor
    visible: Tensor
    seen: Tensor
    variance: Tensor
    comb_period: Tensor
    factor: int
    fps: float


def observe_colours(signals: Signals, band_bpm: tuple[float, float], period: Tensor | None = None) -> Colours:
    """Work from the changes between valid neighbours, so no step shows where a region comes or goes.

    `period` is the `comb_period`, if another view of the same video has shown it already.
    """
    fps, has_skin = signals.fps, (signals.weight > 0).to(signals.colour.dtype)[..., None]
    both_valid = (signals.valid[..., 1:] & signals.valid[..., :-1]) * has_skin
    any_valid = both_valid.amax(1)
    changes = signals.colour.clamp(min=0).log1p_().diff().mul_(both_valid[:, :, None])
    energy = torch.linalg.vector_norm(changes, dim=(2, 3)).square()
    activity = energy / both_valid.sum(-1).clamp(min=1)
    quiet = shares(signals.weight / (activity + ROUNDING * UNIT**2 + activity.mean(-1, keepdim=True) / 10))
    kept = 1 - step_share(_pooled(changes, quiet).sum(1), any_valid, fps)[:, None]
    if period is None:
        period = comb_period(_pooled(changes, signals.weight) * kept, any_valid.sum(-1), fps)
    # These are the largest arrays of a fit, so they are made for a few regions at a time.
    parts = zip(changes.chunk(_N_PARTS, 1), both_valid[:, :, None].chunk(_N_PARTS, 1), strict=True)
    cleared = (remove_comb(x * (kept[:, None] / -UNIT), mask, period, fps) for x, mask in parts)
    values = torch.cat([sum_within_band(x, fps, band_bpm) for x in cleared], 1)

    factor = slowing(fps, band_bpm)
    visible = sum_in_steps(both_valid, factor) / factor
    seen = (signals.weight[:, None] @ visible)[:, 0]
    seen = seen / seen.amax(-1, keepdim=True).clamp(min=1e-6)
    variance = _variance(signals.precision, both_valid, visible, factor)
    return Colours(values, visible, seen, variance, period, factor, fps / factor)


def slowing(fps: float, band_bpm: tuple[float, float]) -> int:
    """The input's samples to each of the model's."""
    return max(1, int(fps * 60 / (_OVERSAMPLING * widened(band_bpm)[1])))


def sum_within_band(changes: Tensor, fps: float, band_bpm: tuple[float, float]) -> Tensor:
    """Undo the differences, drop the drift and slow the clock, in one product of spectra."""
    factor, slowest_hz = slowing(fps, band_bpm), widened(band_bpm)[0] / 60
    n_slow = -(-changes.shape[-1] // factor) + 1
    n_fft = fast_length(n_slow + round(_RINGING_CYCLES / slowest_hz * fps / factor))
    cycles = torch.arange(1, n_fft // 2 + 1, dtype=changes.dtype, device=changes.device) / n_fft
    high_pass = high_pass_gain(cycles, fps / factor, band_bpm)
    low_pass = torch.sin(math.pi / 2 * fade_out(cycles, *LOW_PASS_CYCLES)).square()
    summation = 1 / (torch.exp(2j * math.pi * cycles / factor) - 1)
    response = pad(summation * high_pass * low_pass / factor, (1, 0))
    spectrum = torch.fft.rfft(changes, n_fft * factor)[..., : n_fft // 2 + 1]
    return torch.fft.irfft(spectrum * response, n_fft)[..., :n_slow]


def high_pass_gain(cycles: _Array, fps: float, band_bpm: tuple[float, float]) -> _Array:
    """What the removal of the drift keeps of so many `cycles` a sample: a Butterworth's, of order four."""
    stop_cycles = _STOP_SHARE * widened(band_bpm)[0] / 60 / fps
    return (1 + (stop_cycles / cycles).clip(max=1e3) ** 8) ** -0.5


def restore_clock(x: Tensor, factor: int, n_samples: int) -> Tensor:
    """Interpolate `(..., time / factor)` back to the input's clock, without loss within the band."""
    n_fft = fast_length(x.shape[-1] + 16)
    return torch.fft.irfft(torch.fft.rfft(x, n_fft), n_fft * factor)[..., :n_samples] * factor


def _pooled(changes: Tensor, weight: Tensor) -> Tensor:
    """The weighted sum over regions, `(batch, channel, time)`."""
    return (weight[:, None] @ changes.flatten(2)).view_as(changes[:, 0])


def _variance(precision: Tensor | None, valid: Tensor, visible: Tensor, factor: int) -> Tensor:
    if precision is None:
        return torch.ones_like(visible)
    precision = torch.where(valid > 0, precision[..., 1:], 0.0)
    relative = shares(precision) * valid.sum(-1, keepdim=True)
    # The variances of the changes that are summed add up. One that was bridged has none to go by.
    variance = torch.where(relative > 0, 1 / (relative + _LEAST_PRECISION), 1.0) * valid
    return (sum_in_steps(variance, factor) / factor + 1e-6) / (visible + 1e-6)
