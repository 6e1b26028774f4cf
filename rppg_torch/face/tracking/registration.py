"""Dense, robust registration of a small view of a face against a template.

Nothing here selects pixels or features, so the result is a smooth function of the pictures.
"""

import cmath
import math
from typing import NamedTuple

import cv2
import numpy as np

from rppg_torch.face.pose import Box, Patch, Pose
from rppg_torch.inputs.frame import Frame

_PX_A_FACE = 48
_WIDTH, _HEIGHT = 56, 64
_REACH_PX = 28  # of the search for a sudden move
_FINE_PX, _COARSE_PX = 0.9, 3.0  # the band that is kept: neither noise nor shading
_DARK_SHARE = 0.05  # of the mean brightness. It bounds the noise of the logarithm
_FLAT = 1e-3  # the RMS of log brightness below which a view has no features
_OUTLIER = 3.0  # times the usual squared residual: where the Cauchy weight is one half
_DAMPING = 1e-3
_STIFFNESS = np.array([0.1, 0.1, 2.0, 1.0])  # times the usual squared residual: a poor match moves little
_STRANGE = 0.3  # the squared difference from how a pixel has long looked at which its weight is one half
_MAX_STEPS = 8
_SETTLED_PX, _RESAMPLE_PX = 0.1, 1.5
_RADIUS_PX = 0.4 * _PX_A_FACE  # of a typical point of the face
_INNER = np.s_[8:54, 9:47]
_WARP = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP


def _view_patch(margin_px: int) -> Patch:
    width, height = _WIDTH + 2 * margin_px, _HEIGHT + 2 * margin_px
    return Patch(
        Box(*(np.array([-width / 2, -height / 2, width, height]) / _PX_A_FACE).tolist()), width, height
    )


_POINTS = _view_patch(0).points()
_X, _Y = ((part * _PX_A_FACE / _RADIUS_PX).astype(np.float32) for part in (_POINTS.real, _POINTS.imag))
# The face without its outline, which slides over the background, and without the jaw.
_WINDOW = np.exp(-(np.hypot(_POINTS.real / 0.47, (_POINTS.imag + 0.05) / 0.56) ** 6)).astype(np.float32)
_WINDOW /= _WINDOW.sum()


class Match(NamedTuple):
    """A pose, and the features of the frame as they look from it."""

    pose: Pose
    view: np.ndarray


class Template(NamedTuple):
    """A view to register against, with what every step needs of it.

    Attributes:
        slopes: `(4, pixel)`, how it changes with x, y, scale and roll, each in pixels of movement.
        window: How much each pixel counts.
    """

    view: np.ndarray
    slopes: np.ndarray
    window: np.ndarray

    @classmethod
    def of(cls, view: np.ndarray, usual: np.ndarray) -> "Template":
        """Where `view` differs from the `usual` one, it may hold a hand, and it counts less."""
        trust = _STRANGE / (_STRANGE + cv2.blur(np.square(view - usual), (7, 7)))
        across = cv2.Sobel(view, -1, 1, 0, ksize=1, scale=0.5)
        down = cv2.Sobel(view, -1, 0, 1, ksize=1, scale=0.5)
        slopes = np.array([across, down, _X * across + _Y * down, _X * down - _Y * across])
        return cls(view, slopes.reshape(4, -1), _WINDOW * trust * (1 / _mean(trust)))


