"""The default tracker: dense registration against a running template, held on the face by the detector."""

import cmath
import math
from collections import deque
from typing import NamedTuple

import cv2
import numpy as np

from rppg_torch.face.pose import TYPICAL_RADIUS, Box, Patch, Pose
from rppg_torch.face.search import Finder
from rppg_torch.face.skin import Complexion
from rppg_torch.inputs.frame import Frame
from rppg_torch.traces import Absence

# Robust registration of a small view of a face against a template

_PX_A_FACE = 48  # a face's width in a view
_WIDTH, _HEIGHT = 56, 64  # of a view
_REACH_PX = 28  # of the search for a sudden move
_FINE_PX, _COARSE_PX = 0.9, 3.0  # the band that is kept: neither noise nor shading
_DARK_SHARE = 0.05  # of the mean brightness. It bounds the noise of the logarithm
_FLAT = 1e-3  # the RMS of log brightness below which a view has no features
_OUTLIER = 3.0  # times the usual squared residual: where the Cauchy weight is one half
_DAMPING = 1e-3
_STIFFNESS = np.array([0.1, 0.1, 2.0, 1.0])  # times the usual squared residual: a poor match moves little
_STRANGE = 0.3  # the squared difference from how a pixel has long looked at which its weight is one half
_MAX_STEPS = 8
_SETTLED_PX = 0.1  # a smaller step ends the descent
_RESAMPLE_PX = 1.5  # after a larger move, the view is taken from the frame again
_MAX_STEP_PX = 2.0
_RADIUS_PX = TYPICAL_RADIUS * _PX_A_FACE
_INNER = np.s_[8:54, 9:47]  # the part of a view that a search looks for
_WARP = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP


def _view_patch(margin_px: int) -> Patch:
    width, height = _WIDTH + 2 * margin_px, _HEIGHT + 2 * margin_px
    box = Box(*(side / _PX_A_FACE for side in (-width / 2, -height / 2, width, height)))
    return Patch(box, width, height)


_POINTS = _view_patch(0).points()
_X, _Y = ((part * _PX_A_FACE / _RADIUS_PX).astype(np.float32) for part in (_POINTS.real, _POINTS.imag))
# The face without its outline, which slides over the background, and without the jaw.
_WINDOW = np.exp(-(np.hypot(_POINTS.real / 0.47, (_POINTS.imag + 0.05) / 0.56) ** 6)).astype(np.float32)
_WINDOW /= _WINDOW.sum()


class _PosedView(NamedTuple):
    """A pose, and the features of the frame as they look from it."""

    pose: Pose
    view: np.ndarray


class _Template(NamedTuple):
    """A view to register against, with what every step needs of it.

    Attributes:
        slopes: `(4, pixel)`, how it changes with x, y, scale and roll, each in pixels of movement.
        window: How much each pixel counts.
    """

    view: np.ndarray
    slopes: np.ndarray
    window: np.ndarray

    @classmethod
    def of(cls, view: np.ndarray, usual: np.ndarray) -> "_Template":
        """Where `view` differs from the `usual` one, it may hold a hand, and it counts less."""
        trust = _STRANGE / (_STRANGE + cv2.blur(np.square(view - usual), (7, 7)))
        across = cv2.Sobel(view, -1, 1, 0, ksize=1, scale=0.5)
        down = cv2.Sobel(view, -1, 0, 1, ksize=1, scale=0.5)
        slopes = np.array([across, down, _X * across + _Y * down, _X * down - _Y * across])
        return cls(view, slopes.reshape(4, -1), _WINDOW * trust * (1 / _face_mean(trust)))


