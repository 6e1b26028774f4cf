"""Who is in a clip: start a record for each face, follow it, and know it again after a loss."""

import heapq
from collections.abc import Mapping
from copy import copy
from typing import Any, TypeVar

from rppg_torch._options import build, check_name
from rppg_torch.errors import UsageError
from rppg_torch.face.front_ends import FRONT_ENDS, FrontEnd, OwnFrontEnd, name_of
from rppg_torch.face.front_ends.changes import MapGrid
from rppg_torch.face.front_ends.planar import Planar
from rppg_torch.face.identity.looks import Look
from rppg_torch.face.identity.person import NewPerson, Person
from rppg_torch.face.pose import FACE, Box, Pose
from rppg_torch.face.search import FaceSearch, Finder
from rppg_torch.face.tracking import TRACKERS
from rppg_torch.inputs.frame import Frame
from rppg_torch.traces import Absence


class RecorderSettings:
    """The checked `regions`, `options` and `maps` of a `Recorder`, from which each person's record is made.

    Attributes:
        name: The front end's, or that of a user's class.
        front_end: What each person gets a copy of.
        map_grid: Likewise, if maps were asked for.
        region_tracker: The tracker that the user named, if any. Only then does a fixed region move.
    """

    def __init__(self, regions: Any, options: Mapping[str, Any], maps: Any) -> None:
        self.name = name_of(regions)
        if isinstance(regions, str):
            check_name(regions, FRONT_ENDS, "front end")
            self.front_end: FrontEnd = build(FRONT_ENDS[regions], options, f"{regions} front end")
        elif options:
            raise UsageError(f"A front end that is given as an object takes no options; got {list(options)}.")
        else:
            self.front_end = regions if type(regions) in FRONT_ENDS.values() else OwnFrontEnd(regions)
        is_named = "tracker" in options or self.front_end.tracker != FrontEnd.tracker
        self.region_tracker = self.front_end.tracker if is_named else None
        self.map_grid = None if maps is None else MapGrid.of(maps)

    @property
    def needs_face(self) -> bool:
        """Whether the front end cannot measure a plain rectangle."""
        return isinstance(self.front_end, Planar)

    def check(self, extent: Box | None) -> None:
        """Raise now, before any frame is read, if the options are not valid for a face or for a rectangle."""
        _started(self.front_end, extent)

    def check_length(self, n_frames: float) -> None:
        """Raise if so many frames are past a limit."""
        if self.map_grid:
            self.map_grid.check_length(n_frames)

    def new_person(self, extent: Box | None, frame: Frame, pose: Pose) -> Person:
        """The record of a face or, with an `extent` in the coordinates of `pose`, of that rectangle."""
        map_grid = self.map_grid and _started(self.map_grid, extent)
        return Person(_started(self.front_end, extent), extent or FACE, frame, pose, map_grid)


_AnyFrontEnd = TypeVar("_AnyFrontEnd", bound=FrontEnd)


def _started(front_end: _AnyFrontEnd, extent: Box | None) -> _AnyFrontEnd:
    """A copy of its own for one person."""
    front_end = copy(front_end)
    front_end.start(extent)
    return front_end


_BYSTANDERS = 2  # followed beyond the number asked for, so that none is taken for someone who left
_LARGER = 1.25  # a newcomer who is this much wider takes the place of the smallest face that is followed
_MAX_REMEMBERED = 64
_MISSED_FOR_S, _GLIMPSE_S = 60.0, 1.0
_ON_THE_FACE = 0.5  # face widths from a detection, within which a tracker finds its own way back
_MOSTLY_INSIDE = 0.8  # share of the face's box


