"""When to search a frame for new faces, and how hard, so that an empty video stays cheap."""

import itertools
import math
from collections.abc import Sequence

from rppg_torch.face.finder import Finder
from rppg_torch.face.pose import Pose
from rppg_torch.inputs.frame import Frame

_LARGE, _SMALL = 1 / 6, 1 / 30  # face widths, as shares of the frame's short side
_SMALLEST_PX = 32
_ROLL = math.radians(40)
_MARGIN = 0.3  # of the short side
_SCOUT_EVERY_S = 8.0


class Search:
    """Looks for faces often just after one went missing, then less often; rarely when none is missing.

    Most searches are for faces that are large, or as large as the one that left. The costlier ones, for
    faces that are small, cut by the edge or rolled, take turns.
    """

    def __init__(self, finder: Finder) -> None:
        self._finder = finder
        self._quick_s = self._costly_s = -math.inf  # when each kind of search last ran
        self._wanting_since_s: float | None = None
        self._turns = itertools.count()
        self._known: Sequence[Pose] = ()
        self._left: Sequence[Pose] = ()  # the faces as they were just before one left

    def new_faces(self, frame: Frame, known: Sequence[Pose], n_wanted: int) -> list[Pose]:
        """Faces that are not among the `known` ones, largest first; none when no search is due."""
        now_s = frame.time_s
        if len(known) < len(self._known):
            self._wanting_since_s, self._left = None, self._known
        self._known = known
        if len(known) >= n_wanted:
            self._wanting_since_s = None
            if now_s - self._quick_s < _SCOUT_EVERY_S:
                return []
            self._quick_s = now_s
            return _confirmed(self._finder, frame, known, self._finder.search(frame, _sizes(frame)[0]))
        if self._wanting_since_s is None:
            self._wanting_since_s, self._turns = now_s, itertools.count()
            self._quick_s = self._costly_s = -math.inf
        in_vain_s = now_s - self._wanting_since_s
        if now_s - self._quick_s < min(0.15 + 0.1 * in_vain_s, 1.0):
            return []
        self._quick_s = now_s
        if _is_blank(frame):
            self._wanting_since_s, self._turns = now_s, itertools.count()
            return []
        large_px, small_px = _sizes(frame)
        size_px = max(min([large_px, *(0.75 * pose.width for pose in self._left)]), small_px)
        found = _confirmed(self._finder, frame, known, self._finder.search(frame, size_px))
        if len(known) + len(found) < n_wanted and now_s - self._costly_s >= min(0.4 * in_vain_s, 2.0):
            self._costly_s = now_s
            found += _confirmed(self._finder, frame, [*known, *found], self._search_harder(frame, size_px))
        return found

    def _search_harder(self, frame: Frame, size_px: float) -> list[Pose]:
        turn = next(self._turns) % 5
        if turn == 0:
            return self._finder.search(frame, _sizes(frame)[1])
        if turn in (1, 2):
            margin = _MARGIN * min(frame.width, frame.height)
            return self._finder.search(frame, size_px, margin=margin, mirror=turn == 2)
        return self._finder.search(frame, size_px, roll=_ROLL if turn == 3 else -_ROLL)


def search_thoroughly(finder: Finder, frame: Frame) -> list[Pose]:
    """The large faces of a frame or, without any, the small ones. Largest first."""
    searches = (_confirmed(finder, frame, [], finder.search(frame, size_px)) for size_px in _sizes(frame))
    return next(filter(None, searches), [])


def _is_blank(frame: Frame) -> bool:
    """Whether the frame is of one shade, as before a camera starts."""
    some = frame.planes[frame.luma][::8, ::8]
    return bool(some.min() == some.max())


def _sizes(frame: Frame) -> tuple[float, float]:
    side = min(frame.width, frame.height)
    return max(_LARGE * side, _SMALLEST_PX), max(_SMALL * side, _SMALLEST_PX)


def _confirmed(finder: Finder, frame: Frame, known: Sequence[Pose], candidates: Sequence[Pose]) -> list[Pose]:
    """New faces that the detector finds a second time, in a crop of their own."""
    found: list[Pose] = []
    for candidate in candidates:
        if not any(map(candidate.overlaps, [*known, *found])):
            pose = finder.near(frame, candidate)
            if pose and not any(map(pose.overlaps, [*known, *found])):
                found.append(pose)
    return found
