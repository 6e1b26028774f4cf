"""Follow any part of the picture with a face tracker, which then has no detector to correct it."""

import math

from rppg_torch.errors import UsageError
from rppg_torch.face.detection.finder import Finder
from rppg_torch.face.pose import Box, Pose
from rppg_torch.face.tracking.trackers import TRACKERS
from rppg_torch.inputs.frame import Frame

_VIEW_WIDTH = 1.2  # of the region's mean side, so that the outline of smooth skin is in view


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
        self._scale = box.width / (_VIEW_WIDTH * math.sqrt(box.width * box.height))
        self._view = Pose(box.centre, complex(box.width / self._scale))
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
