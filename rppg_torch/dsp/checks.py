"""Checks of what users give: options, pulse bands, and the arrays of the public functions."""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from rppg_torch.dsp.ragged import Spans
from rppg_torch.errors import UsageError

MOST_CHANNELS = 64
"""The most channels that are separated. The work grows with the cube of their number."""

# An array whose last axis is as short as a colour's, while another is as long as a signal's, is transposed.
_MOST_COLOURS, _LEAST_SAMPLES = 4, 30


def check_band(band_bpm: tuple[float, float], fps: float = math.inf) -> None:
    """Raise unless the band rises, and lies between zero and the Nyquist frequency."""
    if len(band_bpm) != 2 or not 0 < band_bpm[0] < band_bpm[1] < math.inf:
        raise UsageError(f"The band must be two rising, positive rates in bpm; got {band_bpm}.")
    if band_bpm[1] >= 30 * fps:
        raise UsageError(
            f"At {fps:.3g} fps only rates below {30 * fps:.0f} bpm can be measured, but the band reaches "
            f"{band_bpm[1]:g}. Narrow it with --band, or record at a higher frame rate."
        )


def check_range(name: str, value: float | None, low: float, high: float) -> None:
    """Raise unless an option is from `low` to `high`, or is not set."""
    if value is not None and not low <= value <= high:
        raise UsageError(f"{name} must be from {low:g} to {high:g}; got {value!r}.")


@dataclass(frozen=True)
class Argument:
    """What a function takes for one of its arrays.

    Attributes:
        axes: Its last axes, such as `"channel time"`. Axes of one name must have one length in all the
            arguments, and a number is a length. An axis that ends in `?` may have a length of one. The axes
            before these are the batch. With no axes it is one number, and with `None` any shape is taken.
        kind: What it holds. A `signal` is real, a `mask` true or false, and an `index` names samples; those
            become tensors on one device. A `clock` keeps its own precision. The rest stay on the host:
            `coefficients`, a positive `rate`, and a `count` of samples, which the signal must have.
    """

    axes: str | None
    kind: Literal["signal", "mask", "index", "clock", "coefficients", "rate", "count"] = "signal"


def checked(function: Callable[..., Any], arguments: dict[str, Argument]) -> Callable[..., Any]:
    """Make `function` take any kind of array, and refuse shapes that do not fit or that fit in two ways.

    The first of `arguments` is the signal, to whose batch the others broadcast.
    """
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        values = signature.bind(*args, **kwargs).arguments
        given = {name: argument for name, argument in arguments.items() if values.get(name) is not None}
        arrays = {name: as_tensor(values[name], name) for name in given}
        n_samples = _check_shapes({name: tuple(x.shape) for name, x in arrays.items()}, given)

        # The signals that came as tensors decide the device and the precision.
        signals = [name for name in given if given[name].kind == "signal"]
        leading = [values[name] for name in signals if isinstance(values[name], Tensor)]
        leading = leading or [arrays[name] for name in signals]
        dtype = functools.reduce(torch.promote_types, (x.dtype for x in leading), torch.float32)
        like = leading[0].new_empty(0, dtype=dtype)
        for name, x in arrays.items():
            values[name] = _converted(x, name, given[name].kind, like, n_samples)
        return function(**values)

    return call


def as_tensor(value: Any, name: str) -> Tensor:
    """A tensor, a NumPy array, a list or a number as a real tensor. Masked values become NaN."""
    if not isinstance(value, Tensor):
        try:
            array = value.astype(float).filled(np.nan) if np.ma.is_masked(value) else np.asarray(value)
            value = torch.from_numpy(array.astype(array.dtype.newbyteorder("=")))
        except (TypeError, ValueError, RuntimeError):
            raise UsageError(f"{name} must be an array of numbers; got {value!r:.60}.") from None
    if value.is_complex():
        raise UsageError(f"{name} must be real, but is complex.")
    return value if value.is_floating_point() or value.dtype == torch.bool else value.long()


def given_spans(start_s: Any, window_s: float, fps: float | np.ndarray, like: Tensor) -> Spans:
    """The windows that a user asks for, over the rows of `like`."""
    starts_s = torch.atleast_2d(as_tensor(start_s, "start_s"))
    if starts_s.ndim > 2 or len(starts_s) not in (1, len(like)):
        raise UsageError(f"start_s must be (window,) or ({len(like)}, window); got {tuple(starts_s.shape)}.")
    if not 0 < window_s < math.inf:
        raise UsageError(f"window_s must be a positive number of seconds; got {window_s!r}.")
    return Spans.of(starts_s, window_s, fps, like)


