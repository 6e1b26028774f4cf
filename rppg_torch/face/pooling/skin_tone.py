"""How like a person's own cheeks each pixel is. It assumes no range of skin colours."""

import math

import cv2
import numpy as np

_CHEEKS = 0.25 + 0.12j  # and its mirror image, in face coordinates
_CHEEK_RADIUS = 0.11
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


def likeness_to_cheeks(colour: np.ndarray, points: np.ndarray | None) -> np.ndarray:
    """From 0 to 1: a Gaussian of each pixel's distance from the cheeks' median, in log colour.

    Args:
        colour: `(height, width, channel)`, RGB or grey from 0 to 255.
        points: `(height, width)`, each pixel's face coordinates. Without them, the median of all
            pixels stands in for the cheeks.
    """
    log = np.log(np.maximum(colour, 0) + _DARK_LEVEL)
    features = log @ _AXES[log.shape[2]].T
    cheeks = features if points is None else features[_on_cheeks(points)]
    distance = features - np.median(cheeks.reshape(-1, features.shape[2]), 0)
    return np.exp(-0.5 * (distance**2).sum(-1))


def _on_cheeks(points: np.ndarray) -> np.ndarray:
    return np.abs(np.abs(points.real) + 1j * points.imag - _CHEEKS) < _CHEEK_RADIUS


class SkinMap:
    """`likeness_to_cheeks` through a video, in the light that the cheeks have lately had.

    Args:
        points: As for `likeness_to_cheeks`.
    """

    def __init__(self, points: np.ndarray | None) -> None:
        self._cheeks = (
            slice(None, None, 7) if points is None else np.flatnonzero(_on_cheeks(points[::2, ::2]))
        )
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
        cheeks = self._recent[:, self._cheeks]
        middle = cheeks.shape[1] // 2
        self._tone = _towards(self._tone, np.partition(cheeks, middle)[:, middle, None], elapsed_s / _TONE_S)
        likeness = cv2.exp(-0.5 * np.square(self._recent - self._tone).sum(0).reshape(small.shape[1:]))
        return cv2.pyrUp(likeness, dstsize=log.shape[:0:-1])


def _towards(old: np.ndarray, new: np.ndarray, time_constants: float) -> np.ndarray:
    """A first-order lag."""
    return old - math.expm1(-time_constants) * (new - old) if old.size else new
