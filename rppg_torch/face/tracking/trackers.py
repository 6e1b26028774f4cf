"""The table of trackers, and two of those that serve for comparison with the default."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

import numpy as np

from rppg_torch._options import check_name
from rppg_torch.face.detection.detector import Detector
from rppg_torch.face.detection.finder import Finder
from rppg_torch.face.detection.search import search_thoroughly
from rppg_torch.face.pose import Box, Patch, Pose
from rppg_torch.face.tracking.dense import DenseTracker
from rppg_torch.face.tracking.flow import find_corners, follow_corners, normalise
from rppg_torch.face.tracking.klt import KltTracker
from rppg_torch.inputs.frame import Frame
from rppg_torch.traces import Absence


class Tracker(Protocol):
    """Follows one face. `sure_s` is when it was last known to be on it; infinite while there is no doubt."""

    sure_s: float

    @property
    def loss(self) -> Absence:
        """The likeliest cause, should `follow` lose the face."""

    def follow(self, frame: Frame) -> Pose | None:
        """The pose in the next frame, or `None` when the face is lost."""


class PointTracker:
    """Mohamed-Ahmed 2020, section 3.3.1: follow points, and detect again when their box changes size.

    The face's box moves and scales with the box around the points. It jumps at each new detection.
    """

    MAX_SIZE_CHANGE = 0.1
    _VIEW = Box(-0.9, -0.9, 1.8, 1.8)
    _SIDE = 96
    _FACE_PART = np.s_[22:76, 27:69]

    sure_s, loss = math.inf, Absence.HIDDEN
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
            if np.abs(change - 1).max() <= self.MAX_SIZE_CHANGE:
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


class RepeatedDetection:
    """Searches the whole of every frame, and takes the face nearest to the last."""

    sure_s, loss = math.inf, Absence.HIDDEN

    def __init__(self, finder: Finder, frame: Frame, pose: Pose) -> None:
        self._finder, self._pose = finder, pose

    def follow(self, frame: Frame) -> Pose | None:
        found = filter(self._pose.overlaps, self._finder.search(frame, self._pose.width / 2))
        pose = min(found, key=self._pose.distance, default=None)
        self._pose = pose or self._pose
        return pose


TRACKERS: dict[str, Callable[[Finder, Frame, Pose], Tracker]] = {
    "dense": DenseTracker,
    "klt": KltTracker,
    "points": PointTracker,
    "detect": RepeatedDetection,
}


def track(
    frames: Iterable[Frame | tuple[Any, float]], *, tracker: str = "dense", detector: str | Detector = "mtcnn"
) -> Iterator[Box | None]:
    """Follow the largest face, and pool nothing.

    Args:
        frames: `Frame`s, or `(picture, time_s)` pairs.
        tracker: `dense`, `klt`, `points`, or `detect` to run the detector on every frame.
        detector: `mtcnn`, `cascade`, or a function.

    Yields:
        For each frame, the face's `(x, y, width, height)` in pixels, or `None` without one.
    """
    check_name(tracker, TRACKERS, "tracker")
    finder = Finder(detector)
    following = None
    for item in frames:
        frame = item if isinstance(item, Frame) else Frame.from_array(*item)
        pose = following.follow(frame) if following else None
        if pose is None:
            pose = next(iter(search_thoroughly(finder, frame)), None)
            following = TRACKERS[tracker](finder, frame, pose) if pose else None
        yield pose.box() if pose else None
