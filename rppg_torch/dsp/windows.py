"""Cut a signal into windows, and sum over them."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.signals import sent_to


def frame(x: Tensor, starts: Tensor, length: int) -> Tensor:
    """Cut `(..., time)` into `(..., window, length)`, from the sample indices `starts`.

    A window that would overrun an end is moved inside, and none is longer than the signal.
    """
    length = min(length, x.shape[-1])
    starts = sent_to(starts, x.device).clamp(0, x.shape[-1] - length)
    return x[..., starts[:, None] + torch.arange(length, device=x.device)]


def in_steps(x: Tensor, hop: int) -> Tensor:
    """`(..., time)` as `(..., step, hop)`, with zeros to fill the last step."""
    return pad(x, (0, -x.shape[-1] % hop)).unflatten(-1, (-1, hop))


def sum_in_steps(x: Tensor, hop: int) -> Tensor:
    """The sum of each of `in_steps`. As a product it is several times faster than along so short an axis."""
    return in_steps(x, hop) @ x.new_ones(hop)


def moving_sum(x: Tensor, length: int) -> Tensor:
    """The sum of every run of `length` samples, `(..., time - length + 1)`.

    Runs are built by doubling. Unlike a difference of cumulative sums, this keeps its precision in
    float32 however long the signal is.
    """
    if length == 1:
        return x
    half = length // 2
    halves = moving_sum(x[..., : x.shape[-1] - length % 2], half)
    total = halves[..., :-half] + halves[..., half:]
    return total + x[..., length - 1 :] if length % 2 else total


def sum_nearby(x: Tensor, reach: int) -> Tensor:
    """The sum from `reach` samples before each to `reach` after it, with zeros beyond the ends."""
    return moving_sum(pad(x, (reach, reach)), 2 * reach + 1)
