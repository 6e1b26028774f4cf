"""A user's video network as a method."""

from collections.abc import Callable, Sequence
from itertools import chain, pairwise
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from rppg_torch._crops import Crops, as_clip
from rppg_torch._options import check_name
from rppg_torch.dsp.checks import check_range
from rppg_torch.dsp.filters import keep_band
from rppg_torch.errors import UsageError
from rppg_torch.methods.base import Method
from rppg_torch.methods.own import put_back
from rppg_torch.model.tunable import with_attributes
from rppg_torch.signals import BAND_BPM, Estimate, Signals

# --- The forms in which networks take their frames and give their pulse -------------------------------------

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


# --- Cutting a clip into overlapping chunks, and joining what the network makes of each ---------------------

_TINY = 1e-30


def runs_of(marked: np.ndarray) -> list[slice]:
    """The unbroken stretches in which `(time,)` is true."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return [slice(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]


def chunk_starts(n_samples: int, length: int) -> list[int]:
    """Chunks overlap by half. The last ends with the clip, unless the clip is shorter than a chunk."""
    last = max(n_samples - length, 0)
    return [*range(0, last, length // 2), last]


def join_chunks(chunks: Tensor, starts: Sequence[int], memory: float) -> Tensor:
    """One signal from overlapping chunks, whatever the offset and the positive scale of each.

    Each chunk is given the mean and the scale of the one before, over the samples that they share, and fades
    into it. Errors of scale would pile up along such a chain, so it relaxes towards a scale of one.

    Args:
        chunks: `(chunk, time)`.
        starts: The first sample of each, rising from zero.
        memory: The time constant of that relaxation, in samples.

    Returns:
        `(time,)`.
    """
    length = chunks.shape[1]
    chunks = chunks - chunks[:, :1]  # exactly zero where the output is constant
    chunks = chunks / _scale(chunks).clamp(min=_TINY)
    fade = torch.hann_window(length + 2, periodic=False, dtype=chunks.dtype, device=chunks.device)[1:-1]
    matched = [chunks[0]]
    for chunk, (before, start) in zip(chunks[1:], pairwise(starts), strict=True):
        hop = start - before
        tail, head = matched[-1][hop:], chunk[:-hop]
        gain = (_scale(tail) / _scale(head)).nan_to_num(0.0, 0.0)
        gain = torch.where(gain > 0, gain, 1.0) ** np.exp(-hop / memory)
        matched.append(gain * (chunk - head.mean()) + tail.mean())
    total, weight = chunks.new_zeros(2, starts[-1] + length)
    for start, chunk in zip(starts, matched, strict=True):
        total[start : start + length] += fade * chunk
        weight[start : start + length] += fade
    return total / weight


def _scale(x: Tensor) -> Tensor:
    """The spread of the changes along the last axis, which a drift does not sway."""
    return x.diff().std(-1, keepdim=True)


# --- The method ---------------------------------------------------------------------------------------------

_SCALE_MEMORY_S = 30.0  # long beside a window, so that the pulse keeps its own amplitude within one


class VideoNetwork(Method):
    """Runs a network on aligned face crops, one chunk at a time, and joins and band-passes its output.

    Give it to `fit`, `evaluate`, `measure` or `train` as their method. It runs in evaluation mode, at the
    video's own frame rate. It never sees a gap: each stretch in which the face was seen is run apart, and one
    that is shorter than a chunk is mirrored in time to fill it. A stretch shorter than the slowest beat gives
    no pulse. Grey video comes as three equal channels.

    Args:
        module: Maps RGB `(batch, 3, frames, size, size)` to a BVP, `(batch, frames)`, that rises with blood
            volume. It may give one sample fewer, extra axes of length one, or a tuple that starts with it.
            Its scale and offset may differ from chunk to chunk.
        size: The side of a crop in pixels. Stored crops of another size are resized.
        frames: The length of a chunk. Chunks overlap by half.
        span: The side of a crop in face widths.
        band_bpm: The band that is kept, unless `fit` or `evaluate` is given another.
        inputs: What the module takes: `raw`, from 0 to 255; `differences` of frames over their sums, at unit
            variance; or `standardised` frames. Several are stacked along the channels, in their order.
        output: What it gives: the `pulse`, or its `derivative`, the step from each frame to the next.
    """

    regions = "crop"
    ignores_padding = True
    takes_regressors = True  # by leaving them aside: it sees its pictures unchanged

    def __init__(
        self,
        module: nn.Module,
        size: int = 72,
        frames: int = 128,
        *,
        span: float = 1.5,
        band_bpm: tuple[float, float] = BAND_BPM,
        inputs: str | Sequence[str] = "raw",
        output: str = "pulse",
    ) -> None:
        super().__init__(band_bpm=band_bpm)
        if not isinstance(module, nn.Module):
            raise UsageError(f"VideoNetwork takes an instance of torch.nn.Module; got {module!r:.60}.")
        check_crops(size, frames, span)
        self.module, self.size, self.frames, self.span = module, int(size), int(frames), span
        self.inputs = tuple(inputs) if isinstance(inputs, list | tuple) and inputs else (inputs,)
        for name in self.inputs:
            check_name(name, INPUTS, "network inputs")
        check_name(output, OUTPUTS, "network output")
        self.output = output

    def pulse_of(self, crops: Tensor) -> Tensor:
        """The BVP, `(batch, frames)`, of crops as `datasets.Clips` gives them. It passes gradients."""
        tensors = chain(self.module.parameters(), self.module.buffers())
        dtype = next((x.dtype for x in tensors if x.is_floating_point()), crops.dtype)
        clip = torch.cat([INPUTS[str(name)](crops) for name in self.inputs], 1).to(dtype).contiguous()
        try:
            returned = self.module(clip)
        except (IndexError, RuntimeError, TypeError, ValueError) as error:
            raise UsageError(
                f"{type(self.module).__name__} failed on crops of shape (batch, channel, frames, size, "
                f"size), here {tuple(clip.shape)}: {error}"
            ) from error
        return as_pulse(self.module, returned, (len(crops), crops.shape[2]), self.output)

    def options_for(self, regions: str) -> dict[str, Any]:
        """The options with which a front end gives the crops that this network takes."""
        if regions != self.regions:
            raise UsageError(f"A VideoNetwork needs the front end 'crop'; {regions!r} keeps no pictures.")
        return {"size": self.size, "span": self.span}

    def check(self, signals: Signals) -> None:
        """Any signals will do: the band is checked where it is chosen, and the crops where they are read."""

    def for_band(self, band_bpm: tuple[float, float]) -> Self:
        return self if tuple(band_bpm) == tuple(self.band_bpm) else with_attributes(self, band_bpm=band_bpm)

    def estimate(self, signals: Signals) -> Estimate:
        if signals.crops is None:
            raise UsageError("A VideoNetwork takes face crops, not colours. Use fit(video, method=network).")
        if any(crops is None for crops in signals.crops):
            raise UsageError(
                "A VideoNetwork needs face crops, and these traces hold none. Give it the video, or traces "
                "that were extracted with the front end 'crop'."
            )
        seen, fps, band_bpm = signals.seen, signals.fps, self.band_bpm
        pulse = signals.colour.new_zeros(seen.shape)
        with put_back([self.module]):
            self.module.eval()
            for row, crops, is_seen in zip(pulse, signals.crops, seen.numpy(force=True), strict=True):
                for run in runs_of(is_seen):
                    if run.stop - run.start >= fps * 60 / band_bpm[0]:
                        row[run] = keep_band(self._pulse(crops[run], fps, pulse), fps, band_bpm)
        return Estimate(pulse)

    def _pulse(self, crops: Crops, fps: float, like: Tensor) -> Tensor:
        starts = chunk_starts(len(crops), self.frames)
        chunks = self._chunks(crops, starts, like)
        return join_chunks(chunks, starts, _SCALE_MEMORY_S * fps)

    def _chunks(self, crops: Crops, starts: Sequence[int], like: Tensor) -> Tensor:
        """`(chunk, time)`."""
        chunks = like.new_empty(len(starts), min(self.frames, len(crops)))
        for chunk, start in zip(chunks, starts, strict=True):
            pixels = np.asarray(crops[start : start + self.frames])
            pixels = np.pad(pixels, [(0, self.frames - len(pixels)), *[(0, 0)] * 3], "reflect")
            clip = as_clip(torch.from_numpy(pixels).to(like.device), self.size, like.dtype)
            chunk[:] = self.pulse_of(clip[None])[0, : len(chunk)]
        if not chunks.isfinite().all():
            raise UsageError(
                f"{type(self.module).__name__} returned NaN or infinity. Check its input normalisation: "
                "crops run from 0 to 255, and some of their pixels may be black or constant."
            )
        return chunks


def check_crops(size: int, frames: int, span: float) -> None:
    if not all(isinstance(count, int | np.integer) for count in (size, frames)):
        raise UsageError(f"size and frames must be whole numbers; got {size!r} and {frames!r}.")
    check_range("size", size, 4, 512)
    check_range("frames", frames, 8, 4096)
    check_range("span", span, 0.25, 4)
