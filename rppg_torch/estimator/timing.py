"""Where the windows lie: on each recording's own clock, and on that of a batch."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from rppg_torch._batch import Spans, nominal_fps, on_host
from rppg_torch.dsp.constants import to_tensor
from rppg_torch.dsp.ragged import Windows, rounded
from rppg_torch.traces import Traces

Timing = tuple[np.ndarray, float]
"""When a recording's windows start, on its own clock, and their length in seconds."""


def window_times(traces: Traces, window_s: float, hop_s: float) -> Timing:
    return windows_within(float(on_host(traces.time_s)[0]), traces.duration_s, traces.fps, window_s, hop_s)


def windows_within(start_s: float, duration_s: float, fps: float, window_s: float, hop_s: float) -> Timing:
    """Windows start at multiples of the hop. If none fits, the whole span is one window."""
    slack_s = 0.6 / fps
    first = math.ceil((start_s - 2 * slack_s) / hop_s)
    last = math.floor((start_s + duration_s + slack_s - window_s) / hop_s)
    if last < first:
        return np.array([start_s]), duration_s
    return np.arange(max(first, 0), last + 1) * float(hop_s), window_s


def spans_of(group: Sequence[Traces], timings: Sequence[Timing], like: Tensor) -> Spans:
    """In seconds of the batch's clock."""
    stretch = np.array([[traces.fps / nominal_fps(traces)] for traces in group])
    start_s, window_s = (stretch * x for x in _tabled(group, timings))
    start, length = (to_tensor(x, like.device, like.dtype) for x in (start_s, window_s))
    return Spans(start, length, float(window_s.max()))


def windows_of(group: Sequence[Traces], timings: Sequence[Timing], device: torch.device) -> Windows:
    """In whole samples."""
    fps, n_samples = np.c_[[one.fps for one in group]], np.c_[[len(one.time_s) for one in group]]
    start_s, window_s = _tabled(group, timings)
    return Windows(
        to_tensor(np.rint(start_s * fps), device, torch.long), rounded(window_s * fps, 2), n_samples, fps
    )


def _tabled(group: Sequence[Traces], timings: Sequence[Timing]) -> tuple[np.ndarray, np.ndarray]:
    """Starts from each first sample, `(batch, window)`, with the last repeated; and lengths, `(batch, 1)`."""
    window = np.arange(max(len(start_s) for start_s, _ in timings))
    rows = [
        start_s.take(window, mode="clip") - on_host(traces.time_s)[0]
        for traces, (start_s, _) in zip(group, timings, strict=True)
    ]
    return np.array(rows), np.c_[[window_s for _, window_s in timings]]
