"""The colour of the pulse."""

import math

import torch
from torch import Tensor

BLOOD_COLOUR = (0.33, 0.77, 0.53)
"""The pulse's relative strength in red, green and blue (de Haan and van Leest 2014)."""


def blood_colour(like: Tensor) -> Tensor:
    """The expected signature of unit length, for as many channels as the last axis of `like` has."""
    parts = BLOOD_COLOUR if like.shape[-1] == 3 else (1.0,)
    return torch.stack([like.new_full((), part / math.hypot(*parts)) for part in parts])


def along_colour(x: Tensor, signature: Tensor) -> Tensor:
    """From `(batch, region * channel, n)` to `(batch, region, n)`."""
    return (signature[:, None, None] @ x.unflatten(1, (-1, signature.shape[-1])))[:, :, 0]
