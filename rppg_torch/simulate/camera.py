"""Draw the frames of a scene: how things move and the light changes, then skin, pose, light and sensor."""

from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from rppg_torch.simulate.physiology import Truth, truth
from rppg_torch.simulate.portrait import Hand, HeadShape, Portrait, Skin, load_portrait, model_skin
from rppg_torch.simulate.scene import Scene, generator, wander

_BREATHING_LIFT = 0.003
_BURST_S = 1.5
_JAW_DROP = 0.07
_HAND_S, _HAND_REACH = 2.0, 3.6  # it comes from, and goes to, this many face widths away


@dataclass(frozen=True, eq=False)
class _Disturbances:
    """How the head, the jaw and the light change from frame to frame.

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


def _disturbances(scene: Scene, known: Truth) -> _Disturbances:
    time_s = known.time_s
    x, y, roll, depth = (_sway(scene, axis, time_s) for axis in ("x", "y", "roll", "depth"))
    jaw = _jaw(scene, time_s)
    shake = scene.shake * np.sin(2 * np.pi * scene.shake_hz * time_s)
    lift = _BREATHING_LIFT * known.breathing + 0.15 * jaw
    return _Disturbances(
        shift=np.stack([x + 0.8 * shake, 0.6 * (y + shake) - lift], axis=1),
        roll=np.radians(scene.roll_deg) + 0.5 * roll,
        scale=np.exp(0.2 * depth),
        turn=0.5 * np.tanh(x),
        shine=scene.specular * wander(scene, "specular", time_s, 0.1, 3) + 0.2 * np.tanh(y),
        jaw=jaw,
        yaw=np.radians(scene.turn_deg) * np.sin(2 * np.pi * time_s / scene.turn_every_s),
        hand=_hand_position(scene, time_s),
        light=_light(scene, time_s),
    )


def _sway(scene: Scene, axis: str, time_s: np.ndarray) -> np.ndarray:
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


def _hand_position(scene: Scene, time_s: np.ndarray) -> np.ndarray:
    """The hand comes quickly, and lingers over the face."""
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


_WALL = 140.0  # the level of the picture while the person is away
_LUMA = np.array([[0.299, 0.587, 0.114]])
_READ_NOISE = 0.2  # share of the variance at mid-grey that does not come from counting photons
_NOISE_STARTS = 2**20


def frames(scene: Scene) -> Iterator[tuple[np.ndarray, float]]:
    """Draw a scene. No codec is applied.

    Yields:
        Each frame as `(height, width, 3)` uint8 RGB, with its time in seconds.
    """
    size = scene.width, scene.height
    face_px = scene.face_size * min(size)
    portrait = load_portrait(scene.portrait, face_px=max(face_px, 16), frame_px=max(size))
    skin = model_skin(portrait, melanin=scene.melanin, pulse_colour=scene.pulse_colour)
    known = truth(scene)
    changes = _disturbances(scene, known)
    poses = _poses(scene, portrait, changes, face_px)
    sensor = _Sensor(scene)
    canvas = skin.picture.copy()
    shape = HeadShape(portrait, skin.box) if scene.turn_deg else None
    hand = Hand(portrait, canvas) if scene.hand_every_s else None
    for index, time_s in enumerate(known.time_s.tolist()):
        blood = scene.pulse_amplitude * known.pulse[index]
        head = _lit_skin(skin, blood, changes.turn[index], changes.shine[index])
        head = _open_jaw(head, skin, changes.jaw[index] * portrait.face_px)
        canvas[skin.box] = shape.turned(head, changes.yaw[index]) if shape else head
        hand_x = changes.hand[index]
        scenery = hand.over(canvas, hand_x) if hand and np.isfinite(hand_x) else canvas
        image = cv2.warpAffine(scenery, poses[index], size, borderMode=cv2.BORDER_REPLICATE)
        if scene.away_s and scene.away_s[0] <= time_s < scene.away_s[1]:
            image[:] = _WALL
        yield sensor.read(image, changes.light[index]), time_s


def _lit_skin(skin: Skin, blood: float, turn: float, shine: float) -> np.ndarray:
    head = cv2.scaleAdd(skin.blood, blood, skin.picture[skin.box])
    cv2.scaleAdd(skin.shading, turn, head, head)
    return cv2.scaleAdd(skin.highlights, shine, head, head)


def _open_jaw(head: np.ndarray, skin: Skin, drop_px: float) -> np.ndarray:
    if not drop_px:
        return head
    grid = np.indices(skin.jaw.shape, dtype=np.float32)
    grid[0] -= drop_px * skin.jaw
    return cv2.remap(head, grid[1], grid[0], cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)


def _poses(scene: Scene, portrait: Portrait, changes: _Disturbances, face_px: float) -> np.ndarray:
    """`(frame, 2, 3)`, the similarity that takes the portrait into each frame."""
    scale = changes.scale * face_px / portrait.face_px
    cos, sin = scale * np.cos(changes.roll), scale * np.sin(changes.roll)
    linear = np.stack([cos, -sin, sin, cos], axis=1).reshape(-1, 2, 2)
    centre = np.multiply(scene.position, (scene.width, scene.height)) + changes.shift * face_px
    return np.concatenate([linear, (centre - linear @ portrait.centre)[..., None]], axis=2)


class _Sensor:
    """Adds shot and read noise, then quantises.

    Drawing fresh normal numbers would take most of a frame's time, so each frame takes its noise from a
    random place in one long sequence.
    """

    def __init__(self, scene: Scene) -> None:
        self._grey = scene.grey
        self._step = 2 ** (8 - scene.bits)
        self._random = generator(scene, "sensor")
        length = _NOISE_STARTS + scene.width * scene.height * 3
        self._noise = self._random.standard_normal(length, dtype=np.float32) * np.float32(scene.noise)

    def read(self, image: np.ndarray, light: np.ndarray) -> np.ndarray:
        image = cv2.transform(image, _LUMA * light if self._grey else np.diag(light))
        np.maximum(image, 0, out=image)
        spread = image * np.float32((1 - _READ_NOISE) / 128)
        spread += np.float32(_READ_NOISE)
        np.sqrt(spread, out=spread)
        start = self._random.integers(_NOISE_STARTS)
        spread *= self._noise[start : start + image.size].reshape(image.shape)
        levels = cv2.addWeighted(image, 1 / self._step, spread, 1 / self._step, 0, dtype=cv2.CV_8U)
        if self._step > 1:
            levels = cv2.convertScaleAbs(levels, alpha=self._step)
        return cv2.cvtColor(levels, cv2.COLOR_GRAY2RGB) if self._grey else levels
