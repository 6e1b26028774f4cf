"""The windows of a group of recordings, in each form that a reader may need."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from rppg_torch._batch import Batch, Spans, on_host
from rppg_torch.dsp.ragged import Windows, rounded
from rppg_torch.dsp.tensors import to_tensor
from rppg_torch.traces import Traces

Timing = tuple[np.ndarray, float]
"""When a recording's windows start, on its own clock, and their length in seconds."""


@dataclass(frozen=True, eq=False)
class Schedule:
    """The `timings` of each recording of a `group`, which makes up the `batch`."""

    group: Sequence[Traces]
    timings: Sequence[Timing]
    batch: Batch

    @cached_property
    def spans(self) -> Spans:
        """In seconds of the batch's clock."""
        stretch = np.array(self.batch.signals.stretch)[:, None]
        start_s, window_s = (stretch * x for x in self._tabled())
        start, length = (to_tensor(x, self._like.device, self._like.dtype) for x in (start_s, window_s))
        return Spans(start, length, float(window_s.max()))

    @cached_property
    def windows(self) -> Windows:
        """In whole samples."""
        fps, n_samples = (
            np.c_[[one.fps for one in self.group]],
            np.c_[[len(one.time_s) for one in self.group]],
        )
        start_s, window_s = self._tabled()
        first = to_tensor(np.rint(start_s * fps), self._like.device, torch.long)
        return Windows(first, rounded(window_s * fps, 2), n_samples, fps)

    @property
    def _like(self) -> Tensor:
        return self.batch.stretch

    def _tabled(self) -> tuple[np.ndarray, np.ndarray]:
        """Starts from each first sample, `(batch, window)`, with the last repeated; lengths, `(batch, 1)`."""
        window = np.arange(max(len(start_s) for start_s, _ in self.timings))
        rows = [
            start_s.take(window, mode="clip") - on_host(traces.time_s)[0]
            for traces, (start_s, _) in zip(self.group, self.timings, strict=True)
        ]
        return np.array(rows), np.c_[[window_s for _, window_s in self.timings]]