class People:
    """Everyone who has been seen.

    Attributes:
        all: In the order in which they last came.
    """

    def __init__(self, new_person: NewPerson, front_end: FrontEnd, n_faces: int) -> None:
        self._new_person, self._n_faces = new_person, n_faces
        self._finder, self._new_tracker = Finder(front_end.detector), TRACKERS[front_end.tracker]
        self._search = FaceSearch(self._finder)
        self._size = 0j
        # The most faces in view, at two searches that found more than there was room for.
        self._crowds: list[int] = []
        self.all: list[Person] = []

    def follow(self, index: int, frame: Frame, *, is_cut: bool) -> None:
        """Record frame number `index`. `is_cut` says that the whole picture has just changed."""
        size = complex(frame.width, frame.height)
        is_reshaped = self._size not in (0j, size)
        for person in self._present() if is_reshaped else ():
            self._search.expect(_places_after_reshaping(person.pose, self._size, size))
            person.leave(Absence.RESHAPED)
        self._size = size
        self._track(index, frame, is_cut)
        for person in self.all:
            if not person.tracker:
                person.album.add(frame, person.pose, is_seen=False)
        self._add_new_faces(index, frame)
        self.all = [person for person in self.all if person.samples or person.tracker]

    def n_in_view_at_once(self) -> int:
        """The size of a crowd, of which only some were followed; zero if everyone was."""
        return min(self._crowds, default=0)

    def _present(self) -> list[Person]:
        return [person for person in self.all if person.tracker]

    def _track(self, index: int, frame: Frame, is_cut: bool) -> None:
        poses = {person: person.tracker.follow(frame) for person in self.all if person.tracker}
        sure = {person: pose for person, pose in poses.items() if pose and person.sure_s == person.seen_s}
        for person, pose in poses.items():
            if not pose:
                person.leave(_why_lost(person, frame, is_cut))
            # When two trackers meet, either may be on the wrong face, so both start again.
            elif any(other is not person and pose.overlaps(place) for other, place in sure.items()):
                person.leave(Absence.CROSSED)
            else:
                person.record(index, frame, pose)
        for person in self._present():
            self._identify(person, frame)

    def _add_new_faces(self, index: int, frame: Frame) -> None:
        """Search, if that is due, and follow the largest new faces."""
        known = [person.pose for person in self._present() if not person.is_in_doubt]
        found = self._search.new_faces(frame, known, self._n_wanted(frame, len(known)))
        if (crowd := len(known) + len(found)) > self._n_faces + _BYSTANDERS and found:
            self._crowds = heapq.nlargest(2, [*self._crowds, crowd])
        for pose in found:
            under = [person for person in self._present() if person.pose.overlaps(pose)]
            if any(person.pose.distance(pose) < _ON_THE_FACE for person in under):
                continue  # that tracker's own check will confirm it
            for person in under:
                person.leave(Absence.HIDDEN)
            if len(present := self._present()) >= self._n_faces + _BYSTANDERS:
                smallest = min(present, key=lambda person: person.pose.width)
                if pose.width < _LARGER * smallest.pose.width:
                    break
                smallest.leave(Absence.NOT_FOUND)
            person = self._new_person(None, frame, pose)
            person.tracker = self._new_tracker(self._finder, frame, pose)
            self.all.append(person)
            person.record(index, frame, pose)
            self._identify(person, frame)

    def _identify(self, person: Person, frame: Frame) -> None:
        """Each time that a face is looked at, ask whether it has become another, or is someone who left."""
        if not person.tracker or not (look := person.look(frame)):
            return
        if not person.admit(look):
            # The tracker may only have slipped, so the detector's view of the face decides.
            last_s = person.replaced_after_s()
            found = None if last_s is None else self._finder.near(frame, person.pose)
            if last_s is not None and found and not person.admit(Look(frame, found)):
                person.leave(Absence.CUT, last_s)
                self._search.expect([found])
            return
        while earlier := person.recognise(look, self.all):
            if earlier.tracker:  # it had slipped off the face
                earlier.leave(Absence.HIDDEN)
            person.absorb(earlier)
            self.all.remove(earlier)
        absent = [other for other in self.all if not other.tracker]
        if len(absent) > _MAX_REMEMBERED:
            self.all.remove(min(absent, key=lambda other: len(other.samples)))

    def _n_wanted(self, frame: Frame, n_known: int) -> int:
        """The faces asked for, or one more than are known while someone is missed."""
        is_anyone_missed = any(_is_missed(person, frame.time_s) for person in self.all)
        return max(self._n_faces, n_known + is_anyone_missed)


def _is_missed(person: Person, now_s: float) -> bool:
    """Whether a person's tracker is in doubt, or they left lately after more than a glimpse."""
    if person.tracker:
        return person.is_in_doubt
    return now_s - person.seen_s < _MISSED_FOR_S and person.span_s > _GLIMPSE_S


def _why_lost(person: Person, frame: Frame, is_cut: bool) -> Absence:
    if is_cut or not person.tracker:
        return Absence.CUT
    is_at_edge = person.pose.box().share_within(frame.width, frame.height) < _MOSTLY_INSIDE
    return Absence.LEFT_FRAME if is_at_edge else person.tracker.loss


def _places_after_reshaping(pose: Pose, before: complex, after: complex) -> list[Pose]:
    """Where a face may be once the picture is cropped, padded or scaled about its middle, or turned."""
    places, turned = [], complex(before.imag, before.real)
    for turn, size in ((1, before), (1j, turned), (-1j, turned)):
        for scale in (1.0, after.real / size.real, after.imag / size.imag):
            centre = after / 2 + scale * turn * (pose.centre - before / 2)
            places.append(Pose(centre, scale * turn * pose.axis))
    return list(dict.fromkeys(places))