class Registration:
    """Fits a similarity transform by Gauss-Newton on band-passed log brightness, with Cauchy weights."""

    def __init__(self) -> None:
        self._patch, self._wide = _view_patch(0), _view_patch(_REACH_PX)

    def look(self, frame: Frame, pose: Pose) -> Match:
        """The view from `pose`, with an RMS of one. It is zero outside the frame."""
        view = _features(frame, self._patch, pose)
        return Match(pose, view * (1 / math.sqrt(_mean(view * view) + _FLAT**2)))

    def refine(self, frame: Frame, pose: Pose, template: Template) -> Match:
        """The pose near `pose` from which the frame looks most like `template`."""
        match, moved_px = self._descend(frame, self.look(frame, pose), template)
        if moved_px > _RESAMPLE_PX:  # the view's edges are now made up
            match, _ = self._descend(frame, self.look(frame, match.pose), template)
        return match

    def search(self, frame: Frame, pose: Pose, view: np.ndarray) -> Match:
        """As `refine`, for a face that may have moved by half its width."""
        scores = cv2.matchTemplate(_features(frame, self._wide, pose), view[_INNER], cv2.TM_CCOEFF_NORMED)
        x, y = cv2.minMaxLoc(scores)[3]
        shift_px = complex(x - _INNER[1].start - _REACH_PX, y - _INNER[0].start - _REACH_PX)
        return self.refine(frame, pose.moved(shift_px / _PX_A_FACE, 0j), Template.of(view, view))

    def _descend(self, frame: Frame, start: Match, template: Template) -> tuple[Match, float]:
        """The match, and how many pixels of the view it lies from `start`."""
        target, slopes, window = template
        if (coverage := frame.coverage(self._patch.lattice(start.pose))) is not None:
            window = window * cv2.blur(coverage, (7, 7)) ** 4
        view, shift_px, axis = start.view, 0j, 1 + 0j
        moved = np.zeros(4)
        for _ in range(_MAX_STEPS):
            x, y, growth, turn = step = _step(view - target, slopes, window, moved)
            moved += step
            shift_px, axis = (
                shift_px + axis * complex(x, y),
                axis * cmath.exp(complex(growth, turn) / _RADIUS_PX),
            )
            view = _warped(start.view, shift_px, axis)
            if math.hypot(*step) < _SETTLED_PX:
                break
        pose = Pose(start.pose.to_frame(shift_px / _PX_A_FACE), start.pose.axis * axis)
        return Match(pose, view), math.hypot(abs(shift_px), _RADIUS_PX * abs(axis - 1))


def similarity(first: np.ndarray, second: np.ndarray) -> float:
    """The correlation of two views over the face, from -1 to 1; 0 when either is featureless."""
    return _mean(first * second) / math.sqrt(_mean(first * first) * _mean(second * second) + 1e-4)


def _mean(image: np.ndarray) -> float:
    return float(image.ravel() @ _WINDOW.ravel())


def _features(frame: Frame, patch: Patch, pose: Pose) -> np.ndarray:
    lattice = patch.lattice(pose)
    brightness = np.maximum(frame.brightness(lattice), 0)
    log = cv2.log(brightness + (_DARK_SHARE * cv2.mean(brightness)[0] + 1e-6))
    band = cv2.GaussianBlur(log, (5, 5), _FINE_PX) - cv2.GaussianBlur(log, (15, 15), _COARSE_PX)
    coverage = frame.coverage(lattice)
    return band if coverage is None else band * coverage


def _step(residual: np.ndarray, slopes: np.ndarray, window: np.ndarray, moved: np.ndarray) -> list[float]:
    """One step of reweighted least squares. Blinks, lips and hands have large residuals, and count little."""
    energy = cv2.blur(residual * residual, (5, 5)) + 1e-3
    usual = math.exp(_mean(cv2.log(energy)))
    weighted = slopes * (window / (1 + energy * (1 / (_OUTLIER * usual)))).ravel()
    stiffness = _STIFFNESS * usual
    normal = weighted @ slopes.T + np.diag(stiffness + _DAMPING)
    step = cv2.solve(normal, -(weighted @ residual.ravel() + stiffness * moved)[:, None])[1]
    return [min(max(part, -2.0), 2.0) for part in step.ravel().tolist()]


def _warped(view: np.ndarray, shift_px: complex, axis: complex) -> np.ndarray:
    middle = complex(_WIDTH - 1, _HEIGHT - 1) / 2
    origin = middle + shift_px - axis * middle
    affine = np.array([[axis.real, -axis.imag, origin.real], [axis.imag, axis.real, origin.imag]])
    return cv2.warpAffine(view, affine, (_WIDTH, _HEIGHT), None, _WARP, cv2.BORDER_REPLICATE)
