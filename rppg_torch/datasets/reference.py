"""`Reference`: what a contact sensor says about one recording, on the video's clock."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from rppg_torch.datasets.references import quality
from rppg_torch.datasets.references.detection import MAX_BPM, MIN_BPM, ecg_beats, ppg_beats
from rppg_torch.datasets.references.quality import Fault, Shape, faults_where, meets
from rppg_torch.datasets.references.series import MIN_WAVEFORM_HZ
from rppg_torch.errors import InputError
from rppg_torch.inputs.clock import Clock
from rppg_torch.inputs.limits import MAX_FPS

MAX_INTERVAL_S = 60 / MIN_BPM

_HARMLESS_GAP_S = 0.1
_POINTS_PER_WINDOW = 64

_MIN_DURATION_S = 3.0
_FLAT_S = 1.5
_DRAWN_HZ = 50
_STRIDE = 100  # samples, over which the rounding of their times evens out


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
        faults: The stretches that were judged not to be the truth, each with its cause.
        recorded: `(2, sample)`, the times and values of the PPG or ECG with all its faults, thinned to draw.
        offset_s: What was added to the file's times, if a manifest gave it or had it found.
        unjudged_ppg: `(sample,)`, `ppg` with its noise and wild samples left in.
    """

    beats_s: np.ndarray = field(default_factory=_nothing)
    gaps_s: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    ppg_time_s: np.ndarray = field(default_factory=_nothing)
    ppg: np.ndarray = field(default_factory=_nothing)
    rates_time_s: np.ndarray = field(default_factory=_nothing)
    rates_bpm: np.ndarray = field(default_factory=_nothing)
    warnings: tuple[str, ...] = ()
    faults: tuple[Fault, ...] = ()
    recorded: np.ndarray = field(default_factory=lambda: np.empty((2, 0)))
    offset_s: float | None = None
    unjudged_ppg: np.ndarray = field(default_factory=_nothing)

    @classmethod
    def from_beats(cls, beats_s: np.ndarray) -> "Reference":
        """Take the times of beats, and judge their intervals.

        Args:
            beats_s: `(beat,)`, rising seconds from the first frame. NaN stands for beats that were lost.
        """
        beats_s = np.asarray(beats_s, dtype=float).ravel()
        known = np.flatnonzero(np.isfinite(beats_s))
        beats_s = beats_s[known]
        lost = faults_where(np.diff(known) > 1, beats_s[:-1], beats_s[1:], quality.MISSED_BEAT)
        return cls(beats_s, faults=tuple(lost)).judged()

    @classmethod
    def from_ppg(cls, time_s: np.ndarray, ppg: np.ndarray) -> "Reference":
        """Find the beats of a contact PPG, and judge them.

        Args:
            time_s: `(sample,)`, seconds from the first frame. They may be uneven or repeat.
            ppg: `(sample,)`, in any unit, with the systolic peaks up. NaN marks a lost sample.

        Raises:
            InputError: It is flat, lasts less than 3 s or has fewer than 8 samples a second.
        """
        return _detect(time_s, ppg, "PPG", ppg_beats, quality.PPG_SHAPE)

    @classmethod
    def from_ecg(cls, time_s: np.ndarray, ecg: np.ndarray) -> "Reference":
        """Find the R waves of one ECG lead, and judge them.

        Args:
            time_s: `(sample,)`, seconds from the first frame.
            ecg: `(sample,)`, in any unit and of either polarity. NaN marks a lost sample.
        """
        reference = _detect(time_s, ecg, "ECG", ecg_beats, quality.ECG_SHAPE)
        return reference.with_waveform_of(cls())

    @classmethod
    def from_rates(cls, time_s: np.ndarray, rates_bpm: np.ndarray) -> "Reference":
        """Take a device's readings of the heart rate.

        Args:
            time_s: `(reading,)`, seconds from the first frame. A single reading holds throughout.
            rates_bpm: `(reading,)`. Those outside 30 to 250 bpm are fault codes.
        """
        timed = np.isfinite(time_s)
        rates_bpm = np.where((rates_bpm >= MIN_BPM) & (rates_bpm <= MAX_BPM), rates_bpm, np.nan)
        if np.isnan(rates_bpm[timed]).all():
            raise InputError(f"No reference rate lies between {MIN_BPM:g} and {MAX_BPM:g} bpm.")
        return cls(rates_time_s=time_s[timed], rates_bpm=rates_bpm[timed]).judged()

    def with_waveform_of(self, other: "Reference") -> "Reference":
        """These beats or rates, with the contact PPG of another sensor."""
        return replace(self, ppg_time_s=other.ppg_time_s, ppg=other.ppg, unjudged_ppg=other.unjudged_ppg)

    def judged(self) -> "Reference":
        """With the faults of its intervals or readings marked. The `from_` methods have done this already."""
        silent = [fault[:2] for fault in self.faults if fault.cause in (quality.NO_SIGNAL, quality.NO_PULSE)]
        breaks = np.flatnonzero(meets(self.beats_s[:-1], self.beats_s[1:], silent)) + 1
        found = [
            fault for run_s in np.split(self.beats_s, breaks) for fault in quality.interval_faults(run_s)
        ]
        found += quality.reading_faults(self.rates_time_s, self.rates_bpm)
        return replace(self, faults=tuple(sorted({*self.faults, *found})))

    def rate_between(self, starts_s: np.ndarray, ends_s: np.ndarray) -> np.ndarray:
        """The mean rate in each window: its beat intervals over the time that they span.

        Args:
            starts_s: `(window,)`, seconds from the first frame.
            ends_s: `(window,)`, likewise.

        Returns:
            `(window,)` in bpm. NaN where a window meets a gap or a fault, or 2 s of it have no beat.
        """
        starts_s, ends_s = np.asarray(starts_s, dtype=float), np.asarray(ends_s, dtype=float)
        spoilt = meets(starts_s, ends_s, [*self.gaps_s.tolist(), *(fault[:2] for fault in self.faults)])
        if len(self.beats_s) < 2:
            return np.where(spoilt, np.nan, self._mean_reading(starts_s, ends_s))
        beats_s = self.beats_s
        first = np.searchsorted(beats_s, starts_s).clip(max=len(beats_s) - 1)
        last = (np.searchsorted(beats_s, ends_s, "right") - 1).clip(0)
        pauses = np.r_[0, np.cumsum(np.diff(beats_s) > MAX_INTERVAL_S)]
        edge_s = np.maximum(beats_s[first] - starts_s, ends_s - beats_s[last])
        covered = (last > first) & (pauses[first] == pauses[last]) & (edge_s <= MAX_INTERVAL_S) & ~spoilt
        return 60 * (last - first) / np.where(covered, beats_s[last] - beats_s[first], np.nan)

    def causes_between(self, starts_s: np.ndarray, ends_s: np.ndarray) -> Counter[str]:
        """How many of these windows meet a fault of each cause."""
        causes = dict.fromkeys(fault.cause for fault in self.faults)
        spans = {cause: [fault[:2] for fault in self.faults if fault.cause == cause] for cause in causes}
        return +Counter({cause: int(meets(starts_s, ends_s, spans[cause]).sum()) for cause in causes})

    def waveform_at(self, time_s: np.ndarray, *, judged: bool = True) -> np.ndarray:
        """The contact PPG at other times; NaN wherever there is none, or if `judged`, where it is faulty."""
        if not len(self.ppg):
            return np.full(np.shape(time_s), np.nan)
        ppg = self.ppg if judged or not len(self.unjudged_ppg) else self.unjudged_ppg
        return np.interp(time_s, self.ppg_time_s, ppg, left=np.nan, right=np.nan)

    def _mean_reading(self, starts_s: np.ndarray, ends_s: np.ndarray) -> np.ndarray:
        if len(self.rates_bpm) < 2:
            return np.full(starts_s.shape, self.rates_bpm[0] if len(self.rates_bpm) else np.nan)
        time_s = self.rates_time_s
        reach_s = max(np.median(np.diff(time_s)), MAX_INTERVAL_S)
        points_s = np.linspace(starts_s, ends_s, _POINTS_PER_WINDOW, axis=-1)
        after = np.searchsorted(time_s, points_s).clip(1, len(time_s) - 1)
        near = np.minimum(abs(points_s - time_s[after - 1]), abs(points_s - time_s[after])) <= reach_s
        return np.where(near, np.interp(points_s, time_s, self.rates_bpm), np.nan).mean(-1)


