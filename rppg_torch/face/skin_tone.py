"""How like a person's own cheeks each pixel is. It assumes no range of skin colours."""

import numpy as np

_CHEEKS = 0.25 + 0.12j  # and its mirror image, in face coordinates
_CHEEK_RADIUS = 0.11
_CHROMA_SPREAD = 0.12  # of log(R / G) and log(B / G)
_BRIGHTNESS_SPREAD = 0.7  # of log brightness; wide, since shading is no sign that a pixel is not skin
_DARK_LEVEL = 4.0


def likeness_to_cheeks(colour: np.ndarray, points: np.ndarray | None) -> np.ndarray:
    """From 0 to 1: a Gaussian of each pixel's distance from the cheeks' median, in log colour.

    Args:
        colour: `(height, width, channel)`, RGB or grey from 0 to 255.
        points: `(height, width)`, each pixel's face coordinates. Without them, the median of all
            pixels stands in for the cheeks.
    """
    log = np.log(np.maximum(colour, 0) + _DARK_LEVEL)
    green = log[..., [log.shape[2] // 2]]
    features = np.concatenate([(log - green) / _CHROMA_SPREAD, green / _BRIGHTNESS_SPREAD], -1)
    cheeks = features if points is None else features[_on_cheeks(points)]
    distance = features - np.median(cheeks.reshape(-1, features.shape[2]), 0)
    return np.exp(-0.5 * (distance**2).sum(-1))


def _on_cheeks(points: np.ndarray) -> np.ndarray:
    return np.abs(np.abs(points.real) + 1j * points.imag - _CHEEKS) < _CHEEK_RADIUS
