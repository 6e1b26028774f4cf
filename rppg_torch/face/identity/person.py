"""Everything that is recorded of one person, and who they may be."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from rppg_torch.face.front_ends import FrontEnd
from rppg_torch.face.front_ends.map_grid import MapGrid
from rppg_torch.face.identity.album import Album
from rppg_torch.face.pooling.cropping import Spooled
from rppg_torch.face.pooling.repeats import Repeats
from rppg_torch.face.pose import Box, Pose
from rppg_torch.face.tracking.appearance import ALIKE_AFTER_A_JUMP, ALIKE_ANYWHERE, ALIKE_IN_PLACE, Appearance
from rppg_torch.face.tracking.trackers import Tracker
from rppg_torch.inputs.frame import Frame
from rppg_torch.traces import Absence

_NOTE_EVERY_S = 1.0
_N_FIRST_LOOKS, _N_LATEST_LOOKS = 3, 9
_SAME_FEATURES = 0.78  # above the likeness of any two of 23 people tried
_JUST_NOW_S = 10.0
_AT_ONCE_S = 0.25  # a calm face that changes suddenly, yet is never out of view, was cut to another
_CALM, _N_CALM = 0.2, 5  # face widths a second, over this many samples
_NEW_FOR_S = 3.5  # a hand may still be over a face that has just been found
_MAX_DOUBT_S = 1.0
_IN_PLACE = {Absence.HIDDEN: ALIKE_IN_PLACE, Absence.RESHAPED: ALIKE_IN_PLACE}


class Sample(NamedTuple):
    """One frame of one person.

    Attributes:
        pooled: What the front end made of it.
        skin_px: The area of usable skin. It is zero in a repeat.
        is_repeat: Whether the face is exactly as in the frame before.
        size: The frame's width and height, as a complex number.
        crop: Its picture, if the front end keeps any.
        mapped: What the grid of the maps made of it, if there is one.
    """

    frame: int
    time_s: float
    pooled: np.ndarray
    pose: Pose
    skin_px: float
    is_repeat: bool
    size: complex
    crop: Spooled | None
    mapped: np.ndarray | None


class Person:
    """One person's samples, across the times that they leave and return.

    Attributes:
        front_end: What pools their regions.
        map_grid: What pools the finer cells of their maps, if those were asked for.
        extent: What is measured, in the coordinates of their pose.
        tracker: What follows them; `None` while they are away.
        pose: Where they were last seen.
        samples: One for each frame in which they were seen.
        losses: Why they were lost, by the number of the first frame without them.
        album: Their pictures.
        seen_s: When they were last seen.
    """

    def __init__(
        self, front_end: FrontEnd, extent: Box, frame: Frame, pose: Pose, map_grid: MapGrid | None = None
    ) -> None:
        self.front_end, self.map_grid = front_end, map_grid
        self.tracker: Tracker | None = None
        self.pose = pose
        self.samples: deque[Sample] = deque()
        self.losses: dict[int, Absence] = {}
        self.album = Album(extent, frame, pose)
        self.seen_s = self._first_s = frame.time_s
        self.extent, self._first_pose = extent, pose
        self._repeats = Repeats()
        self._noted_s = -math.inf
        self._looks: list[tuple[float, Appearance]] = []
        self._skin_share = 1.0
        self._places: list[Pose] = []  # where they may be found again
        self._loss = Absence.NONE

    @property
    def box(self) -> Box:
        """The upright box around where they were last seen."""
        return self.pose.bounds(self.extent)

    @property
    def usual_centre(self) -> complex:
        centres = np.array([sample.pose.centre for sample in self.samples])
        return complex(np.median(centres.real), np.median(centres.imag))

    @property
    def sure_s(self) -> float:
        """When they were last known to be in view."""
        return min(self.seen_s, self.tracker.sure_s) if self.tracker else self.seen_s

    @property
    def is_in_doubt(self) -> bool:
        """Whether the tracker has gone on for a while with no sign that it is on the face."""
        return self.seen_s - self.sure_s >= _MAX_DOUBT_S

    def record(self, index: int, frame: Frame, pose: Pose) -> None:
        """Pool the regions of frame number `index`."""
        self.pose, self.seen_s = pose, frame.time_s
        is_repeat, skin_px = self._repeats.is_repeat(frame), 0.0
        if not is_repeat:
            box = self.box
            self._repeats.remember(frame, box)
            skin_px = self._skin_share * pose.width**2 * box.share_within(frame.width, frame.height)
        pooled = _pooled(self.front_end, frame, pose, is_repeat)
        mapped = _pooled(self.map_grid, frame, pose, is_repeat) if self.map_grid else None
        size, crop = complex(frame.width, frame.height), self.front_end.crop(frame, pose)
        self.samples.append(Sample(index, frame.time_s, pooled, pose, skin_px, is_repeat, size, crop, mapped))
        self.album.add(frame, pose, is_seen=self.sure_s == self.seen_s)

    def leave(self, why: Absence, places: Sequence[Pose] = ()) -> None:
        """Stop following, and take back what was pooled after the tracker was last sure of the face."""
        sure_s, self._places, self._loss = self.sure_s, [*places, self.pose], why
        while self.samples and self.samples[-1].time_s > sure_s:
            self.samples.pop()
        self._looks = [look for look in self._looks if look[0] <= sure_s]
        self.tracker, self.seen_s = None, sure_s
        if self.samples:
            self.pose = self.samples[-1].pose
            self._places.append(self.pose)
            self.losses[self.samples[-1].frame + 1] = why

    def forget_place(self) -> None:
        """After a cut, where they were says nothing of who is there now."""
        self._places = []

    def forget(self, before_frame: int, before_s: float) -> None:
        while self.samples and self.samples[0].frame < before_frame:
            self.samples.popleft()
        while len(self.losses) > 1 and sorted(self.losses)[1] < before_frame:
            del self.losses[min(self.losses)]
        self.album.forget(before_s)

    def note_look(self, frame: Frame) -> bool:
        """Remember how the face looks, if that is due. The first few looks and the latest few are kept."""
        if frame.time_s - self._noted_s < _NOTE_EVERY_S or self.sure_s < frame.time_s:
            return False
        look = Appearance.of(frame, self.pose)
        self._noted_s, self._skin_share = frame.time_s, (1 + look.skin_share(look)) / 2
        self._looks.append((frame.time_s, look))
        del self._looks[_N_FIRST_LOOKS:-_N_LATEST_LOOKS]
        return True

    def recognise(self, others: Sequence["Person"]) -> "Person | None":
        """Who the latest look shows this to be, of those who were last seen before this person came."""
        look, matches = self._looks[-1][1], {}
        for other in others:
            if other.sure_s < self._first_s and other._looks:
                difference = min(look.difference(known) for _, known in other._looks)
                if difference < self._allowance(other) or any(
                    look.likeness(known) > _SAME_FEATURES for _, known in other._looks
                ):
                    matches[other] = difference
        return min(matches, key=matches.__getitem__, default=None)

    def _allowance(self, other: "Person") -> float:
        """How different this face may look and still be `other`: more if it came just where they were."""
        away_s = self._first_s - other.seen_s
        is_in_place = (
            (_AT_ONCE_S if other._loss is Absence.CUT and other._was_calm() else 0.0) < away_s < _JUST_NOW_S
            and self.seen_s - self._first_s < _NEW_FOR_S
            and any(map(self._first_pose.is_near, other._places))
        )
        return _IN_PLACE.get(other._loss, ALIKE_AFTER_A_JUMP) if is_in_place else ALIKE_ANYWHERE

    def _was_calm(self) -> bool:
        latest = list(islice(reversed(self.samples), _N_CALM))
        travel = sum(after.pose.distance(before.pose) for after, before in pairwise(latest))
        return not latest or travel <= _CALM * (latest[0].time_s - latest[-1].time_s)

    def absorb(self, earlier: "Person") -> None:
        """Take over the record of an earlier visit, which has ended."""
        if earlier.samples and earlier.samples[-1].frame + 1 == self.samples[0].frame:
            # The pose has jumped, which must leave a gap and not a step.
            earlier.losses[earlier.samples.pop().frame] = earlier._loss
        earlier.samples.extend(self.samples)
        self.samples, self._looks = earlier.samples, earlier._looks + self._looks
        self.losses = earlier.losses | self.losses
        self._first_s, self._first_pose = earlier._first_s, earlier._first_pose
        self.album.absorb(earlier.album)
        self.front_end.absorb(earlier.front_end)


NewPerson = Callable[[Box | None, Frame, Pose], Person]
"""Starts the record of a face or, given an extent, of that rectangle."""


def _pooled(front_end: FrontEnd, frame: Frame, pose: Pose, is_repeat: bool) -> np.ndarray:
    return (front_end.pool_repeat if is_repeat else front_end.pool)(frame, pose)