class _Registration:
    """Fits a similarity transform by Gauss-Newton on band-passed log brightness, with Cauchy weights.

    It selects no pixels or features, so the result is a smooth function of the pictures.
    """

    def __init__(self) -> None:
        self._patch, self._wide = _view_patch(0), _view_patch(_REACH_PX)

    def look(self, frame: Frame, pose: Pose) -> _PosedView:
        """The view from `pose`, with an RMS of one. It is zero outside the frame."""
        view = _features(frame, self._patch, pose)
        return _PosedView(pose, view * (1 / math.sqrt(_face_mean(view * view) + _FLAT**2)))

    def refine(self, frame: Frame, pose: Pose, template: _Template) -> _PosedView:
        """The pose near `pose` from which the frame looks most like `template`."""
        match, moved_px = self._descend(frame, self.look(frame, pose), template)
        if moved_px > _RESAMPLE_PX:  # warping has filled the view's edges with copies
            match, _ = self._descend(frame, self.look(frame, match.pose), template)
        return match

    def search(self, frame: Frame, pose: Pose, view: np.ndarray) -> _PosedView:
        """As `refine`, for a face that may have moved by half its width."""
        scores = cv2.matchTemplate(_features(frame, self._wide, pose), view[_INNER], cv2.TM_CCOEFF_NORMED)
        x, y = cv2.minMaxLoc(scores)[3]
        shift_px = complex(x - _INNER[1].start - _REACH_PX, y - _INNER[0].start - _REACH_PX)
        return self.refine(frame, pose.moved(shift_px / _PX_A_FACE, 0j), _Template.of(view, view))

    def _descend(self, frame: Frame, start: _PosedView, template: _Template) -> tuple[_PosedView, float]:
        """The match, and how many pixels of the view it lies from `start`."""
        target, slopes, window = template
        if (coverage := frame.coverage(self._patch.lattice(start.pose))) is not None:
            window = window * cv2.blur(coverage, (7, 7)) ** 4
        view, shift_px, axis = start.view, 0j, 1 + 0j
        moved = np.zeros(4)
        for _ in range(_MAX_STEPS):
            x, y, growth, turn = step = _gauss_newton_step(view - target, slopes, window, moved)
            moved += step
            shift_px += axis * complex(x, y)
            axis *= cmath.exp(complex(growth, turn) / _RADIUS_PX)
            view = _warped(start.view, shift_px, axis)
            if math.hypot(*step) < _SETTLED_PX:
                break
        pose = Pose(start.pose.to_frame(shift_px / _PX_A_FACE), start.pose.axis * axis)
        return _PosedView(pose, view), math.hypot(abs(shift_px), _RADIUS_PX * abs(axis - 1))


def _similarity(first: np.ndarray, second: np.ndarray) -> float:
    """The correlation of two views over the face, from -1 to 1; 0 when either is featureless."""
    return _face_mean(first * second) / math.sqrt(
        _face_mean(first * first) * _face_mean(second * second) + 1e-4
    )


def _face_mean(image: np.ndarray) -> float:
    return float(image.ravel() @ _WINDOW.ravel())


def _features(frame: Frame, patch: Patch, pose: Pose) -> np.ndarray:
    lattice = patch.lattice(pose)
    brightness = np.maximum(frame.brightness(lattice), 0)
    log = cv2.log(brightness + (_DARK_SHARE * cv2.mean(brightness)[0] + 1e-6))
    band = cv2.GaussianBlur(log, (5, 5), _FINE_PX) - cv2.GaussianBlur(log, (15, 15), _COARSE_PX)
    coverage = frame.coverage(lattice)
    return band if coverage is None else band * coverage


def _gauss_newton_step(
    residual: np.ndarray, slopes: np.ndarray, window: np.ndarray, moved: np.ndarray
) -> list[float]:
    """One step of reweighted least squares. Blinks, lips and hands have large residuals, and count little."""
    energy = cv2.blur(residual * residual, (5, 5)) + 1e-3
    usual = math.exp(_face_mean(cv2.log(energy)))
    weighted = slopes * (window / (1 + energy * (1 / (_OUTLIER * usual)))).ravel()
    stiffness = _STIFFNESS * usual
    normal = weighted @ slopes.T + np.diag(stiffness + _DAMPING)
    step = cv2.solve(normal, -(weighted @ residual.ravel() + stiffness * moved)[:, None])[1]
    return [min(max(part, -_MAX_STEP_PX), _MAX_STEP_PX) for part in step.ravel().tolist()]


def _warped(view: np.ndarray, shift_px: complex, axis: complex) -> np.ndarray:
    middle = complex(_WIDTH - 1, _HEIGHT - 1) / 2
    affine = Pose(middle + shift_px - axis * middle, axis).matrix()
    return cv2.warpAffine(view, affine, (_WIDTH, _HEIGHT), None, _WARP, cv2.BORDER_REPLICATE)


# The tracker

_SPEED_S = 0.2  # the memory of the speed
_MAX_CURVE = 2.0  # times the last change of velocity. Over a short time, that change is mostly noise


class Course:
    """How a face has lately moved, and where that will take it: a parabola through its last three poses.

    Attributes:
        speed: In face widths a second.
    """

    def __init__(self, speed: float) -> None:
        self.speed = speed
        self._step_s = self._earlier_step_s = 1.0
        self._velocity = self._earlier_velocity = (0j, 0j)  # of the shift and of the turn

    def move(self, before: Pose, after: Pose, step_s: float) -> None:
        """Note the latest step, which took `step_s`."""
        step_s = max(step_s, 1e-6)
        shift, turn = before.way_to(after)
        self._earlier_step_s, self._step_s = self._step_s, step_s
        self._earlier_velocity, self._velocity = self._velocity, (shift / step_s, turn / step_s)
        self.speed -= math.expm1(-step_s / _SPEED_S) * (before.distance(after) / step_s - self.speed)

    def ahead(self, latest: Pose, elapsed_s: float) -> Pose:
        """Where the face should be, that long after its `latest` pose."""
        curve = min(_MAX_CURVE, (elapsed_s + self._step_s) / (self._step_s + self._earlier_step_s))
        parts = zip(self._velocity, self._earlier_velocity, strict=True)
        return latest.moved(*(elapsed_s * (new + curve * (new - old)) for new, old in parts))