def can_broadcast(*shapes: Sequence[int]) -> bool:
    """Whether the shapes agree, from their last axes on, wherever a length is not one."""
    return all(len(set(sizes) - {1}) <= 1 for sizes in zip(*map(reversed, shapes), strict=False))


def _check_shapes(shapes: dict[str, tuple[int, ...]], arguments: dict[str, Argument]) -> int:
    """Raise unless the shapes fit their axes and each other. Returns the length of the time axis, if any."""
    lengths: dict[str, int] = {}
    batches = {}
    for name, shape in shapes.items():
        axes = arguments[name].axes
        if axes is None or (not shape and axes in ("1", "time?")):  # one number serves every row
            continue
        names = axes.replace("?", "").split()
        if not names and shape:
            raise UsageError(f"{name} must be one number, but its shape is {shape}.")
        wanted = f"{name} must be (..., {', '.join(names)}), but is {shape}"
        if len(shape) < len(names) or (not lengths and 0 in shape):
            raise UsageError(f"{wanted}.")
        batches[name], own = shape[: len(shape) - len(names)], shape[len(shape) - len(names) :]
        if axes.endswith("time") and arguments[name].kind == "signal" and _is_transposed(shape, names):
            raise UsageError(f"{wanted}. Time must be the last axis: transpose it.")
        if names == ["channel", "time"] and own[0] > MOST_CHANNELS:
            raise UsageError(f"{wanted}. At most {MOST_CHANNELS} channels can be separated.")
        for axis, length in zip(names, own, strict=True):
            expected = int(axis) if axis.isdigit() else lengths.setdefault(axis, length)
            if length != expected and not (length == 1 and axes.endswith("?")):
                raise UsageError(f"{wanted}: it has {length} where {expected} is needed.")
    _check_batches({name: batch for name, batch in batches.items() if arguments[name].kind != "coefficients"})
    return lengths.get("time", 0)


def _is_transposed(shape: tuple[int, ...], names: list[str]) -> bool:
    *others, n_samples = shape
    if "channel" in names and others[-1] > max(n_samples, _MOST_COLOURS):
        return True
    return n_samples <= _MOST_COLOURS and max(others, default=0) >= _LEAST_SAMPLES


def _check_batches(batches: dict[str, tuple[int, ...]]) -> None:
    """Raise unless the batches broadcast, and none with fewer axes could as well be meant for the first."""
    fullest = max(batches, key=lambda name: len(batches[name]), default="")
    for name, batch in batches.items():
        full = batches[fullest]
        both = f"The batch of {name} is {batch} and that of {fullest} is {full}"
        if not can_broadcast(batch, full):
            raise UsageError(f"{both}, which do not broadcast. Put in axes of length one where they differ.")
        fits_first_axes = all(own in (1, other) for own, other in zip(batch, full, strict=False))
        if len(batch) < len(full) and math.prod(batch) > 1 and fits_first_axes:
            raise UsageError(
                f"{both}, which fit in two ways. Give {name} an axis of length one for each that it lacks."
            )


def _converted(x: Tensor, name: str, kind: str, like: Tensor, n_samples: int) -> Any:
    """An argument in the form that its function takes, once its values are found to be of its kind."""
    if kind == "signal":
        return x.to(like)
    if kind == "clock":
        return x if x.is_floating_point() else x.cpu().double()
    if kind == "mask":
        if x.dtype != torch.bool and not ((x == 0) | (x == 1)).all():
            raise UsageError(f"{name} must be true or false for each sample.")
        return x.to(like.device, torch.bool)
    if kind in ("index", "count"):
        low, high = (0, n_samples - 1) if kind == "index" else (1, n_samples)
        if x.dtype == torch.bool or not ((low <= x) & (x <= high) & (x % 1 == 0)).all():
            raise UsageError(f"{name} must be whole samples within the signal, from {low} to {high}.")
        x = x.long()
    if kind == "rate" and not ((x > 0) & x.isfinite()).all():
        raise UsageError(f"{name} must be positive and finite.")
    if kind == "index":
        return x.to(like.device)
    return x.detach().cpu().numpy() if x.ndim else x.item()
