"""When to search a frame for new faces, and how hard, so that an empty video stays cheap."""

import math
from collections.abc import Sequence

import numpy as np

from rppg_torch.face.detection.finder import Finder
from rppg_torch.face.pose import Pose
from rppg_torch.inputs.frame import Frame, Lattice

_LARGE, _SMALL = 1 / 6, 1 / 30  # face widths, as shares of the frame's short side
_SMALLEST_PX = 32
_ROLL = math.radians(40)
_MARGIN = 0.3  # of the short side
_N_COSTLY = 7  # kinds of costly search
_TURNED = (math.pi / 2, -math.pi / 2, math.pi)
_COMPANY = 0.6  # beside several faces, others that are this much smaller are sought too
_SCOUT_EVERY_S = 4.0
_BESIDE_A_PICTURE = 0.25  # a person may be this much smaller than a poster
_MOTIONLESS = 0.003  # face widths from one scouting to the next. A live head moves further
_IDLE_POLLS = 8  # while the scene stays the same, only one poll in this many leads to a search
_THUMBNAIL = (40, 30)
_CHANGE = 0.15  # of the mean brightness


class Search:
    """Looks for faces often just after one went missing, then less often; rarely when none is missing.

    Most searches are for faces that are large, or as large as the one that left. The costlier ones, for
    faces that are small, cut by the edge, rolled or turned over, take turns.
    """

    def __init__(self, finder: Finder) -> None:
        self._finder = finder
        self._polled_s = self._costly_s = -math.inf
        self._wanting_since_s: float | None = None
        self._n_turns = self._n_idle = 0
        self._changed_turn = 0  # the turn at which the scene last changed
        self._searched = np.zeros(_THUMBNAIL[::-1], np.float32)  # the scene at the last search
        self._known: Sequence[Pose] = ()
        self._left: Sequence[Pose] = ()  # the faces as they were just before one left
        self._expected: list[Pose] = []
        self._scouted: Sequence[Pose] = ()  # the faces at the last scouting
        self._roll = 0.0  # the right angles by which the faces are turned, in radians

    def expect(self, places: Sequence[Pose]) -> None:
        """Look in these places in the next frame, before any search."""
        self._expected += places

    def new_faces(self, frame: Frame, known: Sequence[Pose], n_wanted: int) -> list[Pose]:
        """Faces that are not among the `known` ones, largest first; none when no search is due."""
        if len(known) < len(self._known):
            self._wanting_since_s, self._left = None, self._known
        self._known = known
        expected, self._expected = self._expected, []
        if found := _confirmed(self._finder, frame, known, expected):
            return found
        if known:
            self._roll = known[0].quarter_turns * math.pi / 2
        return self._scout(frame) if len(known) >= n_wanted else self._seek(frame, n_wanted - len(known))

    def _scout(self, frame: Frame) -> list[Pose]:
        """Look for a newcomer, who matters if larger than a known face, and count the rest of a group.

        A known face may be a picture, and then smaller ones matter too. They are sought at the start, and
        whenever no known face has moved.
        """
        is_first, self._wanting_since_s = self._wanting_since_s is not None, None
        is_company, is_start = len(self._known) > 1, not self._scouted
        is_due = is_start or (is_first and is_company)
        if frame.time_s - self._polled_s < _SCOUT_EVERY_S and not is_due:
            return []
        is_picture = all(
            any(pose.distance(was) < _MOTIONLESS for was in self._scouted) for pose in self._known
        )
        self._polled_s, self._scouted = frame.time_s, self._known
        smallest_px = min(pose.width for pose in self._known)
        if self._is_idle(frame, (smallest_px * (_BESIDE_A_PICTURE if is_picture else 1)) ** 2) and not is_due:
            return []
        size_px, small_px = _sizes(frame)
        if is_start or is_picture or is_company:
            share = _BESIDE_A_PICTURE if is_start or is_picture else _COMPANY
            size_px = max(min(size_px, share * smallest_px), small_px)
        return _confirmed(self._finder, frame, self._known, self._find(frame, size_px))

    def _seek(self, frame: Frame, n_missing: int) -> list[Pose]:
        now_s = frame.time_s
        if self._wanting_since_s is None:
            self._wanting_since_s, self._n_turns, self._changed_turn = now_s, 0, 0
            self._polled_s = self._costly_s = -math.inf
        in_vain_s = now_s - self._wanting_since_s
        if now_s - self._polled_s < min(0.15 + 0.1 * in_vain_s, 1.0):
            return []
        self._polled_s = now_s
        if self._is_idle(frame, 1.0) and self._n_turns >= self._changed_turn + _N_COSTLY:
            return []
        if np.ptp(self._searched) < 1e-3:  # a blank frame, as before a camera starts
            self._wanting_since_s, self._n_turns, self._changed_turn = now_s, 0, 0
            return []
        large_px, small_px = _sizes(frame)
        size_px = max(min([large_px, *(0.75 * pose.width for pose in self._left)]), small_px)
        found = _confirmed(self._finder, frame, self._known, self._find(frame, size_px))
        if len(found) < n_missing and now_s - self._costly_s >= min(0.4 * in_vain_s, 2.0):
            self._costly_s = now_s
            found += _confirmed(self._finder, frame, [*self._known, *found], self._try_harder(frame, size_px))
        return found

    def _try_harder(self, frame: Frame, size_px: float) -> list[Pose]:
        turn = self._n_turns % _N_COSTLY
        self._n_turns += 1
        if turn == 0:
            return self._find(frame, _sizes(frame)[1])
        if turn in (1, 2):
            margin = _MARGIN * min(frame.width, frame.height)
            return self._finder.search(frame, size_px, roll=self._roll, margin=margin, mirror=turn == 2)
        if turn in (4, 5):
            return self._find(frame, size_px, _ROLL if turn == 4 else -_ROLL)
        if self._known:  # they show which way is up
            return []
        size_px = size_px if turn == 3 else max(size_px / 2.5, _sizes(frame)[1])
        return [pose for roll in _TURNED for pose in self._find(frame, size_px, roll)]

    def _find(self, frame: Frame, size_px: float, roll: float = 0.0) -> list[Pose]:
        return self._finder.search(frame, size_px, roll=self._roll + roll)

    def _is_idle(self, frame: Frame, area_px: float) -> bool:
        """Whether a search can wait, because less than `area_px` has changed since the last one."""
        n_columns, n_rows = _THUMBNAIL
        across, down = frame.width / n_columns, frame.height / n_rows
        scene = frame.brightness(
            Lattice(0j, complex(across), down * 1j, n_columns, n_rows, min(across, down))
        )
        n_changed = np.count_nonzero(np.abs(scene - self._searched) > _CHANGE * scene.mean())
        self._n_idle += 1
        if n_changed * across * down >= area_px:
            self._changed_turn = self._n_turns
        elif self._n_idle < _IDLE_POLLS:
            return True
        self._searched, self._n_idle = scene, 0
        return False


def search_thoroughly(finder: Finder, frame: Frame) -> list[Pose]:
    """The large faces of a frame or, without any, the small ones. Largest first."""
    searches = (_confirmed(finder, frame, [], finder.search(frame, size_px)) for size_px in _sizes(frame))
    return next(filter(None, searches), [])


def _sizes(frame: Frame) -> tuple[float, float]:
    side = min(frame.width, frame.height)
    return max(_LARGE * side, _SMALLEST_PX), max(_SMALL * side, _SMALLEST_PX)


def _confirmed(finder: Finder, frame: Frame, known: Sequence[Pose], candidates: Sequence[Pose]) -> list[Pose]:
    """New faces that the detector finds a second time, in a crop of their own."""
    found: list[Pose] = []
    for candidate in candidates:
        if not any(map(candidate.overlaps, [*known, *found])):
            pose = finder.confirm(frame, candidate)
            if pose and not any(map(pose.overlaps, [*known, *found])):
                found.append(pose)
    return found
