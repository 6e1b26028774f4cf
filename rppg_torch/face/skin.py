"""Which pixels are skin: by the usual colour of skin, by a face's own tone, and where there is no face.

On a face the cheeks give the tone, whatever it is. Only where they differ from the rest of the face does the
usual colour of skin help to tell which part is covered.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np

from rppg_torch.face.pose import Box, Patch, Pose
from rppg_torch.inputs.frame import Frame, Lattice

DARK_LEVEL = 4.0
"""Added to a colour before its logarithm is taken, to bound the noise of black pixels."""

# Blood makes every skin redder than it is green. Melanin and warm light both raise red over blue, so that
# axis is wide. Brightness plays no part.
_REDNESS = (0.1, 0.03)  # log(R / G) at which a colour is half likely, and the width of that step
_WARMTH = (0.5, 0.6)  # log(R / B): the middle and the spread
_PINKNESS = (0.15, 0.3)  # log(R B / G^2), likewise


def _usual_skin(log_red: np.ndarray, log_blue: np.ndarray) -> np.ndarray:
    """From 0 to 1, how well a colour could be skin, given the logarithms of red and of blue over green.

    It only ranks guesses. Whether a region is alive is decided by its pulse.
    """
    is_red = (1 + np.tanh((log_red - _REDNESS[0]) / (2 * _REDNESS[1]))) / 2
    warmth = (log_red - log_blue - _WARMTH[0]) / _WARMTH[1]
    pinkness = (log_red + log_blue - _PINKNESS[0]) / _PINKNESS[1]
    return is_red * np.exp(-0.5 * (warmth**2 + pinkness**2))


# A person's own skin

_CHEEKS = 0.25 + 0.12j  # and its mirror image, in face coordinates
_CHEEK_RADIUS = 0.11
_BRIDGE = Box(-0.08, -0.24, 0.16, 0.14)  # of the nose: under a fringe, and over a mask
_FOREHEAD = Box(-0.2, -0.5, 0.4, 0.2)
_ALIKE = 0.25  # the likeness of two parts of one bare face is seldom less
_LEAST_ODDS = 0.5  # of the other part's colour over the cheeks', for it to be taken as the skin
_CHOOSE_EVERY_S = 1.0
_CHROMA_SPREAD = 0.12  # of log(R / G) and log(B / G)
_BRIGHTNESS_SPREAD = 0.7  # of log brightness; wide, since shading is no sign that a pixel is not skin
_AXES = {  # from log colour to features with a spread of one, by the number of channels
    1: np.array([[1 / _BRIGHTNESS_SPREAD]], np.float32),
    3: np.array([[1, -1, 0], [0, -1, 1], [0, _CHROMA_SPREAD / _BRIGHTNESS_SPREAD, 0]], np.float32)
    / _CHROMA_SPREAD,
}
_STILL_S, _MOVING_S = 2.0, 0.1  # the map's memory. From a single frame, it would follow the noise
_TONE_S = 1.0  # the memory of the skin's tone


def likeness_to_skin(colour: np.ndarray, points: np.ndarray | None) -> np.ndarray:
    """From 0 to 1: a Gaussian of each pixel's distance from the bare skin's median, in log colour.

    Args:
        colour: `(height, width, channel)`, RGB or grey from 0 to 255.
        points: `(height, width)`, each pixel's face coordinates. Without them, the median of all
            pixels stands in for the skin.
    """
    log = np.log(np.maximum(colour, 0) + DARK_LEVEL)
    features = log @ _AXES[log.shape[2]].T
    pixels = features.reshape(-1, features.shape[2])
    bare = pixels if points is None else pixels[_bare_part(pixels.T, _face_parts(points))]
    return _likeness(features - np.median(bare, 0))


def _likeness(distance: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * (distance**2).sum(-1))


def _face_parts(points: np.ndarray) -> list[np.ndarray]:
    """The indices of the pixels on the cheeks, and on each other part that the points reach."""
    cheeks = np.abs(np.abs(points.real) + 1j * points.imag - _CHEEKS) < _CHEEK_RADIUS
    others = [box.holds(points) for box in (_BRIDGE, _FOREHEAD)]
    return [np.flatnonzero(part) for part in (cheeks, *others) if part.any()]


def _bare_part(features: np.ndarray, parts: list[np.ndarray]) -> np.ndarray:
    """The cheeks, unless they are like no other part and one of those could as well be skin.

    Under a mask or a beard the cheeks are unlike the rest, and the forehead has the colour of skin. Under a
    headset they are unlike it too, but the rest has not. `features` is `(feature, pixel)`.
    """
    tones = np.array([np.median(features[:, part], 1) for part in parts])
    if len(parts) == 1 or _likeness(tones[1:] - tones[0]).max() > _ALIKE:
        return parts[0]
    if len(features) == 1:  # in grey video, two parts that agree outvote the cheeks
        return parts[-1] if _likeness(tones[1] - tones[-1]) > _ALIKE else parts[0]
    odds = _usual_skin(*(tones[:, :2].T * _CHROMA_SPREAD))
    other = 1 + int(odds[1:].argmax())
    return parts[other] if odds[other] > _LEAST_ODDS * odds[0] else parts[0]


class SkinMap:
    """`likeness_to_skin` through a video, in the light that the skin has lately had.

    Args:
        points: As for `likeness_to_skin`.
    """

    def __init__(self, points: np.ndarray | None) -> None:
        self._parts = None if points is None else _face_parts(points[::2, ::2])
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


# Whether a head that the detector cannot find is still there

_HEAD, _HEAD_SIZE = Box(-0.8, -1.0, 1.6, 2.0), (16, 20)
_FACE_IN_HEAD = np.s_[6:15, 5:11]
_DARK_SHARE = 0.08  # of the mean colour. It bounds the noise of the logarithm, as hair is often nearly black
_SOME, _AS_IT_WAS = 0.3, 0.15  # a share of the pixels, and a change of log colour
_SKIN_TINT, _SKIN_BRIGHTNESS = 0.12, 0.5  # how far skin strays from its median, in log colour


class Complexion(NamedTuple):
    """A coarse picture of a face, its hair and its collar, and the median of its skin, both in log colour."""

    head: np.ndarray
    tone: np.ndarray

    @classmethod
    def of(cls, frame: Frame, pose: Pose) -> "Complexion":
        coarse = frame.colour(Patch(_HEAD, *_HEAD_SIZE).lattice(pose)).clip(0)
        smooth = cv2.GaussianBlur(coarse, (0, 0), 0.7).reshape(coarse.shape)
        head = np.log(smooth + _DARK_SHARE * smooth.mean() + 1e-3)
        return cls(head, np.median(head[_FACE_IN_HEAD], (0, 1)))

    def may_hide(self, known: "Complexion") -> bool:
        """Whether this may be a `known` head, turned or covered: skin shows, and a part is as it was."""
        change = np.abs(self.head - known.head).mean(2)
        return self.skin_share(known) > _SOME and bool(np.mean(change < _AS_IT_WAS) > _SOME)

    def skin_share(self, known: "Complexion") -> float:
        """The share of this face that has the colour of the skin of a `known` one."""
        offset = self.head[_FACE_IN_HEAD] - known.tone
        tint = np.abs(offset - offset[..., [offset.shape[2] // 2]]).sum(2)
        return float(np.mean((tint < _SKIN_TINT) & (np.abs(offset.mean(2)) < _SKIN_BRIGHTNESS)))


# Patches that could be bare skin, where there is no face

_VIEW_PIXELS = 160 * 120
_BLACK = 12.0  # a level below which a colour is mostly noise
_LEAST_COLOUR = 0.05  # of `_usual_skin`
_TONE_SPREADS = np.array([0.06, 0.07, 0.35], np.float32)  # of log(R / G), log(B / G) and log(G) on one skin
_TONE_REACH = 1.5  # in those spreads
_N_TONES, _N_SEEDS, _N_SHIFTS = 6, 200, 3
_JOIN = np.ones((5, 5), np.uint8)  # bridges an eyebrow, or the frame of a pair of glasses
_SMALLEST, _AMPLE, _FILLING = 0.002, 0.02, 0.6  # shares of the picture
_PER_EDGE = 0.5  # scales a patch's score for each edge of the frame that it touches after the first
_STIRRED = 0.02  # a body's log brightness changes by this between two searches, and furniture's does not
_MOTIONLESS = 0.2  # scales the score of a patch that did not change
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
        colour = _coarse_view(frame)
        if colour.shape[2] == 1 or np.ptp(colour, axis=2).max() < 1 or colour.max() < _BLACK:
            return []
        red, green, blue = np.log(colour + DARK_LEVEL).transpose(2, 0, 1)
        chance = _usual_skin(red - green, blue - green) * (colour.max(2) > _BLACK)
        tones = np.dstack([red - green, blue - green, green]) / _TONE_SPREADS
        change = np.zeros_like(green)
        if self._last_green.shape == green.shape:
            change = green - self._last_green
        self._last_green, change = green, np.abs(change - np.median(change))
        masks = [mask for of_a_tone in _by_tone(tones, chance) for mask in _connected(of_a_tone)]
        patches = [_scored_patch(frame, mask, chance, change) for mask in masks if mask.mean() < _FILLING]
        if len(patches) < len(masks) or _is_featureless(colour):
            patches.append(SkinPatch(Box(0, 0, frame.width, frame.height), None, 1.0))
        return sorted(patches, key=lambda patch: -patch.score)


def _coarse_view(frame: Frame) -> np.ndarray:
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
        mode = seeds[(_is_near_tone(seeds[:, None], seeds) * weight).sum(1).argmax()]
        for _ in range(_N_SHIFTS):
            mode = np.average(seeds, 0, weight * _is_near_tone(seeds, mode))
        is_near = _is_near_tone(tones, mode) & (chance > _LEAST_COLOUR)
        yield is_near & is_left
        is_left &= ~is_near


def _is_near_tone(tones: np.ndarray, mode: np.ndarray) -> np.ndarray:
    return np.square(tones - mode).sum(-1) < _TONE_REACH**2


def _connected(pixels: np.ndarray) -> Iterator[np.ndarray]:
    """The parts that are large enough. Thin lines are mixtures at the edges of other things."""
    solid = cv2.morphologyEx(pixels.astype(np.uint8), cv2.MORPH_OPEN, np.ones((3, 3), np.uint8))
    n_parts, labels = cv2.connectedComponents(cv2.dilate(solid, _JOIN))
    labels = labels * pixels
    sizes = np.bincount(labels.ravel(), minlength=n_parts)
    return (labels == part for part in range(1, n_parts) if sizes[part] >= _SMALLEST * pixels.size)


def _scored_patch(frame: Frame, mask: np.ndarray, chance: np.ndarray, change: np.ndarray) -> SkinPatch:
    """Score a part by its colour, size and movement. One that touches several edges is likely a wall."""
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
    """Whether this may be a finger on the lens: out of focus, and of any colour after white balance."""
    log = np.log(colour.sum(2) + 3 * DARK_LEVEL)
    slope = np.hypot(*(cv2.Sobel(log, -1, *order, scale=1 / 8) for order in ((1, 0), (0, 1))))
    return bool(np.mean(slope > _EDGE) < _FEW_EDGES)
