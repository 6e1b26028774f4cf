"""What a method takes and what it returns, as batched tensors."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rppg_torch.errors import UsageError

__all__ = ["BAND_BPM", "Estimate", "Signals"]

BAND_BPM = (40.0, 220.0)
"""The pulse rates that are searched unless a band is given."""

MAX_REGRESSORS = 16
"""The regression sees about ten independent frames at a time, so even these are more than it can use."""

OPTIONAL_INPUTS = ("valid", "weight", "precision", "regressors", "motion", "surroundings", "compression")
"""What a method may take beside the colour and the frame rate."""

_ROUNDED_UP_FPS = 8  # below this, rounding down could put the band out of reach


@dataclass(frozen=True, eq=False)
class Signals:
    """A batch of colour traces with one batch axis.

    Attributes:
        colour: `(batch, region, channel, time)`, RGB or grey from 0 to 255.
        fps: Samples a second.
        valid: `(batch, region, time)`. What `colour` holds where this is false has no effect.
        weight: `(batch, region)`, the prior weight of each region.
        precision: `(batch, region, time)`, the front end's trust in each change of colour, if it has any.
        regressors: `(batch, signal, time)`, the user's signals that explain noise. NaN marks a missing value.
        motion: `(batch, 4, time)`, as in `Traces`.
        surroundings: `(batch, patch, time)`, likewise.
        stretch: Each item's true frame rate over `fps`, if `fps` was rounded.
        compression: `(batch,)`, as in `Traces`.
        key_frames: `(batch, time)`, one at each of the codec's key frames but the first frame.
        frozen: `(batch, time)`, true where the picture stood still.
        crops: Each item's `Traces.crops`, in a batch of recordings.
        lengths: In such a batch, the samples that each item would have if it were padded alone.
        keeps_inferences: Whether the joint model keeps what it infers from these signals, so that it is
            inferred once however many methods ask.
    """

    colour: Tensor
    fps: float
    valid: Tensor
    weight: Tensor
    precision: Tensor | None = None
    regressors: Tensor | None = None
    motion: Tensor | None = None
    surroundings: Tensor | None = None
    stretch: tuple[float, ...] | None = None
    compression: Tensor | None = None
    key_frames: Tensor | None = None
    frozen: Tensor | None = None
    crops: tuple[Any, ...] | None = None
    lengths: tuple[int, ...] | None = None
    keeps_inferences: bool = False
    # By the key of their assumptions. A changed copy of the signals starts with none.
    _inferences: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def seen(self) -> Tensor:
        """`(batch, time)`, true where any region with weight is valid."""
        return (self.valid & (self.weight > 0)[..., None]).amax(1)

    def select(self, rows: Tensor | slice, fps: float) -> "Signals":
        """Some items of the batch, taken to run at `fps`."""
        series = {name: x[rows] for name, x in self._series().items()}
        compression = None if self.compression is None else self.compression[rows]
        by_item: dict[str, Any] = dict.fromkeys(("stretch", "crops", "lengths"))
        return replace(self, **series, **by_item, fps=fps, weight=self.weight[rows], compression=compression)

    def at_whole_fps(self) -> "Signals":
        """The same samples on the clock of `whole_clock`."""
        if self.fps == whole_fps(self.fps):
            return self
        fps, stretch = whole_clock([self.fps * one for one in self.stretch or [1.0] * len(self.colour)])
        return replace(self, fps=fps, stretch=stretch)

    def inputs(self) -> dict[str, Any]:
        """As `Traces.inputs`, with a batch axis."""
        names = "colour", "fps", *OPTIONAL_INPUTS
        return {name: x for name in names if (x := getattr(self, name)) is not None}

    def changed(self, changes: Mapping[str, Tensor]) -> "Signals":
        """With some of its `inputs` replaced. They are checked, and broadcast, as a method's are."""
        if not isinstance(changes, Mapping) or not changes.keys() <= {"colour", *OPTIONAL_INPUTS}:
            found = list(changes) if isinstance(changes, Mapping) else type(changes).__name__
            raise UsageError(
                f"`before` must return a dictionary with any of colour, {', '.join(OPTIONAL_INPUTS)}; "
                f"got {found}."
            )
        inputs: dict[str, Any] = {**self.inputs(), **changes}
        return replace(self, **Signals.of(**inputs).inputs())

    def shortened(self, n_samples: int) -> "Signals":
        """The first samples of every item."""
        return replace(self, **{name: x[..., :n_samples] for name, x in self._series().items()})

    def _series(self) -> dict[str, Any]:
        names = "colour", "valid", "precision", "regressors", "motion", "surroundings", "key_frames", "frozen"
        return {name: x for name in names if (x := getattr(self, name)) is not None}

    @classmethod
    def of(
        cls,
        colour: Tensor,
        fps: float,
        *,
        valid: Tensor | None = None,
        weight: Tensor | None = None,
        precision: Tensor | None = None,
        regressors: Tensor | None = None,
        motion: Tensor | None = None,
        surroundings: Tensor | None = None,
        compression: Tensor | None = None,
    ) -> "Signals":
        """Check `(..., region, channel, time)` and flatten its leading axes.

        NaN counts as not valid, and half precision becomes float32.
        """
        if not isinstance(colour, Tensor) or not colour.is_floating_point():
            found = colour.dtype if isinstance(colour, Tensor) else type(colour).__name__
            raise UsageError(f"colour must be a floating-point tensor; got {found}.")
        if colour.ndim < 3 or colour.shape[-2] not in (1, 3) or colour.shape[-1] < 2 or not colour.numel():
            raise UsageError(
                "colour must be (..., region, channel, time) with 1 or 3 channels and at least 2 samples; "
                f"got {tuple(colour.shape)}."
            )
        colour = at_least_float32(colour)
        *batch, n_regions, n_channels, n_samples = colour.shape
        seen = colour.detach().sum(-2).isfinite()
        if valid is not None:
            seen = seen & _expand(valid, seen.shape, "valid").bool()
        weight = colour.new_ones(()) if weight is None else weight.to(colour.dtype)
        if precision is not None:
            precision = _expand(precision.to(colour.dtype), seen.shape, "precision").reshape(
                -1, *seen.shape[-2:]
            )
        if compression is not None:
            compression = _expand(compression.to(colour), tuple(batch), "compression").reshape(-1)
        return cls(
            colour=torch.where(seen.unsqueeze(-2), colour, 0.0).reshape(-1, n_regions, n_channels, n_samples),
            fps=_frame_rates(fps)[0],
            valid=seen.reshape(-1, n_regions, n_samples),
            weight=_expand(weight, (*batch, n_regions), "weight").reshape(-1, n_regions),
            precision=precision,
            regressors=_beside(colour, regressors, "regressors"),
            motion=_beside(colour, motion, "motion"),
            surroundings=_beside(colour, surroundings, "surroundings"),
            compression=compression,
        )


