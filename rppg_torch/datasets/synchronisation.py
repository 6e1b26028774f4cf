"""Match a reference to the beats that the camera saw: to find its offset, or to notice a wrong one.

Each train of beats turns a unit vector once a beat. The coherence `c` of the two is near 1 where the rate
rises and falls alike in both, whatever the pulse's delay. An offset scores `-log(1 - c)` for each second of
overlap, which is the log likelihood of a random error in phase, but for a factor. So a short or steady
recording, in which many offsets fit by chance, gives none of them a lead.
"""

from typing import NamedTuple

import numpy as np
from scipy import signal

from rppg_torch.datasets.reference import MAX_INTERVAL_S, Reference
from rppg_torch.errors import InputError

MAX_OFFSET_S = 120

_HZ = 15
_SEGMENT_S = 60  # within which the two clocks must keep step to a small part of a beat
_MAX_SEGMENTS = 24
_LEAST_OVERLAP_S = 20
_FULL_OVERLAP = 0.7  # of the longest. More counts no more, or an offset would win by its overlap alone
_SAME_S = 2.0  # offsets that are nearer than this are no rivals
_TRANSIT_S = 1.0  # the pulse reaches a finger or a wrist within this of the face, and that is no mistake
_CLOSEST = 0.005  # the incoherence of even the best-timed beats
# Chosen on real recordings, so that hardly any wrong offset or other person's reference passes.
_LEAST_COHERENCE, _LEAST_LEAD = 0.8, 20.0


class _Match(NamedTuple):
    """The offset that fits best, the best of those far from it, and the first one's lead in score."""

    best_s: float
    rival_s: float
    lead_over_rival: float
    lead_over_none: float


def find_offset_s(reference: Reference, beats_s: np.ndarray) -> float:
    """The seconds to add to the reference's times, so that it keeps step with the camera's trusted beats.

    Raises:
        InputError: No offset fits, or two that are far apart both do.
    """
    match = _match(reference, beats_s)
    if match.lead_over_rival < _LEAST_LEAD:
        raise _doubt(
            f"{match.best_s:+.1f} s and {match.rival_s:+.1f} s fit almost alike, as they do when the heart "
            "is steady or the recording short"
        )
    return round(match.best_s, 2) + 0.0


def better_offsets_s(reference: Reference, beats_s: np.ndarray) -> list[float]:
    """Seconds to add to the reference's times, if it is clearly out of step with the camera's trusted beats.

    There are none if it may be in step, and two if those fit almost alike.
    """
    try:
        match = _match(reference, beats_s)
    except InputError:
        return []
    if match.lead_over_none < _LEAST_LEAD:
        return []
    return [match.best_s] if match.lead_over_rival >= _LEAST_LEAD else [match.best_s, match.rival_s]


def _match(reference: Reference, beats_s: np.ndarray) -> _Match:
    if len(beats_s) < 2 or _trusted(beats_s, np.arange(beats_s[0], beats_s[-1])).sum() < _LEAST_OVERLAP_S:
        raise _doubt(f"the video has under {_LEAST_OVERLAP_S} s of trusted pulse")
    offsets_s, coherence, overlap_s = _coherence(reference, beats_s)
    if overlap_s.max() < _LEAST_OVERLAP_S:
        raise _doubt(f"the reference has under {_LEAST_OVERLAP_S} s of beats or rates beside the video")
    counted_s = np.minimum(overlap_s, _FULL_OVERLAP * overlap_s.max()) * (overlap_s >= _LEAST_OVERLAP_S)
    score = -counted_s * np.log(1 + _CLOSEST - coherence)
    best = score.argmax()
    if coherence[best] < _LEAST_COHERENCE:
        raise _doubt(f"the reference matches the video's pulse at no offset within {MAX_OFFSET_S} s")
    rival = np.where(np.abs(offsets_s - offsets_s[best]) > _SAME_S, score, 0).argmax()
    in_step = score[np.abs(offsets_s) <= _TRANSIT_S].max()
    best_s, rival_s = offsets_s[[best, rival]].tolist()
    return _Match(best_s, rival_s, score[best] - score[rival], score[best] - in_step)


def _coherence(reference: Reference, beats_s: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every offset, with the coherence and the seconds of overlap that it gives."""
    span_s, reach = beats_s[-1] - beats_s[0], MAX_OFFSET_S * _HZ
    n_segments = max(1, round(span_s / _SEGMENT_S))
    length = int(span_s / n_segments * _HZ)
    starts_s = np.linspace(beats_s[0], beats_s[-1] - length / _HZ, min(n_segments, _MAX_SEGMENTS))[:, None]
    time_s = starts_s + np.arange(length) / _HZ
    camera = _phasor(Reference(beats_s), time_s) * _trusted(beats_s, time_s)
    time_s = starts_s + np.arange(-reach, length + reach) / _HZ
    contact = _phasor(reference, time_s)
    if len(reference.beats_s) > 1:
        contact *= _trusted(reference.beats_s, time_s)

    def sliding(long: np.ndarray, short: np.ndarray) -> np.ndarray:
        return np.abs(signal.fftconvolve(long, short[:, ::-1].conj(), "valid", axes=1)).sum(0)

    overlap = sliding(np.abs(contact), np.abs(camera))
    coherence = (sliding(contact, camera) / overlap.clip(1)).clip(max=1) ** 2
    return np.arange(reach, -reach - 1, -1) / _HZ, coherence, overlap / _HZ


def _phasor(reference: Reference, time_s: np.ndarray) -> np.ndarray:
    """A unit vector that turns once for each beat, and is 0 where the reference has none."""
    if len(reference.beats_s) > 1:
        knots_s, turns = reference.beats_s, np.arange(len(reference.beats_s), dtype=float)
    else:
        known = np.isfinite(reference.rates_bpm)
        knots_s, rates_hz = reference.rates_time_s[known], reference.rates_bpm[known] / 60
        if len(knots_s) < 2:
            return np.zeros(time_s.shape, complex)
        turns = np.r_[0, np.cumsum(np.diff(knots_s) * (rates_hz[1:] + rates_hz[:-1]) / 2)]
    return np.exp(2j * np.pi * np.interp(time_s, knots_s, turns)) * (
        (time_s >= knots_s[0]) & (time_s <= knots_s[-1])
    )


def _trusted(beats_s: np.ndarray, time_s: np.ndarray) -> np.ndarray:
    """Which times lie in no gap between the beats."""
    return np.diff(beats_s)[np.searchsorted(beats_s, time_s).clip(1, len(beats_s) - 1) - 1] <= MAX_INTERVAL_S


def _doubt(why: str) -> InputError:
    return InputError(f"The reference's offset is in doubt: {why}. Give `offset_s` as a number.")
