"""Why something is withheld. Each reason tells the user what to change."""

from torch import Tensor

from rppg_torch.signals import green_of
from rppg_torch.traces import Traces

NO_FACE = "No face was found. Use more light or a closer view, or give a region with --roi."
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
KEY_FRAMES = "The rhythm follows the codec's key frames. Use a higher bit rate, or rarer key frames."
OUT_OF_BAND = "The rhythm lies outside the rates that were searched. Widen them with --band."
ELSEWHERE = "The reader's rate is not the pulse's own here. Try --reader phase, or less motion."

BLURRED_BEATS = (
    "The pulse is too noisy to time single beats. Use more light, less motion and a higher bit rate."
)
BREATHING_TOO_SHORT = "Breathing needs 30 s of unbroken, trusted pulse. Record a longer clip."
NO_BREATHING = "No steady breathing shows in the pulse and the head's movement. Record with less motion."

FACE_AWAY = "The face is not in view. Face the camera, in good light."
WARMING_UP = "Measuring. Hold still for a few seconds."
TOO_FEW_FRAMES = "Too few frames arrive each second. Use more light, or a faster camera or connection."

_DARK_LEVEL = 40.0
_RESTLESS_SPEED = 0.15  # face widths a second
_ROUNDING_LEVELS = 1e-3


def why_no_pulse(traces: Traces, pulse: Tensor) -> str:
    """The likeliest cause of there being no rhythm to find."""
    green = green_of(traces.colour)[:, 0]
    if not ((green.diff().abs() > _ROUNDING_LEVELS) & traces.valid[:, 1:] & traces.valid[:, :-1]).any():
        return NO_CHANGE
    if not pulse.any():
        return NEEDS_COLOUR
    weight = traces.weight[:, None] * traces.valid
    if (green * weight).sum() < _DARK_LEVEL * weight.sum():
        return TOO_DARK
    speed = 0.0 if traces.motion is None else traces.motion[:2].diff().norm(dim=0).median() * traces.fps
    return TOO_RESTLESS if speed > _RESTLESS_SPEED else NO_PULSE
