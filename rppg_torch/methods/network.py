"""A user's video network as a method."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rppg_torch._crops import Crops, as_clip
from rppg_torch._options import check_name
from rppg_torch.dsp.checks import check_range
from rppg_torch.dsp.filters import keep_band
from rppg_torch.errors import UsageError
from rppg_torch.methods._base import Method
from rppg_torch.methods._chunks import chunk_starts, join_chunks, runs_of
from rppg_torch.methods._own import put_back
from rppg_torch.methods._shapes import INPUTS, OUTPUTS, as_pulse
from rppg_torch.signals import BAND_BPM, Estimate, Signals
from rppg_torch.traces import Traces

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

    def estimate(self, signals: Signals) -> Estimate:
        raise UsageError("A VideoNetwork takes face crops, not colours. Use fit(video, method=network).")

    def estimate_from(
        self, group: Sequence[Traces], signals: Signals, band_bpm: tuple[float, float]
    ) -> Estimate:
        """The pulse of some traces, with the length, device and dtype of their `signals`."""
        seen, fps = signals.seen, signals.fps
        pulse = signals.colour.new_zeros(seen.shape)
        with put_back([self.module]):
            self.module.eval()
            for row, traces, is_seen in zip(pulse, group, seen.numpy(force=True), strict=True):
                crops = _crops_of(traces)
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


def _crops_of(traces: Traces) -> Crops:
    if traces.crops is None:
        raise UsageError(
            f"A VideoNetwork needs face crops, and these traces (pooled as {traces.regions!r}) hold none. "
            "Give it the video, or traces that were extracted with the front end 'crop'."
        )
    return traces.crops
