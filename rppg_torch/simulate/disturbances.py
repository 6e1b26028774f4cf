"""How the head, the jaw and the light change from frame to frame."""

from dataclasses import dataclass

import numpy as np

from rppg_torch.simulate.chance import generator, wander
from rppg_torch.simulate.physiology import Truth
from rppg_torch.simulate.scene import Scene

_BREATHING_LIFT = 0.003
_BURST_S = 1.5
_JAW_DROP = 0.07
_HAND_S, _HAND_REACH = 2.0, 3.6  # it comes from, and goes to, this many face widths away


@dataclass(frozen=True, eq=False)
class Disturbances:
    """One row for each frame.

    Attributes:
        shift: `(frame, 2)`, x and y in face widths.
        roll: `(frame,)`, radians clockwise.
        scale: `(frame,)`, apparent size.
        turn: `(frame,)`, how much brighter one side of the face is, and darker the other.
        shine: `(frame,)`, the change in the highlights.
        jaw: `(frame,)`, how far the chin has dropped, in face widths.
        yaw: `(frame,)`, radians by which the head has turned towards the right of the frame.
        hand: `(frame,)`, the hand's x in face widths from the face; NaN while it is away.
        light: `(frame, 3)`, the gain of red, green and blue.
    """

    shift: np.ndarray
    roll: np.ndarray
    scale: np.ndarray
    turn: np.ndarray
    shine: np.ndarray
    jaw: np.ndarray
    yaw: np.ndarray
    hand: np.ndarray
    light: np.ndarray


def disturbances(scene: Scene, truth: Truth) -> Disturbances:
    time_s = truth.time_s
    x, y, roll, depth = (_head(scene, axis, time_s) for axis in ("x", "y", "roll", "depth"))
    jaw = _jaw(scene, time_s)
    shake = scene.shake * np.sin(2 * np.pi * scene.shake_hz * time_s)
    lift = _BREATHING_LIFT * truth.breathing + 0.15 * jaw
    return Disturbances(
        shift=np.stack([x + 0.8 * shake, 0.6 * (y + shake) - lift], axis=1),
        roll=np.radians(scene.roll_deg) + 0.5 * roll,
        scale=np.exp(0.2 * depth),
        turn=0.5 * np.tanh(x),
        shine=scene.specular * wander(scene, "specular", time_s, 0.1, 3) + 0.2 * np.tanh(y),
        jaw=jaw,
        yaw=np.radians(scene.turn_deg) * np.sin(2 * np.pi * time_s / scene.turn_every_s),
        hand=_hand(scene, time_s),
        light=_light(scene, time_s),
    )


def _head(scene: Scene, axis: str, time_s: np.ndarray) -> np.ndarray:
    """Sway, which is mostly slow but reaches the pulse's band, and bursts, which lie within it."""
    slow, quick = wander(scene, f"sway {axis}", time_s, 0.03, 0.4), wander(scene, axis, time_s, 0.4, 3)
    from_burst_s = time_s % scene.burst_every_s - scene.burst_every_s / 2
    envelope = np.cos(np.pi * (from_burst_s / _BURST_S).clip(-0.5, 0.5)) ** 2
    return scene.motion * (0.98 * slow + 0.2 * quick) + scene.burst * envelope * quick


def _jaw(scene: Scene, time_s: np.ndarray) -> np.ndarray:
    """Syllables, in phrases with pauses between them."""
    syllables = (0.5 + 0.35 * wander(scene, "syllables", time_s, 1, 5)).clip(0, 1)
    phrases = (1 + 1.5 * wander(scene, "phrases", time_s, 0.1, 0.4)).clip(0, 1)
    return scene.talking * _JAW_DROP * syllables * phrases


def _hand(scene: Scene, time_s: np.ndarray) -> np.ndarray:
    """It comes quickly, and lingers over the face."""
    if scene.hand_every_s is None:
        return np.full(len(time_s), np.nan)
    progress = (time_s % scene.hand_every_s - scene.hand_every_s / 2) / (_HAND_S / 2)
    return np.where(abs(progress) < 1, _HAND_REACH * (0.2 * progress + 0.8 * progress**5), np.nan)


def _light(scene: Scene, time_s: np.ndarray) -> np.ndarray:
    flicker = scene.flicker * np.outer(np.sin(2 * np.pi * scene.flicker_hz * time_s), scene.flicker_colour)
    n_steps = int(2 * scene.duration_s / scene.exposure_every_s) + 1
    steps_s = np.cumsum(generator(scene, "exposure").uniform(0.5, 1.5, n_steps)) * scene.exposure_every_s
    exposure = (1 + scene.exposure_step) ** -(np.searchsorted(steps_s, time_s) % 2.0)
    return scene.light * np.array(scene.light_colour) * (1 + flicker) * exposure[:, None]