@dataclass(frozen=True, eq=False)
class Estimate:
    """A method's pulse, and whatever else it knows.

    Attributes:
        pulse: `(batch, time)`, rising with blood volume.
        region_weights: `(batch, region)`, each region's share of the pulse.
        motion_noise: `(batch, time)`, the mean over regions of what the method set aside as motion.
        history: Each cost term's value, `(batch, iteration)`.
        posterior: The `model.Posterior` that the pulse follows, if the method has one. The `phase` reader
            counts its cycles.
        inference: Not public: what the method's own model made of the traces, by which its rates are judged.
    """

    pulse: Tensor
    region_weights: Tensor | None = None
    motion_noise: Tensor | None = None
    history: dict[str, Tensor] = field(default_factory=dict)
    posterior: Any = None
    inference: Any = None


def whole_fps(fps: float) -> int:
    """The whole frame rate at which a recording is processed. Recordings with the same can share a batch."""
    return round(fps) if fps >= _ROUNDED_UP_FPS else math.ceil(fps - 1e-3) or 1


def whole_clock(true_fps: Sequence[float]) -> tuple[int, tuple[float, ...]]:
    """The `whole_fps` that some recordings share, and each one's true frame rate over it.

    No sample is moved. The posterior runs on the whole rate, and scales its rates and times back.
    """
    fps = whole_fps(true_fps[0])
    return fps, tuple(one / fps for one in true_fps)


