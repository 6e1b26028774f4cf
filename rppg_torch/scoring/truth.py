"""A recording's windows, and what its reference says about them. No method has a say in either."""

from dataclasses import dataclass

import numpy as np

from rppg_torch.config import SHORTEST_S
from rppg_torch.datasets import Reference
from rppg_torch.errors import InputError
from rppg_torch.estimator.timing import windows_within
from rppg_torch.scoring.agreement import WAVEFORM_BAND_HZ
from rppg_torch.scoring.settings import Settings
from rppg_torch.traces import Traces

TOOLBOX_SHORTEST = 9  # frames; rPPG-Toolbox leaves out what its filter cannot pad


@dataclass(frozen=True, eq=False)
class Truth:
    """What every method is scored against.

    Attributes:
        time_s: `(time,)`, the video's clock.
        fps: Its rate.
        starts_s: `(window,)`.
        lengths_s: `(window,)`.
        rate_bpm: `(window,)`, the beat rate; NaN where the reference does not cover the window.
        ppg: `(time,)`, NaN where there is no contact waveform.
        has_ppg: Whether the reference has a waveform at any time, be it outside the video.
        beats_s: The reference beats that fall within the video.
        is_unjudged: Whether `ppg` keeps its faults, and gives the reference's rate, as under `toolbox`.
    """

    time_s: np.ndarray
    fps: float
    starts_s: np.ndarray
    lengths_s: np.ndarray
    rate_bpm: np.ndarray
    ppg: np.ndarray
    has_ppg: bool
    beats_s: np.ndarray
    is_unjudged: bool = False

    @classmethod
    def of(cls, traces: Traces, reference: Reference, settings: Settings) -> "Truth":
        if traces.duration_s < SHORTEST_S:
            raise InputError(f"It lasts {traces.duration_s:.1f} s, and a rate needs about 5 s.")
        if traces.fps / 2 <= max(settings.scored_band_bpm[0] / 60, WAVEFORM_BAND_HZ[0]):
            raise InputError(f"At {traces.fps:.3g} fps it cannot show a pulse.")
        time_s, beats_s = traces.time_s.numpy(), reference.beats_s
        starts_s, lengths_s = _windows(time_s, traces.fps, settings)
        is_unjudged = settings.protocol == "toolbox" and bool(len(reference.ppg))
        return cls(
            time_s=time_s,
            fps=traces.fps,
            starts_s=starts_s,
            lengths_s=lengths_s,
            rate_bpm=reference.rate_between(starts_s, starts_s + lengths_s),
            ppg=reference.waveform_at(time_s, judged=not is_unjudged),
            has_ppg=bool(len(reference.ppg)),
            beats_s=beats_s[(beats_s >= time_s[0]) & (beats_s <= time_s[-1])],
            is_unjudged=is_unjudged,
        )

    @property
    def lengths(self) -> np.ndarray:
        """`(window,)`, the samples in each."""
        return np.round(self.lengths_s * self.fps).astype(np.int64).clip(max=len(self.time_s))

    @property
    def firsts(self) -> np.ndarray:
        """`(window,)`, the first sample of each."""
        firsts = np.round((self.starts_s - self.time_s[0]) * self.fps).astype(np.int64)
        return firsts.clip(0, len(self.time_s) - self.lengths)


def _windows(time_s: np.ndarray, fps: float, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """The starts and lengths of the windows of `fit` and, under `toolbox`, of what is left after them."""
    start_s, duration_s = time_s[0], len(time_s) / fps
    wanted_s = settings.length_s or 2 * duration_s + 1
    starts_s, length_s = windows_within(start_s, duration_s, fps, wanted_s, settings.step_s)
    lengths_s = np.full(len(starts_s), length_s)
    left_s = start_s + duration_s - starts_s[-1] - length_s
    if settings.protocol == "toolbox" and round(left_s * fps) >= TOOLBOX_SHORTEST:
        return np.append(starts_s, starts_s[-1] + length_s), np.append(lengths_s, left_s)
    return starts_s, lengths_s
