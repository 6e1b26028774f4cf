"""Everything that is recorded of one person: their samples, their looks and their pictures."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from rppg_torch.face.front_ends import FrontEnd
from rppg_torch.face.front_ends.base import StoredCrop
from rppg_torch.face.front_ends.changes import MapGrid
from rppg_torch.face.identity.looks import ALIKE, Gallery, Look
from rppg_torch.face.pose import Box, Patch, Pose, to_xy
from rppg_torch.face.skin import Complexion
from rppg_torch.face.tracking import Tracker
from rppg_torch.inputs.frame import Frame
from rppg_torch.traces import Absence

_MAX_DOUBT_S = 1.0
_LOOK_EVERY_S = 0.5
_STRANGE_FOR_S = (
    1.4  # a face that changed with no jolt is someone else once it has been unknown for this long
)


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
    crop: StoredCrop | None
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
        self.extent = extent
        self._repeats = _Repeats()
        self._gallery: Gallery | None = None
        self._looked_s = self._known_s = -math.inf  # when a look was last taken, and last found to be theirs
        self._jolted_s = -math.inf  # the first jolt since then
        self._skin_share = 1.0
        self._taken_back: list[Sample] = []  # those that may be of someone else

    @property
    def box(self) -> Box:
        """The upright box around where they were last seen."""
        return self.pose.bounds(self.extent)

    @property
    def usual_centre(self) -> complex:
        """The median of where they were, in pixels."""
        centres = np.array([sample.pose.centre for sample in self.samples])
        return complex(np.median(centres.real), np.median(centres.imag))

    @property
    def span_s(self) -> float:
        """From their first sample to their last."""
        return self.samples[-1].time_s - self.samples[0].time_s if self.samples else 0.0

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

    def leave(self, why: Absence, last_s: float = math.inf) -> None:
        """Stop following. Take back what was pooled after `last_s`, or after the tracker was last sure."""
        sure_s, self.tracker = self.sure_s, None
        self.seen_s, self._taken_back = min(sure_s, last_s), []
        while self.samples and self.samples[-1].time_s > self.seen_s:
            if (sample := self.samples.pop()).time_s <= sure_s:
                self._taken_back.insert(0, sample)
        if self.samples:
            self.pose = self.samples[-1].pose
            self.losses[self.samples[-1].frame + 1] = why

    def forget(self, before_frame: int, before_s: float) -> None:
        """Drop what was recorded before a frame, which is given by its number and by its time."""
        while self.samples and self.samples[0].frame < before_frame:
            self.samples.popleft()
        while len(self.losses) > 1 and sorted(self.losses)[1] < before_frame:
            del self.losses[min(self.losses)]
        self.album.forget(before_s)

    def look(self, frame: Frame) -> Look | None:
        """How the face looks now, if that is due: now and then, and after any jolt."""
        assert self.tracker
        is_due = frame.time_s - self._looked_s >= _LOOK_EVERY_S or self.tracker.jolt_s >= self._looked_s
        if not is_due or self.sure_s < frame.time_s:
            return None
        self._looked_s, look = frame.time_s, Look(frame, self.pose)
        if self._gallery is None:
            complexion = Complexion.of(frame, self.pose)
            self._gallery, self._skin_share = Gallery(look), (1 + complexion.skin_share(complexion)) / 2
        return look

    def admit(self, look: Look) -> bool:
        """Whether the face that is being followed is still this person's."""
        assert self._gallery
        if is_known := self._gallery.admit(look):
            self._known_s = look.time_s
        return is_known

    def replaced_after_s(self) -> float | None:
        """For a face that is no longer known, when it was last surely theirs; `None` while it is too soon.

        That is at a jolt, as in a cut. With none, it may have been a dissolve, which began before it showed.
        """
        assert self.tracker
        if self.tracker.jolt_s >= self._known_s:
            self._jolted_s = self._jolted_s if self._jolted_s >= self._known_s else self.tracker.jolt_s
            return self._jolted_s
        return self._known_s - _LOOK_EVERY_S if self.seen_s - self._known_s >= _STRANGE_FOR_S else None

    def recognise(self, look: Look, others: Sequence["Person"]) -> "Person | None":
        """Who a look shows this to be, of those who were last seen before this person came."""
        differences = {
            other: other._gallery.difference(look, other.sure_s)
            for other in others
            if other._gallery and other.sure_s < self._first_s
        }
        nearest = min(differences, key=differences.__getitem__, default=None)
        return nearest if nearest and differences[nearest] < ALIKE else None

    def absorb(self, earlier: "Person") -> None:
        """Take over the record of an earlier visit, which has ended."""
        assert self._gallery and earlier._gallery
        first_frame = self.samples[0].frame
        why = earlier.losses[max(earlier.losses)] if earlier.losses else Absence.CUT
        if earlier._taken_back and earlier._taken_back[-1].frame + 1 >= first_frame:  # nobody came between
            earlier.samples.extend(earlier._taken_back)
        while earlier.samples and earlier.samples[-1].frame + 1 >= first_frame:
            # The pose has jumped, which must leave a gap and not a step.
            earlier.losses[earlier.samples.pop().frame] = why
        earlier.samples.extend(self.samples)
        self.samples, self.losses, self._first_s = (
            earlier.samples,
            earlier.losses | self.losses,
            earlier._first_s,
        )
        self._gallery.absorb(earlier._gallery)
        self.album.absorb(earlier.album)
        self.front_end.absorb(earlier.front_end)


