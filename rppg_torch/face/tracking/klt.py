"""The `klt` tracker: KLT from frame to frame, held on the face by the detector."""

import cmath
import math

import cv2
import numpy as np

from rppg_torch.face.detection.finder import Finder
from rppg_torch.face.pose import Box, Patch, Pose
from rppg_torch.face.tracking.appearance import Appearance, correlate, detail
from rppg_torch.face.tracking.flow import find_corners, follow_corners, normalise
from rppg_torch.inputs.frame import Frame, Lattice
from rppg_torch.traces import Absence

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
_MAX_OFFSET, _MAX_GLIDE = 0.06, 0.35  # face widths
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
        self._anchor = Appearance.of(frame, pose)
        self._time_s = self._checked_s = frame.time_s
        self.sure_s = math.inf
        self._owed = self._gliding = (0j, 0j)  # a shift in face widths, and the log of a change of axis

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
        appearance = Appearance.of(frame, self._pose)
        correlation = correlate(appearance.texture, self._anchor.texture)
        if correlation < _UNCHANGED or len(self._corners) < _MIN_CORNERS:
            self._corners = self._choose_corners(frame)
        found = self._finder.near(frame, self._pose) if correlation < _UNCHANGED else None
        if found and self._pose.distance(found) > _MAX_GLIDE:
            self.sure_s = min(self.sure_s, last_check_s)
            return False
        if found:
            self._anchor = appearance
            if self._pose.distance(found) > _MAX_OFFSET:
                shift, turn = self._pose.to_face(found.centre), cmath.log(found.axis / self._pose.axis)
                self._owed = (shift - self._gliding[0], turn - self._gliding[1])
        self.sure_s = math.inf if found or correlation >= _RECOGNISABLE else min(self.sure_s, last_check_s)
        return frame.time_s - self.sure_s < _MAX_UNSURE_S

    def _glide(self, elapsed_s: float) -> None:
        share = -math.expm1(-max(elapsed_s, 0.0) / _GLIDE_S)
        (owed_shift, owed_turn), (shift, turn) = self._owed, self._gliding
        self._pose = Pose(self._pose.to_frame(share * shift), self._pose.axis * cmath.exp(share * turn))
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
    shift, axis = step.centre, step.axis
    affine = np.array([[axis.real, -axis.imag, shift.real], [axis.imag, axis.real, shift.imag]])
    moved_back = cv2.warpAffine(after, affine, after.shape, None, cv2.WARP_INVERSE_MAP, cv2.BORDER_REPLICATE)
    return correlate(detail(before[_RIGID_PART]), detail(moved_back[_RIGID_PART]), slack=1)


def _moved(pose: Pose, before: Lattice, step: Pose, after: Lattice) -> Pose:
    """Carry a pose through `step`, a motion between the pixel indices of two views."""
    half = 0.5 + 0.5j
    centre = step.to_frame((pose.centre - before.origin) / before.across - half) + half
    return Pose(after.origin + centre * after.across, pose.axis * step.axis * after.across / before.across)
