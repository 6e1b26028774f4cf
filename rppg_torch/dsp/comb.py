"""Find and remove a pattern that repeats every whole number of frames, as a codec's groups of pictures do."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.filters import fast_length
from rppg_torch.dsp.windows import moving_sum

_LONGEST_S = 2.5
_ABOVE_PULSE_HZ = 7.5  # and above the second harmonic of the fastest one
_CLEAR, _CLEAR_ALONE = 3.0, 20.0  # times the noise floor. Among few harmonics, one may stand out by chance
_FEWEST_REPEATS = 20  # the mean of fewer cycles holds too much of the pulse
_LEAST_SHARE = 0.1  # of the fundamental's power. A pulse's high harmonics have far less


def comb_period(changes: Tensor, fps: float) -> Tensor:
    """The frames after which `(batch, channel, time)` repeats as only a machine does, `(batch,)`; or zero.

    A key frame is a sudden step, so its harmonics are as strong far above the pulse band as within it, and
    they lie at exact fractions of the frame rate. Only the harmonics that no shorter period shares count.
    """
    periods, harmonics = _candidates(round(fps))
    if not len(periods):
        return torch.zeros_like(changes[:, 0, 0], dtype=torch.long)
    n_fft = fast_length(8 * changes.shape[-1])
    power = torch.view_as_real(torch.fft.rfft(changes.detach(), n_fft)).square().sum((1, 3)) + 1e-30
    reach = max(1, round(n_fft / fps / 2))
    floor = (moving_sum(pad(power.log(), (reach, reach), "reflect"), 2 * reach + 1) / (2 * reach + 1)).exp()

    def bins(cycles: np.ndarray) -> Tensor:
        return torch.as_tensor(np.rint(cycles * n_fft).astype(np.int64), device=changes.device)

    high = bins(harmonics)
    strength, snr = ((x[:, high] * (high > 0)).sum(-1) / (high > 0).sum(-1) for x in (power, power / floor))
    found = (snr > _CLEAR + _CLEAR_ALONE / (high > 0).sum(-1)) & (
        strength > _LEAST_SHARE * power[:, bins(1 / periods)]
    )
    # A period includes those that divide it. The shortest that includes the most is taken.
    period = torch.as_tensor(periods, device=changes.device)
    includes = (period[:, None] % period == 0) & (period[:, None] * _FEWEST_REPEATS <= changes.shape[-1])
    count, best = (found[:, None] & includes).sum(-1).max(-1)
    return period[best] * (count > 0)


def remove_comb(changes: Tensor, valid: Tensor, period: Tensor, fps: float) -> Tensor:
    """Subtract each region's mean cycle.

    Args:
        changes: `(batch, region, channel, time)`, zero where not valid.
        valid: `(batch, region, 1, time)`.
        period: `(batch,)`, from `comb_period`.
        fps: Samples a second.
    """
    period = period[:, None, None, None]
    place = torch.arange(changes.shape[-1], device=changes.device) % period.clamp(min=1)

    def fold(x: Tensor) -> Tensor:
        return x.new_zeros(*x.shape[:-1], _longest(round(fps))).scatter_add(-1, place.expand_as(x), x)

    cycle = fold(changes) / fold(valid.to(changes.dtype)).clamp(min=1) * (period > 0)
    return changes - cycle.gather(-1, place.expand_as(changes)) * valid


def _longest(fps: int) -> int:
    return max(1, round(_LONGEST_S * fps))


@lru_cache
def _candidates(fps: int) -> tuple[np.ndarray, np.ndarray]:
    """The periods that have high harmonics of their own, and those in cycles a frame, padded with zeros."""
    rows = {}
    for period in range(5, _longest(fps) + 1):
        own = [k / period for k in range(3, (period + 1) // 2) if math.gcd(k, period) == 1]
        if high := [cycles for cycles in own if cycles * fps > _ABOVE_PULSE_HZ]:
            rows[period] = high
    width = max(map(len, rows.values()), default=0)
    return np.array(list(rows)), np.array([row + [0] * (width - len(row)) for row in rows.values()])
