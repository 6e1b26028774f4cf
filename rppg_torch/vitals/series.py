"""One recording's pulse on the host, and the vitals that need its single beats."""

from typing import NamedTuple

import numpy as np

from rppg_torch._batch import on_host
from rppg_torch.result import Variability
from rppg_torch.traces import Traces
from rppg_torch.vitals import breathing, reasons
from rppg_torch.vitals.variability import measure_variability

_CLEAR_BEATS_HZ = 10.0  # of `Posterior.snr_hz`. Below it, noise moves the beats as much as the heart does


class Series(NamedTuple):
    """Each is `(time,)`. The methods take the beats as `peaks`, in fractional samples."""

    pulse: np.ndarray
    seen: np.ndarray
    turns: np.ndarray
    snr_hz: np.ndarray
    green: np.ndarray

    def variability(self, beats_s: np.ndarray, peaks: np.ndarray) -> Variability:
        snr_hz = self.snr_hz[peaks.astype(int)]
        if not len(beats_s) or np.median(snr_hz) < _CLEAR_BEATS_HZ:
            return Variability(reason=reasons.BLURRED_BEATS)
        return measure_variability(beats_s[snr_hz > _CLEAR_BEATS_HZ / 2])

    def breathing(
        self, traces: Traces, peaks: np.ndarray, is_trusted: np.ndarray
    ) -> tuple[float | None, str | None]:
        """The rate or the reason for none, from the longest unbroken stretch of trusted beats."""
        stretch = np.cumsum(~is_trusted)[peaks.astype(int)]
        peaks = peaks[stretch == np.bincount(stretch, minlength=1).argmax()]
        if len(peaks) < 2 or np.ptp(peaks) < (breathing.LEAST_S - 3) * traces.fps:
            return None, reasons.BREATHING_TOO_SHORT

        def by_beat(x: np.ndarray) -> np.ndarray:
            return np.diff(np.interp(peaks, np.arange(len(x)), np.cumsum(x, dtype=float))) / np.diff(peaks)

        height = np.abs(by_beat(self.pulse * np.cos(2 * np.pi * self.turns)))
        signals = [np.diff(peaks), height, by_beat(self.green)]
        if traces.motion is not None:
            signals.append(by_beat(on_host(traces.motion)[1]))
        rate = breathing.breathing_per_min(peaks / traces.fps, signals)
        return rate, None if rate else reasons.NO_BREATHING
