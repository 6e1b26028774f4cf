"""Bridge the samples that were not seen."""

import torch
from torch import Tensor


def fill_gaps(x: Tensor, valid: Tensor) -> Tensor:
    """Interpolate linearly across invalid samples, and hold the first and last valid ones.

    Args:
        x: `(..., time)`. What it holds at an invalid sample, even NaN, has no effect.
        valid: `(..., time)`, which broadcasts to `x`.

    Returns:
        `(..., time)`, equal to `x` where valid. A row with no valid sample is zero.
    """
    n_samples = x.shape[-1]
    before, after = nearest_marks(valid)
    left = torch.where(before < 0, after, before).clamp(max=n_samples - 1)
    right = torch.where(after < n_samples, after, left)
    fraction = (torch.arange(n_samples, device=x.device) - left).to(x.dtype) / (right - left).clamp(min=1)
    x = torch.where(valid, x, 0.0)
    return torch.lerp(x.gather(-1, left.expand_as(x)), x.gather(-1, right.expand_as(x)), fraction)


def nearest_marks(marked: Tensor) -> tuple[Tensor, Tensor]:
    """For each sample, the index of the last marked one up to it, and of the first from it on.

    Where there is none, the index is one step outside the axis.
    """
    n_samples = marked.shape[-1]
    index = torch.arange(n_samples, device=marked.device)
    before = torch.where(marked, index, -1).cummax(-1).values
    after = torch.where(marked, index, n_samples).flip(-1).cummin(-1).values.flip(-1)
    return before, after
