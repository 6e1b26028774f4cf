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
_MIN_INTERVAL_S, _MAX_INTERVAL_S = 0.15, 1.0
_BACK_OFF = 0.1  # the interval, as a share of how long the search has been in vain
_SCOUT_EVERY_S = 4.0


class Search:
    """Looks for faces often just after one went missing, then less often; rarely when none is missing."""

    def __init__(self, finder: Finder) -> None:
        self._finder = finder
        self._last_s = -math.inf
        self._wanting_since_s: float | None = None
        self._turns = itertools.count()

    def new_faces(self, frame: Frame, known: Sequence[Pose], n_wanted: int) -> list[Pose]:
        """Faces that are not among the `known` ones, largest first; none when no search is due."""
        if len(known) >= n_wanted:
            self._wanting_since_s, interval_s = None, _SCOUT_EVERY_S
        elif self._wanting_since_s is None:
            self._wanting_since_s, interval_s = frame.time_s, 0.0
            self._turns = itertools.count()
        else:
            in_vain_s = frame.time_s - self._wanting_since_s
            interval_s = min(max(_BACK_OFF * in_vain_s, _MIN_INTERVAL_S), _MAX_INTERVAL_S)
        if frame.time_s - self._last_s < interval_s:
            return []
        self._last_s = frame.time_s
        large_px, small_px = _sizes(frame)
        found = _confirmed(self._finder, frame, known, large_px, 0.0)
        if len(known) + len(found) < n_wanted:  # take turns at the costlier searches
            size_px, roll = ((small_px, 0.0), (large_px, _ROLL), (large_px, -_ROLL))[next(self._turns) % 3]
            found += _confirmed(self._finder, frame, [*known, *found], size_px, roll)
        return found


def search_thoroughly(finder: Finder, frame: Frame) -> list[Pose]:
    """The large faces of a frame or, without any, the small ones. Largest first."""
    large_px, small_px = _sizes(frame)
    return _confirmed(finder, frame, [], large_px, 0.0) or _confirmed(finder, frame, [], small_px, 0.0)


def _sizes(frame: Frame) -> tuple[float, float]:
    side = min(frame.width, frame.height)
    return max(_LARGE * side, _SMALLEST_PX), max(_SMALL * side, _SMALLEST_PX)


def _confirmed(
    finder: Finder, frame: Frame, known: Sequence[Pose], size_px: float, roll: float
) -> list[Pose]:
    """New faces that the detector finds a second time, in a crop of their own."""
    found: list[Pose] = []
    for candidate in finder.search(frame, size_px, roll=roll):
        if not any(map(candidate.overlaps, [*known, *found])):
            pose = finder.near(frame, candidate)
            if pose and not any(map(pose.overlaps, [*known, *found])):
                found.append(pose)
    return found