_TEMPLATE_S, _USUAL_S = 0.25, 2.0  # the memories of the running template, and of the usual view
_LEARN_EVERY_S = 0.09  # for a calm face
_ANCHOR_SHARE = 0.3  # of the template, while the face looks just as it did at the anchor

# A face's steadiness is the usual similarity of one view to the next, which is lower in noise. Other
# similarities are taken as shares of it. Below `_SLIP` the face is sought nearby. Below `_JOLT` the detector
# must see it, and it may be someone else: two faces are at most 0.68 similar. Below `_BREAK` it starts again.
_SLIP, _JOLT, _BREAK = 0.89, 0.78, 0.4
_FIRST_STEADINESS, _STEADINESS_SHARE = 0.9, 0.3  # its first value, and each frame's share in its running mean

# A slow face is not registered in every frame, but carried on along its course: this far, and for this long.
_MAX_COAST, _MAX_COAST_S = 0.0012, 0.09  # face widths, and seconds
_FEWEST_COASTING_FPS = 20
_LIVELY = 0.1  # face widths a second. A calmer face does not change much from one frame to the next

_CHECK_EVERY_S = 0.5  # whether the face is still there
_N_CONFIRMED = 12  # the views that the detector confirmed, which are remembered
_UNCHANGED, _RECOGNISABLE = 0.8, 0.6  # similarities to the face as the detector saw it
_MAX_UNSURE_S, _MAX_UNSURE_ON_SKIN_S = 1.0, 6.0  # until a face that cannot be confirmed is given up
_MAX_OFFSET, _MAX_GLIDE = 0.12, 0.5  # face widths from the detector's pose: for a glide, and for a loss
_GLIDE_S = 0.7


