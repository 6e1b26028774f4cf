"""Every setting of a simulated clip, the randomness that follows from its seed, and scenes with no pulse."""

import zlib
from dataclasses import dataclass, fields, replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from rppg_torch._options import check_name
from rppg_torch.errors import UsageError

Colour = tuple[float, float, float]

RHYTHMS = ("regular", "premature", "bigeminy", "irregular", "pause", "swing")


@dataclass(frozen=True, kw_only=True)
class Scene:
    """A person, a room and a camera. The default is a nearly still face in good light.

    Distances are in face widths. Amplitudes of light and colour are fractions of the mean level.

    Attributes:
        seed: Equal scenes give equal frames.
        duration_s: Length of the clip.
        fps: Nominal frames a second.
        width: Of the frame, in pixels.
        height: Of the frame, in pixels.
        portrait: An image with a frontal face. By default, scikit-image's public-domain `astronaut`.
        face_size: The face's width as a fraction of the frame's shorter side.
        position: The face's centre as fractions of the frame's width and height.
        roll_deg: The head's steady tilt, clockwise.
        melanin: From 0, the portrait's own skin, to 1, very dark skin.
        away_s: Start and end of a time in which the picture shows only a wall.
        rate_bpm: The pulse rate at the start.
        end_rate_bpm: The rate at the end, reached by a linear ramp. By default there is none.
        pulse_amplitude: Peak-to-peak change in green on the best-perfused skin. 0 gives no pulse at all.
        pulse_colour: The pulse's relative strength in red, green and blue.
        second_harmonic: Its amplitude relative to the fundamental, in a regular rhythm.
        variability_ms: Standard deviation of the random part of the beat intervals.
        rhythm: `regular`; `premature`, where about one beat in ten comes early; `bigeminy`, where every
            second does; `irregular`, with random intervals; `pause`, with no beat for 3 s in the middle; or
            `swing`, where the rate falls by nearly half within three beats and then recovers.
        breathing_per_min: Breaths a minute.
        breathing_depth: Scales every effect of breathing. At 1 it swings the rate by 3 %, the pulse's
            height by 10 % and its baseline by 15 % of that height, and lifts the head by 0.003.
        motion: Standard deviation of the head's slow sway; 0.05 is lively. It also rolls, nears and turns in
            the light.
        shake: Amplitude of a periodic shake of the whole picture.
        shake_hz: Its frequency.
        burst: Size of the quick head movements that come in bursts of 1.5 s.
        burst_every_s: Time between bursts.
        talking: From 0, silent, to 1, ordinary speech: the jaw drops and the head nods.
        turn_deg: How far the head turns from side to side, in depth. Its shading changes as it does.
        turn_every_s: Time that a turn to both sides and back takes.
        hand_every_s: Time between passes of a hand with no pulse, and its shadow, across the face. Each takes
            2 s. By default there is none.
        light: Brightness. Noise does not fall in proportion, so dim light is noisier.
        light_colour: Gain of red, green and blue.
        specular: Standard deviation of the changes in the skin's highlights.
        flicker: Amplitude of a sinusoidal change of the light.
        flicker_hz: Its frequency.
        flicker_colour: Its strength in red, green and blue.
        exposure_step: Size of the camera's sudden changes of exposure.
        exposure_every_s: Mean time between them; they come at random.
        noise: Standard deviation of sensor noise at mid-grey, in levels out of 255.
        bits: Depth of the sensor's quantisation.
        grey: Whether the camera is monochrome.
        jitter_ms: Standard deviation of each frame's time about its slot, up to 0.45 of a frame. AVI cannot
            store it.
        dropped: Share of frames that are lost.
        codec: `h264`, `hevc`, `vp8`, `vp9`, `mpeg4`, `mjpeg`, or without loss `lossless` (RGB H.264) and
            `ffv1`. By default VP9 in a `.webm` file, otherwise H.264.
        bit_rate_kbps: The encoder's target. By default, whatever near-transparent quality takes.
        key_interval_s: Time between key frames. By default the encoder chooses.
    """

    seed: int = 0
    duration_s: float = 20.0
    fps: float = 30.0
    width: int = 320
    height: int = 240

    portrait: str | Path | None = None
    face_size: float = 0.42
    position: tuple[float, float] = (0.5, 0.54)
    roll_deg: float = 0.0
    melanin: float = 0.0
    away_s: tuple[float, float] | None = None

    rate_bpm: float = 72.0
    end_rate_bpm: float | None = None
    pulse_amplitude: float = 0.007
    pulse_colour: Colour = (0.43, 1.0, 0.69)
    second_harmonic: float = 0.35
    variability_ms: float = 12.0
    rhythm: str = "regular"
    breathing_per_min: float = 15.0
    breathing_depth: float = 1.0

    motion: float = 0.002
    shake: float = 0.0
    shake_hz: float = 1.2
    burst: float = 0.0
    burst_every_s: float = 10.0
    talking: float = 0.0
    turn_deg: float = 0.0
    turn_every_s: float = 6.0
    hand_every_s: float | None = None

    light: float = 1.0
    light_colour: Colour = (1.0, 1.0, 1.0)
    specular: float = 0.0
    flicker: float = 0.0
    flicker_hz: float = 1.5
    flicker_colour: Colour = (1.0, 1.0, 1.0)
    exposure_step: float = 0.0
    exposure_every_s: float = 5.0

    noise: float = 1.5
    bits: int = 8
    grey: bool = False
    jitter_ms: float = 0.0
    dropped: float = 0.0
    codec: str | None = None
    bit_rate_kbps: float | None = None
    key_interval_s: float | None = None

    def __post_init__(self) -> None:
        check_name(self.rhythm, RHYTHMS, "rhythm")
        for item in fields(self):
            value = getattr(self, item.name)
            if item.name not in LIMITS or (value is None and item.default is None):
                continue
            low, high = LIMITS[item.name]
            if item.type is int and not isinstance(value, Integral):
                raise UsageError(f"{item.name} must be a whole number; got {value!r}.")
            if not all(low <= number <= high for number in np.ravel(value)):
                raise UsageError(f"{item.name} must be from {low} to {high}; got {value!r}.")


