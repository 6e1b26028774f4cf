"""The colour of the pulse: that of blood, as a camera and a codec pass it on."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from rppg_torch.dsp.tensors import fade_out
from rppg_torch.model.tunable import Scalar
from rppg_torch.signals import Signals

BLOOD_COLOUR = (0.33, 0.77, 0.53)
"""The pulse's relative strength in red, green and blue (de Haan and van Leest 2014)."""

_LUMA = (0.299, 0.587, 0.114)  # ITU-R BT.601
_TRANSMITTED_GREEN = (0.3, 0.4)  # of red. Skin reflects 0.5 or more, even in warm light
_LARGE = (2.0, 4.0)  # thousandths RMS of green. A face's pulse has about one
_MOST_RED, _MOST_BLUE = (0.62, 0.72), (1.05, 1.2)  # of green. Shading and highlights change red about as much
_BLACK = 0.03  # of the brightest channel
_FLAT = 1e-3  # of the liveliest channel's variance. A pulse alone leaves red a tenth of green's
_TINY = 1e-12


def blood_colour(like: Tensor) -> Tensor:
    """The expected signature of unit length, for as many channels as the last axis of `like` has."""
    parts = BLOOD_COLOUR if like.shape[-1] == 3 else (1.0,)
    return torch.stack([like.new_full((), part / math.hypot(*parts)) for part in parts])


def along_colour(x: Tensor, signature: Tensor) -> Tensor:
    """From `(batch, region * channel, n)` to `(batch, region, n)`."""
    return (signature[:, None, None] @ x.unflatten(1, (-1, signature.shape[-1])))[:, :, 0]


@dataclass(frozen=True)
class CodecLoss:
    """How much of the pulse's chroma a codec keeps. It spends its bits on luma first.

    Attributes:
        least_kept: Under heavy compression.
        half_ratio: The compression at which half of the rest is lost.
    """

    least_kept: Scalar = 0.3
    half_ratio: Scalar = 40.0

    def chroma_kept(self, compression: Tensor) -> Tensor:
        return self.least_kept + (1 - self.least_kept) / (1 + ((compression - 1) / self.half_ratio).square())


def expected_colour(signals: Signals, activity: Tensor, codec: CodecLoss) -> Tensor:
    """The signature of blood as this camera and this codec pass it on, `(batch, channel)` of unit length.

    A channel that is nearly black has no pulse, as green behind a torch. Nor has one that never changes, as
    when it is clipped. A pulse that is far above the noise, as a fingertip's is, would be cancelled for the
    least error in its colour. So there the colour is that of the `activity`: each channel's variance within
    the band, in square thousandths.
    """
    colour = blood_colour(activity).expand_as(activity)
    if activity.shape[-1] == 1:
        return colour
    level = skin_level(signals)
    if signals.compression is not None:
        # A change of luma is the same number of levels in every channel.
        luma = torch.stack(
            [share * x for share, x in zip(_LUMA, (level * colour).unbind(-1), strict=True)]
        ).sum(0)
        colour = torch.lerp(
            luma[:, None] / (level + _BLACK), colour, codec.chroma_kept(signals.compression)[:, None]
        )
    is_lit = level.square() / (level.square() + _BLACK**2)
    is_alive = (activity + _TINY) / (activity + _FLAT * activity.amax(-1, keepdim=True) + _TINY)
    measured = ((activity + _TINY) / (activity.sum(-1, keepdim=True) + _TINY)).sqrt()
    sizes = (activity + _TINY).sqrt()
    is_large = 1 - fade_out(sizes[:, 1:2], *_LARGE)
    is_plain = 1 - (1 - is_transmitted(level)) * (1 - is_large * is_green(sizes))
    return normalize(colour.lerp(measured, is_plain) * is_lit * is_alive, dim=-1)


def is_green(sizes: Tensor) -> Tensor:
    """`(batch, 1)`, from 0 to 1: whether `(batch, channel)` sizes are unlike motion's or white light's."""
    red, green, blue = (sizes[:, index, None] + _TINY for index in (0, sizes.shape[1] // 2, -1))
    return fade_out(red / green, *_MOST_RED) * fade_out(blue / green, *_MOST_BLUE)


def skin_level(signals: Signals) -> Tensor:
    """`(batch, channel)`, the skin's mean colour, as shares of its brightest channel."""
    weight = signals.weight[..., None] * signals.valid
    level = (signals.colour.clamp(min=0) @ weight[..., None]).sum((1, 3))
    return (level + _TINY) / (level.amax(-1, keepdim=True) + _TINY)


def is_transmitted(level: Tensor) -> Tensor:
    """`(batch, 1)`, from 0 to 1: whether the light is as red as only a passage through tissue makes it."""
    return fade_out(level[:, level.shape[-1] // 2] / level[:, 0], *_TRANSMITTED_GREEN)[:, None]
