"""The breathing rate, from the ways in which breathing shows in the pulse.

Each of those signals gives, for every frame of 25 s, the odds of a breath at each rate against its own
background. A hidden Markov model lets the rate drift from frame to frame, as it does in people who are awake.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rppg_torch.vitals import reasons
from rppg_torch.vitals.beats import BeatList
from rppg_torch.vitals.variability import normal_intervals

LEAST_S = 30.0

_BAND_PER_MIN = (7.5, 45.0)  # Mayer waves lie at about 6
_MARGIN_PER_MIN = 3.0  # beyond the band, where the background is measured too
_HZ, _N_FFT = 4.0, 512
_FRAME_S, _HOP_S = 25.0, 6.25
_CORRELATED_FRAMES = 2.0  # frames that overlap so much hold about half as many independent ones
_OUTLIER = 6.0  # median absolute deviations, which is four standard deviations
_BREATH_SNR = 4.0  # a breath's usual power over the background's
_MOST_LOG_ODDS = 5.0  # of one signal in one frame, since each also has rhythms of its own
_DRIFT = 1 / 30  # how far the rate moves in a second, as a fraction
_NEAR_PER_MIN = 3.0
# A rate is given at this log Bayes factor for each root of `LEAST_S`, which about one in a hundred simulated
# pulses with no breathing reach, and if this share of the posterior lies near it.
_LEAST_EVIDENCE, _LEAST_NEAR = 3.0, 0.6


def measure_breathing(
    pulse: np.ndarray,
    fps: float,
    *,
    green: np.ndarray,
    motion: np.ndarray | None,
    beats: BeatList,
    is_trusted: np.ndarray,
) -> tuple[float | None, str | None]:
    """The rate or the reason for none, from the longest unbroken stretch of trusted beats.

    The arrays are `(time,)`, but for the head's `motion`, which is as in `Traces`. `green` is the skin's
    level. The beats count from the first sample.
    """
    run = np.cumsum(~is_trusted)[(beats.time_s * fps).astype(int)]
    beats = beats.where(run == np.bincount(run, minlength=1).argmax())
    peaks = beats.time_s * fps
    if len(peaks) < 2 or np.ptp(peaks) < (LEAST_S - 3) * fps:
        return None, reasons.BREATHING_TOO_SHORT
    samples, index = np.arange(len(pulse)), np.arange(len(peaks))

    def by_beat(x: np.ndarray) -> np.ndarray:
        return np.diff(np.interp(peaks, samples, np.cumsum(x, dtype=float))) / np.diff(peaks)

    height = np.abs(by_beat(pulse * np.cos(2 * np.pi * np.interp(samples, peaks, index))))
    # An early beat changes all of the signals, up to the tall beat after its pause. If it recurs, it
    # would pass for a breath. So each is bridged.
    is_normal = normal_intervals(np.diff(peaks))
    normal = np.flatnonzero(is_normal & np.r_[True, is_normal[:-1]])
    if 2 * len(normal) < len(peaks):
        return None, reasons.IRREGULAR_BREATHING
    intervals_s = np.diff(beats.due_s + beats.late_s)  # smoothing would shape their noise into a hump
    baseline = by_beat(green)
    if motion is not None:
        baseline = _less_sway(baseline, np.array([by_beat(axis) for axis in np.nan_to_num(motion)]))
    signals = [np.interp(index[:-1], normal, x[normal]) for x in (intervals_s, height, baseline)]
    rate = breathing_per_min(peaks / fps, signals)
    return rate, None if rate else reasons.NO_BREATHING


def _less_sway(baseline: np.ndarray, pose: np.ndarray) -> np.ndarray:
    """What the head's `(axis, beat)` pose does not explain of the skin's level, by least squares.

    A head that sways turns in the light, as slowly as one breathes. Breathing lifts the head too, but the
    head cannot show which of the two moves it, so it is no evidence itself.
    """
    pose = pose - pose.mean(1, keepdims=True)
    terms = np.concatenate([pose, pose**2])  # a turn to either side of a lamp darkens the face
    return baseline - np.linalg.lstsq(np.diff(terms).T, np.diff(baseline), rcond=None)[0] @ terms


def breathing_per_min(beats_s: np.ndarray, signals: list[np.ndarray]) -> float | None:
    """The median rate of the breathing that the signals show, or `None` if they show none clearly.

    Breathing speeds and slows the heart, and changes the pulse's height and its baseline (Karlen, Raman,
    Ansermino and Dumont 2013).

    Args:
        beats_s: `(beat,)`, unbroken, over about `LEAST_S` or more.
        signals: Each is `(beat - 1,)`, with a value for each interval between beats.
    """
    # The beats sample the breathing, so they cannot show more than half their own rate.
    slowest, fastest = _BAND_PER_MIN[0], min(_BAND_PER_MIN[1], 30 / np.diff(beats_s).mean())
    per_min = 60 * np.fft.rfftfreq(_N_FFT, 1 / _HZ)
    is_measured = (per_min > slowest - _MARGIN_PER_MIN) & (per_min < fastest + _MARGIN_PER_MIN)
    per_min, power = per_min[is_measured], _power(beats_s, signals)[..., is_measured]
    log_odds = _log_odds(power / _background(power, per_min), per_min)
    is_in_band = (per_min > slowest) & (per_min < fastest)
    per_min = per_min[is_in_band]
    posterior, log_evidence = _follow(log_odds[:, is_in_band] / _CORRELATED_FRAMES, per_min)

    is_near = np.abs(per_min[:, None] - per_min) <= _NEAR_PER_MIN
    near_the_mode = posterior * is_near[np.argmax(is_near @ posterior)]
    if (
        log_evidence < _LEAST_EVIDENCE * np.sqrt(np.ptp(beats_s) / LEAST_S)
        or near_the_mode.sum() < _LEAST_NEAR
    ):
        return None
    below = (near_the_mode.cumsum() - near_the_mode / 2) / near_the_mode.sum()
    return float(np.interp(0.5, below, per_min))


def _power(beats_s: np.ndarray, signals: list[np.ndarray]) -> np.ndarray:
    """`(signal, frame, rate)`, of the signals' changes. Those are clipped, so an odd beat counts little."""
    time_s, middles_s = np.arange(beats_s[0], beats_s[-1], 1 / _HZ), (beats_s[1:] + beats_s[:-1]) / 2
    rows = np.diff([np.interp(time_s, middles_s, row) for row in signals])
    rows = rows - np.median(rows, 1, keepdims=True)
    limit, length = _OUTLIER * np.median(np.abs(rows), 1, keepdims=True), round(_FRAME_S * _HZ)
    frames = sliding_window_view(rows.clip(-limit, limit), length, 1)[:, :: round(_HOP_S * _HZ)]
    return np.abs(np.fft.rfft(frames * np.hanning(length), _N_FFT)) ** 2 + 1e-30


