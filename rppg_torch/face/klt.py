"""The default tracker: KLT from frame to frame, held on the face by the detector."""

import cmath
import math

import cv2
import numpy as np

from rppg_torch.face.appearance import Appearance
from rppg_torch.face.finder import Finder
from rppg_torch.face.flow import find_corners, follow_corners, normalise
from rppg_torch.face.pose import Box, Patch, Pose
from rppg_torch.inputs.frame import Frame, Lattice

_VIEW = Box(-0.6, -0.6, 1.2, 1.2)
_SIDE = 64
_RIGID_PART = np.s_[7:54, 12:52]  # of the view: the face without its outline and its chin
_N_CORNERS, _MIN_CORNERS = 24, 6
_MAX_ERROR_PX = 0.5  # in the view, for both the forward-backward check and RANSAC

_CHECK_EVERY_S = 0.5
_UNCHANGED, _RECOGNISABLE = 0.8, 0.5  # correlations with the face as the detector last saw it
_MAX_UNSEEN_S = 1.0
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
        self._corners = self._choose_corners()
        self._anchor = Appearance.of(frame, pose)
        self._time_s = self._checked_s = self._seen_s = frame.time_s
        self._owed = self._gliding = (0j, 0j)  # a shift in face widths, and the log of a change of axis

    def follow(self, frame: Frame) -> Pose | None:
        """The pose in the next frame, or `None` when the face is lost."""
        lattice, view = self._look(frame)
        step = self._step(view)
        if step is not None:
            self._pose = _moved(self._pose, self._lattice, step, lattice)
        elif Appearance.of(frame, self._pose).correlation(self._anchor) < _RECOGNISABLE:
            return None
        self._lattice, self._view = lattice, view
        self._glide(frame.time_s - self._time_s)
        self._time_s = frame.time_s
        if step is None or frame.time_s - self._checked_s >= _CHECK_EVERY_S:
            return self._pose if self._check(frame) else None
        return self._pose

    def _look(self, frame: Frame) -> tuple[Lattice, np.ndarray]:
        lattice = self._patch.lattice(self._pose)
        return lattice, normalise(frame.brightness(lattice))

    def _choose_corners(self) -> np.ndarray:
        mask = np.zeros_like(self._view)
        mask[_RIGID_PART] = 1
        return find_corners(self._view, _N_CORNERS, 5, mask)

    def _step(self, view: np.ndarray) -> Pose | None:
        """The motion from the last view to this one. Only a large motion pays for a pyramid."""
        for levels, min_share, max_shift_px in ((0, 0.7, 1.5), (2, 0.35, math.inf)):
            moved, good = follow_corners(
                self._view, view, self._corners, levels=levels, max_error=_MAX_ERROR_PX
            )
            before, after = _consensus(self._corners[good], moved[good])
            if len(before) >= max(_MIN_CORNERS, min_share * len(self._corners)):
                step = Pose.fit(before, after)
                if abs(step.to_frame(before[0]) - before[0]) < max_shift_px and 0.7 < step.width < 1.4:
                    return step
        return None

    def _check(self, frame: Frame) -> bool:
        """Whether the face is still there. Plans a glide if the tracker has drifted from it."""
        self._checked_s = frame.time_s
        appearance = Appearance.of(frame, self._pose)
        correlation = appearance.correlation(self._anchor)
        if correlation < _UNCHANGED or len(self._corners) < _MIN_CORNERS:
            self._corners = self._choose_corners()
        if correlation < _UNCHANGED and (found := self._finder.near(frame, self._pose)):
            offset = self._pose.distance(found)
            if offset > _MAX_GLIDE or appearance.likeness(self._anchor) < 0:
                return False
            if offset > _MAX_OFFSET:
                shift, turn = self._pose.to_face(found.centre), cmath.log(found.axis / self._pose.axis)
                self._owed = (shift - self._gliding[0], turn - self._gliding[1])
            self._anchor, correlation = appearance, 1.0
        if correlation >= _RECOGNISABLE:
            self._seen_s = frame.time_s
        return frame.time_s - self._seen_s < _MAX_UNSEEN_S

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


def _moved(pose: Pose, before: Lattice, step: Pose, after: Lattice) -> Pose:
    """Carry a pose through `step`, a motion between the pixel indices of two views."""
    half = 0.5 + 0.5j
    centre = step.to_frame((pose.centre - before.origin) / before.across - half) + half
    return Pose(after.origin + centre * after.across, pose.axis * step.axis * after.across / before.across)
