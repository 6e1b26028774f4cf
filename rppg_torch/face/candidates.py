"""Record all that could be the subject, for when the largest face turns out to have no pulse."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

from rppg_torch.face.identity.person import Person
from rppg_torch.face.recorder import Recorder
from rppg_torch.face.regions.bare_skin import BareSkin
from rppg_torch.inputs.frame import Frame
from rppg_torch.inputs.in_step import Timeline
from rppg_torch.traces import Traces

_FACE_SUFFICES_S = 10.0  # once faces have been followed for this long, other skin is given up
_MOST_FACES = 4


class Candidate(NamedTuple):
    """Traces that may have a pulse, and where in the frame they usually came from, in pixels."""

    traces: Traces
    kind: Literal["face", "skin", "frame"]
    centre: complex | None = None


class CandidateRecorder(Recorder):
    """A `Recorder` for a whole clip. Unless the user said what to measure, it also records bare skin.

    That begins at the first frame with no face, so a face that is there from the start costs nothing more. A
    covered face may be found and lost again, so it then goes on until faces have been followed for a while.
    """

    def __init__(self, regions: Any, **arguments: Any) -> None:
        super().__init__(regions, **arguments)
        is_told = self._given or self._choice or self._settings.needs_face
        self._skin = None if is_told else BareSkin(self._settings.new_person)
        self._face_s = 0.0

    @property
    def counts_frames(self) -> bool:
        """Whether the user's region is given by the number of the frame."""
        return bool(self._given and self._given.is_by_frame)

    def check_length(self, n_frames: float) -> None:
        """Raise now if so many frames are past a limit."""
        self._settings.check_length(n_frames)

    def push(self, frame: Frame) -> None:
        super().push(frame)
        if self._skin is None:
            return
        has_face = any(person.tracker for person in self._people.all)
        if has_face and len(self._time_s) > 1:
            self._face_s += frame.time_s - self._time_s[-2]
        if self._face_s >= _FACE_SUFFICES_S:
            self._skin = None
        elif self._skin.has_begun or not has_face:
            self._skin.follow(self._n_frames - 1, frame)

    def other_faces(self) -> Iterator[Candidate]:
        """All but the largest, by size; none if the user chose a face."""
        people = [] if self._choice else self._ranked()[1:_MOST_FACES]
        return (self._candidate(person, "face") for person in people)

    def other_skin(self) -> Iterator[Candidate]:
        found = self._skin.found() if self._skin else []
        return (self._candidate(person, "frame" if is_whole else "skin") for person, is_whole in found)

    def begin(self, timeline: Timeline) -> None:
        """Before the first frame, place the user's own region in the whole input."""
        if self._given:
            self._given.begin(timeline)

    def finish(self, timeline: Timeline) -> list[str]:
        """After the last frame, what a user should know of their own region."""
        return self._given.finish(timeline) if self._given else []

    def _candidate(self, person: Person, kind: Literal["face", "skin", "frame"]) -> Candidate:
        return Candidate(self._traces_of(person), kind, person.usual_centre)
