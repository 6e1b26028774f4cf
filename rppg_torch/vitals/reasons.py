"""Why something is withheld. Each reason tells the user what to change."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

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
SCREEN = "The rhythm switches on and off as a light does, such as a screen's. Light the face steadily."
KEY_FRAMES = "The rhythm follows the codec's key frames. Use a higher bit rate, or rarer key frames."
FROZEN = "The picture is frozen. Use a faster connection or camera, or record the video at its source."
FADED = "The pulse fades here, so beats may be miscounted. Try more light, less motion or a higher bit rate."
WEAK_FUNDAMENTAL = "The pulse is too weak to trust. Try more light or a longer clip."
TWO_RHYTHMS = "Two rhythms lie close together, and either may be the pulse. Use steady light, and keep still."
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

OF_A_BARE_PULSE = {
    Cause.NOISE: "No pulse stands out from the noise. Give a longer signal, or one that was filtered less.",
    Cause.FADED: "The pulse fades here, so beats may be miscounted.",
    Cause.BAND: OUT_OF_BAND,
    Cause.AWAY: "The signal is missing or flat too often.",
    Cause.IRREGULAR: "The rhythm is irregular here, and some beats are in doubt, so they were not counted.",
}
"""Why `fit_pulse` withholds a rate."""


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
    """A window's reason for someone in front of a camera, who has no clip, bit rate or flag to change."""
    wording = next(one for one in WITHHELD.values() if one.recorded == reason)
    return WARMING_UP if is_starting and wording.may_pass else wording.live or reason


class Wording(NamedTuple):
    """What is said of a cause.

    Attributes:
        recorded: In a result.
        live: On the live page, if that differs.
        may_pass: Whether it may only be for want of time, while a stream is starting.
    """

    recorded: str
    live: str | None = None
    may_pass: bool = False


WITHHELD = {
    Cause.NOISE: Wording(NO_PULSE, "No pulse shows yet. Add light, come closer and hold still.", True),
    Cause.DARK: Wording(TOO_DARK),
    Cause.RESTLESS: Wording(TOO_RESTLESS, "The head moves too much. Hold still.", True),
    Cause.UNLIKE_A_PULSE: Wording(
        UNLIKE_A_PULSE, "A rhythm shows, but it is unlike a pulse. Use steady light, and hold still."
    ),
    Cause.FADED: Wording(FADED, "The pulse is fading. Add light, and hold still.", True),
    Cause.LIGHT: Wording(FLICKER, "The light may be flickering. Try daylight or another lamp."),
    Cause.SCREEN: Wording(SCREEN),
    Cause.MOTION: Wording(SWAY, "The head or the camera is swaying. Hold both still."),
    Cause.CODEC: Wording(
        KEY_FRAMES, "The camera's compression hides the pulse. Add light, or try another camera."
    ),
    Cause.HARMONICS: Wording(
        WEAK_FUNDAMENTAL, "The pulse is too weak to trust. Add light, and come closer.", True
    ),
    Cause.RIVALLED: Wording(TWO_RHYTHMS, may_pass=True),
    Cause.EXPLAINED: Wording(
        EXPLAINED, "Movement or flickering light hides the pulse. Hold still, in steady light."
    ),
    Cause.ELSEWHERE: Wording(ELSEWHERE, "The rate is in doubt. Hold still.", True),
    Cause.BAND: Wording(
        OUT_OF_BAND, "The rhythm is slower or faster than the rates that can be measured here."
    ),
    Cause.RULED_OUT: Wording(RULED_OUT),
    Cause.IRREGULAR: Wording(IRREGULAR, may_pass=True),
    Cause.NO_CHANGE: Wording(NO_CHANGE, "The picture never changes. Check the camera, and add light."),
    Cause.NO_WAVEFORM: Wording(NEEDS_COLOUR),
    Cause.FROZEN: Wording(FROZEN, "The picture is frozen. Check the camera and the connection."),
    Cause.AWAY: Wording(FACE_GONE, may_pass=True),
}
"""Every cause of a withheld rate."""
