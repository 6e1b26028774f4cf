"""Follow corners by Kanade-Lucas-Tomasi flow, and the two trackers that rest on it: `klt` and `points`."""

import math

import cv2
import numpy as np

from rppg_torch.face.pose import Box, Patch, Pose
from rppg_torch.face.search import Finder
from rppg_torch.inputs.frame import Frame, Lattice
from rppg_torch.traces import Absence

_STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 10, 0.01)
_CONTRAST = 40.0  # the standard deviation of a normalised view, in levels


def normalise(brightness: np.ndarray) -> np.ndarray:
    """To uint8 of a fixed mean and contrast, so that dim video and changes of exposure track alike."""
    mean, spread = (value.item() for value in cv2.meanStdDev(brightness))
    gain = _CONTRAST / max(spread, 1e-6)
    return cv2.addWeighted(brightness, gain, brightness, 0.0, 128 - gain * mean, dtype=cv2.CV_8U)


def find_corners(image: np.ndarray, count: int, spacing: float, mask: np.ndarray | None = None) -> np.ndarray:
    """Up to `count` good features to track (Shi and Tomasi 1994), as float32 `(corner, 2)` pixel indices."""
    corners = cv2.goodFeaturesToTrack(image, count, 0.001, spacing, mask=mask)
    return np.empty((0, 2), np.float32) if corners is None else corners.reshape(-1, 2)


def follow_corners(
    before: np.ndarray,
    after: np.ndarray,
    corners: np.ndarray,
    *,
    levels: int,
    max_error: float,
    window: int = 8,
) -> tuple[np.ndarray, np.ndarray]:
    """Find `corners` again in `after`, with `levels` pyramid levels above the image itself.

    OpenCV's vector code is fastest when `window`, in pixels, is a multiple of eight.

    Returns:
        Their new places, and whether each came back to within `max_error` pixels of where it started
        when tracked in reverse (Kalal, Mikolajczyk and Matas 2010).
    """
    if not len(corners):
        return corners, np.zeros(0, bool)
    moved, found = _lucas_kanade(before, after, corners, levels, window)
    back, found_back = _lucas_kanade(after, before, moved, levels, window)
    error = np.abs((back - corners).view(np.complex64))
    return moved, ((error < max_error) & found & found_back).ravel().view(bool)


def _lucas_kanade(
    before: np.ndarray, after: np.ndarray, corners: np.ndarray, levels: int, window: int
) -> tuple[np.ndarray, np.ndarray]:
    out, size = np.empty_like(corners), (window, window)
    moved, found, _ = cv2.calcOpticalFlowPyrLK(
        before, after, corners, out, winSize=size, maxLevel=levels, criteria=_STOP
    )
    return moved, found


# The `klt` tracker

_VIEW = Box(-0.6, -0.6, 1.2, 1.2)
_SIDE = 64
_RIGID_PART = np.s_[7:54, 12:52]  # of the view: the face without its outline and its chin
_N_CORNERS, _MIN_CORNERS = 24, 6
_MAX_ERROR_PX = 0.5  # in the view, for both the forward-backward check and RANSAC
_MAX_SMALL_SHIFT_PX = 1.5
_STILL = Pose(0j, 1 + 0j)
_CUT = 0.3  # a fall in the correlation between one view and the next

_CHECK_EVERY_S = 0.5
_UNCHANGED, _RECOGNISABLE = 0.8, 0.5  # correlations with the face as the detector last saw it
_MAX_UNSURE_S = 1.0
_MAX_OFFSET, _MAX_GLIDE = 0.06, 0.35  # face widths from the detector's pose: for a glide, and for a loss
_GLIDE_S = 0.7


