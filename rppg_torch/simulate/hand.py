"""A hand that passes in front of the face, with its shadow. It has the face's colour, and no pulse."""

import cv2
import numpy as np

from rppg_torch.simulate.portrait import Portrait

# From, to and radius, in face widths from the middle of the palm: arm, palm, thumb and four fingers.
_LIMBS = (
    (0.2j, 0.3 + 3j, 0.17),
    (-0.03j, 0.1j, 0.26),
    (-0.17 + 0.15j, -0.42 - 0.12j, 0.065),
    (-0.19 - 0.1j, -0.25 - 0.62j, 0.06),
    (-0.06 - 0.1j, -0.08 - 0.7j, 0.06),
    (0.07 - 0.1j, 0.09 - 0.65j, 0.058),
    (0.19 - 0.1j, 0.26 - 0.5j, 0.052),
)
_HEIGHT = 0.35  # of the palm, below the middle of the face
_SHADOW, _SHADOW_OFFSET, _SHADOW_BLUR = 0.25, -0.08 + 0.05j, 0.05


class Hand:
    """Draws itself on the canvas of a portrait."""

    def __init__(self, portrait: Portrait, canvas: np.ndarray) -> None:
        self._face_px = portrait.face_px
        y, x = (np.indices(canvas.shape[:2]) - portrait.centre[::-1, None, None]) / portrait.face_px
        points = x + 1j * (y - _HEIGHT)
        colour = np.median(canvas[(abs(x) < 0.36) & (abs(y) < 0.1)], 0)
        inset = _inset(points)
        roundness = 0.7 + 0.3 * np.sqrt((inset / 0.06).clip(0, 1))
        cover = (inset * portrait.face_px + 0.5).clip(0, 1)
        shadow = (0.5 + _inset(points - _SHADOW_OFFSET) / (2 * _SHADOW_BLUR)).clip(0, 1)
        hidden = 1 - (1 - cover) * (1 - _SHADOW * shadow)
        self._layers = np.dstack([(cover * roundness)[..., None] * colour, hidden]).astype(np.float32)

    def over(self, canvas: np.ndarray, x: float) -> np.ndarray:
        """A copy of `canvas`, with the palm `x` face widths to the right of the middle of the face."""
        shift = np.array([[1, 0, x * self._face_px], [0, 1, 0]])
        layers = cv2.warpAffine(self._layers, shift, canvas.shape[1::-1])
        return canvas * (1 - layers[..., 3:]) + layers[..., :3]


def _inset(points: np.ndarray) -> np.ndarray:
    """How far inside the hand's outline each point is."""
    insets = []
    for start, end, radius in _LIMBS:
        along = ((points - start) / (end - start)).real.clip(0, 1)
        insets.append(radius - abs(points - start - along * (end - start)))
    return np.max(insets, 0)