def _detect(
    time_s: np.ndarray,
    values: np.ndarray,
    kind: str,
    find: Callable[[np.ndarray, float], np.ndarray],
    shape: Shape,
) -> Reference:
    """Find the beats of a waveform and judge them. It is kept as `ppg`, less wild samples and noise."""
    clock, values = _evenly(time_s, values, kind)
    time_s, fps, lost = clock.time_s, clock.fps, np.isnan(values)
    recorded, unjudged = _outline(time_s, values, fps), values.copy()
    wild = quality.wild_samples(_bridged(time_s, values), fps) & ~lost
    values[wild] = np.nan
    bridged = _bridged(time_s, values)
    gaps = faults_where(lost, time_s, time_s + 1 / fps, quality.NO_SIGNAL)
    gaps = [gap for gap in gaps if gap.end_s - gap.start_s > _HARMLESS_GAP_S]
    gaps_s = np.reshape([gap[:2] for gap in gaps], (-1, 2))
    beats_s = time_s[0] + find(bridged, fps)
    beats_s = beats_s[~meets(beats_s, beats_s, gaps_s.tolist())]
    noise = quality.pauses(beats_s, time_s[0], time_s[-1])
    if len(beats_s) > 1:
        noise += quality.shape_faults(
            quality.beat_likeness(bridged, fps, beats_s - time_s[0], shape), beats_s, shape
        )
    noise_s = [fault[:2] for fault in noise]
    values[meets(time_s, time_s, noise_s)] = np.nan
    beats_s = beats_s[~meets(beats_s, beats_s, noise_s)]
    faults = (*gaps, *noise, *faults_where(wild, time_s, time_s + 1 / fps, quality.WILD_SAMPLE))
    found = Reference(beats_s, gaps_s, time_s, values, faults=faults, recorded=recorded)
    return replace(found, unjudged_ppg=unjudged).judged()


