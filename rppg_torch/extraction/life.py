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

_PIECE_S, _N_PIECES = 40.0, 3  # of a long recording, only this much is judged
_FASTEST_SHARE = 0.9  # of the Nyquist frequency
_CLEAR_SHARE = 0.25  # of its windows. Each candidate is one more chance for noise to pass in a few


class Life(NamedTuple):
    """The verdict on one candidate.

    Attributes:
        share: Of the windows in which it was seen, those with a trusted rate.
        sure_s: The time that it was seen, times the mean confidence of those windows, with 0 for the rest.
        default_fit: What a `fit` with no options gives, if that was worked out on the way.
    """

    share: float = 0.0
    sure_s: float = 0.0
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
        windows = [one for face in faces for one in face.windows if one.candidate_bpm is not None]
        sure = [one.confidence for one in windows if one.rate_bpm is not None]
        n_windows = max(len(windows), 1)
        default_fit = faces[0] if is_whole and band_bpm == BAND_BPM else None
        return cls(len(sure) / n_windows, sum(sure) / n_windows * len(seen_s) / traces.fps, default_fit)

    @property
    def is_clear(self) -> bool:
        return self.share >= _CLEAR_SHARE


def _pieces(traces: Traces, seen_s: np.ndarray) -> list[Traces]:
    """Spread over the time in which something was seen."""
    middles_s = np.quantile(seen_s, (np.arange(_N_PIECES) + 0.5) / _N_PIECES, method="nearest")
    return [traces.segment(middle_s - _PIECE_S / 2, middle_s + _PIECE_S / 2) for middle_s in middles_s]