@contextmanager
def full_precision() -> Iterator[None]:
    """Suspend autocast. A pulse is a thousandth of the colour, which half precision rounds away."""
    with ExitStack() as stack:
        known = filter(torch.amp.is_autocast_available, ("cpu", "cuda", "mps", "xpu"))  # 2.4 has no MPS
        for device in filter(torch.is_autocast_enabled, known):
            stack.enter_context(torch.autocast(device, enabled=False))
        yield


def sent_to(x: Tensor, device: torch.device) -> Tensor:
    """Copy to CUDA without waiting for it. Apple's MPS is waited for, or it may read a freed array."""
    return x.to(device, non_blocking=x.is_cpu and device.type == "cuda")


def on_host(x: Tensor) -> np.ndarray:
    """As NumPy holds it, which is in float32 for a dtype that it lacks."""
    return (x.float() if x.dtype == torch.bfloat16 else x).numpy(force=True)


def at_least_float32(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.float32))


def by_frame_rate(
    run: Callable[[float, Tensor | slice], Tensor], fps: float | Tensor, batch: tuple[int, ...]
) -> Tensor:
    """Call `run(fps, rows)` for the items that share each frame rate, and join the results in their order.

    Args:
        run: Gives `(row, ...)` for some rows of the flattened batch.
        fps: A number, or a tensor that broadcasts to `batch`.
        batch: The leading axes, which the result has too.
    """
    each = _expand(fps, batch, "fps").flatten().cpu() if isinstance(fps, Tensor) else fps
    if len(rates := _frame_rates(each)) == 1:
        result = run(rates[0], slice(None))
    else:
        groups = [torch.as_tensor(each == rate).nonzero()[:, 0] for rate in rates]
        result = torch.cat(list(map(run, rates, groups)))[torch.cat(groups).argsort()]
    return result.reshape(*batch, *result.shape[1:])


def fps_of_each(fps: float | Tensor, batch: tuple[int, ...]) -> np.ndarray:
    """A number, or a tensor that broadcasts to `batch`, as the checked frame rate of each flattened item."""
    if isinstance(fps, Tensor) and fps.numel() > 1:
        each = [one.item() for one in _expand(fps, batch, "fps").flatten().cpu()]
    else:
        each = [float(fps)] * math.prod(batch)
    return np.array([_frame_rates(one)[0] for one in each])


def green_of(colour: Tensor) -> Tensor:
    """The green, or the only, channel of `(..., channel, time)`. The axis is kept."""
    return colour.narrow(-2, colour.shape[-2] // 2, 1)


def shares(weight: Tensor, dim: int = -1) -> Tensor:
    """Scale weights to sum to one, unless they are all zero."""
    total = weight.sum(dim, keepdim=True)
    return weight / torch.where(total > 0, total, 1.0)


def _frame_rates(fps: float | Tensor) -> list[float]:
    rates = fps.unique().tolist() if isinstance(fps, Tensor) else [fps]
    for rate in rates:
        if not 0 < rate < float("inf"):
            raise UsageError(f"fps must be a positive number; got {rate}.")
    return list(map(float, rates))


def _beside(colour: Tensor, signals: Tensor | None, name: str) -> Tensor | None:
    """Check that `(..., signal, time)` goes with `colour`, and give it one batch axis."""
    if signals is None:
        return None
    *batch, _, _, n_samples = colour.shape
    if not isinstance(signals, Tensor) or signals.is_complex():
        found = signals.dtype if isinstance(signals, Tensor) else type(signals).__name__
        raise UsageError(f"{name} must be a tensor of real numbers; got {found}.")
    if signals.ndim < 1 or signals.shape[-1] != n_samples:
        raise UsageError(
            f"{name} must be (..., signal, time) with the {n_samples} samples of colour; "
            f"got {tuple(signals.shape)}."
        )
    signals = torch.atleast_2d(signals).to(colour)
    shape = signals.shape[-2:]
    if name == "regressors" and shape[0] > MAX_REGRESSORS:
        raise UsageError(f"There are {shape[0]} regressors, past the limit of {MAX_REGRESSORS}.")
    return _expand(signals, (*batch, *shape), name).reshape(-1, *shape) if shape[0] else None


def _expand(value: Tensor, shape: tuple[int, ...], name: str) -> Tensor:
    try:
        return value.expand(shape)
    except RuntimeError:
        raise UsageError(f"{name} must broadcast to {tuple(shape)}; got {tuple(value.shape)}.") from None