LIMITS: dict[str, tuple[float, float]] = {
    "seed": (0, 2**63 - 1),
    "duration_s": (0.01, 14_400),
    "fps": (1, 240),
    "width": (32, 4096),
    "height": (32, 4096),
    "face_size": (0.02, 1),
    "position": (-1, 2),
    "roll_deg": (-180, 180),
    "melanin": (0, 1),
    "away_s": (0, 14_400),
    "rate_bpm": (20, 300),
    "end_rate_bpm": (20, 300),
    "pulse_amplitude": (0, 0.2),
    "pulse_colour": (0, 2),
    "second_harmonic": (0, 3),
    "variability_ms": (0, 200),
    "breathing_per_min": (3, 60),
    "breathing_depth": (0, 5),
    "motion": (0, 0.5),
    "shake": (0, 0.5),
    "shake_hz": (0, 120),
    "burst": (0, 0.5),
    "burst_every_s": (2, 14_400),
    "talking": (0, 2),
    "turn_deg": (0, 70),
    "turn_every_s": (0.5, 14_400),
    "hand_every_s": (2, 14_400),
    "light": (0, 4),
    "light_colour": (0, 4),
    "specular": (0, 1),
    "flicker": (0, 1),
    "flicker_hz": (0, 240),
    "flicker_colour": (-1, 1),
    "exposure_step": (0, 1),
    "exposure_every_s": (0.1, 14_400),
    "noise": (0, 64),
    "bits": (1, 8),
    "jitter_ms": (0, 200),
    "dropped": (0, 0.9),
    "bit_rate_kbps": (5, 1_000_000),
    "key_interval_s": (0.001, 14_400),
}


_N_TONES = 48


def generator(scene: Scene, purpose: str) -> np.random.Generator:
    """A seeded stream for each purpose, so that changing one setting leaves the others' numbers alone."""
    return np.random.default_rng([scene.seed, zlib.crc32(purpose.encode())])


def wander(scene: Scene, purpose: str, time_s: np.ndarray, low_hz: float, high_hz: float) -> np.ndarray:
    """Smooth noise of unit variance with a 1/f spectrum between two frequencies.

    It is a function of time, so it does not depend on the frame rate or on the clip's length.
    """
    random = generator(scene, purpose)
    tones_hz = low_hz * (high_hz / low_hz) ** random.random(_N_TONES)
    total = np.zeros_like(time_s)
    for tone_hz, start in zip(tones_hz, random.random(_N_TONES), strict=True):
        total += np.cos(2 * np.pi * (tone_hz * time_s + start))
    return total * np.sqrt(2 / _N_TONES)


# Scenes that hold no pulse, but much that looks like one.

_KINDS = ("still", "shaken", "flickering", "key frames", "coloured flicker", "mixed")
_LAMPS = ((1.0, 0.7, 0.4), (0.4, 0.7, 1.0), (0.43, 1.0, 0.69), (0.0, 1.0, 0.0))


def pulseless_scene(seed: int, base: Scene | None = None) -> tuple[str, Scene]:
    """A photograph of the face of `base`, disturbed at random, and its kind. Seeds take the kinds in turn."""
    random, kind = np.random.default_rng(seed), _KINDS[seed % len(_KINDS)]

    def one_of(*choices: Any) -> Any:
        return choices[random.integers(len(choices))]

    def has(*kinds: str) -> bool:
        return kind in kinds or (kind == "mixed" and random.random() < 0.6)

    settings = {
        "motion": one_of(0.0, 0.0, 0.003, 0.02),
        "noise": random.uniform(0.5, 4),
        "melanin": one_of(0.0, 0.0, 0.5),
        "light": one_of(1.0, 1.0, 0.5),
        "grey": random.random() < 0.12,
        "codec": one_of("h264", "h264", "mpeg4", "lossless"),
    }
    if has("shaken"):
        settings |= {"shake": 10 ** random.uniform(-2.5, -1.2), "shake_hz": random.uniform(0.8, 2.5)}
    if has("flickering", "coloured flicker"):
        settings |= {"flicker": 10 ** random.uniform(-2.7, -1.2), "flicker_hz": random.uniform(0.8, 3)}
    if kind == "coloured flicker":
        settings["flicker_colour"] = one_of(*_LAMPS)
    if has("key frames"):
        settings |= {
            "key_interval_s": one_of(0.4, 0.5, 0.8, 1.0, 1.0, 2.0),
            "bit_rate_kbps": random.uniform(30, 300),
            "codec": one_of("h264", "h264", "mpeg4", "hevc"),
        }
    return kind, replace(base or Scene(), seed=seed, pulse_amplitude=0.0, breathing_depth=0.0, **settings)