class DenseTracker:
    """Follows a face, whoever it is.

    The template is the mean of the latest views, so it follows turns and expressions. It also holds a share
    of the *anchor*, the view from where the detector last placed the face, so that it does not drift. The
    detector runs only when the view has changed. When it places the face elsewhere, the registration starts
    again there, and the pose glides to it through two first-order lags: neither it nor its speed has a step.
    """

    _match: _PosedView
    _running: np.ndarray
    _usual: np.ndarray
    _template: _Template
    _learnt_s: float

    def __init__(self, finder: Finder, frame: Frame, pose: Pose) -> None:
        self._finder, self._registration = finder, _Registration()
        self._start_at(frame, pose)
        self._steadiness = _FIRST_STEADINESS
        self._complexion = Complexion.of(frame, pose)
        self._frame_s = self._time_s = self._checked_s = frame.time_s
        # The reported pose is the registered one, `moved` by the offset. That follows the aim, which decays.
        self._offset = self._aim = (0j, 0j)
        self._course, self._is_covered = Course(_LIVELY), False
        self.sure_s, self.jolt_s, self.loss = math.inf, -math.inf, Absence.CUT

    def follow(self, frame: Frame) -> Pose | None:
        """The pose in the next frame, or `None` when the face is lost."""
        step_s, self._frame_s = max(frame.time_s - self._frame_s, 0.0), frame.time_s
        elapsed_s = max(frame.time_s - self._time_s, 0.0)
        self._glide(step_s)
        can_coast = self._course.speed * elapsed_s < _MAX_COAST and elapsed_s < _MAX_COAST_S
        if can_coast and step_s < 1 / _FEWEST_COASTING_FPS and self.sure_s == math.inf:
            return self._course.ahead(self._match.pose, elapsed_s).moved(*self._offset)
        match, continuity = self._register(frame)
        if continuity < _JOLT:
            self.jolt_s, found = self._time_s, self._finder.near(frame, match.pose)
            if continuity < _BREAK or not found:
                return self._start_again(frame, found)
        self._course.move(self._match.pose, match.pose, elapsed_s)
        self._match, self._time_s = match, frame.time_s
        if self._course.speed > _LIVELY or frame.time_s - self._learnt_s >= _LEARN_EVERY_S:
            self._learn()
        is_due = frame.time_s - self._checked_s >= _CHECK_EVERY_S
        return None if is_due and not self._check(frame) else self._match.pose.moved(*self._offset)

    def _start_at(self, frame: Frame, pose: Pose) -> None:
        self._match = self._registration.look(frame, pose)
        self._running = self._usual = self._anchor = self._match.view
        self._template, self._learnt_s = _Template.of(self._anchor, self._anchor), frame.time_s
        self._confirmed = deque([self._anchor], _N_CONFIRMED)

    def _learn(self) -> None:
        """Take the latest view into the template."""
        elapsed_s, self._learnt_s = self._time_s - self._learnt_s, self._time_s
        if self._is_covered:  # the template would learn the hand, and leave with it
            return
        view = self._match.view
        self._running = self._running - math.expm1(-elapsed_s / _TEMPLATE_S) * (view - self._running)
        self._usual = self._usual - math.expm1(-elapsed_s / _USUAL_S) * (view - self._usual)
        share = _ANCHOR_SHARE * max(_similarity(self._running, self._anchor), 0.0) ** 2
        self._template = _Template.of(self._running + share * (self._anchor - self._running), self._usual)

    def _register(self, frame: Frame) -> tuple[_PosedView, float]:
        """The best match, and how well it continues the last view: about 1, and near 0 at a cut."""
        pose, last = self._match
        match = self._registration.refine(frame, pose, self._template)
        if self._is_covered:
            return match, 1.0
        steadiness = _similarity(match.view, last)
        if steadiness < _SLIP * self._steadiness:
            other = self._registration.search(frame, pose, last)
            if _SLIP**0.5 * (found := _similarity(other.view, last)) > steadiness:
                match, steadiness = other, found
        continuity = steadiness / self._steadiness
        if continuity >= _BREAK:
            self._steadiness += _STEADINESS_SHARE * (steadiness - self._steadiness)
        return match, continuity

    def _start_again(self, frame: Frame, found: Pose | None) -> Pose | None:
        """Go on from the face that was `found`. With none, wait there while skin shows: a hand has come."""
        pose, self._time_s, self._course = self._match.pose, frame.time_s, Course(_LIVELY)
        if found and pose.distance(found) <= _MAX_GLIDE:
            self._glide_to(frame, found)
        else:
            self.sure_s = min(self.sure_s, self.jolt_s)
            if found or not Complexion.of(frame, pose).may_hide(self._complexion):
                return None
            self._match, self._is_covered = self._registration.look(frame, pose), True
        return self._match.pose.moved(*self._offset)

    def _check(self, frame: Frame) -> bool:
        """Whether the face may still be there. A turned or covered face gets longer while skin shows."""
        last_check_s, self._checked_s = self._checked_s, frame.time_s
        pose, view = self._match
        likenesses = (_similarity(view, one) / self._steadiness for one in (self._anchor, *self._confirmed))
        to_anchor = next(likenesses)
        is_unchanged = to_anchor >= _UNCHANGED or any(likeness >= _UNCHANGED for likeness in likenesses)
        is_recognisable = to_anchor >= _RECOGNISABLE and not self._is_covered
        found = None if is_unchanged else self._finder.near(frame, pose)
        if found and pose.distance(found) > _MAX_GLIDE:
            self.sure_s, self.loss = min(self.sure_s, last_check_s), Absence.HIDDEN
            return False
        if not (found or is_unchanged or is_recognisable):
            self.sure_s, self.loss = min(self.sure_s, last_check_s), Absence.HIDDEN
            shows_skin = Complexion.of(frame, pose).may_hide(self._complexion)
            return frame.time_s - self.sure_s < (_MAX_UNSURE_ON_SKIN_S if shows_skin else _MAX_UNSURE_S)
        if found:
            self._confirmed.append(view)
            self._complexion = Complexion.of(frame, found)
            if pose.distance(found) > _MAX_OFFSET:
                self._glide_to(frame, found)
        self.sure_s, self.loss, self._is_covered = math.inf, Absence.CUT, False
        return True

    def _glide_to(self, frame: Frame, found: Pose) -> None:
        """Register from the detector's pose from now on, and let the reported pose approach it smoothly."""
        pose = self._match.pose
        self._offset, self._aim = (found.way_to(pose.moved(*lag)) for lag in (self._offset, self._aim))
        self._start_at(frame, found)

    def _glide(self, elapsed_s: float) -> None:
        kept = math.exp(-elapsed_s / _GLIDE_S)
        (shift, turn), (aim_shift, aim_turn) = self._offset, self._aim
        self._offset = (aim_shift + kept * (shift - aim_shift), aim_turn + kept * (turn - aim_turn))
        self._aim = (kept * aim_shift, kept * aim_turn)