NewPerson = Callable[[Box | None, Frame, Pose], Person]
"""Starts the record of a face or, given an extent, of that rectangle."""


def _pooled(front_end: FrontEnd, frame: Frame, pose: Pose, is_repeat: bool) -> np.ndarray:
    return (front_end.pool_repeat if is_repeat else front_end.pool)(frame, pose)


# The pictures

_PORTRAIT_PX, _THUMBNAIL_PX = 256, 64
_ZOOM = 1.35  # a picture's side, over the longer side of what is measured
_PORTRAIT_AFTER_S = 1.0  # by then, a camera's exposure has settled
_FIRST_INTERVAL_S = 0.25
# Thumbnails are thinned to a few until they are so far apart. Then many are kept, one for any moment.
_FEW_THUMBNAILS, _NEAR_ENOUGH_S, _MAX_THUMBNAILS = 32, 2.0, 512


class Album:
    """A person's pictures for the report: a portrait, and thumbnails that are thinned as the clip grows.

    Attributes:
        portrait: `(height, width, 3)` uint8 RGB.
        strip: Each thumbnail by its time. While the face is away, they show where it was.
    """

    def __init__(self, extent: Box, frame: Frame, pose: Pose) -> None:
        side = _ZOOM * max(extent.width, extent.height)
        corner = extent.centre - side * (0.5 + 0.5j)
        self._square = Box(corner.real, corner.imag, side, side)
        self.portrait = self._photograph(frame, pose, _PORTRAIT_PX)
        self.strip: dict[float, np.ndarray] = {}
        self._portrait_due_s = frame.time_s + _PORTRAIT_AFTER_S
        self._interval_s = _FIRST_INTERVAL_S

    def add(self, frame: Frame, pose: Pose, *, is_seen: bool) -> None:
        """Take whichever pictures are due."""
        if is_seen and frame.time_s >= self._portrait_due_s:
            self.portrait, self._portrait_due_s = self._photograph(frame, pose, _PORTRAIT_PX), math.inf
        latest_s = next(reversed(self.strip), None)
        if latest_s is None or frame.time_s // self._interval_s > latest_s // self._interval_s:
            self.strip[frame.time_s] = self._photograph(frame, pose, _THUMBNAIL_PX)
            self._thin()

    def absorb(self, earlier: "Album") -> None:
        """Put the pictures of an earlier visit before these."""
        first_s = next(iter(self.strip), math.inf)
        self.strip = {time_s: one for time_s, one in earlier.strip.items() if time_s < first_s} | self.strip
        self.portrait, self._portrait_due_s = earlier.portrait, math.inf
        self._interval_s = max(self._interval_s, earlier._interval_s)
        self._thin()

    def forget(self, before_s: float) -> None:
        while len(self.strip) > 1 and (first_s := next(iter(self.strip))) < before_s:
            del self.strip[first_s]

    def in_portrait(self, points: np.ndarray) -> np.ndarray:
        """From complex face coordinates to x and y in the portrait."""
        x, y, side, _ = self._square
        return to_xy((points - complex(x, y)) * _PORTRAIT_PX / side)

    def _thin(self) -> None:
        while len(self.strip) > (_FEW_THUMBNAILS if self._interval_s < _NEAR_ENOUGH_S else _MAX_THUMBNAILS):
            self._interval_s *= 2
            firsts = {time_s // self._interval_s: time_s for time_s in reversed(self.strip)}
            self.strip = {time_s: self.strip[time_s] for time_s in reversed(firsts.values())}

    def _photograph(self, frame: Frame, pose: Pose, side_px: int) -> np.ndarray:
        pixels = Patch(self._square, side_px, side_px).photograph(frame, pose)
        return cv2.cvtColor(pixels, cv2.COLOR_GRAY2RGB) if pixels.shape[2] == 1 else pixels


# Repeated frames

_N_ROWS = 32  # the fewest compared of each plane. A change that they miss is measured in a later frame


class _Repeats:
    """Notices a frame that repeats the one before, as when a camera, a call or an editor holds a picture.

    It compares the stored pixels of one face, so a call's frozen tile counts while the others move.
    """

    def __init__(self) -> None:
        self._parts: list[tuple[slice, slice]] = []
        self._pixels: list[bytes] = []

    def is_repeat(self, frame: Frame) -> bool:
        """Whether the frame is, within the box last remembered, exactly as it was then."""
        return bool(self._parts) and all(
            plane[part].tobytes() == pixels
            for plane, part, pixels in zip(frame.stored, self._parts, self._pixels, strict=True)
        )

    def remember(self, frame: Frame, box: Box) -> None:
        self._parts = []
        for plane in frame.stored:
            top, bottom = _span(box.y, box.height, plane.shape[0] / frame.height)
            left, right = _span(box.x, box.width, plane.shape[1] / frame.width)
            self._parts.append((slice(top, bottom, max((bottom - top) // _N_ROWS, 1)), slice(left, right)))
        self._pixels = [plane[part].tobytes() for plane, part in zip(frame.stored, self._parts, strict=True)]


def _span(start: float, length: float, scale: float) -> tuple[int, int]:
    return max(int(start * scale), 0), max(math.ceil((start + length) * scale), 1)
