"""The forms in which video networks usually take their frames and give their pulse."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from rppg_torch.errors import UsageError

_CHUNK_AXES = (1, 2, 3, 4)
_LEAST_SPREAD = 1e-6


def _differences(crops: Tensor) -> Tensor:
    """Each pixel's change to the next frame over their sum (Chen and McDuff 2018). The last frame is zero."""
    change = crops.diff(dim=2) / (crops[:, :, 1:] + crops[:, :, :-1]).clamp(min=1)
    return pad(change / _spread(change), (0, 0, 0, 0, 0, 1))


def _standardised(crops: Tensor) -> Tensor:
    return (crops - crops.mean(_CHUNK_AXES, keepdim=True)) / _spread(crops)


def _spread(x: Tensor) -> Tensor:
    return x.std(_CHUNK_AXES, keepdim=True).clamp(min=_LEAST_SPREAD)


INPUTS: dict[str, Callable[[Tensor], Tensor]] = {
    "raw": lambda crops: crops,
    "differences": _differences,
    "standardised": _standardised,
}
"""Each maps `(batch, 3, frames, size, size)` from 0 to 255 to the same shape, for each chunk apart."""

OUTPUTS = ("pulse", "derivative")


def as_pulse(module: nn.Module, returned: object, shape: tuple[int, int], output: str) -> Tensor:
    """`(batch, frames)`, which is `shape`, from whatever a network returned as its `output`."""
    batch, frames = shape
    first = returned[0] if isinstance(returned, tuple | list) and returned else returned
    sizes = [size for size in first.shape if size != 1] if isinstance(first, Tensor) else None
    # A network that works frame by frame gives all of a batch's samples in one column.
    known = [form for n in (frames, frames - 1) for form in ([batch, n], [batch * n])]
    if not isinstance(first, Tensor) or sizes not in known:
        found = tuple(first.shape) if isinstance(first, Tensor) else type(first).__name__
        raise UsageError(
            f"{type(module).__name__} must return a pulse of shape (batch, time), here {shape}, or one "
            f"sample fewer, or a tuple that starts with it; it returned {found}."
        )
    series = first.reshape(batch, -1).to(torch.promote_types(first.dtype, torch.float32))
    if output == "pulse":
        return torch.cat([series, series[:, -1:]], 1)[:, :frames]
    # Sample t is the step from frame t to the next. Its offset would sum to a ramp.
    steps = series[:, : frames - 1] - series[:, :1]  # exactly zero where the output is constant
    return pad((steps - steps.mean(1, keepdim=True)).cumsum(1), (1, 0))
