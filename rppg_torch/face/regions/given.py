"""Record a region that is no detected face, such as one that a user gave as boxes, masks or landmarks."""

from dataclasses import replace
from typing import Any

import cv2
import numpy as np

from rppg_torch.errors import InputError, UsageError
from rppg_torch.face.front_ends.base import Mask
from rppg_torch.face.identity.person import NewPerson, Person
from rppg_torch.face.pose import Box, Pose
from rppg_torch.face.regions.coordinates import FixedBox, Landmarks, MovingBox, read_boxes
from rppg_torch.face.tracking import RegionTracker, check_follows_regions
from rppg_torch.inputs.frame import Frame
from rppg_torch.inputs.in_step import InStep, Timeline
from rppg_torch.inputs.masks import Masks

_REACH = 2.2  # standard deviations of a mask's pixels. A rectangle ends at 1.73, and an ellipse at 2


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


class GivenRegion:
    """Boxes or landmarks place the region, and a mask chooses among its pixels. Alone, a mask does both.

    Args:
        new_person: Makes the record.
        roi, mask, landmarks: As in `extract_faces`.
        tracker: What is to follow a fixed box or mask, if the user asked for that.

    Attributes:
        person: What has been pooled; `None` until the region has been seen.
    """

    def __init__(
        self, new_person: NewPerson, *, roi: Any, mask: Any, landmarks: Any, tracker: str | None
    ) -> None:
        if roi is not None and landmarks is not None:
            raise UsageError("roi and landmarks both say where the region is. Give one of them.")
        self._new_person = new_person
        self._boxes = None if roi is None else read_boxes(roi)
        self._landmarks = None if landmarks is None else Landmarks(landmarks)
        self._masks = None if mask is None else Masks(mask)
        self._by_frame: list[InStep | Masks] = [
            *([self._boxes.boxes] if isinstance(self._boxes, MovingBox) else []),
            *([self._landmarks.points] if self._landmarks else []),
            *([self._masks] if self._masks and not self._masks.is_fixed else []),
        ]
        self._tracker = tracker if self._is_placed_once else None
        if self._tracker:
            check_follows_regions(self._tracker)
        self._area: Area | None = None
        self._n_frames = self._n_missing = 0
        self.person: Person | None = None

    @property
    def is_by_frame(self) -> bool:
        """Whether the frames must be counted from the first of the input."""
        return bool(self._by_frame)

    @property
    def _is_placed_once(self) -> bool:
        if self._boxes:
            return isinstance(self._boxes, FixedBox)
        return not self._landmarks and bool(self._masks and self._masks.is_fixed)

    @property
    def has_landmarks(self) -> bool:
        """Whether landmarks place the region."""
        return self._landmarks is not None

    @property
    def is_face(self) -> bool:
        """Whether those are a face's."""
        return self._landmarks is not None and self._landmarks.extent is None

    def begin(self, timeline: Timeline) -> None:
        """Place what was given for each frame in the whole input, or raise if it does not fit."""
        for part in self._by_frame:
            part.begin(timeline)

    def follow(self, index: int, frame: Frame) -> None:
        """Record frame number `index` of those that are pushed. `frame.number` counts in the whole input."""
        number = index if frame.number is None else frame.number
        self._n_frames = number + 1
        is_skin = self._masks.at(number, frame) if self._masks else None
        if is_skin is not None:
            frame = replace(frame, mask=Mask.over(frame, is_skin))
        if is_skin is not None and not is_skin.any():
            is_seen = False
        elif self._landmarks:
            is_seen = self._follow_landmarks(index, frame, number, self._landmarks)
        else:
            is_seen = self._follow_box(index, frame, number, is_skin)
        self._n_missing += not is_seen

    def finish(self, timeline: Timeline) -> list[str]:
        """The warnings, once the last frame is in."""
        found = [text for part in self._by_frame for text in part.finish(timeline)]
        if self.person is None:
            raise InputError(
                f"The region is missing or empty in every frame, up to frame {self._n_frames - 1}."
            )
        if isinstance(self._boxes, FixedBox):
            found += self._boxes.warnings()
        if self._n_missing:
            found.append(f"The region is missing or empty in {self._n_missing} frames, which were left out.")
        return found

    def _follow_landmarks(self, index: int, frame: Frame, number: int, landmarks: Landmarks) -> bool:
        if pose := landmarks.at(number, frame):
            self.person = self.person or self._new_person(landmarks.extent, frame, pose)
            self.person.record(index, frame, pose)
        return pose is not None

    def _follow_box(self, index: int, frame: Frame, number: int, is_skin: np.ndarray | None) -> bool:
        is_mask_fixed = self._masks is not None and self._masks.is_fixed
        if self._boxes:
            box = self._boxes.at(number, frame)
        else:
            assert is_skin is not None
            box = Box(*cv2.boundingRect(is_skin.view(np.uint8))) if is_mask_fixed else _around(is_skin)
        if box is None:
            return False
        if self._area is None:
            carried = is_skin if is_mask_fixed else None
            self._area = Area(self._new_person, frame, box, tracker=self._tracker, is_skin=carried)
            self.person = self._area.person
        self._area.record(index, frame, box)
        return True


def _around(is_skin: np.ndarray) -> Box:
    """A box by the mask's middle and spread, which a stray pixel does not jolt as it would its bounds."""
    moments = cv2.moments(is_skin.view(np.uint8), binaryImage=True)
    middle = np.array([moments["m10"], moments["m01"]]) / moments["m00"] + 0.5
    reach = _REACH * np.sqrt(np.array([moments["mu20"], moments["mu02"]]) / moments["m00"] + 1 / 12)
    near, far = np.maximum(middle - reach, 0), np.minimum(middle + reach, is_skin.shape[::-1])
    return Box(*near.tolist(), *(far - near).tolist())
