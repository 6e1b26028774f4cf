"""Turn frames into traces, one frame at a time."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from rppg_torch.errors import InputError, UsageError
from rppg_torch.face.assembly import assemble
from rppg_torch.face.front_ends import FrontEnd
from rppg_torch.face.identity.choice import MAX_FACES, FaceChoice
from rppg_torch.face.identity.people import People, RecorderSettings
from rppg_torch.face.identity.person import Person
from rppg_torch.face.pose import Box, to_xy
from rppg_torch.face.regions.given import GivenRegion
from rppg_torch.face.surroundings import Surroundings
from rppg_torch.inputs.clock import Clock
from rppg_torch.inputs.frame import Frame
from rppg_torch.traces import Traces

_GONE_S = 1.5
_ENOUGH_S = 5.0  # a face that is seen for less is not worth a warning, unless the clip is short
_GLIMPSE_S = 1.0  # beside a steady face, one that is seen for less is taken for a false detection
_UNIT_SQUARE = Box(-0.5, -0.5, 1.0, 1.0)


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
        regions: A front end, by its name or as an object.
        options: The options of one that is named.
        faces: The most faces to report.
        roi, mask, landmarks, face, maps: As in `extract_faces`. Frames count from the first that is pushed.
        keep_s: Forget what is older than this, so that memory stays constant.
    """

    def __init__(
        self,
        regions: str | FrontEnd = "grid",
        *,
        options: Mapping[str, Any] | None = None,
        faces: int = 1,
        roi: Any = None,
        mask: Any = None,
        landmarks: Any = None,
        face: Any = None,
        maps: Any = None,
        keep_s: float | None = None,
    ) -> None:
        self._settings = settings = RecorderSettings(regions, options or {}, maps)
        region = {"roi": roi, "mask": mask, "landmarks": landmarks}
        given = next((name for name, value in region.items() if value is not None), None)
        _check(faces, face, given, keep_s)
        settings.check(_UNIT_SQUARE if given and landmarks is None else None)
        self._n_faces, self._keep_s = faces, keep_s or math.inf
        self._choice = None if face is None else FaceChoice.of(face)
        n_sought = self._choice.n_sought if self._choice else faces
        self._people = People(settings.new_person, settings.front_end, n_sought)
        self._given = (
            GivenRegion(settings.new_person, **region, tracker=settings.region_tracker) if given else None
        )
        self._surroundings = Surroundings()
        self._time_s: deque[float] = deque()
        self._key_frames_s: deque[float] = deque()
        self._n_frames = 0
        self._n_channels = 0
        self._raw_bytes = self._stored_bytes = 0

    def push(self, frame: Frame) -> None:
        """Add the next frame. Nothing keeps its pixels, so the caller may reuse them."""
        self._check(frame)
        self._time_s.append(frame.time_s)
        self._raw_bytes += frame.width * frame.height * len(frame.planes)
        self._stored_bytes += frame.n_bytes
        if frame.key:
            self._key_frames_s.append(frame.time_s)
        if self._given:
            self._given.follow(self._n_frames, frame)
            self._people.all = list(filter(None, [self._given.person]))
            if self._given.has_landmarks:
                self._surroundings.record(frame)
        else:
            self._surroundings.record(frame)
            self._people.follow(self._n_frames, frame, is_cut=self._surroundings.is_cut())
        self._n_frames += 1
        self._forget(frame.time_s - self._keep_s)

    def traces(self) -> list[Traces]:
        """Each face's traces, by most usable skin. All span the frames that are kept, on one clock."""
        return [self._traces_of(person) for person in self._chosen()]

    def outlines(self) -> list[Outline | None]:
        """Each face's place in the latest frame, in the order of `traces`; `None` while it is away."""
        return [
            Outline(person.box, to_xy(person.pose.to_frame(person.front_end.polygons())))
            if person.samples[-1].frame == self._n_frames - 1 and not person.is_in_doubt
            else None
            for person in self._chosen()
        ]

    def n_left_out(self) -> int:
        """How many more people than `faces` were seen for long enough to be measured."""
        if self._choice:
            return 0
        seen_s = [self._seen_s(person) for person in self._people.all]
        n_steady = sum(one_s >= min(_ENOUGH_S, max(seen_s) / 2) for one_s in seen_s)
        return max(max(n_steady, self._people.n_in_view_at_once()) - self._n_faces, 0)

    def _traces_of(self, person: Person) -> Traces:
        time_s = np.array(self._time_s)
        clock = Clock.fit(time_s)
        traces = assemble(person, clock, time_s, self._n_frames - len(time_s), self._settings.name)
        traces = replace(traces, key_frames_s=torch.tensor(self._key_frames_s, dtype=torch.float64))
        if self._stored_bytes:
            traces = replace(traces, compression=torch.tensor(self._raw_bytes / self._stored_bytes).float())
        if self._given and not self._given.is_face:  # what lies around a rectangle may well be more skin
            return traces
        places = [(one.pose.centre, one.pose.axis, one.size) for one in person.samples]
        return replace(traces, surroundings=torch.from_numpy(self._surroundings.around(places, clock)))

    def _check(self, frame: Frame) -> None:
        if not math.isfinite(frame.time_s):
            raise InputError(f"A frame's time must be a finite number of seconds; got {frame.time_s}.")
        self._n_channels = self._n_channels or len(frame.planes)
        if len(frame.planes) != self._n_channels:
            raise InputError(f"The frames change between colour and grey at {frame.time_s:.2f} s.")
        self._settings.check_length(len(self._time_s))

    def _forget(self, before_s: float) -> None:
        if self._time_s[0] >= before_s:
            return
        for times_s in (self._time_s, self._key_frames_s):
            while times_s and times_s[0] < before_s:
                times_s.popleft()
        while len(self._surroundings.greens) > len(self._time_s):
            self._surroundings.greens.popleft()
        for person in self._people.all:
            person.forget(self._n_frames - len(self._time_s), before_s)

    def _seen_s(self, person: Person) -> float:
        return (self._time_s[-1] - self._time_s[0]) * len(person.samples) / len(self._time_s)

    def _chosen(self) -> list[Person]:
        """The people to report."""
        people = self._ranked()
        return [self._choice.among(people)] if self._choice and people else people[: self._n_faces]

    def _ranked(self) -> list[Person]:
        """By the skin that they show, summed over the frames."""
        people = [person for person in self._people.all if person.samples]
        if len(people) < 2:
            return people
        # A live view, which forgets, is about whoever is there now.
        gone_before_s = self._time_s[-1] - _GONE_S if self._keep_s < math.inf else -math.inf
        people = [person for person in people if person.seen_s >= gone_before_s] or people
        enough_s = min(_GLIMPSE_S, max(map(self._seen_s, people)) / 4)
        steady = (person for person in people if self._seen_s(person) >= enough_s)
        return sorted(steady, key=lambda one: -sum(sample.skin_px for sample in one.samples))


def _check(faces: int, face: Any, given: str | None, keep_s: float | None) -> None:
    """`given` names the argument that holds the user's own region, if any does."""
    if not isinstance(faces, int | np.integer) or not 1 <= faces <= MAX_FACES:
        raise UsageError(f"faces must be a whole number from 1 to {MAX_FACES}; got {faces!r}.")
    if given and (faces > 1 or face is not None):
        raise UsageError(f"{given} gives one region, so it cannot be combined with a choice of faces.")
    if face is not None and faces > 1:
        raise UsageError("face chooses one person, so it cannot be combined with several faces.")
    if keep_s is not None and not keep_s > 0:
        raise UsageError(f"keep_s must be positive; got {keep_s}.")
