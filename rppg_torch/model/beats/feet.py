"""From the probability of a beat at each sample to the likeliest beats."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

LONGEST_WAIT_S = 10.0
"""A beat that is further away counts as none."""

_SAME_BEAT_S = 0.15
_TINY = 1e-3


@dataclass(frozen=True, eq=False)
class Feet:
    """The beats that were seen, and are likelier than not. All are `(batch, time)`.

    Attributes:
        is_foot: True at the likeliest sample of each.
        doubt: What each sample adds to the variance of the number of beats.
        since_s: The time since the last foot, which may lie between samples; or `LONGEST_WAIT_S`.
        until_s: Likewise, until the next.
        change: At each foot, the log ratio of the intervals after and before it; elsewhere zero.
        kink: Likewise, by how much the log of the interval before it differs from the mean of its two
            neighbours'. Sinus arrhythmia changes the intervals too, but smoothly.
    """

    is_foot: Tensor
    doubt: Tensor
    since_s: Tensor
    until_s: Tensor
    change: Tensor
    kink: Tensor

    @classmethod
    def of(cls, feet: Tensor, seen: Tensor, fps: float) -> "Feet":
        reach, n_samples = round(_SAME_BEAT_S * fps), feet.shape[-1]
        nearby = pad(feet, (reach, reach)).unfold(-1, 2 * reach + 1, 1)
        mass, apart = nearby.sum(-1), torch.arange(-reach, reach + 1, dtype=feet.dtype, device=feet.device)
        is_foot, offset = (
            (nearby.argmax(-1) == reach) & (mass > 0.5) & (seen > 0),
            nearby @ apart / (mass + _TINY),
        )
        index = torch.arange(n_samples, device=feet.device)
        last = torch.where(is_foot, index, -1).cummax(-1).values
        following = torch.where(is_foot, index, n_samples).flip(-1).cummin(-1).values.flip(-1)
        following = pad(following[:, 1:], (0, 1), value=n_samples)

        def to_s(foot: Tensor, sign: int) -> Tensor:
            inside = foot.clamp(0, n_samples - 1)
            distance_s = sign * (foot - index + offset.gather(-1, inside)) / fps
            return torch.where(foot == inside, distance_s, LONGEST_WAIT_S).clamp(max=LONGEST_WAIT_S)

        doubt = feet * (1 - mass).clamp(min=0)  # a beat with a probability of p adds p (1 - p)
        since_s, until_s = to_s(last, -1), to_s(following, 1)
        is_whole = since_s.maximum(until_s) < LONGEST_WAIT_S
        is_between = is_foot[:, 1:] & is_whole[:, 1:] & is_whole[:, :-1]
        change = (since_s + until_s).clamp(min=_TINY).log().diff() * is_between
        change = pad(change, (1, 0))
        change_before = change.gather(-1, pad(last[:, :-1], (1, 0)).clamp(min=0))
        kink = (change - change_before) / 2 * ((change != 0) & (change_before != 0))
        return cls(is_foot, doubt, since_s, until_s, change, kink)
