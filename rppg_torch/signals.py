"""What a method takes and what it returns, as batched tensors."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from rppg_torch.errors import UsageError

__all__ = ["BAND_BPM", "Estimate", "Signals"]

BAND_BPM = (40.0, 220.0)
"""The pulse rates that are searched unless a band is given."""


@dataclass(frozen=True, eq=False)
class Signals:
    """A batch of colour traces with one batch axis.

    Attributes:
        colour: `(batch, region, channel, time)`, RGB or grey from 0 to 255.
        fps: Samples a second.
        valid: `(batch, region, time)`. What `colour` holds where this is false has no effect.
        weight: `(batch, region)`, the prior weight of each region.
        precision: `(batch, region, time)`, the front end's trust in each change of colour, if it has any.
    """

    colour: Tensor
    fps: float
    valid: Tensor
    weight: Tensor
    precision: Tensor | None = None

    @property
    def seen(self) -> Tensor:
        """`(batch, time)`, true where any region with weight is valid."""
        return (self.valid & (self.weight > 0)[..., None]).any(1)

    @classmethod
    def of(
        cls,
        colour: Tensor,
        fps: float,
        *,
        valid: Tensor | None = None,
        weight: Tensor | None = None,
        precision: Tensor | None = None,
    ) -> "Signals":
        """Check `(..., region, channel, time)` and flatten its leading axes. NaN counts as not valid."""
        if not isinstance(colour, Tensor) or not colour.is_floating_point():
            found = colour.dtype if isinstance(colour, Tensor) else type(colour).__name__
            raise UsageError(f"colour must be a floating-point tensor; got {found}.")
        if colour.ndim < 3 or colour.shape[-2] not in (1, 3) or colour.shape[-1] < 2 or not colour.numel():
            raise UsageError(
                "colour must be (..., region, channel, time) with 1 or 3 channels and at least 2 samples; "
                f"got {tuple(colour.shape)}."
            )
        if not 0 < fps < float("inf"):
            raise UsageError(f"fps must be a positive number; got {fps}.")
        *batch, n_regions, n_channels, n_samples = colour.shape
        seen = colour.detach().sum(-2).isfinite()
        if valid is not None:
            seen = seen & _expand(valid, seen.shape, "valid").bool()
        weight = colour.new_ones(()) if weight is None else weight.to(colour.dtype)
        if precision is not None:
            precision = _expand(precision.to(colour.dtype), seen.shape, "precision").reshape(
                -1, *seen.shape[-2:]
            )
        return cls(
            colour=torch.where(seen.unsqueeze(-2), colour, 0.0).reshape(-1, n_regions, n_channels, n_samples),
            fps=float(fps),
            valid=seen.reshape(-1, n_regions, n_samples),
            weight=_expand(weight, (*batch, n_regions), "weight").reshape(-1, n_regions),
            precision=precision,
        )


@dataclass(frozen=True, eq=False)
class Estimate:
    """A method's pulse, and whatever else it knows.

    Attributes:
        pulse: `(batch, time)`, rising with blood volume.
        region_weights: `(batch, region)`, each region's share of the pulse.
        motion_noise: `(batch, time)`, the mean over regions of what the method set aside as motion.
        history: Each cost term's value, `(batch, iteration)`.
    """

    pulse: Tensor
    region_weights: Tensor | None = None
    motion_noise: Tensor | None = None
    history: dict[str, Tensor] = field(default_factory=dict)


def green_of(colour: Tensor) -> Tensor:
    """The green, or the only, channel of `(..., channel, time)`. The axis is kept."""
    return colour.narrow(-2, colour.shape[-2] // 2, 1)


def shares(weight: Tensor, dim: int = -1) -> Tensor:
    """Scale weights to sum to one, unless they are all zero."""
    total = weight.sum(dim, keepdim=True)
    return weight / torch.where(total > 0, total, 1.0)


def _expand(value: Tensor, shape: tuple[int, ...], name: str) -> Tensor:
    try:
        return value.expand(shape)
    except RuntimeError:
        raise UsageError(f"{name} must broadcast to {tuple(shape)}; got {tuple(value.shape)}.") from None
