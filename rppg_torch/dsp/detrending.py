"""Remove slow trends."""

import math
from functools import lru_cache

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.banded import solve_banded
from rppg_torch.dsp.blocks import Blocks
from rppg_torch.dsp.constants import to_tensor
from rppg_torch.dsp.demodulation import mean_where
from rppg_torch.dsp.ragged import PerRow, rounded, stack_padded

_SINUSOIDS_PER_BIN = 4
_RANK_TOLERANCE = 0.01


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
    """
    length = np.minimum(rounded(block_s * fps, 2), x.shape[-1] if n_samples is None else n_samples)
    rows = np.broadcast(length, cutoff_hz / fps)
    basis = to_tensor(stack_padded([_slow_basis(*row) for row in rows], rows.shape[:-1]), x.device, x.dtype)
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
