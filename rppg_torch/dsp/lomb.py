"""The Lomb periodogram, for samples at any times."""

import math

import torch
from torch import Tensor

_MOST_ANGLES = 2**21  # held at once, to bound memory


def lomb_periodogram(
    x: Tensor, time_s: Tensor, frequency_hz: Tensor, *, valid: Tensor | None = None
) -> Tensor:
    """Half the energy of the best-fitting sinusoid at each frequency, as `scipy.signal.lombscargle`.

    Args:
        x: `(..., time)`. Its mean is removed.
        time_s: `(time,)`, or `(..., time)` if the items have their own times, which is slower.
        frequency_hz: `(frequency,)`.
        valid: `(..., time)`, false where a sample is to be left out.

    Returns:
        `(..., frequency)`.
    """
    counted = torch.ones_like(x) if valid is None else valid.to(x.dtype).expand_as(x)
    x = torch.where(counted > 0, x, 0.0)
    count = counted.sum(-1, keepdim=True).clamp(min=1)
    x = (x - x.sum(-1, keepdim=True) / count) * counted
    turn = (2 * math.pi * (time_s - time_s[..., :1])).to(x)[..., None, :]
    parts = frequency_hz.to(x)[:, None].split(max(1, _MOST_ANGLES // time_s.numel()))
    return torch.cat([_fitted_energy(x, counted, count, turn * part) for part in parts], -1) / 2


def _fitted_energy(x: Tensor, counted: Tensor, count: Tensor, angle: Tensor) -> Tensor:
    """Solve the normal equations of `a cos + b sin`. The ridge covers frequencies where a term vanishes."""
    cos, sin = angle.cos(), angle.sin()
    pairs = ((x, cos), (x, sin), (counted, cos * cos), (counted, cos * sin))
    xc, xs, cc, cs = (torch.einsum("...t,...ft->...f", row, basis) for row, basis in pairs)
    ridge = 16 * torch.finfo(x.dtype).eps * count
    cc, ss = cc + ridge, count - cc + ridge
    return (ss * xc**2 - 2 * cs * xc * xs + cc * xs**2) / (cc * ss - cs**2)
