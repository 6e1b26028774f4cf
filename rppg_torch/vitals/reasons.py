"""Why something is withheld. Each reason tells the user what to change."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from rppg_torch._batch import on_host
from rppg_torch.result import FaceResult
from rppg_torch.traces import Absence, Traces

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
    "Try the phase reader, less motion, or less weight on any term that you added."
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
BREATHING_TOO_SHORT = "Breathing needs 30 s of unbroken, trusted pulse. Record a longer or clearer clip."
NO_BREATHING = "No steady breathing shows in the pulse and the head's movement. Record with less motion."

FACE_AWAY = "The face is not in view. Face the camera, in good light."
WARMING_UP = "Measuring. Hold still for a few seconds."
TOO_FEW_FRAMES = "Too few frames arrive each second. Use more light, or a faster camera or connection."


def warnings_of(faces: Iterable[FaceResult]) -> list[str]:
    """What a user should know of the recording, from what its faces showed."""
    return list(dict.fromkeys(LOOPS.format(face.loop_s) for face in faces if face.loop_s is not None))


class Cause(IntEnum):
    """Why a window's rate is withheld. Those up to `EXPLAINED` are in the order of `confidence.passes_of`."""

    NONE = -1
    NOISE = 0
    FADED = 1
    LIGHT = 2
    MOTION = 3
    CODEC = 4
    EXPLAINED = 5
    SLIP = 6
    ELSEWHERE = 7
    BAND = 8
    AWAY = 9
    FUNDAMENTAL = 10
    RULED_OUT = 11
    IRREGULAR = 12


_DARK_LEVEL = 40.0
_RESTLESS_SPEED = 0.15  # face widths a second
_ROUNDING_LEVELS = 1e-4
_PLAIN = {
    Cause.LIGHT: FLICKER,
    Cause.MOTION: SWAY,
    Cause.CODEC: KEY_FRAMES,
    Cause.EXPLAINED: EXPLAINED,
    Cause.ELSEWHERE: ELSEWHERE,
    Cause.RULED_OUT: RULED_OUT,
    Cause.IRREGULAR: IRREGULAR,
    Cause.BAND: OUT_OF_BAND,
    Cause.FUNDAMENTAL: WEAK_FUNDAMENTAL,
}


@dataclass(frozen=True, eq=False)
class Causes:
    """Words for the causes of one recording. The arrays are `(time,)`, and `green` is the skin's level."""

    traces: Traces
    pulse: np.ndarray
    green: np.ndarray
    seen: np.ndarray

    def explain(self, cause: Cause, start_s: float, end_s: float) -> str:
        """The reason for a window. Where there is too much noise, it names what it can see of the source."""
        if cause in _PLAIN:
            return _PLAIN[cause]
        traces = self.traces
        span = slice(*np.searchsorted(on_host(traces.time_s), (start_s, end_s)))
        if cause == Cause.AWAY:
            absence = np.zeros(1) if traces.absence is None else on_host(traces.absence)[span]
            return FROZEN if 2 * (absence == Absence.FROZEN).sum() > np.count_nonzero(absence) else FACE_GONE
        green = self.green[span][self.seen[span]]
        if not (np.abs(np.diff(green)) > _ROUNDING_LEVELS).any():
            return NO_CHANGE
        if not self.pulse.any():
            return NEEDS_COLOUR
        if green.mean() < _DARK_LEVEL:
            return TOO_DARK
        moves = np.zeros((2, 1)) if traces.motion is None else np.diff(on_host(traces.motion)[:2, span])
        if np.median(np.hypot(*moves)) * traces.fps > _RESTLESS_SPEED:
            return TOO_RESTLESS
        return NO_PULSE if cause == Cause.NOISE else FADED