def _background(power: np.ndarray, per_min: np.ndarray) -> np.ndarray:
    """Like `power`: a power law through each signal's mean spectrum, at each frame's own level."""
    log_rate, even_in_log = np.log(per_min), per_min**-0.5
    slopes = np.polyfit(log_rate, np.log(power.mean(1)).T, 1, w=even_in_log)[0]
    shape = per_min ** slopes[:, None, None]
    return shape * np.median(power / shape, 2, keepdims=True) / np.log(2)  # an exponential variable's mean


def _log_odds(relative_power: np.ndarray, per_min: np.ndarray) -> np.ndarray:
    """For a breath at each `(frame, rate)`, against the background alone, summed over the signals."""
    # Power is exponentially distributed, with a mean of one, or of one more than a breath's.
    excess = (relative_power * _BREATH_SNR / (1 + _BREATH_SNR)).clip(max=_MOST_LOG_ODDS)
    own = (excess - np.log1p(_BREATH_SNR)).sum(0)
    # A rate that shows also claims its double, so that the harmonic of a breath is not taken for one.
    doubled = np.array([np.interp(2 * per_min, per_min, frame.clip(0), right=0) for frame in own])
    return own + doubled * (own > 0)


def _follow(log_odds: np.ndarray, per_min: np.ndarray) -> tuple[np.ndarray, float]:
    """By forward-backward: the frames' mean posterior over the rates, and the log Bayes factor."""
    moves = np.exp(-(np.log(per_min[:, None] / per_min) ** 2) / (2 * _DRIFT**2 * _HOP_S))
    moves, odds = moves / moves.sum(1, keepdims=True), np.exp(log_odds)
    given_past, belief, log_evidence = [], 1 / per_min / (1 / per_min).sum(), 0.0
    for frame in odds:
        log_evidence += np.log(belief @ frame)
        given_past.append(belief * frame / (belief @ frame))
        belief = given_past[-1] @ moves
    total, future = np.zeros_like(per_min), np.ones_like(per_min)
    for frame, past in zip(odds[::-1], given_past[::-1], strict=True):
        total += past * future / (past @ future)
        future = moves @ (frame * future)
        future /= future.sum()
    return total / len(odds), float(log_evidence)
