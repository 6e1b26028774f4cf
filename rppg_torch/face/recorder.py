"""Turn frames into traces, one frame at a time."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from rppg_torch._options import build, check_name
from rppg_torch.errors import InputError, UsageError
from rppg_torch.face.finder import Finder
from rppg_torch.face.front_ends import FRONT_ENDS, FrontEnd
from rppg_torch.face.person import Person
from rppg_torch.face.pose import FACE, Box, Pose, to_xy
from rppg_torch.face.roi import Roi
from rppg_torch.face.search import Search
from rppg_torch.face.surroundings import Surroundings
from rppg_torch.face.trackers import TRACKERS
from rppg_torch.inputs.clock import Clock
from rppg_torch.inputs.frame import Frame
from rppg_torch.traces import Traces

MAX_FACES = 32
_BYSTANDERS = 2  # followed beyond the number asked for, so that none is taken for someone who left
_MAX_REMEMBERED = 64
_GONE_S = 1.5
_MISSED_FOR_S = 60.0
_ENOUGH_S = 5.0  # a face that is seen for less ranks behind the others, whatever its size


@dataclass(frozen=True, eq=False)
class Outline:
    """Where a face is in the latest frame, in its pixels.

    Attributes:
        box: x, y, width and height of the upright box around the face.
        polygons: `(region, corner, 2)`, each region's x and y.
    """

    box: tuple[float, float, float, float]
    polygons: np.ndarray


class Recorder:
    """Finds and follows faces in the frames that are pushed to it, and pools their regions.

    Args:
        regions: Name of the front end.
        options: The front end's options.
        faces: The most faces to report.
        roi: A fixed `(x, y, width, height)` in pixels to pool in place of a face.
        keep_s: Forget what is older than this, so that memory stays constant.
    """

    def __init__(
        self,
        regions: str = "grid",
        *,
        options: Mapping[str, Any] | None = None,
        faces: int = 1,
        roi: Sequence[float] | None = None,
        keep_s: float | None = None,
    ) -> None:
        check_name(regions, FRONT_ENDS, "front end")
        if not isinstance(faces, int | np.integer) or not 1 <= faces <= MAX_FACES:
            raise UsageError(f"faces must be a whole number from 1 to {MAX_FACES}; got {faces!r}.")
        if roi is not None and faces > 1:
            raise UsageError("roi is one fixed region, so it cannot be combined with several faces.")
        if keep_s is not None and not keep_s > 0:
            raise UsageError(f"keep_s must be positive; got {keep_s}.")
        self._regions, self._n_faces, self._keep_s = regions, faces, keep_s or math.inf
        self._roi = None if roi is None else Roi.of(roi)
        self._settings: FrontEnd = build(FRONT_ENDS[regions], options or {}, f"{regions} front end")
        self._extent = self._roi.extent if self._roi else FACE
        self._new_front_end()  # refuses a front end that needs a face before any frame is read
        self._finder = Finder(self._settings.detector)
        self._search = Search(self._finder)
        self._people: list[Person] = []
        self._surroundings = Surroundings()
        self._time_s: deque[float] = deque()
        self._key_frames_s: deque[float] = deque()
        self._n_frames = 0
        self._n_channels = 0

    def push(self, frame: Frame) -> None:
        """Add the next frame. Nothing keeps its pixels, so the caller may reuse them."""
        self._check(frame)
        self._time_s.append(frame.time_s)
        if frame.key:
            self._key_frames_s.append(frame.time_s)
        if self._roi:
            self._follow_roi(frame, self._roi)
        else:
            self._surroundings.record(frame)
            self._follow_faces(frame)
        self._n_frames += 1
        self._forget(frame.time_s - self._keep_s)

    def traces(self) -> list[Traces]:
        """Each face's traces, largest first. All span the frames that are kept, on one clock."""
        people = self._chosen()
        if not people:
            return []
        clock = Clock.fit(np.array(self._time_s))
        return [self._traces_of(person, clock) for person in people]

    def outlines(self) -> list[Outline | None]:
        """Each face's place in the latest frame, in the order of `traces`; `None` while it is away."""
        return [
            Outline(
                Box.around(person.pose.to_frame(self._extent.corners())),
                to_xy(person.pose.to_frame(person.front_end.polygons())),
            )
            if person.samples[-1].frame == self._n_frames - 1
            else None
            for person in self._chosen()
        ]

    def n_left_out(self) -> int:
        """How many more people than `faces` were seen for long enough to be measured."""
        return max(sum(self._seen_s(person) >= _ENOUGH_S for person in self._people) - self._n_faces, 0)

    def _traces_of(self, person: Person, clock: Clock) -> Traces:
        n_kept = len(self._time_s)
        traces = person.traces(clock, self._n_frames - n_kept, n_kept, self._regions)
        traces = replace(traces, key_frames_s=torch.tensor(self._key_frames_s, dtype=torch.float64))
        if self._roi:  # what lies around a rectangle may well be the rest of the face
            return traces
        surroundings = self._surroundings.around([sample.pose for sample in person.samples], clock)
        return replace(traces, surroundings=torch.from_numpy(surroundings))

    def _check(self, frame: Frame) -> None:
        if not math.isfinite(frame.time_s):
            raise InputError(f"A frame's time must be a finite number of seconds; got {frame.time_s}.")
        self._n_channels = self._n_channels or len(frame.planes)
        if len(frame.planes) != self._n_channels:
            raise InputError(f"The frames change between colour and grey at {frame.time_s:.2f} s.")

    def _new_front_end(self) -> FrontEnd:
        front_end = replace(self._settings)
        front_end.start(self._roi.extent if self._roi else None)
        return front_end

    def _follow_roi(self, frame: Frame, roi: Roi) -> None:
        roi.check_inside(frame)
        if not self._people:
            self._people.append(Person(self._new_front_end(), self._extent, frame, roi.pose))
        self._people[0].record(self._n_frames, frame, roi.pose)

    def _follow_faces(self, frame: Frame) -> None:
        followed = [person for person in self._people if person.tracker]
        poses = [person.tracker.follow(frame) for person in followed if person.tracker]
        present = []
        for person, pose in zip(followed, poses, strict=True):
            # When two trackers meet, either may be on the wrong face, so both start again.
            if pose and not any(other and other is not pose and pose.overlaps(other) for other in poses):
                present.append(pose)
                self._record(person, frame, pose)
            else:
                person.leave()
        room = self._n_faces + _BYSTANDERS - len(present)
        for pose in self._search.new_faces(frame, present, self._n_wanted(frame, len(present)))[:room]:
            person = Person(self._new_front_end(), self._extent, frame, pose)
            person.tracker = TRACKERS[self._settings.tracker](self._finder, frame, pose)
            self._people.append(person)
            self._record(person, frame, pose)

    def _record(self, person: Person, frame: Frame, pose: Pose) -> None:
        """Pool a face. Each time that its look is noted, ask whether it is someone who left."""
        person.record(self._n_frames, frame, pose)
        if person.note_look(frame):
            absent = [other for other in self._people if not other.tracker]
            if (earlier := person.recognise(absent)) is not None:
                person.absorb(earlier)
                self._people.remove(earlier)
            elif len(absent) > _MAX_REMEMBERED:
                self._people.remove(min(absent, key=lambda other: len(other.samples)))

    def _n_wanted(self, frame: Frame, n_present: int) -> int:
        """The faces asked for, or one more than are present while a bystander stands in for someone."""
        if len(self._people) == n_present:
            return self._n_faces
        missed = any(
            not person.tracker and frame.time_s - person.seen_s < _MISSED_FOR_S and self._seen_s(person) > 1
            for person in self._people
        )
        return max(self._n_faces, n_present + missed)

    def _forget(self, before_s: float) -> None:
        if self._time_s[0] >= before_s:
            return
        for times_s in (self._time_s, self._key_frames_s):
            while times_s and times_s[0] < before_s:
                times_s.popleft()
        while len(self._surroundings.greens) > len(self._time_s):
            self._surroundings.greens.popleft()
        for person in self._people:
            while person.samples and person.samples[0].frame < self._n_frames - len(self._time_s):
                person.samples.popleft()
        self._people = [person for person in self._people if person.samples or person.tracker]

    def _seen_s(self, person: Person) -> float:
        return (self._time_s[-1] - self._time_s[0]) * len(person.samples) / len(self._time_s)

    def _chosen(self) -> list[Person]:
        """The people to report, largest first. A glimpse of a large face does not displace a steady one."""
        seen_s = {person: self._seen_s(person) for person in self._people if person.samples}
        width = {person: person.width() for person in seen_s}
        longest_s = max(seen_s.values(), default=0.0)
        enough_s = max(min(_ENOUGH_S, longest_s / 2), longest_s / 4)
        # A live view, which forgets, is about whoever is there now.
        gone_before_s = self._time_s[-1] - _GONE_S if seen_s and self._keep_s < math.inf else -math.inf
        ranked = sorted(
            seen_s, key=lambda one: (one.seen_s < gone_before_s, seen_s[one] < enough_s, -width[one])
        )
        return sorted(ranked[: self._n_faces], key=lambda person: -width[person])
