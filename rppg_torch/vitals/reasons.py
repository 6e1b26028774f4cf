"""Why something is withheld. Each reason tells the user what to change."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from rppg_torch.signals import on_host
from rppg_torch.traces import Absence, Traces
from rppg_torch.vitals.confidence import Cause

NO_FACE = (
    "No face was found, and no skin with a pulse. "
    "Use more light or a closer view, or give a region with --roi."
)
FACE_GONE = "The face is out of view, or frames are missing, too often. Keep it in the frame, in good light."
TOO_SHORT = "The clip is too short for a rate. Record a longer clip: at least 5 s, and better 20 s."
NO_CHANGE = "The picture never changes, so it shows no pulse. Record a person, in more light."
NEEDS_COLOUR = "The method gave no waveform. If the video is grey, it needs colour; joint does not."
NO_PULSE = (
    "No pulse stands out from the noise. Try more light, less motion, a higher bit rate or a longer clip."
)
TOO_DARK = "No pulse stands out from the noise, and the picture is dark. Use more light."
TOO_RESTLESS = "No pulse stands out from the noise, and the head moves a lot. Record with less motion."
UNLIKE_A_PULSE = (
    "A strong rhythm shows, but its colour or its shape is unlike a pulse's. It may come from a lamp, from "
    "motion or from the codec. Use steady light, and keep still."
)
FLICKER = "The rhythm could be the light's rather than the blood's. Use steady light and a higher bit rate."
SWAY = "The rhythm follows the movement of the head or the camera. Record with less motion."
EXPLAINED = (
    "The main rhythm follows the head's motion, the room's light or a regressor, and no pulse stands apart "
    "from it. Record with less motion and steady light."
)
KEY_FRAMES = "The rhythm follows the codec's key frames. Use a higher bit rate, or rarer key frames."
FROZEN = "The picture is frozen. Use a faster connection or camera, or record the video at its source."
FADED = "The pulse fades here, so beats may be miscounted. Try more light, less motion or a higher bit rate."
WEAK_FUNDAMENTAL = "The pulse is too weak to trust. Try more light or a longer clip."
OUT_OF_BAND = "The rhythm lies outside the rates that were searched. Widen them with --band."
RULED_OUT = "The rhythm is the harmonic of one that the prior on the rate rules out. Widen that prior."
ELSEWHERE = (
    "The rate that was read is not the one that the traces show. "
    "Try another method, the phase reader, less motion, or less weight on any term that you added."
)

IRREGULAR = (
    "The rhythm is irregular here, and some of its beats are in doubt, so they were not counted. "
    "More light and less motion show small beats better."
)

LOOPS = "The recording repeats itself every {:.1f} s, like a clip that was looped."
NO_LOOPED_VITALS = "The recording is a loop, so its beats and breaths are copies of the same few."
IRREGULAR_VARIABILITY = (
    "The rhythm is irregular for most of the time. Variability describes a regular rhythm."
)
NO_TRUSTED_BEATS = "Variability needs a trusted heart rate, and there is none."
BROKEN_BEATS = "LF, HF and LF/HF need nearly unbroken beats, and over a tenth of the time was left out."
IRREGULAR_BREATHING = "The rhythm is too irregular to show breathing."
BLURRED_BEATS = (
    "The pulse is too noisy to time single beats. Use more light, less motion and a higher bit rate."
)
MAY_BE_IRREGULAR = (
    "The pulse is too noisy to rule out an irregular rhythm, and variability describes a regular one. "
    "Use more light, less motion and a higher bit rate."
)
BREATHING_TOO_SHORT = "Breathing needs 30 s of unbroken, trusted pulse. Record a longer or clearer clip."
NO_BREATHING = "No steady breathing shows in the pulse. Record with less motion."

FACE_AWAY = "The face is not in view. Face the camera, in good light."
WARMING_UP = "Measuring. Hold still for a few seconds."
TOO_FEW_FRAMES = "Too few frames arrive each second. Use more light, or a faster camera or connection."


def warnings_of(loops_s: Iterable[float | None]) -> list[str]:
    """What a user should know of a recording, from the `loop_s` of its faces."""
    return list(dict.fromkeys(LOOPS.format(loop_s) for loop_s in loops_s if loop_s is not None))


def main_reason(of_windows: Sequence[str | None]) -> str | None:
    """The commonest reason while the face was there. If it was gone half the time, that comes first."""
    counts = Counter(reason for reason in of_windows if reason != FACE_GONE)
    if not counts:
        return FACE_GONE
    [(reason, _)] = counts.most_common(1)
    return reason if 2 * counts.total() > len(of_windows) else f"{FACE_GONE} While it is in view: {reason}"


def while_live(reason: str, *, is_starting: bool) -> str:
    """A reason for someone in front of a camera, who has no clip, bit rate or flag to change.

    While the stream `is_starting`, a pulse that is only in doubt may simply need more time.
    """
    return WARMING_UP if is_starting and reason in _FOR_WANT_OF_TIME else _LIVE.get(reason, reason)


_FOR_WANT_OF_TIME = (NO_PULSE, TOO_RESTLESS, FADED, WEAK_FUNDAMENTAL, ELSEWHERE, IRREGULAR, FACE_GONE)
_LIVE = {
    NO_CHANGE: "The picture never changes. Check the camera, and add light.",
    NO_PULSE: "No pulse shows yet. Add light, come closer and hold still.",
    TOO_RESTLESS: "The head moves too much. Hold still.",
    UNLIKE_A_PULSE: "A rhythm shows, but it is unlike a pulse. Use steady light, and hold still.",
    FLICKER: "The light may be flickering. Try daylight or another lamp.",
    SWAY: "The head or the camera is swaying. Hold both still.",
    EXPLAINED: "Movement or flickering light hides the pulse. Hold still, in steady light.",
    KEY_FRAMES: "The camera's compression hides the pulse. Add light, or try another camera.",
    FROZEN: "The picture is frozen. Check the camera and the connection.",
    FADED: "The pulse is fading. Add light, and hold still.",
    WEAK_FUNDAMENTAL: "The pulse is too weak to trust. Add light, and come closer.",
    OUT_OF_BAND: "The rhythm is slower or faster than the rates that can be measured here.",
    ELSEWHERE: "The rate is in doubt. Hold still.",
}


# --- From a window's cause to its reason, with what the traces show of the source ---------------------------

_DARK_LEVEL = 50.0  # of the brightest channel
_RESTLESS_SPEED = 0.15  # face widths a second
_ROUNDING_LEVELS = 1e-4
_STRONG_PEAK = 100.0  # times the band's median power. Noise in 10 s seldom reaches 15
_PLAIN = {
    Cause.LIGHT: FLICKER,
    Cause.MOTION: SWAY,
    Cause.CODEC: KEY_FRAMES,
    Cause.EXPLAINED: EXPLAINED,
    Cause.ELSEWHERE: ELSEWHERE,
    Cause.RULED_OUT: RULED_OUT,
    Cause.IRREGULAR: IRREGULAR,
    Cause.BAND: OUT_OF_BAND,
    Cause.HARMONICS: WEAK_FUNDAMENTAL,
}


@dataclass(frozen=True, eq=False)
class Explainer:
    """Finds the reasons for a recording's withheld windows. `colour` is the skin's mean, by channel."""

    traces: Traces
    colour: np.ndarray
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
            return FROZEN if is_frozen else FACE_GONE
        colour = self.colour[:, span][:, self.seen[span]]
        if not (np.abs(np.diff(colour)) > _ROUNDING_LEVELS).any():
            return NO_CHANGE
        if not self.pulse.any():
            return NEEDS_COLOUR
        if cause == Cause.NOISE and self._has_strong_rhythm(colour):
            return UNLIKE_A_PULSE
        if cause != Cause.NOISE and self._has_strong_rhythm(colour):
            return FADED
        if colour.mean(1).max() < _DARK_LEVEL:
            return TOO_DARK
        moves = np.zeros((2, 1)) if traces.motion is None else np.diff(on_host(traces.motion)[:2, span])
        if np.median(np.hypot(*moves)) * traces.fps > _RESTLESS_SPEED:
            return TOO_RESTLESS
        return NO_PULSE if cause == Cause.NOISE else FADED

    def _has_strong_rhythm(self, colour: np.ndarray) -> bool:
        """Whether any channel has a peak far above its noise, whatever the model made of that."""
        changes = np.diff(colour)
        rate_bpm = 60 * np.fft.rfftfreq(changes.shape[1], 1 / self.traces.fps)
        is_in_band = (rate_bpm >= self.band_bpm[0]) & (rate_bpm <= self.band_bpm[1])
        power = np.abs(np.fft.rfft(changes * np.hanning(changes.shape[1]))[:, is_in_band]) ** 2
        return bool(
            power.size and (power.max(1) > _STRONG_PEAK * np.median(power, 1) + _ROUNDING_LEVELS).any()
        )
