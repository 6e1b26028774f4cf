"""From the cause of a withheld rate to its reason, with what the traces show of the source."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from rppg_torch._batch import on_host
from rppg_torch.traces import Absence, Traces
from rppg_torch.vitals import reasons


class Cause(IntEnum):
    """Why a window's rate is withheld. Those up to `EXPLAINED` are in the order of `confidence.passes_of`."""

    NONE = -1
    NOISE = 0
    FADED = 1
    LIGHT = 2
    MOTION = 3
    CODEC = 4
    FUNDAMENTAL = 5
    EXPLAINED = 6
    SLIP = 7
    ELSEWHERE = 8
    BAND = 9
    AWAY = 10
    RULED_OUT = 11
    IRREGULAR = 12


_DARK_LEVEL = 50.0  # of the brightest channel
_RESTLESS_SPEED = 0.15  # face widths a second
_ROUNDING_LEVELS = 1e-4
_STRONG_PEAK = 100.0  # times the band's median power. Noise in 10 s seldom reaches 15
_PLAIN = {
    Cause.LIGHT: reasons.FLICKER,
    Cause.MOTION: reasons.SWAY,
    Cause.CODEC: reasons.KEY_FRAMES,
    Cause.EXPLAINED: reasons.EXPLAINED,
    Cause.ELSEWHERE: reasons.ELSEWHERE,
    Cause.RULED_OUT: reasons.RULED_OUT,
    Cause.IRREGULAR: reasons.IRREGULAR,
    Cause.BAND: reasons.OUT_OF_BAND,
    Cause.FUNDAMENTAL: reasons.WEAK_FUNDAMENTAL,
}


@dataclass(frozen=True, eq=False)
class Causes:
    """Words for the causes of one recording. The arrays are `(time,)`."""

    traces: Traces
    pulse: np.ndarray
    seen: np.ndarray
    band_bpm: tuple[float, float]

    def explain(self, cause: Cause, start_s: float, end_s: float) -> str:
        """The reason for a window. Where there is too much noise, it names what it can see of the source."""
        if cause in _PLAIN:
            return _PLAIN[cause]
        traces = self.traces
        span = slice(*np.searchsorted(on_host(traces.time_s), (start_s, end_s)))
        if cause == Cause.AWAY:
            absence = np.zeros(1) if traces.absence is None else on_host(traces.absence)[span]
            is_frozen = 2 * (absence == Absence.FROZEN).sum() > np.count_nonzero(absence)
            return reasons.FROZEN if is_frozen else reasons.FACE_GONE
        colour = self._colour[:, span][:, self.seen[span]]
        if not (np.abs(np.diff(colour)) > _ROUNDING_LEVELS).any():
            return reasons.NO_CHANGE
        if not self.pulse.any():
            return reasons.NEEDS_COLOUR
        if cause == Cause.NOISE and self._has_strong_rhythm(colour):
            return reasons.UNLIKE_A_PULSE
        if cause != Cause.NOISE and self._has_strong_rhythm(colour):
            return reasons.FADED
        if colour.mean(1).max() < _DARK_LEVEL:
            return reasons.TOO_DARK
        moves = np.zeros((2, 1)) if traces.motion is None else np.diff(on_host(traces.motion)[:2, span])
        if np.median(np.hypot(*moves)) * traces.fps > _RESTLESS_SPEED:
            return reasons.TOO_RESTLESS
        return reasons.NO_PULSE if cause == Cause.NOISE else reasons.FADED

    @cached_property
    def _colour(self) -> np.ndarray:
        """`(channel, time)`, the skin's mean."""
        weight = on_host(self.traces.weight)[:, None] * on_host(self.traces.valid)
        total = np.einsum("rt,rct->ct", weight, np.nan_to_num(on_host(self.traces.colour)))
        return total / np.maximum(weight.sum(0), 1e-12)

    def _has_strong_rhythm(self, colour: np.ndarray) -> bool:
        """Whether any channel has a peak far above its noise, whatever the model made of that."""
        changes = np.diff(colour)
        rate_bpm = 60 * np.fft.rfftfreq(changes.shape[1], 1 / self.traces.fps)
        is_in_band = (rate_bpm >= self.band_bpm[0]) & (rate_bpm <= self.band_bpm[1])
        power = np.abs(np.fft.rfft(changes * np.hanning(changes.shape[1]))[:, is_in_band]) ** 2
        return bool(
            power.size and (power.max(1) > _STRONG_PEAK * np.median(power, 1) + _ROUNDING_LEVELS).any()
        )
