"""Follow any part of the picture with a face tracker, which then has no detector to correct it."""

import math

from rppg_torch.errors import UsageError
from rppg_torch.face.detection.finder import Finder
from rppg_torch.face.pose import Box, Pose
from rppg_torch.face.tracking.trackers import TRACKERS
from rppg_torch.inputs.frame import Frame

# The width of the face that a tracker is told to follow. Corners must lie inside the region, but a dense
# registration also gains from the outline of smooth skin.
_DENSE_WIDTH = 1.2  # of the region's mean side
_CORNERS_WIDTH = 1.0  # of its shorter side


class _NoDetector(Finder):
    """Agrees with wherever the tracker is."""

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
    if tracker == "detect":
        raise UsageError("The tracker `detect` follows only faces. For a region, use dense, klt or points.")
