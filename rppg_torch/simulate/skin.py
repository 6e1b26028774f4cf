"""How skin reflects light: a neutral sheen from its surface, and coloured light from the blood beneath."""

from dataclasses import dataclass

import cv2
import numpy as np

from rppg_torch.simulate.portrait import Portrait
from rppg_torch.simulate.scene import Colour

_MELANIN = np.array([1.4, 1.95, 2.6])  # optical depth of the darkest epidermis, in and out again
_SURFACE = 0.1  # share of the portrait's brightness that never entered the skin
_HEADROOM = 0.85  # portraits are exposed close to white, where the pulse would clip


@dataclass(frozen=True, eq=False)
class Skin:
    """A picture, and the patterns that are added to the part of it within `box`.

    Attributes:
        picture: `(height, width, 3)`, float32 RGB at mean blood volume.
        box: The rows and columns of `picture` that hold the head.
        blood: What a unit of blood volume adds, at a pulse amplitude of 1. It is negative.
        shading: What a unit turn towards the light adds.
        highlights: What a unit of shine adds.
        jaw: `(rows, columns)`, how far each pixel follows the chin, from 0 to 1.
    """

    picture: np.ndarray
    box: tuple[slice, slice]
    blood: np.ndarray
    shading: np.ndarray
    highlights: np.ndarray
    jaw: np.ndarray


def model_skin(portrait: Portrait, *, melanin: float, pulse_colour: Colour) -> Skin:
    column, row = portrait.centre
    size = portrait.face_px
    box = (
        slice(int(row - 1.1 * size), int(row + 1.2 * size)),
        slice(int(column - 0.8 * size), int(column + 0.8 * size)),
    )
    y, x = (np.mgrid[box] - np.array([row, column])[:, None, None]) / size
    picture = portrait.rgb * np.float32(_HEADROOM)
    head = picture[box].copy()
    mask = _skin_mask(head, x, y, portrait)[..., None]

    brightness = head.mean(-1, keepdims=True)
    surface = np.minimum(_SURFACE * brightness, head)
    transmitted = np.exp(-melanin * _MELANIN * _pigmented(mask, size))
    picture[box] = surface + (head - surface) * transmitted
    body = mask * (head - surface) * transmitted
    perfusion = _perfusion(x, y, portrait.mouth)[..., None]
    shiny = (
        _spot(x, y, 0, -0.5, 0.3, 0.15) + _spot(x, y, 0, 0, 0.08, 0.2) + _spot(abs(x), y, 0.27, 0, 0.14, 0.1)
    )
    below_lips = ((y - portrait.mouth) / 0.08 + 0.3).clip(0, 1)
    return Skin(
        picture=picture,
        box=box,
        blood=(-body * perfusion * np.array(pulse_colour) / (1 - _SURFACE)).astype(np.float32),
        shading=(mask * picture[box] * (x[..., None] + 0.2)).astype(np.float32),
        highlights=(mask * brightness * (0.2 + shiny[..., None]) * np.ones(3)).astype(np.float32),
        jaw=(below_lips * _spot(x, y, 0, portrait.mouth + 0.15, 0.35, 0.4)).astype(np.float32),
    )


def _skin_mask(head: np.ndarray, x: np.ndarray, y: np.ndarray, portrait: Portrait) -> np.ndarray:
    """From 0 to 1: within the outline of a face and neck, and coloured like the cheeks and nose."""
    colour = np.log(cv2.GaussianBlur(head, (0, 0), 0.008 * portrait.face_px) + 4)
    features = np.stack(
        [colour[..., 0] - colour[..., 1], colour[..., 1] - colour[..., 2], colour[..., 1]], -1
    )
    sample = features[(abs(x) < 0.36) & (abs(y + 0.02) < 0.1)]
    tolerance = np.array([0.09, 0.13, 0.45]) + 1.5 * sample.std(0)
    distance = np.linalg.norm((features - np.median(sample, 0)) / tolerance, axis=-1)

    face = np.hypot(x / 0.53, (y + 0.06) / 0.7)
    neck = np.hypot(x / 0.42, (y - 0.4) / 0.5)
    eyes = np.hypot((abs(x) - 0.235) / 0.09, (y + portrait.mouth) / 0.035)
    teeth = np.hypot(x / 0.17, (y - portrait.mouth - 0.02) / 0.035)
    outline = ((1.03 - np.minimum(face, neck)) / 0.06).clip(0, 1)
    outline *= ((np.minimum(eyes, teeth) - 0.7) / 0.5).clip(0, 1)
    return outline * ((1.9 - distance) / 0.8).clip(0, 1)


def _pigmented(mask: np.ndarray, face_px: float) -> np.ndarray:
    """The skin with its creases and edges, which would stand out if they stayed light."""
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * round(0.02 * face_px) + 1,) * 2)
    return cv2.GaussianBlur(cv2.dilate(np.minimum(3 * mask, 1), disc), (0, 0), 0.015 * face_px)[..., None]


def _perfusion(x: np.ndarray, y: np.ndarray, mouth: float) -> np.ndarray:
    """1 on the forehead and cheeks, falling to 0.4 on the chin and neck."""
    forehead, cheeks = _spot(x, y, 0, -mouth - 0.25, 0.4, 0.22), _spot(abs(x), y, 0.25, 0.02, 0.22, 0.2)
    return 0.4 + 0.6 * np.maximum(forehead, cheeks)


def _spot(x: np.ndarray, y: np.ndarray, at_x: float, at_y: float, wide: float, tall: float) -> np.ndarray:
    return np.exp(-(((x - at_x) / wide) ** 2) - ((y - at_y) / tall) ** 2)
