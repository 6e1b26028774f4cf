"""Find and remove what is not signal: gaps, slow trends, steps of exposure and a codec's pattern."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.banded import solve_banded
from rppg_torch.dsp.filters import blur, fast_length, usual_level
from rppg_torch.dsp.ragged import PerRow, rounded, stack_padded
from rppg_torch.dsp.tensors import mean_where, nearest_marks, rows_with_any, to_tensor
from rppg_torch.dsp.windows import Blocks, moving_sum, sum_nearby

# Trends
_SINUSOIDS_PER_BIN = 4
_RANK_TOLERANCE = 0.01

# Steps
_LASTING_S = 0.07  # on each side
_USUAL_S = 10.0  # the standard deviation of the time over which the usual change is measured
_WILD = 20.0  # times the usual change. The upstroke of a clean pulse reaches about 4
_STANDS_OUT = 4.0  # in energy
_MEAN_OVER_GEOMETRIC = 3.56  # for the square of a Gaussian: 2 exp(Euler's constant)

# Combs: patterns that repeat every whole number of frames, as a codec's groups of pictures do
_LONGEST_S = 2.5
_ABOVE_PULSE_HZ = 7.5  # and above the second harmonic of the fastest one
_CLEAR, _CLEAR_ALONE = 3.0, 20.0  # times the noise floor. Among few harmonics, one may stand out by chance
_FEWEST_REPEATS = 20  # the mean of fewer cycles holds too much of the pulse
_COMB_HOP_S = 60.0  # a period is sought for each stretch of this length
_COMB_BLOCK_S, _COMB_MEMORY_S = 5.0, 30.0  # the cycle is summed in blocks, and those under a Gaussian
_FLOOR_BINS_PER_HZ = 256
_LEAST_SHARE = 0.1  # of the strongest harmonic that could be a pulse. A pulse's own high ones have far less
_FASTEST_PULSE_HZ = 3.75
_N_LOW = int(_LONGEST_S * _FASTEST_PULSE_HZ)


def fill_gaps(x: Tensor, valid: Tensor) -> Tensor:
    """Interpolate linearly across invalid samples, and hold the first and last valid ones.

    Args:
        x: `(..., time)`. What it holds at an invalid sample, even NaN, has no effect.
        valid: `(..., time)`, which broadcasts to `x`.

    Returns:
        `(..., time)`, equal to `x` where valid. A row with no valid sample is zero.

    Examples:
        >>> dsp.fill_gaps([1, np.nan, 3, np.nan], [True, False, True, False]).tolist()
        [1.0, 2.0, 3.0, 3.0]
    """
    n_samples = x.shape[-1]
    before, after = nearest_marks(valid)
    left = torch.where(before < 0, after, before).clamp(max=n_samples - 1)
    right = torch.where(after < n_samples, after, left)
    fraction = (torch.arange(n_samples, device=x.device) - left).to(x.dtype) / (right - left).clamp(min=1)
    x = torch.where(valid, x, 0.0)
    return torch.lerp(x.gather(-1, left.expand_as(x)), x.gather(-1, right.expand_as(x)), fraction)


def detrend_sinusoids(
    x: Tensor, fps: PerRow, *, cutoff_hz: float, block_s: float = 10.0, n_samples: PerRow | None = None
) -> Tensor:
    """Subtract the least-squares fit of slow sinusoids, block by block (Ruben 2015, eq. 2.15).

    Each block becomes `s - A pinv(A) s`, where the columns of `A` are sines and cosines from zero to
    `cutoff_hz`. The blocks overlap and fade into each other, so the result is continuous.

    Args:
        x: `(..., time)`.
        fps: Samples a second, or an array of them that broadcasts to `(..., 1)`.
        cutoff_hz: The fastest sinusoid that is removed.
        block_s: The length of a block. The removal fades out over about `2 / block_s` above the cut-off.
        n_samples: Like `fps`, the samples before each row's padding.

    Examples:
        >>> time_s = np.arange(900) / 30
        >>> pulse, sway = np.sin(2 * np.pi * 1.2 * time_s), 5 * np.sin(2 * np.pi * 0.15 * time_s)
        >>> kept = dsp.detrend_sinusoids(pulse + sway, 30, cutoff_hz=0.4)
        >>> np.allclose(kept[150:750], pulse[150:750], atol=0.1)
        True
    """
    length = np.minimum(rounded(block_s * fps, 2), x.shape[-1] if n_samples is None else n_samples)
    rows = np.broadcast(length, cutoff_hz / fps)
    bases = stack_padded([_slow_basis(*row) for row in rows])
    basis = to_tensor(bases.reshape(*rows.shape[:-1], *bases.shape[1:]), x.device, x.dtype)
    cover = Blocks(x, length, n_samples)
    blocks = cover.split(x)
    blocks = blocks - blocks[..., :1]
    blocks = blocks - mean_where(blocks, cover.inside.to(x.dtype))
    return cover.join(blocks - blocks @ basis @ basis.mT)


def detrend_smoothness_priors(x: Tensor, smoothing: float) -> Tensor:
    """Subtract the trend that minimises `|x - trend|^2 + smoothing^2 |D trend|^2` (Tarvainen et al. 2002).

    `D` takes second differences. What remains is `D' solve(D D' + I / smoothing^2, D x)`, a banded system
    that never forms the large trend. Its condition number is `16 smoothing^2`, so float32 serves up to a
    `smoothing` of about 100.

    Args:
        x: `(..., time)`.
        smoothing: The paper's lambda; see `smoothing_for`.

    Examples:
        >>> pulse = np.sin(2 * np.pi * 1.2 * np.arange(300) / 30)
        >>> kept = dsp.detrend_smoothness_priors(pulse + np.linspace(100, 120, 300), smoothing=100)
        >>> np.allclose(kept[60:240], pulse[60:240], atol=0.05)
        True
    """
    if x.shape[-1] < 3:
        return x * 0
    bands = to_tensor([[6 + smoothing**-2], [-4.0], [1.0]], x.device, x.dtype).expand(3, x.shape[-1] - 2)
    return pad(solve_banded(bands, x.diff(n=2)), (2, 2)).diff(n=2)


def smoothing_for(cutoff_hz: float, fps: float) -> float:
    """The `smoothing` that halves the amplitude at `cutoff_hz`."""
    return (2 * math.sin(math.pi * cutoff_hz / fps)) ** -2


@lru_cache(64)
def _slow_basis(length: int, cycles_per_sample: float) -> np.ndarray:
    """Orthonormal columns that span the slow sinusoids, less the directions that they barely reach."""
    n_sinusoids = 2 + math.ceil(_SINUSOIDS_PER_BIN * cycles_per_sample * length)
    angle = 2 * np.pi * np.outer(np.arange(length), np.linspace(0, cycles_per_sample, n_sinusoids))
    basis, strength, _ = np.linalg.svd(np.hstack([np.cos(angle), np.sin(angle)]), full_matrices=False)
    return basis[:, strength > _RANK_TOLERANCE * strength[0]]


def step_share(changes: Tensor, seen: Tensor, fps: float) -> Tensor:
    """How surely each of `(batch, time)` changes is a step, from 0 to 1.

    A step is one change that its neighbours do not take back, as they do for white noise. It must outweigh
    both those neighbours, which a pulse's upstroke does not, and the signal's usual movement in that time.
    """
    reach = max(1, round(_LASTING_S * fps))
    energy, lasting = changes.square(), sum_nearby(changes, reach).square()
    floored = lasting + 1e-3 * mean_where(lasting, seen) + 1e-14
    usual = usual_level(floored, seen, fps, _USUAL_S) * _MEAN_OVER_GEOMETRIC  # which the steps barely raise
    others = (sum_nearby(energy, reach + 2) - energy).clamp(min=0)
    odds = (torch.minimum(energy, lasting) / (_STANDS_OUT * (usual + others))).clamp(max=100) ** 4
    return odds / (1 + odds)


def wild_share(changes: Tensor, seen: Tensor, fps: float) -> Tensor:
    """How surely each of `(batch, time)` changes is far beyond the usual, as in a fade, from 0 to 1."""
    energy = sum_nearby(changes.square(), max(1, round(_LASTING_S * fps)))
    usual = usual_level(energy + 1e-20, seen * (energy > 0), fps, _USUAL_S)
    odds = (energy / (_WILD**2 * usual)).clamp(max=1e4) ** 2
    return odds / (1 + odds)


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


def comb_periods(changes: Tensor, seen: Tensor, fps: float) -> Tensor:
    """The `comb_period` at each of `(batch, channel, time)` changes, from the three minutes around it."""
    hop = round(_COMB_HOP_S * fps)
    if changes.shape[-1] <= 2 * hop:  # every moment has all of it around
        return comb_period(changes, seen.sum(-1), fps)[:, None].expand_as(seen)
    around, n_seen = (
        pad(x, (hop, hop + -x.shape[-1] % hop)).unfold(-1, 3 * hop, hop) for x in (changes, seen)
    )
    periods = comb_period(around.transpose(1, 2).flatten(0, 1), n_seen.sum(-1).flatten(), fps)
    return periods.view(len(changes), -1).repeat_interleave(hop, -1)[:, : changes.shape[-1]]


def _power_at(x: Tensor, cycles: np.ndarray) -> Tensor:
    """The power of all channels at exact frequencies: a cubic through the nearest bins of a long FFT."""
    n_fft = fast_length(8 * x.shape[-1] + 16)
    below, t = np.divmod(cycles[..., None] * n_fft, 1)
    offset = np.arange(-1, 3)
    cubic = np.prod([np.where(offset == k, 1, (t - k) / (offset - k + (offset == k))) for k in offset], 0)
    centred = cubic * np.exp(1j * np.pi * offset * x.shape[-1] / n_fft)  # about the middle, it turns least
    bins = to_tensor((below + offset).clip(0, n_fft // 2).astype(np.int64), x.device)
    weights = to_tensor(centred.astype(np.complex64), x.device)
    spectrum = (torch.fft.rfft(x, n_fft)[..., bins] * weights).sum(-1)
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
    """Subtract each region's mean cycle, of the minute or so around each moment.

    Args:
        changes: `(batch, region, channel, time)`, zero where not valid.
        valid: `(batch, region, 1, time)`.
        period: `(batch, time)`, from `comb_periods`.
        fps: Samples a second.
    """
    if not len(rows_with_any(period)):
        return changes
    period = period[:, None, None]
    valid = valid.to(changes.dtype)
    sample, block, longest = (
        torch.arange(changes.shape[-1], device=changes.device),
        round(_COMB_BLOCK_S * fps),
        _longest(round(fps)),
    )
    n_blocks = math.ceil(changes.shape[-1] / block)
    place = sample % period.clamp(min=1) * n_blocks + sample // block

    def folded(x: Tensor) -> Tensor:
        """The sum at each place in the cycle, over the blocks around each."""
        sums = x.new_zeros(*x.shape[:-1], longest * n_blocks).scatter_add(-1, place.expand_as(x), x)
        return blur(sums.unflatten(-1, (longest, n_blocks)), fps / block, _COMB_MEMORY_S).flatten(-2)

    cycle = folded(changes) / (folded(valid) + 1e-3)
    return torch.addcmul(changes, cycle.gather(-1, place.expand_as(changes)), valid * (period > 0), value=-1)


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
