"""How like a person's own bare skin each pixel is.

The cheeks give the tone, whatever it is. Only where they differ from the rest of the face does the usual
colour of skin help to tell which part is covered.
"""

import math

import cv2
import numpy as np

from rppg_torch.face.detection.skin_colour import skin_colour
from rppg_torch.face.pose import Box

_CHEEKS = 0.25 + 0.12j  # and its mirror image, in face coordinates
_CHEEK_RADIUS = 0.11
_BRIDGE = Box(-0.08, -0.24, 0.16, 0.14)  # of the nose: under a fringe, and over a mask
_FOREHEAD = Box(-0.2, -0.5, 0.4, 0.2)
_ALIKE = 0.25  # the likeness of two parts of one bare face is seldom less
_LEAST_ODDS = 0.5  # of the other part's colour over the cheeks', for it to be taken as the skin
_CHOOSE_EVERY_S = 1.0
_CHROMA_SPREAD = 0.12  # of log(R / G) and log(B / G)
_BRIGHTNESS_SPREAD = 0.7  # of log brightness; wide, since shading is no sign that a pixel is not skin
_DARK_LEVEL = 4.0
_AXES = {  # from log colour to features with a spread of one, by the number of channels
    1: np.array([[1 / _BRIGHTNESS_SPREAD]], np.float32),
    3: np.array([[1, -1, 0], [0, -1, 1], [0, _CHROMA_SPREAD / _BRIGHTNESS_SPREAD, 0]], np.float32)
    / _CHROMA_SPREAD,
}
_STILL_S, _MOVING_S = 2.0, 0.1  # the map's memory. From a single frame, it would follow the noise
_TONE_S = 1.0


def likeness_to_skin(colour: np.ndarray, points: np.ndarray | None) -> np.ndarray:
    """From 0 to 1: a Gaussian of each pixel's distance from the bare skin's median, in log colour.

    Args:
        colour: `(height, width, channel)`, RGB or grey from 0 to 255.
        points: `(height, width)`, each pixel's face coordinates. Without them, the median of all
            pixels stands in for the skin.
    """
    log = np.log(np.maximum(colour, 0) + _DARK_LEVEL)
    features = log @ _AXES[log.shape[2]].T
    pixels = features.reshape(-1, features.shape[2])
    bare = pixels if points is None else pixels[_bare_part(pixels.T, _parts(points))]
    return _likeness(features - np.median(bare, 0))


def _likeness(distance: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * (distance**2).sum(-1))


def _parts(points: np.ndarray) -> list[np.ndarray]:
    """The indices of the pixels on the cheeks, and on each other part that the points reach."""
    cheeks = np.abs(np.abs(points.real) + 1j * points.imag - _CHEEKS) < _CHEEK_RADIUS
    others = [box.holds(points) for box in (_BRIDGE, _FOREHEAD)]
    return [np.flatnonzero(part) for part in (cheeks, *others) if part.any()]


def _bare_part(features: np.ndarray, parts: list[np.ndarray]) -> np.ndarray:
    """The cheeks, unless they are like no other part and one of those could as well be skin.

    `features` is `(feature, pixel)`. A mask or a beard fails both tests; a headset passes the second.
    """
    tones = np.array([np.median(features[:, part], 1) for part in parts])
    if len(parts) == 1 or _likeness(tones[1:] - tones[0]).max() > _ALIKE:
        return parts[0]
    if len(features) == 1:  # with no colour to ask, two parts that agree outvote the cheeks
        return parts[-1] if _likeness(tones[1] - tones[-1]) > _ALIKE else parts[0]
    odds = skin_colour(*(tones[:, :2].T * _CHROMA_SPREAD))
    other = 1 + int(odds[1:].argmax())
    return parts[other] if odds[other] > _LEAST_ODDS * odds[0] else parts[0]


class SkinMap:
    """`likeness_to_skin` through a video, in the light that the skin has lately had.

    Args:
        points: As for `likeness_to_skin`.
    """

    def __init__(self, points: np.ndarray | None) -> None:
        self._parts = None if points is None else _parts(points[::2, ::2])
        self._bare: slice | np.ndarray = slice(None, None, 7)
        self._chosen_s = -math.inf
        self._recent = self._tone = np.zeros(0, np.float32)
        self._time_s, self._n_frames = -math.inf, 0

    def update(self, log: np.ndarray, time_s: float, moving: float) -> np.ndarray:
        """From `(channel, height, width)` float32 log colour to `(height, width)`, from 0 to 1.

        `moving`, from 0 to 1, shortens the map's memory.
        """
        self._n_frames += 1
        elapsed_s, self._time_s = max(time_s - self._time_s, 0.0), time_s
        small = np.array([cv2.pyrDown(plane) for plane in log])
        features = _AXES[len(log)] @ small.reshape(len(log), -1)
        lag = elapsed_s * (moving / _MOVING_S + (1 - moving) / _STILL_S)
        self._recent = _towards(self._recent, features, max(lag, 1 / self._n_frames))
        if self._parts and time_s - self._chosen_s >= _CHOOSE_EVERY_S:
            self._bare, self._chosen_s = _bare_part(self._recent, self._parts), time_s
        bare = self._recent[:, self._bare]
        middle = bare.shape[1] // 2
        self._tone = _towards(self._tone, np.partition(bare, middle)[:, middle, None], elapsed_s / _TONE_S)
        likeness = cv2.exp(-0.5 * np.square(self._recent - self._tone).sum(0).reshape(small.shape[1:]))
        return cv2.pyrUp(likeness, dstsize=log.shape[:0:-1])


def _towards(old: np.ndarray, new: np.ndarray, time_constants: float) -> np.ndarray:
    """A first-order lag."""
    return old - math.expm1(-time_constants) * (new - old) if old.size else new
