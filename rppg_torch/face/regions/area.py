"""Record one region that is no detected face."""

from dataclasses import replace

import numpy as np

from rppg_torch.face.front_ends.base import Mask
from rppg_torch.face.identity.person import NewPerson
from rppg_torch.face.pose import Box, Pose
from rppg_torch.face.tracking import RegionTracker
from rppg_torch.inputs.frame import Frame


class Area:
    """A rectangle, in whose own coordinates it is one unit wide and centred on the origin.

    Args:
        new_person: Makes its record.
        frame: The first that shows it.
        box: Where it is there.
        tracker: The name of what moves it from then on. With `None`, it goes where it is put.
        is_skin: A mask of that frame, which is carried along with the tracked rectangle.

    Attributes:
        person: What has been pooled.
    """

    def __init__(
        self,
        new_person: NewPerson,
        frame: Frame,
        box: Box,
        *,
        tracker: str | None = None,
        is_skin: np.ndarray | None = None,
    ) -> None:
        self._aspect = box.height / box.width
        self._start = self._pose_of(box)
        self.person = new_person(Box(-0.5, -self._aspect / 2, 1.0, self._aspect), frame, self._start)
        self._tracker = RegionTracker(tracker, frame, box) if tracker else None
        self._mask = None if is_skin is None else Mask.over(frame, is_skin)

    def record(self, index: int, frame: Frame, box: Box) -> None:
        """Pool frame number `index`: where the tracker says, or without one at `box`."""
        if self._tracker is None:
            self.person.record(index, frame, self._pose_of(box))
            return
        pose = self._tracker.follow(frame) if self.person.samples else self._start
        if self._mask:
            frame = replace(frame, mask=self._mask.carried(self._start, pose))
        self.person.record(index, frame, pose)

    def _pose_of(self, box: Box) -> Pose:
        return Pose(box.centre, complex(box.width), box.height / box.width / self._aspect)
