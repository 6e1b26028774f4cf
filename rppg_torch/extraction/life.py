"""How much of a pulse some traces show.

The default model judges, whatever method the user goes on to run. So all methods measure the same person,
and so do `fit`, `extract` and the cache.
"""

from typing import NamedTuple

import numpy as np

from rppg_torch.config import SHORTEST_S, Config
from rppg_torch.estimator import Estimator
from rppg_torch.result import FaceResult
from rppg_torch.signals import BAND_BPM
from rppg_torch.traces import Traces
from rppg_torch.vitals import reasons

_PIECE_S, _N_PIECES = 40.0, 3  # of a long recording, only this much is judged
_FASTEST_SHARE = 0.9  # of the Nyquist frequency
_CLEAR_SHARE = 0.25  # of its windows. Each candidate is one more chance for noise to pass in a few
# Over 12 to 15 s, the beats of 21 real faces and fingertips strayed from a steady rate by 22 ms or more, as a
# standard deviation. In a shorter time they stray less.
_LEAST_WANDER_S, _WANDER_OVER_S = 0.01, 14.0


class Life(NamedTuple):
    """The verdict on one candidate.

    Attributes:
        share: Of the windows in which it was seen, those with a trusted rate.
        sure_s: The time that it was seen, times the mean confidence of those windows, with 0 for the rest.
        is_judged: Whether there were any such windows.
        is_clockwork: Whether the beats keep better time than a heart does, as a lamp's or a fan's do.
        default_fit: What a `fit` with no options gives, if that was worked out on the way.
    """

    share: float = 0.0
    sure_s: float = 0.0
    is_judged: bool = False
    is_clockwork: bool = False
    default_fit: FaceResult | None = None

    @classmethod
    def of(cls, traces: Traces) -> "Life":
        traces = traces.to("cpu")
        seen_s = traces.time_s[traces.seen].numpy()
        band_bpm = BAND_BPM[0], min(BAND_BPM[1], _FASTEST_SHARE * 30 * traces.fps)
        if len(seen_s) < SHORTEST_S * traces.fps or band_bpm[1] < 2 * band_bpm[0]:
            return cls()
        judge = Estimator(Config(band_bpm=band_bpm))
        is_whole = traces.duration_s <= _N_PIECES * _PIECE_S
        faces = judge([traces]) if is_whole else judge(_pieces(traces, seen_s), brief=True)
        windows = [one for face in faces for one in face.windows if one.reason != reasons.FACE_GONE]
        sure = [one.confidence for one in windows if one.rate_bpm is not None]
        n_windows = max(len(windows), 1)
        default_fit = faces[0] if is_whole and band_bpm == BAND_BPM else None
        is_clockwork = all(_is_clockwork(np.array(face.beats_s)) for face in faces if face.beats_s)
        sure_s = sum(sure) / n_windows * len(seen_s) / traces.fps
        return cls(len(sure) / n_windows, sure_s, bool(windows), is_clockwork, default_fit)

    @property
    def is_clear(self) -> bool:
        return self.share >= _CLEAR_SHARE


def _is_clockwork(beats_s: np.ndarray) -> bool:
    if len(beats_s) < 3:
        return False
    count = np.arange(len(beats_s))
    wander_s = np.std(beats_s - np.polyval(np.polyfit(count, beats_s, 1), count))
    return bool(wander_s < _LEAST_WANDER_S * min(np.ptp(beats_s) / _WANDER_OVER_S, 1))


def _pieces(traces: Traces, seen_s: np.ndarray) -> list[Traces]:
    """Spread over the time in which something was seen."""
    middles_s = np.quantile(seen_s, (np.arange(_N_PIECES) + 0.5) / _N_PIECES, method="nearest")
    return [traces.segment(middle_s - _PIECE_S / 2, middle_s + _PIECE_S / 2) for middle_s in middles_s]
