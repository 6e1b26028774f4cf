"""What the methods that work on the face's mean colour share."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.artefacts import fill_gaps
from rppg_torch.methods._base import Method
from rppg_torch.signals import Estimate, Signals, green_of, shares

NOISE_LEVELS = 1e-3
"""Differences of colour below this are taken for rounding, and are never scaled up."""

VARIANCE_FLOOR = 1e-14
"""The variance that float32 rounding leaves in a colour that was divided by its mean."""

DARKEST_LEVEL = 0.5
"""A mean colour is raised to this before anything is divided by it."""


class PooledMethod(Method):
    """A method of one colour trace: the weighted mean of the regions. A subclass implements `pulse`."""

    reader = "fft"

    def estimate(self, signals: Signals) -> Estimate:
        weight = signals.weight[..., None] * signals.valid
        seen = weight.sum(-2) > 0
        colour = _pool(signals.colour if self.needs_colour else green_of(signals.colour), weight, seen)
        pulse = self.pulse(colour, signals.fps, seen)
        if self.needs_colour:  # grey video that is stored as RGB
            seen = seen & (colour.detach().diff(dim=-2).abs().amax((-2, -1)) > NOISE_LEVELS)[:, None]
        return Estimate(torch.where(seen, pulse, 0.0), region_weights=shares(weight.sum(-1)))

    def pulse(self, colour: Tensor, fps: float, seen: Tensor) -> Tensor:
        """Find the pulse.

        Args:
            colour: `(batch, channel, time)`, with its gaps bridged: RGB if the method `needs_colour`,
                and otherwise only green.
            fps: Samples a second.
            seen: `(batch, time)`, false in the gaps.

        Returns:
            `(batch, time)`, rising with blood volume.
        """
        raise NotImplementedError


def _pool(colour: Tensor, weight: Tensor, seen: Tensor) -> Tensor:
    """The weighted mean over regions, with no step where a region comes or goes.

    It sums up the mean change of the regions seen on both sides of each step in time. Where there is no
    such region, it follows a line between the mean departures from each region's first colour.

    Args:
        colour: `(batch, region, channel, time)`.
        weight: `(batch, region, time)`, zero where a region was not seen.
        seen: `(batch, time)`.
    """
    if colour.shape[1] == 1:
        return fill_gaps(colour[:, 0], seen[:, None])
    first_seen = (weight > 0).max(-1).indices
    first = colour.take_along_dim(first_seen[..., None, None], -1)
    bridge = fill_gaps(_mean(colour - first, weight), seen[:, None]).diff()
    shared = torch.minimum(weight[..., 1:], weight[..., :-1])
    steps = torch.where(shared.sum(-2, keepdim=True) > 0, _mean(colour.diff(), shared), bridge)
    return _mean(first, weight.sum(-1, keepdim=True)) + pad(steps, (1, 0)).cumsum(-1)


def _mean(colour: Tensor, weight: Tensor) -> Tensor:
    """A channel at a time, since the product of all would be as large as the input."""
    share = shares(weight, -2)
    return torch.stack([(channel * share).sum(1) for channel in colour.unbind(2)], 1)
