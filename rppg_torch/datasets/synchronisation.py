"""Find a reference's offset from the beats that the camera saw, or refuse to."""

import numpy as np
from scipy import signal

from rppg_torch.datasets.alignment import MAX_OFFSET_S, phasor
from rppg_torch.datasets.reference import MAX_INTERVAL_S, Reference
from rppg_torch.errors import InputError

_HZ = 15
_SEGMENT_S = 60  # within which the two clocks must keep step to a small part of a beat
_MAX_SEGMENTS = 24
_LEAST_OVERLAP_S = 20
_FULL_OVERLAP = 0.7  # of the longest. More counts no more, or an offset would win by its overlap alone
_SAME_S = 2.0  # offsets that are nearer than this are no rivals
_CLOSEST = 0.005  # the incoherence of even the best-timed beats
# Chosen on real recordings, so that hardly any wrong offset or other person's reference passes.
_LEAST_COHERENCE, _LEAST_LEAD = 0.8, 20.0


def find_offset_s(reference: Reference, beats_s: np.ndarray) -> float:
    """The seconds to add to the reference's times, so that it keeps step with the camera's trusted beats.

    Each train of beats turns a unit vector once a beat. The coherence `c` of the two is near 1 where the
    rate rises and falls alike in both, whatever the pulse's delay. An offset scores `-log(1 - c)` for each
    second of overlap, which is the log likelihood of a random error in phase, but for a factor.

    Raises:
        InputError: No offset fits, or two that are far apart both do.
    """
    if len(beats_s) < 2 or _trusted(beats_s, np.arange(beats_s[0], beats_s[-1])).sum() < _LEAST_OVERLAP_S:
        raise _doubt(f"the video has under {_LEAST_OVERLAP_S} s of trusted pulse")
    offsets_s, coherence, overlap_s = _match(reference, beats_s)
    if overlap_s.max() < _LEAST_OVERLAP_S:
        raise _doubt(f"the reference has under {_LEAST_OVERLAP_S} s of beats or rates beside the video")
    counted_s = np.minimum(overlap_s, _FULL_OVERLAP * overlap_s.max()) * (overlap_s >= _LEAST_OVERLAP_S)
    score = -counted_s * np.log(1 + _CLOSEST - coherence)
    best = score.argmax()
    if coherence[best] < _LEAST_COHERENCE:
        raise _doubt(f"the reference matches the video's pulse at no offset within {MAX_OFFSET_S} s")
    rival = np.where(np.abs(offsets_s - offsets_s[best]) > _SAME_S, score, 0).argmax()
    if score[best] - score[rival] < _LEAST_LEAD:
        raise _doubt(
            f"{offsets_s[best]:+.1f} s and {offsets_s[rival]:+.1f} s fit almost alike, as they do when the "
            "heart is steady or the recording short"
        )
    return round(float(offsets_s[best]), 2) + 0.0


def _match(reference: Reference, beats_s: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every offset, with the coherence and the seconds of overlap that it gives."""
    span_s, reach = beats_s[-1] - beats_s[0], MAX_OFFSET_S * _HZ
    n_segments = max(1, round(span_s / _SEGMENT_S))
    length = int(span_s / n_segments * _HZ)
    starts_s = np.linspace(beats_s[0], beats_s[-1] - length / _HZ, min(n_segments, _MAX_SEGMENTS))[:, None]
    time_s = starts_s + np.arange(length) / _HZ
    camera = phasor(Reference(beats_s), time_s) * _trusted(beats_s, time_s)
    time_s = starts_s + np.arange(-reach, length + reach) / _HZ
    contact = phasor(reference, time_s)
    if len(reference.beats_s) > 1:
        contact *= _trusted(reference.beats_s, time_s)

    def sliding(long: np.ndarray, short: np.ndarray) -> np.ndarray:
        return np.abs(signal.fftconvolve(long, short[:, ::-1].conj(), "valid", axes=1)).sum(0)

    overlap = sliding(np.abs(contact), np.abs(camera))
    coherence = (sliding(contact, camera) / overlap.clip(1)).clip(max=1) ** 2
    return np.arange(reach, -reach - 1, -1) / _HZ, coherence, overlap / _HZ


def _trusted(beats_s: np.ndarray, time_s: np.ndarray) -> np.ndarray:
    """Which times lie in no gap between the beats."""
    return np.diff(beats_s)[np.searchsorted(beats_s, time_s).clip(1, len(beats_s) - 1) - 1] <= MAX_INTERVAL_S


def _doubt(why: str) -> InputError:
    return InputError(f"The reference's offset is in doubt: {why}. Give `offset_s` as a number.")
