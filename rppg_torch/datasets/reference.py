"""`Reference`: what a contact sensor says about one recording, on the video's clock."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from rppg_torch.datasets.beats import MAX_BPM, MIN_BPM, ecg_beats, ppg_beats
from rppg_torch.errors import InputError
from rppg_torch.inputs.clock import Clock

MAX_INTERVAL_S = 60 / MIN_BPM

_MIN_DURATION_S = 3.0
_MIN_FPS = 8.0
_FLAT_S = 1.5
_HARMLESS_GAP_S = 0.1
_POINTS_PER_WINDOW = 64


def _nothing() -> np.ndarray:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class Reference:
    """Beats, or failing those a device's rates, and the contact waveform where there is one.

    All times are seconds from the video's first frame.

    Attributes:
        beats_s: `(beat,)`, rising.
        gaps_s: `(gap, 2)`, the start and end of each stretch in which beats may have been missed.
        ppg_time_s: `(sample,)`, evenly spaced.
        ppg: `(sample,)`, NaN where the sensor gave nothing usable.
        rates_time_s: `(reading,)`. A single reading holds for the whole recording.
        rates_bpm: `(reading,)`, NaN for a fault code.
        warnings: What was assumed while reading.
    """

    beats_s: np.ndarray = field(default_factory=_nothing)
    gaps_s: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    ppg_time_s: np.ndarray = field(default_factory=_nothing)
    ppg: np.ndarray = field(default_factory=_nothing)
    rates_time_s: np.ndarray = field(default_factory=_nothing)
    rates_bpm: np.ndarray = field(default_factory=_nothing)
    warnings: tuple[str, ...] = ()

    @classmethod
    def from_ppg(cls, time_s: np.ndarray, ppg: np.ndarray) -> "Reference":
        """Find the beats of a contact PPG. Times may be uneven or repeat, and NaN marks a lost sample."""
        clock, ppg = _evenly(time_s, ppg, "PPG")
        return replace(_detect(clock, ppg, ppg_beats), ppg_time_s=clock.time_s, ppg=ppg)

    @classmethod
    def from_ecg(cls, time_s: np.ndarray, ecg: np.ndarray) -> "Reference":
        """Find the R waves of one ECG lead."""
        return _detect(*_evenly(time_s, ecg, "ECG"), ecg_beats)

    @classmethod
    def from_rates(cls, time_s: np.ndarray, rates_bpm: np.ndarray) -> "Reference":
        """Take a device's readings. Those outside 30 to 250 bpm are fault codes."""
        timed = np.isfinite(time_s)
        rates_bpm = np.where((rates_bpm >= MIN_BPM) & (rates_bpm <= MAX_BPM), rates_bpm, np.nan)
        if np.isnan(rates_bpm[timed]).all():
            raise InputError(f"No reference rate lies between {MIN_BPM:g} and {MAX_BPM:g} bpm.")
        return cls(rates_time_s=time_s[timed], rates_bpm=rates_bpm[timed])

    def rate_between(self, starts_s: np.ndarray, ends_s: np.ndarray) -> np.ndarray:
        """Each window's beat intervals over the time that they span, in bpm.

        NaN where the reference does not cover the window: it meets a gap, or 2 s of it have no beat.
        """
        starts_s, ends_s = np.asarray(starts_s, dtype=float), np.asarray(ends_s, dtype=float)
        if len(self.beats_s) < 2:
            return self._mean_reading(starts_s, ends_s)
        beats_s = self.beats_s
        first = np.searchsorted(beats_s, starts_s).clip(max=len(beats_s) - 1)
        last = (np.searchsorted(beats_s, ends_s, "right") - 1).clip(0)
        pauses = np.r_[0, np.cumsum(np.diff(beats_s) > MAX_INTERVAL_S)]
        edge_s = np.maximum(beats_s[first] - starts_s, ends_s - beats_s[last])
        in_gap = np.searchsorted(self.gaps_s[:, 0], ends_s) > np.searchsorted(self.gaps_s[:, 1], starts_s)
        covered = (last > first) & (pauses[first] == pauses[last]) & (edge_s <= MAX_INTERVAL_S) & ~in_gap
        return 60 * (last - first) / np.where(covered, beats_s[last] - beats_s[first], np.nan)

    def waveform_at(self, time_s: np.ndarray) -> np.ndarray:
        """The contact PPG at other times; NaN wherever there is none."""
        if not len(self.ppg):
            return np.full(np.shape(time_s), np.nan)
        return np.interp(time_s, self.ppg_time_s, self.ppg, left=np.nan, right=np.nan)

    def _mean_reading(self, starts_s: np.ndarray, ends_s: np.ndarray) -> np.ndarray:
        if len(self.rates_bpm) < 2:
            return np.full(starts_s.shape, self.rates_bpm[0] if len(self.rates_bpm) else np.nan)
        time_s = self.rates_time_s
        reach_s = max(np.median(np.diff(time_s)), MAX_INTERVAL_S)
        points_s = np.linspace(starts_s, ends_s, _POINTS_PER_WINDOW, axis=-1)
        after = np.searchsorted(time_s, points_s).clip(1, len(time_s) - 1)
        near = np.minimum(abs(points_s - time_s[after - 1]), abs(points_s - time_s[after])) <= reach_s
        return np.where(near, np.interp(points_s, time_s, self.rates_bpm), np.nan).mean(-1)


def _evenly(time_s: np.ndarray, values: np.ndarray, kind: str) -> tuple[Clock, np.ndarray]:
    """Resample to an even clock. A flat line is a sensor that has come off, and becomes NaN."""
    time_s, values = np.asarray(time_s, dtype=float).ravel(), np.asarray(values, dtype=float).ravel()
    if time_s.shape != values.shape:
        raise InputError(f"The reference {kind} has {len(values)} values but {len(time_s)} times.")
    timed = np.isfinite(time_s)
    if not timed.any() or np.ptp(time_s[timed]) < _MIN_DURATION_S:
        raise InputError(f"The reference {kind} lasts less than {_MIN_DURATION_S:g} s.")
    clock = Clock.fit(time_s[timed])
    if clock.fps < _MIN_FPS:
        raise InputError(f"The reference {kind} has {clock.fps:.3g} samples a second, too few to show beats.")
    values = clock.resample(np.where(np.isfinite(values), values, np.nan)[timed])
    unchanged = np.r_[False, np.diff(values) == 0]
    values[ndimage.grey_opening(unchanged, round(_FLAT_S * clock.fps))] = np.nan
    if np.isfinite(values).sum() < _MIN_DURATION_S * clock.fps:
        raise InputError(f"The reference {kind} is flat or missing.")
    return clock, values


def _detect(clock: Clock, values: np.ndarray, find: Callable[[np.ndarray, float], np.ndarray]) -> Reference:
    known = np.isfinite(values)
    bridged = np.interp(clock.time_s, clock.time_s[known], values[known])
    gaps_s = clock.time_s[0] + np.flatnonzero(np.diff(np.r_[True, known, True])).reshape(-1, 2) / clock.fps
    gaps_s = gaps_s[np.diff(gaps_s)[:, 0] > _HARMLESS_GAP_S]
    beats_s = clock.time_s[0] + find(bridged, clock.fps)
    return Reference(beats_s[np.searchsorted(gaps_s.ravel(), beats_s) % 2 == 0], gaps_s)
