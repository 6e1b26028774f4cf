"""Find and remove a pattern that repeats every whole number of frames, as a codec's groups of pictures do."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.constants import to_tensor
from rppg_torch.dsp.filters import fast_length
from rppg_torch.dsp.grouping import rows_with_any
from rppg_torch.dsp.windows import moving_sum

_LONGEST_S = 2.5
_ABOVE_PULSE_HZ = 7.5  # and above the second harmonic of the fastest one
_CLEAR, _CLEAR_ALONE = 3.0, 20.0  # times the noise floor. Among few harmonics, one may stand out by chance
_FEWEST_REPEATS = 20  # the mean of fewer cycles holds too much of the pulse
_FLOOR_BINS_PER_HZ = 256
_LEAST_SHARE = 0.1  # of the strongest harmonic that could be a pulse. A pulse's own high ones have far less
_FASTEST_PULSE_HZ = 3.75
_N_LOW = int(_LONGEST_S * _FASTEST_PULSE_HZ)


def comb_period(changes: Tensor, n_seen: Tensor, fps: float) -> Tensor:
    """The frames after which `(batch, channel, time)` repeats as only a machine does, `(batch,)`; or zero.

    A key frame is a sudden step, so its harmonics are as strong far above the pulse band as within it, and
    they lie at exact fractions of the frame rate. Only the harmonics that no shorter period shares count.
    `n_seen` is the number of changes with data. Zeros after the end have no effect.
    """
    periods, harmonics = _candidates(round(fps))
    if not len(periods):
        return torch.zeros_like(changes[:, 0, 0], dtype=torch.long)
    changes = changes.detach()
    low = np.arange(1, _N_LOW + 1) / periods[:, None]
    low = np.where(low * fps < _FASTEST_PULSE_HZ, low, low[:, :1])
    in_band, lines = _power_at(changes, np.c_[low, harmonics]).tensor_split([_N_LOW], -1)
    is_high = to_tensor(harmonics > 0, changes.device)
    over_floor = lines / _floor_at(changes, harmonics, fps)
    strength, snr = ((x * is_high).sum(-1) / is_high.sum(-1) for x in (lines, over_floor))
    found = (snr > _CLEAR + _CLEAR_ALONE / is_high.sum(-1)) & (strength > _LEAST_SHARE * in_band.amax(-1))
    # A period includes those that divide it. The shortest that includes the most is taken.
    period = to_tensor(periods, changes.device)
    includes = (period[:, None] % period == 0) & (period[:, None] * _FEWEST_REPEATS <= n_seen[:, None, None])
    count, best = (found[:, None] & includes).sum(-1).max(-1)
    return period[best] * (count > 0)


def _power_at(x: Tensor, cycles: np.ndarray) -> Tensor:
    """The power of all channels at exact frequencies: a cubic through the nearest bins of a long FFT."""
    n_fft = fast_length(8 * x.shape[-1] + 16)
    below, t = np.divmod(cycles[..., None] * n_fft, 1)
    offset = np.arange(-1, 3)
    cubic = np.prod([np.where(offset == k, 1, (t - k) / (offset - k + (offset == k))) for k in offset], 0)
    centred = cubic * np.exp(1j * np.pi * offset * x.shape[-1] / n_fft)  # about the middle, it turns least
    bins = to_tensor((below + offset).clip(0, n_fft // 2).astype(np.int64), x.device)
    spectrum = (torch.fft.rfft(x, n_fft)[..., bins] * to_tensor(centred.astype(np.complex64), x.device)).sum(
        -1
    )
    return torch.view_as_real(spectrum).square().sum((1, -1))


def _floor_at(x: Tensor, cycles: np.ndarray, fps: float) -> Tensor:
    """The geometric mean power within half a hertz. Folding `x` samples its spectrum on a fixed grid."""
    n_fft = _FLOOR_BINS_PER_HZ * round(fps)
    folded = pad(x, (0, -x.shape[-1] % n_fft)).unflatten(-1, (-1, n_fft)).sum(-2)
    power = torch.view_as_real(torch.fft.rfft(folded)).square().sum((1, 3)) + 1e-30
    reach = _FLOOR_BINS_PER_HZ // 2
    floor = moving_sum(pad(power.log(), (reach, reach), "reflect"), 2 * reach + 1) / (2 * reach + 1)
    return floor.exp()[:, to_tensor(np.rint(cycles * n_fft).astype(np.int64), x.device)]


def remove_comb(changes: Tensor, valid: Tensor, period: Tensor, fps: float) -> Tensor:
    """Subtract each region's mean cycle.

    Args:
        changes: `(batch, region, channel, time)`, zero where not valid.
        valid: `(batch, region, 1, time)`.
        period: `(batch,)`, from `comb_period`.
        fps: Samples a second.
    """
    if not len(rows_with_any(period)):
        return changes
    period = period[:, None, None, None]
    valid = valid.to(changes.dtype)
    place = torch.arange(changes.shape[-1], device=changes.device) % period.clamp(min=1)

    def fold(x: Tensor) -> Tensor:
        return x.new_zeros(*x.shape[:-1], _longest(round(fps))).scatter_add(-1, place.expand_as(x), x)

    cycle = fold(changes) / fold(valid).clamp(min=1) * (period > 0)
    return torch.addcmul(changes, cycle.gather(-1, place.expand_as(changes)), valid, value=-1)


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
