"""The colour of the pulse: that of blood, as a camera and a codec pass it on."""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from rppg_torch.dsp.tensors import fade_out, to_tensor
from rppg_torch.signals import Signals

BLOOD_COLOUR = (0.33, 0.77, 0.53)
"""The pulse's relative strength in red, green and blue (de Haan and van Leest 2014)."""

CHROMA_KEPT = (1.0, 0.65, 0.3)
"""The shares of the pulse's chroma that a codec may have kept. The data choose among them."""

_HALF_LOST_AT = 40.0  # the compression ratio at which a codec has usually taken half of what it can
_CHROMA_NATS = 10.0  # the log prior odds against a share that differs from the usual by one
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


def chroma_kept(signals: Signals) -> Tensor:
    """`(batch,)`: the share of the pulse's chroma that is usual after the file's compression; one if unknown.

    A codec spends its bits on luma first. But a black border or a plain wall also makes a file small, so this
    is only the prior.
    """
    if signals.compression is None:
        return torch.ones_like(signals.weight[:, 0])
    lost = 1 - 1 / (1 + ((signals.compression - 1) / _HALF_LOST_AT).square())
    return 1 - (1 - CHROMA_KEPT[-1]) * lost


def with_chroma(level: Tensor, kept: Tensor) -> Tensor:
    """The colour of blood on skin of `(batch, 3)` level, with a `(..., batch, 1)` share of its chroma."""
    colour = blood_colour(level)
    # A change of luma is the same number of levels in every channel.
    luma = (level * colour * to_tensor(_LUMA, level.device, level.dtype)).sum(-1, keepdim=True)
    return torch.lerp(luma / (level + _BLACK), colour, kept)


def possible_colours(level: Tensor, usual_kept: Tensor, activity: Tensor) -> tuple[Tensor, Tensor]:
    """The colours that the pulse may have in this recording, one for each of `CHROMA_KEPT`.

    A channel that is nearly black has no pulse, as green behind a torch. Nor has one that never changes, as
    when it is clipped. A pulse that is far above the noise, as a fingertip's is, would be cancelled for the
    least error in its colour. So there the colour is that of the `activity`: each channel's variance within
    the band, in square thousandths.

    Args:
        level: `(batch, channel)`, from `skin_level`.
        usual_kept: `(batch,)`, from `chroma_kept`.
        activity: `(batch, channel)`.

    Returns:
        The colours, `(account, batch, channel)` of unit length, and their log prior, `(account, batch)`.
    """
    if activity.shape[-1] == 1:
        return torch.ones_like(activity)[None], torch.zeros_like(activity).mT
    kept = to_tensor(CHROMA_KEPT, activity.device, activity.dtype)[:, None]
    log_prior = (-_CHROMA_NATS * (kept - usual_kept).abs()).log_softmax(0)
    colour = with_chroma(level, kept[..., None])
    is_lit = level.square() / (level.square() + _BLACK**2)
    is_alive = (activity + _TINY) / (activity + _FLAT * activity.amax(-1, keepdim=True) + _TINY)
    measured = ((activity + _TINY) / (activity.sum(-1, keepdim=True) + _TINY)).sqrt()
    sizes = (activity + _TINY).sqrt()
    is_large = 1 - fade_out(sizes[:, 1:2], *_LARGE)
    is_plain = 1 - (1 - is_transmitted(level)) * (1 - is_large * is_green(sizes))
    return normalize(colour.lerp(measured, is_plain) * is_lit * is_alive, dim=-1), log_prior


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
