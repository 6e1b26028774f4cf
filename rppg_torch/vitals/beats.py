"""The time and the height of each beat, on the host."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rppg_torch.config import Config
from rppg_torch.dsp.checks import as_tensor, check_band
from rppg_torch.dsp.ragged import Spans
from rppg_torch.errors import UsageError
from rppg_torch.model.beats.timing import time_beats
from rppg_torch.signals import BAND_BPM, on_host
from rppg_torch.vitals.bare_pulse import shows_pulse
from rppg_torch.vitals.readers.phase import infer_pulse, is_seen

_LEAST_JITTER = 0.012  # of an interval: how far a beat is taken to stray from its smoothed time, at least
_SMOOTHED_NOISE = 1 / 3  # of a beat's variance. The smoothed time is a mean of about three beats
_ABSENT_HEIGHT, _ABSENT_SDS = 1 / 3, 4.0  # a beat so small, and so surely below the usual, did not come


def find_beats(pulse: Tensor | np.ndarray, fps: float, *, band_bpm: tuple[float, float] = BAND_BPM) -> Tensor:
    """The systolic peaks of a `(time,)` waveform, from a camera or a contact sensor. NaN marks a gap.

    The pulse's phase says where each beat is due, so a dicrotic wave is not counted. A clear pulse is
    followed through early beats and pauses. The mean beat is then fitted to each one, which times it by its
    whole shape and not by one noisy sample. There are no beats where `fit_pulse` would find noise.

    Returns:
        `(beat,)`, float64 seconds from the first sample.
    """
    pulse = as_tensor(pulse, "pulse").detach().cpu().double()
    if pulse.ndim != 1 or len(pulse) < 2:
        raise UsageError(f"The pulse must be one row of samples; got shape {tuple(pulse.shape)}.")
    check_band(band_bpm, fps)
    pulse = pulse.nan_to_num(0.0, 0.0, 0.0)[None]
    posterior = infer_pulse(pulse, fps, band_bpm)
    found = time_beats(posterior)
    beats = BeatList.of([on_host(x[0]) for x in found], posterior.step_s)
    beats = beats.where(beats.is_within(on_host(is_seen(pulse)[0]) > 0, fps))
    duration_s = pulse.shape[-1] / fps
    window_s = min(Config.window_s, duration_s)
    starts_s = np.linspace(0, duration_s - window_s, 1 + math.ceil((duration_s - window_s) / Config.hop_s))
    starts_s = starts_s[on_host(shows_pulse(posterior, Spans.of(starts_s, window_s, fps, pulse))[0])]
    begun, ended = (
        np.searchsorted(edges_s, beats.time_s, "right") for edges_s in (starts_s, starts_s + window_s)
    )
    return torch.from_numpy(beats.time_s[begun > ended])


class BeatList(NamedTuple):
    """The beats that one recording shows. All are `(beat,)`, in seconds from its first sample.

    Attributes:
        time_s: The best estimate of each systolic peak: `due_s`, and as much of `late_s` as is not noise.
        time_sd_s: Its standard deviation.
        due_s: As in `TimedBeats`, like the rest.
    """

    time_s: np.ndarray
    time_sd_s: np.ndarray
    due_s: np.ndarray
    late_s: np.ndarray
    late_sd_s: np.ndarray
    height: np.ndarray
    height_sd: np.ndarray
    irregular_log_odds: np.ndarray

    @classmethod
    def of(cls, beats: Sequence[np.ndarray], step_s: float) -> "BeatList":
        """From one row of `TimedBeats`, in NumPy. `step_s` is the true time of the posterior's step."""
        is_beat, step, *columns, usual_height = beats
        height, height_sd = columns[3:5]
        is_absent = height < np.minimum(_ABSENT_HEIGHT * usual_height, usual_height - _ABSENT_SDS * height_sd)
        step, due_s, late_s, late_sd_s, *others = (
            x[is_beat & ~is_absent].astype(float) for x in (step, *columns)
        )
        due_s = step * step_s + due_s
        if len(due_s) < 2:
            return cls(due_s, late_sd_s, due_s, late_s, late_sd_s, *others)

        # The beats stray from their smoothed times by what their lateness shows beyond its noise.
        interval_s, noise, weight = np.median(np.diff(due_s)), late_sd_s**2, late_sd_s**-2
        jitter = max(np.average(late_s**2 - noise, weights=weight), (_LEAST_JITTER * interval_s) ** 2)
        gain, most_s = jitter / (jitter + noise), np.diff(due_s, prepend=-np.inf, append=np.inf) / 3
        time_s = due_s + (gain * late_s).clip(-most_s[:-1], most_s[1:])  # so they keep their order
        time_sd_s = np.sqrt(noise * (gain + _SMOOTHED_NOISE * (1 - gain) ** 2))
        return cls(time_s, time_sd_s, due_s, late_s, late_sd_s, *others)

    def is_within(self, is_good: np.ndarray, fps: float) -> np.ndarray:
        """Which beats lie between two good samples of `(time,)`."""
        before = np.floor(self.time_s * fps).astype(int)
        is_inside = (before >= 0) & (before < len(is_good) - 1)
        return is_inside & is_good.take(before, mode="clip") & is_good.take(before + 1, mode="clip")

    def later_by(self, offset_s: float) -> "BeatList":
        return self._replace(time_s=self.time_s + offset_s, due_s=self.due_s + offset_s)

    def where(self, is_kept: np.ndarray) -> "BeatList":
        return BeatList(*(x[is_kept] for x in self))
