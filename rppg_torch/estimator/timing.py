"""Where the windows lie on a recording's own clock."""

import math

import numpy as np

from rppg_torch._batch import on_host
from rppg_torch.traces import Traces
from rppg_torch.vitals.readers._schedule import Timing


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
