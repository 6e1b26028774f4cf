"""Move a signal from one uniform clock to another."""

import math

import numpy as np
import torch
from torch import Tensor

from rppg_torch.dsp.constants import to_tensor
from rppg_torch.dsp.filters import low_pass

_KEPT_SHARE = 0.8  # of the new Nyquist frequency


def resample(
    x: Tensor, fps: float, new_fps: float, *, n_samples: int | None = None, start_s: float = 0.0
) -> Tensor:
    """Interpolate `(..., time)` with Catmull-Rom cubics, after a low-pass if the rate falls.

    Args:
        x: The signal. Its first and last values hold beyond its ends.
        fps: Its samples a second.
        new_fps: The result's samples a second.
        n_samples: The result's length. By default it covers the signal.
        start_s: The time of the result's first sample, from the signal's first.
    """
    if n_samples is None:
        n_samples = 1 + math.ceil((x.shape[-1] - 1) * new_fps / fps)
    if (new_fps, n_samples, start_s) == (fps, x.shape[-1], 0):
        return x
    if new_fps < fps:
        x = x[..., :1] + low_pass(x - x[..., :1], fps, _KEPT_SHARE * new_fps / 2)
    whole, fraction = np.divmod((start_s + np.arange(n_samples) / new_fps) * fps, 1)
    index, t = to_tensor(whole, x.device, torch.long), to_tensor(fraction, x.device, x.dtype)
    neighbours = (x[..., (index + step).clamp(0, x.shape[-1] - 1)] for step in (-1, 0, 1, 2))
    return cubic_between(*neighbours, fraction=t)


def cubic_between(*neighbours: Tensor, fraction: Tensor) -> Tensor:
    """The Catmull-Rom cubic through four even samples, at a `fraction` from the second to the third."""
    a, b, c, d = neighbours
    a, c, d, t = a - b, c - b, d - b, fraction
    return b + t / 2 * (c - a + t * (2 * a + 4 * c - d + t * (d - a - 3 * c)))