class KltTracker:
    """Follows one face.

    Each frame, corners are tracked in a small upright view of the face, and RANSAC fits a similarity
    transform to them. The detector runs only when the view has changed, so a still face costs none.
    When it shows that the tracker has drifted, the pose glides to it through two first-order lags, so
    that neither the pose nor its speed has a step.
    """

    def __init__(self, finder: Finder, frame: Frame, pose: Pose) -> None:
        self._finder = finder
        self._patch = Patch(_VIEW, _SIDE, _SIDE)
        self._pose = pose
        self._lattice, self._view = self._look(frame)
        self._corners = self._choose_corners(frame)
        self._last_move: tuple[np.ndarray, np.ndarray, Pose] | None = None
        self._anchor = self._view
        self._time_s = self._checked_s = frame.time_s
        self.sure_s, self.jolt_s = math.inf, -math.inf
        # The way to the detector's pose, as `Pose.moved` takes it, in the two lags that it passes through.
        self._owed = self._gliding = (0j, 0j)

    @property
    def loss(self) -> Absence:
        return Absence.CUT if self.sure_s == math.inf else Absence.HIDDEN

    def follow(self, frame: Frame) -> Pose | None:
        """The pose in the next frame, or `None` when the face is lost."""
        lattice, view = self._look(frame)
        step = self._step(view, levels=0, min_share=0.7)
        if step is None or _shift_px(step) > _MAX_SMALL_SHIFT_PX:  # only a large motion pays for a pyramid
            step = self._step(view, levels=2, min_share=0.35) or _STILL
            if self._last_move and _continuity(*self._last_move) - _continuity(self._view, view, step) > _CUT:
                return None
        self._last_move = (self._view, view, step)
        self._pose = _moved(self._pose, self._lattice, step, lattice)
        self._lattice, self._view = lattice, view
        self._glide(frame.time_s - self._time_s)
        self._time_s = frame.time_s
        is_due = frame.time_s - self._checked_s >= _CHECK_EVERY_S
        return None if is_due and not self._check(frame) else self._pose

    def _look(self, frame: Frame) -> tuple[Lattice, np.ndarray]:
        lattice = self._patch.lattice(self._pose)
        return lattice, normalise(frame.brightness(lattice))

    def _choose_corners(self, frame: Frame) -> np.ndarray:
        mask = np.zeros_like(self._view)
        mask[_RIGID_PART] = 1
        if (coverage := frame.coverage(self._lattice)) is not None:
            mask &= cv2.erode((coverage == 1).astype(np.uint8), np.ones((9, 9), np.uint8))
        return find_corners(self._view, _N_CORNERS, 5, mask)

    def _step(self, view: np.ndarray, *, levels: int, min_share: float) -> Pose | None:
        """The motion from the last view to this one, if enough of the corners agree on it."""
        moved, good = follow_corners(self._view, view, self._corners, levels=levels, max_error=_MAX_ERROR_PX)
        before, after = _consensus(self._corners[good], moved[good])
        if len(before) < max(_MIN_CORNERS, min_share * len(self._corners)):
            return None
        step = Pose.fit(before, after)
        return step if 0.7 < step.width < 1.4 else None

    def _check(self, frame: Frame) -> bool:
        """Whether the face is still there. Plans a glide if the tracker has drifted from it."""
        last_check_s, self._checked_s = self._checked_s, frame.time_s
        _, view = self._look(frame)
        correlation = _correlation(view, self._anchor)
        if correlation < _UNCHANGED or len(self._corners) < _MIN_CORNERS:
            self._corners = self._choose_corners(frame)
        found = self._finder.near(frame, self._pose) if correlation < _UNCHANGED else None
        if found and self._pose.distance(found) > _MAX_GLIDE:
            self.sure_s = min(self.sure_s, last_check_s)
            return False
        if found:
            self._anchor = view
            if self._pose.distance(found) > _MAX_OFFSET:
                shift, turn = self._pose.way_to(found)
                self._owed = (shift - self._gliding[0], turn - self._gliding[1])
        self.sure_s = math.inf if found or correlation >= _RECOGNISABLE else min(self.sure_s, last_check_s)
        return frame.time_s - self.sure_s < _MAX_UNSURE_S

    def _glide(self, elapsed_s: float) -> None:
        share = -math.expm1(-max(elapsed_s, 0.0) / _GLIDE_S)
        (owed_shift, owed_turn), (shift, turn) = self._owed, self._gliding
        self._pose = self._pose.moved(share * shift, share * turn)
        self._owed = (owed_shift * (1 - share), owed_turn * (1 - share))
        self._gliding = (shift + share * (owed_shift - shift), turn + share * (owed_turn - turn))


