"""Find the stretches of a reference that must not be taken as the truth.

Every test compares the reference with itself. None sees the camera's pulse, so none can favour a method.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from rppg_torch.datasets.references.detection import DICROTIC_S, MIN_BPM, filtered

NO_SIGNAL = "no signal"
WILD_SAMPLE = "a wild sample"
NO_PULSE = "no pulse, as from a sensor off the skin"
MISSED_BEAT = "a beat left out"
EXTRA_BEAT = "a beat counted twice"
NO_RATE = "readings that no heart rate follows"

# A lost beat doubles an interval, and the pause after a premature beat stays near 1.5 of one.
_LONG = 1.65
# The two parts of a split interval add up to 1, and a premature beat with its neighbour to 1.5 or more.
_SPLIT = 1.3
_PAIR = (1.5, 2.4)  # usual intervals. An interval and one that holds a lost beat add up to 3
_STEADY = 0.15  # a change of the log interval
_NEIGHBOURS = 11
_ALTERNATION = 1.4
_WILD = 4.0
_SHAPE_POINTS = 128
_SHAPE_SPANS = (5, 31)  # beats; the longer span catches noise that looks like a pulse for a moment
_MAX_SWING_BPM = 20
_USUAL_SPAN_S = 60  # an oximeter can hold a wrong reading for many seconds
_MAX_DEPARTURE = 1.4


class Fault(NamedTuple):
    """A stretch in which a reference cannot be trusted, and why."""

    start_s: float
    end_s: float
    cause: str


class Shape(NamedTuple):
    """How to tell whether a waveform repeats from beat to beat.

    Attributes:
        band_hz: Wide enough that noise in it does not look like a beat.
        min_likeness: The least correlation between nearby beats.
    """

    band_hz: tuple[float, float]
    min_likeness: float


# The median beat of real finger PPGs reaches 0.97, and that of white or drifting noise 0.4 to 0.6.
PPG_SHAPE = Shape((0.5, 8.0), 0.8)
ECG_SHAPE = Shape((3.0, 30.0), 0.6)


def faults_where(bad: np.ndarray, starts_s: np.ndarray, ends_s: np.ndarray, cause: str) -> list[Fault]:
    """One fault for each run of `bad` items, which last from `starts_s` to `ends_s`."""
    runs = np.flatnonzero(np.diff(np.r_[False, bad, False])).reshape(-1, 2)
    return [Fault(float(starts_s[first]), float(ends_s[past - 1]), cause) for first, past in runs]


def meets(starts_s: np.ndarray, ends_s: np.ndarray, spans_s: Sequence[Sequence[float]]) -> np.ndarray:
    """Which windows overlap any span. The spans may overlap one another."""
    opens_s, closes_s = np.sort(np.reshape(spans_s, (-1, 2)), axis=0).T
    return np.searchsorted(opens_s, ends_s) > np.searchsorted(closes_s, starts_s, "right")


def wild_samples(values: np.ndarray, fps: float) -> np.ndarray:
    """Which samples lie several times further from the baseline than the nearby beats reach."""
    length = round(60 / MIN_BPM * fps)  # every block holds a beat
    blocks = np.pad(values, (0, -len(values) % length), "reflect").reshape(-1, length)
    departure = np.abs(blocks - np.median(blocks, axis=1, keepdims=True))
    reach = ndimage.median_filter(np.ptp(blocks, axis=1), 5, mode="mirror")[:, None]
    return ((departure > _WILD * reach) & (reach > 0)).ravel()[: len(values)]


def beat_likeness(values: np.ndarray, fps: float, beats_s: np.ndarray, shape: Shape) -> np.ndarray:
    """For each beat, the correlation of its waveform with the mean of those around it.

    After the template matching of Orphanidou and others (2015), but with a local template that leaves the
    beat itself out, so that the waveform may change over a recording and noise cannot match itself.

    Args:
        values: `(sample,)`.
        fps: Samples a second.
        beats_s: `(beat,)`, from the first sample; at least two.
        shape: Gives the band to compare.
    """
    period_s = ndimage.median_filter(np.gradient(beats_s), _NEIGHBOURS, mode="mirror").clip(max=60 / MIN_BPM)
    points_s = beats_s[:, None] + period_s[:, None] * np.linspace(-0.5, 0.5, _SHAPE_POINTS)
    cycles = _unit(np.interp(points_s * fps, np.arange(len(values)), filtered(values, fps, *shape.band_hz)))
    template = ndimage.uniform_filter1d(cycles, _NEIGHBOURS, axis=0, mode="constant") * _NEIGHBOURS - cycles
    # Beside an early beat, only the part of a cycle that is the beat's own is compared.
    halves_s = np.diff(beats_s, prepend=-np.inf, append=np.inf)[:, None] / 2
    is_own = (points_s > beats_s[:, None] - halves_s[:-1]) & (points_s < beats_s[:, None] + halves_s[1:])
    return (_unit(cycles, is_own) * _unit(template, is_own)).sum(1)


def pauses(beats_s: np.ndarray, start_s: float, end_s: float) -> list[Fault]:
    """Stretches of a waveform that go longer without a beat than a heart does."""
    edges_s = np.r_[start_s, beats_s, end_s]
    return faults_where(np.diff(edges_s) > 60 / MIN_BPM, edges_s[:-1], edges_s[1:], NO_PULSE)


def shape_faults(likeness: np.ndarray, beats_s: np.ndarray, shape: Shape) -> list[Fault]:
    """Stretches in which the beats are mostly unlike one another. One odd beat is no fault."""
    medians = [ndimage.median_filter(likeness, size, mode="mirror") for size in _SHAPE_SPANS]
    bad = np.min(medians, axis=0) < shape.min_likeness
    bad = ndimage.binary_closing(np.pad(bad, _NEIGHBOURS, "edge"), np.ones(_NEIGHBOURS))[
        _NEIGHBOURS:-_NEIGHBOURS
    ]
    return faults_where(bad, np.r_[beats_s[0], beats_s[:-1]], np.r_[beats_s[1:], beats_s[-1]], NO_PULSE)


def interval_faults(beats_s: np.ndarray) -> list[Fault]:
    """Intervals that hold a lost beat or are split by a false one. Premature beats are real, and pass."""
    intervals_s = np.diff(beats_s).clip(1e-3)
    if len(intervals_s) < 3:
        return []
    intervals_s = _with_early_beats_on_time(intervals_s)
    usual_s = ndimage.median_filter(intervals_s, _NEIGHBOURS, mode="mirror")
    level = _octaves(intervals_s, usual_s)
    split = intervals_s[:-1] + intervals_s[1:] < _SPLIT * np.minimum(usual_s[:-1], usual_s[1:])
    extra = np.r_[split, False] | np.r_[False, split] | (intervals_s < 0.4 * usual_s) | (level < 0)
    missed = (intervals_s > _LONG * usual_s) | (level > 0)
    return [
        *faults_where(missed, beats_s[:-1], beats_s[1:], MISSED_BEAT),
        *faults_where((extra | _alternating(intervals_s)) & ~missed, beats_s[:-1], beats_s[1:], EXTRA_BEAT),
    ]


def reading_faults(time_s: np.ndarray, rates_bpm: np.ndarray) -> list[Fault]:
    """Fault codes, and readings that leap from those around them or swing within a second like a wave."""
    known = np.isfinite(rates_bpm)
    codes = faults_where(~known, time_s, time_s, NO_RATE)
    time_s, rates_bpm = time_s[known], rates_bpm[known]
    if len(time_s) < 3 or not np.ptp(time_s):
        return codes
    per_second = round(len(time_s) / np.ptp(time_s))
    usual_bpm = ndimage.median_filter(
        rates_bpm, min(max(5, round(_USUAL_SPAN_S * per_second) | 1), len(time_s)), mode="mirror"
    )
    bad = np.abs(np.log(rates_bpm / usual_bpm)) > np.log(_MAX_DEPARTURE)
    # A heart can get as far in a sprint, but gradually: only a run that starts or ends in a leap is false.
    leaps = np.abs(np.diff(np.log(rates_bpm))) > np.log(_MAX_DEPARTURE) / 2
    bad = ndimage.binary_propagation(bad & (np.r_[leaps, False] | np.r_[False, leaps]), mask=bad)
    swing_bpm = ndimage.morphological_gradient(rates_bpm, min(max(2, per_second), len(time_s)))
    bad |= ndimage.uniform_filter1d(1.0 * (swing_bpm > _MAX_SWING_BPM), max(9, 9 * per_second)) > 0.5
    return codes + faults_where(bad, np.r_[time_s[0], time_s[:-1]], np.r_[time_s[1:], time_s[-1]], NO_RATE)


def _with_early_beats_on_time(intervals_s: np.ndarray) -> np.ndarray:
    """Share out the time of each short interval and its pause, where together they last about two beats.

    What a beat lasts is seen where the rhythm is steady. If it never is, pairs are taken to last two beats.
    """
    pairs_s, change = intervals_s[:-1] + intervals_s[1:], np.diff(np.log(intervals_s))
    is_steady = (np.abs(change[:-1]) < _STEADY) & (np.abs(change[1:]) < _STEADY)
    known, known_s = np.flatnonzero(is_steady) + 1, intervals_s[1:-1][is_steady]
    if len(known) < _NEIGHBOURS:
        known, known_s = np.arange(len(pairs_s)), pairs_s / 2
    usual_s = np.interp(
        np.arange(len(pairs_s)), known, ndimage.median_filter(known_s, _NEIGHBOURS, mode="mirror")
    )
    is_possible = (intervals_s[:-1] >= DICROTIC_S) & np.r_[True, change[:-1] < 0]
    is_early = (
        is_possible & (change > _STEADY) & (pairs_s > _PAIR[0] * usual_s) & (pairs_s < _PAIR[1] * usual_s)
    )
    is_early &= ~np.r_[False, is_early[:-1]]
    shift_s = np.where(is_early, np.diff(intervals_s) / 2, 0)
    return intervals_s + np.r_[shift_s, 0] - np.r_[0, shift_s]


def _unit(cycles: np.ndarray, is_kept: np.ndarray | bool = True) -> np.ndarray:
    weight = np.broadcast_to(is_kept, cycles.shape)
    centred = (
        cycles - (cycles * weight).sum(1, keepdims=True) / weight.sum(1, keepdims=True).clip(1)
    ) * weight
    return centred / (np.linalg.norm(centred, axis=1, keepdims=True) + np.finfo(float).tiny)


def _octaves(intervals_s: np.ndarray, usual_s: np.ndarray) -> np.ndarray:
    """Above 0 in a long run at half the rate, and below 0 in one at twice: no heart leaps like that."""
    smooth = np.log(ndimage.median_filter(intervals_s, 5, mode="mirror"))
    change = np.pad(smooth, 3, "edge")[6:] - np.pad(smooth, 3, "edge")[:-6]
    leaps = np.zeros(len(change), int)
    for sign in (1, -1):
        for (run,) in ndimage.find_objects(ndimage.label(sign * change > np.log(_LONG))[0]):
            leaps[(run.start + run.stop) // 2] = sign
    level = np.cumsum(leaps)
    level -= np.bincount(level - level.min(), intervals_s).argmax() + level.min()
    ratio = usual_s / np.median(usual_s[level == 0])
    return np.where(np.abs(np.log(ratio)) > np.log(_ALTERNATION), level, 0)


def _alternating(intervals_s: np.ndarray) -> np.ndarray:
    """Runs of short and long in turn, as when each T wave or dicrotic wave is taken for a beat."""
    change = np.diff(np.log(intervals_s))
    turns = (change[1:] * change[:-1] < 0) & (
        np.minimum(abs(change[1:]), abs(change[:-1])) > np.log(_ALTERNATION)
    )
    return ndimage.binary_dilation(ndimage.binary_opening(np.r_[False, turns, False], np.ones(5)))
