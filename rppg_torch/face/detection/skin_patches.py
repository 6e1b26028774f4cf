"""Find the patches of a frame that could be bare skin, where there is no face to go by."""

from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np

from rppg_torch.face.detection.skin_colour import skin_colour
from rppg_torch.face.pose import Box
from rppg_torch.inputs.frame import Frame, Lattice

_VIEW_PIXELS = 160 * 120
_DARK_LEVEL = 4.0
_BLACK = 12.0  # a level below which a colour is mostly noise
_LEAST_COLOUR = 0.05  # of `skin_colour`
_TONE_SPREADS = np.array([0.06, 0.07, 0.35], np.float32)  # of log(R / G), log(B / G) and log(G) on one skin
_TONE_REACH = 1.5  # in those spreads
_N_TONES, _N_SEEDS, _N_SHIFTS = 6, 200, 3
_JOIN = np.ones((5, 5), np.uint8)  # bridges an eyebrow, or the frame of a pair of glasses
_SMALLEST, _AMPLE, _FILLING = 0.002, 0.02, 0.6  # shares of the picture
_PER_EDGE = 0.5  # a patch's score, for each edge of the frame that it touches after the first, as walls do
_STIRRED = 0.02  # the mean change of log brightness between two searches that tells a body from furniture
_MOTIONLESS = 0.2  # the score of a patch with none
_EDGE, _FEW_EDGES = 0.06, 0.05  # a step of log brightness between pixels, and a share of the picture


class SkinPatch(NamedTuple):
    """Pixels of one tone that hang together.

    Attributes:
        box: Around them, in the frame's pixels.
        mask: `(height, width)` over the whole frame, but coarser. `None` for the whole frame itself.
        score: From 0 to 1, how likely it is to be skin that can be measured.
    """

    box: Box
    mask: np.ndarray | None
    score: float


class SkinSearch:
    """Ranks patches by their colour, their size and whether they have stirred since the last search.

    Grey frames have none: without colour, a wall under a flickering lamp could not be told from skin.
    """

    def __init__(self) -> None:
        self._last_green = np.empty((0, 0), np.float32)

    def find(self, frame: Frame) -> list[SkinPatch]:
        """The best first."""
        colour = _view(frame)
        if colour.shape[2] == 1 or np.ptp(colour, axis=2).max() < 1 or colour.max() < _BLACK:
            return []
        red, green, blue = np.log(colour + _DARK_LEVEL).transpose(2, 0, 1)
        chance = skin_colour(red - green, blue - green) * (colour.max(2) > _BLACK)
        tones = np.dstack([red - green, blue - green, green]) / _TONE_SPREADS
        change = np.zeros_like(green)
        if self._last_green.shape == green.shape:
            change = green - self._last_green
        self._last_green, change = green, np.abs(change - np.median(change))
        masks = [mask for of_a_tone in _by_tone(tones, chance) for mask in _connected(of_a_tone)]
        patches = [_patch(frame, mask, chance, change) for mask in masks if mask.mean() < _FILLING]
        if len(patches) < len(masks) or _is_featureless(colour):
            patches.append(SkinPatch(Box(0, 0, frame.width, frame.height), None, 1.0))
        return sorted(patches, key=lambda patch: -patch.score)


def _view(frame: Frame) -> np.ndarray:
    step = max((frame.width * frame.height / _VIEW_PIXELS) ** 0.5, 1.0)
    width, height = max(round(frame.width / step), 1), max(round(frame.height / step), 1)
    lattice = Lattice(0j, complex(frame.width / width), 1j * frame.height / height, width, height, step)
    colour = frame.colour(lattice)
    return cv2.GaussianBlur(colour, (0, 0), 0.7).reshape(colour.shape).clip(0)


def _by_tone(tones: np.ndarray, chance: np.ndarray) -> Iterator[np.ndarray]:
    """The pixels near each mode of the tones, by mean shift from the densest of some seeds."""
    is_left = chance > _LEAST_COLOUR
    for _ in range(_N_TONES):
        if is_left.mean() < _SMALLEST:
            return
        stride = max(int(is_left.sum()) // _N_SEEDS, 1)
        seeds, weight = tones[is_left][::stride], chance[is_left][::stride] ** 2
        mode = seeds[(_is_near(seeds[:, None], seeds) * weight).sum(1).argmax()]
        for _ in range(_N_SHIFTS):
            mode = np.average(seeds, 0, weight * _is_near(seeds, mode))
        is_near = _is_near(tones, mode) & (chance > _LEAST_COLOUR)
        yield is_near & is_left
        is_left &= ~is_near


def _is_near(tones: np.ndarray, mode: np.ndarray) -> np.ndarray:
    return np.square(tones - mode).sum(-1) < _TONE_REACH**2


def _connected(pixels: np.ndarray) -> Iterator[np.ndarray]:
    """The parts that are large enough. Thin lines are mixtures at the edges of other things."""
    solid = cv2.morphologyEx(pixels.astype(np.uint8), cv2.MORPH_OPEN, np.ones((3, 3), np.uint8))
    n_parts, labels = cv2.connectedComponents(cv2.dilate(solid, _JOIN))
    labels = labels * pixels
    sizes = np.bincount(labels.ravel(), minlength=n_parts)
    return (labels == part for part in range(1, n_parts) if sizes[part] >= _SMALLEST * pixels.size)


def _patch(frame: Frame, mask: np.ndarray, chance: np.ndarray, change: np.ndarray) -> SkinPatch:
    x, y, width, height = cv2.boundingRect(mask.astype(np.uint8))
    across, down = frame.width / mask.shape[1], frame.height / mask.shape[0]
    n_edges = sum(edge.any() for edge in (mask[0], mask[-1], mask[:, 0], mask[:, -1]))
    stirred = min(change[y : y + height, x : x + width].mean() / _STIRRED, 1.0)
    score = (
        chance[mask].mean()
        * min(mask.mean() / _AMPLE, 1.0) ** 0.5
        * _PER_EDGE ** max(n_edges - 1, 0)
        * (_MOTIONLESS + (1 - _MOTIONLESS) * stirred)
    )
    return SkinPatch(Box(x * across, y * down, width * across, height * down), mask, float(score))


def _is_featureless(colour: np.ndarray) -> bool:
    """A finger on the lens is out of focus, and the camera's white balance can give it any colour."""
    log = np.log(colour.sum(2) + 3 * _DARK_LEVEL)
    slope = np.hypot(*(cv2.Sobel(log, -1, *order, scale=1 / 8) for order in ((1, 0), (0, 1))))
    return bool(np.mean(slope > _EDGE) < _FEW_EDGES)