def _consensus(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners that RANSAC finds to share one similarity transform, as complex pixel indices."""
    inliers = np.zeros(len(before), bool)
    if len(before) >= _MIN_CORNERS:
        _, mask = cv2.estimateAffinePartial2D(before, after, None, cv2.RANSAC, _MAX_ERROR_PX, 50, 0.99, 0)
        inliers = mask.ravel() > 0
    pairs = np.concatenate([before, after], 1, dtype=np.float64).view(np.complex128)[inliers]
    return pairs[:, 0], pairs[:, 1]


def _shift_px(step: Pose) -> float:
    middle = _SIDE / 2 * (1 + 1j)
    return abs(step.to_frame(middle) - middle)


def _continuity(before: np.ndarray, after: np.ndarray, step: Pose) -> float:
    """How well `after` matches `before` moved by `step`. It drops at a cut to another face, or to none."""
    affine = step.matrix()
    moved_back = cv2.warpAffine(after, affine, after.shape, None, cv2.WARP_INVERSE_MAP, cv2.BORDER_REPLICATE)
    return _correlation(before, moved_back)


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Of two views' features, without their noise or their shading; 0 when either is featureless."""
    parts = (view[_RIGID_PART].astype(np.float32) for view in (first, second))
    one, other = (cv2.GaussianBlur(part, (0, 0), 1.0) - cv2.GaussianBlur(part, (0, 0), 4.0) for part in parts)
    return float(np.vdot(one, other) / (np.linalg.norm(one) * np.linalg.norm(other) + 1e-3))


def _moved(pose: Pose, before: Lattice, step: Pose, after: Lattice) -> Pose:
    """Carry a pose through `step`, a motion between the pixel indices of two views."""
    half = 0.5 + 0.5j
    centre = step.to_frame((pose.centre - before.origin) / before.across - half) + half
    return Pose(after.origin + centre * after.across, pose.axis * step.axis * after.across / before.across)


# The `points` tracker


class PointTracker:
    """Mohamed-Ahmed 2020, section 3.3.1: follow points, and detect again when their box changes size.

    The face's box moves and scales with the box around the points. It jumps at each new detection.
    """

    _MAX_SIZE_CHANGE = 0.1
    _VIEW = Box(-0.9, -0.9, 1.8, 1.8)
    _SIDE = 96
    _FACE_PART = np.s_[22:76, 27:69]

    sure_s, jolt_s, loss = math.inf, -math.inf, Absence.HIDDEN
    _view: np.ndarray
    _corners: np.ndarray
    _first: np.ndarray  # where each corner was in the frame of the last detection
    _min_points: int

    def __init__(self, finder: Finder, frame: Frame, pose: Pose) -> None:
        self._finder = finder
        self._patch = Patch(self._VIEW, self._SIDE, self._SIDE)
        self._detected = self._pose = pose
        self._select_points(frame)

    def follow(self, frame: Frame) -> Pose | None:
        lattice = self._patch.lattice(self._pose)
        view = normalise(frame.brightness(lattice))
        moved, good = follow_corners(self._view, view, self._corners, levels=2, max_error=1.0)
        self._view, self._corners, self._first = view, moved[good], self._first[good]
        if len(self._first) >= self._min_points:
            points = lattice.to_frame(*(self._corners.T + 0.5))
            first, now = Box.around(self._first), Box.around(points)
            change = np.array([now.width, now.height]) / np.maximum([first.width, first.height], 1e-6)
            if np.abs(change - 1).max() <= self._MAX_SIZE_CHANGE:
                scale = float(change.mean())
                centre = now.centre + scale * (self._detected.centre - first.centre)
                self._pose = Pose(centre, scale * self._detected.axis)
                return self._pose
        found = self._finder.near(frame, self._pose)
        if found:
            self._detected = self._pose = found
            self._select_points(frame)
        return found

    def _select_points(self, frame: Frame) -> None:
        lattice = self._patch.lattice(self._pose)
        self._view = normalise(frame.brightness(lattice))
        mask = np.zeros_like(self._view)
        mask[self._FACE_PART] = 1
        self._corners = find_corners(self._view, 40, 5, mask)
        self._first = lattice.to_frame(*(self._corners.T + 0.5))
        self._min_points = max(len(self._first) // 2, 4)
