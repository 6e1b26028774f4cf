"""Draw the frames of a scene: skin, then pose, then light, then the sensor."""

from collections.abc import Iterator

import cv2
import numpy as np

from rppg_torch.simulate.chance import generator
from rppg_torch.simulate.disturbances import Disturbances, disturbances
from rppg_torch.simulate.hand import Hand
from rppg_torch.simulate.physiology import truth
from rppg_torch.simulate.portrait import Portrait, load_portrait
from rppg_torch.simulate.scene import Scene
from rppg_torch.simulate.skin import Skin, model_skin
from rppg_torch.simulate.turning import Head

_WALL = 140.0
_LUMA = np.array([[0.299, 0.587, 0.114]])
_READ_NOISE = 0.2  # share of the variance at mid-grey that does not come from counting photons
_NOISE_STARTS = 2**20


def frames(scene: Scene) -> Iterator[tuple[np.ndarray, float]]:
    """Yield each frame as `(height, width, 3)` uint8 RGB, with its time in seconds. No codec is applied."""
    face_px = scene.face_size * min(scene.width, scene.height)
    portrait = load_portrait(
        scene.portrait, face_px=max(face_px, 16), frame_px=max(scene.width, scene.height)
    )
    skin = model_skin(portrait, melanin=scene.melanin, pulse_colour=scene.pulse_colour)
    known = truth(scene)
    changes = disturbances(scene, known)
    poses = _poses(scene, portrait, changes, face_px)
    sensor = _Sensor(scene)
    canvas = skin.picture.copy()
    shape = Head(portrait, skin.box) if scene.turn_deg else None
    hand = Hand(portrait, canvas) if scene.hand_every_s else None
    for index, time_s in enumerate(known.time_s.tolist()):
        head = _head(
            skin, scene.pulse_amplitude * known.pulse[index], changes.turn[index], changes.shine[index]
        )
        head = _open_jaw(head, skin, changes.jaw[index] * portrait.face_px)
        canvas[skin.box] = shape.turned(head, changes.yaw[index]) if shape else head
        scenery = (
            hand.over(canvas, changes.hand[index]) if hand and np.isfinite(changes.hand[index]) else canvas
        )
        image = cv2.warpAffine(
            scenery, poses[index], (scene.width, scene.height), borderMode=cv2.BORDER_REPLICATE
        )
        if scene.away_s and scene.away_s[0] <= time_s < scene.away_s[1]:
            image[:] = _WALL
        yield sensor.read(image, changes.light[index]), time_s


def _head(skin: Skin, blood: float, turn: float, shine: float) -> np.ndarray:
    head = cv2.scaleAdd(skin.blood, blood, skin.picture[skin.box])
    cv2.scaleAdd(skin.shading, turn, head, head)
    return cv2.scaleAdd(skin.highlights, shine, head, head)


def _open_jaw(head: np.ndarray, skin: Skin, drop_px: float) -> np.ndarray:
    if not drop_px:
        return head
    grid = np.indices(skin.jaw.shape, dtype=np.float32)
    grid[0] -= drop_px * skin.jaw
    return cv2.remap(head, grid[1], grid[0], cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)


def _poses(scene: Scene, portrait: Portrait, changes: Disturbances, face_px: float) -> np.ndarray:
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
