"""Everything that is recorded of one person, and its assembly into `Traces`."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np
import torch

from rppg_torch.face.appearance import Appearance
from rppg_torch.face.front_ends import FrontEnd
from rppg_torch.face.pose import Box, Patch, Pose, to_xy
from rppg_torch.face.trackers import Tracker
from rppg_torch.inputs.clock import Clock
from rppg_torch.inputs.frame import Frame
from rppg_torch.traces import Traces

_PICTURE_PX = 256
_PICTURE_ZOOM = 1.35
_PICTURE_AFTER_S = 1.0  # by then, a camera's exposure has settled
_NOTE_EVERY_S = 1.0
_N_FIRST_LOOKS, _N_LATEST_LOOKS = 3, 9
_SAME_PERSON = 0.78  # above the likeness of any two of 17 people tried


class Sample(NamedTuple):
    frame: int
    time_s: float
    colour: np.ndarray
    pose: Pose


class Person:
    """One person's samples, across the times that they leave and return.

    Attributes:
        front_end: What pools their regions.
        tracker: What follows them; `None` while they are away.
        pose: Where they were last seen.
        samples: One for each frame in which they were seen.
    """

    def __init__(self, front_end: FrontEnd, extent: Box, frame: Frame, pose: Pose) -> None:
        self.front_end = front_end
        self.tracker: Tracker | None = None
        self.pose = pose
        self.samples: deque[Sample] = deque()
        self.seen_s = self._first_s = frame.time_s
        self._noted_s = -math.inf
        self._looks: list[Appearance] = []
        self._portrait = _portrait(extent)
        self._picture = self._photograph(frame)

    def record(self, index: int, frame: Frame, pose: Pose) -> None:
        """Pool the regions of frame number `index`."""
        is_picture_due = self.seen_s < self._first_s + _PICTURE_AFTER_S <= frame.time_s
        self.pose, self.seen_s = pose, frame.time_s
        self.samples.append(Sample(index, frame.time_s, self.front_end.pool(frame, pose), pose))
        if is_picture_due:
            self._picture = self._photograph(frame)

    def leave(self) -> None:
        """Stop following, and take back what was pooled after the tracker was last sure of the face."""
        while self.tracker and self.samples and self.samples[-1].time_s > self.tracker.sure_s:
            self.samples.pop()
        self.tracker = None

    def note_look(self, frame: Frame) -> bool:
        """Remember how the face looks, if that is due. The first few looks and the latest few are kept."""
        if frame.time_s - self._noted_s < _NOTE_EVERY_S or (
            self.tracker and self.tracker.sure_s < frame.time_s
        ):
            return False
        self._noted_s = frame.time_s
        self._looks.append(Appearance.of(frame, self.pose))
        del self._looks[_N_FIRST_LOOKS:-_N_LATEST_LOOKS]
        return True

    def recognise(self, absent: Sequence["Person"]) -> "Person | None":
        """Who the latest look shows this to be, of those who left before this person came."""
        likeness = {
            other: max(map(self._looks[-1].likeness, other._looks))
            for other in absent
            if other.seen_s < self._first_s
        }
        best = max(likeness, key=likeness.__getitem__, default=None)
        return best if best and likeness[best] > _SAME_PERSON else None

    def absorb(self, earlier: "Person") -> None:
        """Take over the record of an earlier visit."""
        if earlier.samples and earlier.samples[-1].frame + 1 == self.samples[0].frame:
            earlier.samples.pop()  # the pose has jumped, which must leave a gap and not a step
        earlier.samples.extend(self.samples)
        self.samples, self._looks = earlier.samples, earlier._looks + self._looks
        self._first_s, self._picture = earlier._first_s, earlier._picture
        self.front_end.absorb(earlier.front_end)

    def width(self) -> float:
        """The usual width of the face, in pixels."""
        return float(np.median([sample.pose.width for sample in self.samples]))

    def traces(self, clock: Clock, first_frame: int, n_frames: int, regions: str) -> Traces:
        """Resample to `clock`, which was fitted to `n_frames` frames from number `first_frame` on."""
        colour = np.full((n_frames, *self.samples[0].colour.shape), np.nan, np.float32)
        for sample in self.samples:
            colour[sample.frame - first_frame] = sample.colour
        colour = clock.resample(np.moveaxis(colour, 0, -1))
        valid = np.isfinite(colour.sum(1))
        _fill(colour, valid)
        width = self.width()
        polygons = self.front_end.polygons()
        lattice = self._portrait.lattice(Pose(0j, 1 + 0j))
        return Traces(
            colour=torch.from_numpy(colour),
            time_s=torch.from_numpy(clock.time_s),
            fps=clock.fps,
            valid=torch.from_numpy(valid),
            weight=torch.from_numpy(self.front_end.weight().astype(np.float32)),
            pixels=torch.from_numpy((self.front_end.areas() * width**2).astype(np.float32)),
            polygons=torch.from_numpy(to_xy((polygons - lattice.origin) / lattice.across)),
            motion=torch.from_numpy(self._motion(clock, first_frame, width)),
            picture=torch.from_numpy(self._picture),
            regions=regions,
        )

    def _motion(self, clock: Clock, first_frame: int, width: float) -> np.ndarray:
        """`(4, tick)`, with straight lines across the times when the face was away."""
        frames = np.array([sample.frame for sample in self.samples]) - first_frame
        centre, axis = np.array([tuple(sample.pose) for sample in self.samples]).T
        rows = (
            centre.real / width,
            centre.imag / width,
            np.unwrap(np.angle(axis)),
            np.log(np.abs(axis) / width),
        )
        ticks, known = np.arange(len(clock.position)), np.isfinite(clock.position)
        position = np.interp(ticks, ticks[known], clock.position[known])
        return np.array([np.interp(position, frames, row) for row in rows], dtype=np.float32)

    def _photograph(self, frame: Frame) -> np.ndarray:
        colour = frame.colour(self._portrait.lattice(self.pose)).clip(0, 255).round().astype(np.uint8)
        return cv2.cvtColor(colour, cv2.COLOR_GRAY2RGB) if colour.shape[2] == 1 else colour


def _portrait(extent: Box) -> Patch:
    """A square that shows `extent` with a margin."""
    side = _PICTURE_ZOOM * max(extent.width, extent.height)
    corner = extent.centre - side * (0.5 + 0.5j)
    return Patch(Box(corner.real, corner.imag, side, side), _PICTURE_PX, _PICTURE_PX)


def _fill(colour: np.ndarray, valid: np.ndarray) -> None:
    """In place: hold `(region, channel, time)` to its range, and put each region's mean in its gaps."""
    for region in np.flatnonzero(~valid.all(1)):
        seen = valid[region]
        colour[region][:, ~seen] = colour[region][:, seen].mean(1, keepdims=True) if seen.any() else 0.0
    colour.clip(0, 255, out=colour)
