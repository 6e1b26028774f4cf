"""Follow a face or a region from frame to frame: what a tracker is, and the table of them."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

from rppg_torch._options import check_name
from rppg_torch.errors import UsageError
from rppg_torch.face.detectors import Detector
from rppg_torch.face.pose import Box, Pose
from rppg_torch.face.search import Finder
from rppg_torch.face.tracking.corners import KltTracker, PointTracker
from rppg_torch.face.tracking.dense import DenseTracker
from rppg_torch.inputs.frame import Frame
from rppg_torch.traces import Absence


class Tracker(Protocol):
    """Follows one face.

    Attributes:
        sure_s: When it was last known to be on the face; infinite while there is no doubt.
        jolt_s: The last frame before the picture last changed so abruptly that it may now show someone else.
    """

    sure_s: float
    jolt_s: float

    @property
    def loss(self) -> Absence:
        """The likeliest cause, should `follow` lose the face."""

    def follow(self, frame: Frame) -> Pose | None:
        """The pose in the next frame, or `None` when the face is lost."""


class RepeatedDetection:
    """Searches the whole of every frame, and takes the face nearest to the last."""

    sure_s, jolt_s, loss = math.inf, -math.inf, Absence.HIDDEN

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
        frames: `Frame`s, or pairs of a `(height, width, 3)` RGB picture and its time in seconds.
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
            pose = finder.largest(frame)
            following = TRACKERS[tracker](finder, frame, pose) if pose else None
        yield pose.box() if pose else None


# Any part of the picture can be followed by a face tracker, which then has no detector to correct it.

# The width of the face that a tracker is told to follow. Corners must lie inside the region, but a dense
# registration also gains from the outline of smooth skin.
_DENSE_WIDTH = 1.2  # of the region's mean side
_CORNERS_WIDTH = 1.0  # of its shorter side


class _NoDetector(Finder):
    """Stands in for the detector, and confirms every pose."""

    def __init__(self) -> None:
        super().__init__(lambda rgb, min_face_px: [])

    def near(self, frame: Frame, pose: Pose) -> Pose | None:
        return pose


class RegionTracker:
    """Moves, turns and scales a region with what it showed in the first frame.

    Where the tracker loses its hold, as on a blank picture, it starts again in the same place.
    """

    def __init__(self, tracker: str, frame: Frame, box: Box) -> None:
        self._new_tracker, self._finder = TRACKERS[tracker], _NoDetector()
        mean_side, shorter_side = math.sqrt(box.width * box.height), min(box.width, box.height)
        width = _DENSE_WIDTH * mean_side if tracker == "dense" else _CORNERS_WIDTH * shorter_side
        self._view, self._scale = Pose(box.centre, complex(width)), box.width / width
        self._tracker = self._new_tracker(self._finder, frame, self._view)

    def follow(self, frame: Frame) -> Pose:
        """The pose in the next frame, in whose coordinates the region is one unit wide."""
        if view := self._tracker.follow(frame):
            self._view = view
        else:
            self._tracker = self._new_tracker(self._finder, frame, self._view)
        return Pose(self._view.centre, self._view.axis * self._scale)


def check_follows_regions(tracker: str) -> None:
    """Raise for a tracker that cannot follow a region."""
    if tracker == "detect":
        raise UsageError("The tracker `detect` follows only faces. For a region, use dense, klt or points.")
