"""One recording's pulse on the host, and the breathing that its beats show."""

from typing import NamedTuple

import numpy as np

from rppg_torch._batch import on_host
from rppg_torch.traces import Traces
from rppg_torch.vitals import breathing, reasons
from rppg_torch.vitals.beats import BeatList
from rppg_torch.vitals.variability import normal_intervals


class Series(NamedTuple):
    """Each is `(time,)`. `green` is the skin's level."""

    pulse: np.ndarray
    seen: np.ndarray
    green: np.ndarray

    def breathing(
        self, traces: Traces, beats: BeatList, is_trusted: np.ndarray
    ) -> tuple[float | None, str | None]:
        """The rate or the reason for none, from the longest unbroken stretch of trusted beats."""
        stretch = np.cumsum(~is_trusted)[(beats.time_s * traces.fps).astype(int)]
        beats = beats.where(stretch == np.bincount(stretch, minlength=1).argmax())
        peaks = beats.time_s * traces.fps
        if len(peaks) < 2 or np.ptp(peaks) < (breathing.LEAST_S - 3) * traces.fps:
            return None, reasons.BREATHING_TOO_SHORT
        samples, index = np.arange(len(self.pulse)), np.arange(len(peaks))

        def by_beat(x: np.ndarray) -> np.ndarray:
            return np.diff(np.interp(peaks, samples, np.cumsum(x, dtype=float))) / np.diff(peaks)

        height = np.abs(by_beat(self.pulse * np.cos(2 * np.pi * np.interp(samples, peaks, index))))
        # An early beat changes all of the signals, up to the tall beat after its pause. If it recurs, it
        # would pass for a breath. So each is bridged.
        is_normal = normal_intervals(np.diff(peaks))
        normal = np.flatnonzero(is_normal & np.r_[True, is_normal[:-1]])
        if 2 * len(normal) < len(peaks):
            return None, reasons.IRREGULAR_BREATHING
        intervals_s = np.diff(beats.due_s + beats.late_s)  # smoothing would shape their noise into a hump
        signals = [
            np.interp(index[:-1], normal, x[normal]) for x in (intervals_s, height, by_beat(self.green))
        ]
        if traces.motion is not None:
            signals.append(by_beat(on_host(traces.motion)[1]))
        rate = breathing.breathing_per_min(peaks / traces.fps, signals)
        return rate, None if rate else reasons.NO_BREATHING