def _bridged(time_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    known = np.isfinite(values)
    return np.interp(time_s, time_s[known], values[known])


def _evenly(time_s: np.ndarray, values: np.ndarray, kind: str) -> tuple[Clock, np.ndarray]:
    """Resample to an even clock. A flat line is a sensor that has come off, and becomes NaN."""
    time_s, values = np.asarray(time_s, dtype=float).ravel(), np.asarray(values, dtype=float).ravel()
    if time_s.shape != values.shape:
        raise InputError(f"The reference {kind} has {len(values)} values but {len(time_s)} times.")
    timed = np.isfinite(time_s)
    if not timed.any() or np.ptp(time_s[timed]) < _MIN_DURATION_S:
        raise InputError(f"The reference {kind} lasts less than {_MIN_DURATION_S:g} s.")
    time_s, values = _thinned(time_s[timed], np.where(np.isfinite(values), values, np.nan)[timed])
    clock = Clock.fit(time_s)
    if clock.fps < MIN_WAVEFORM_HZ:
        raise InputError(f"The reference {kind} has {clock.fps:.3g} samples a second, too few to show beats.")
    values = clock.resample(values)
    unchanged = np.r_[False, np.diff(values) == 0]
    values[ndimage.grey_opening(unchanged, round(_FLAT_S * clock.fps))] = np.nan
    if np.isfinite(values).sum() < _MIN_DURATION_S * clock.fps:
        raise InputError(f"The reference {kind} is flat or missing.")
    return clock, values


def _outline(time_s: np.ndarray, values: np.ndarray, fps: float) -> np.ndarray:
    """`(2, sample)`, times and values at a rate fit to draw. Each block keeps its extreme sample."""
    size = max(1, int(fps / _DRAWN_HZ))
    blocks = values[: len(values) // size * size].reshape(-1, size)
    kept = size * np.arange(len(blocks)) + np.abs(blocks - np.nanmedian(values)).argmax(1)
    return np.stack([time_s[kept], values[kept]])


def _thinned(time_s: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Average an amplifier's samples down to about 1 kHz, which still times a beat to a millisecond."""
    step_s = np.median(time_s[_STRIDE:] - time_s[:-_STRIDE]) / _STRIDE if len(time_s) > _STRIDE else np.inf
    size = round(1e-3 / step_s) if 0 < step_s < 1.1 / MAX_FPS else 1
    length = len(time_s) // size * size
    if size == 1 or not length:
        return time_s, values
    origin_s = time_s[0]  # a mean of Unix times would round
    means_s, means = (one[:length].reshape(-1, size).mean(1) for one in (time_s - origin_s, values))
    return origin_s + means_s, means
