"""Search frames for faces: what a detector is shown, which of its finds count, and when it runs."""

import cmath
import math
from collections.abc import Sequence
from enum import Enum, auto

import cv2
import numpy as np

from rppg_torch._options import check_name
from rppg_torch.errors import UsageError
from rppg_torch.face.detectors import DETECTORS, Detection, Detector
from rppg_torch.face.pose import FACE, Box, Patch, Pose
from rppg_torch.inputs.frame import Frame, Lattice

_SEARCH_FACE_PX = 24  # a search scales the smallest face that it wants down to this
_NEAR, _NEAR_FACE_PX = Box(-1.1, -1.1, 2.2, 2.2), 60  # the crop around a face, and the face's width in it
_AT_EDGE, _PAST_EDGE = 0.3, -0.15  # of `Pose.inset`: a face that an edge may cut, and one too far outside
_WHITE_LEVEL, _MAX_GAIN = 220, 12.0  # for brightening a dim picture
_STEPS_A_PIXEL = 8  # to which a detection is rounded
_SURE, _LIKELY = 0.998, 0.95  # of the detector's score
_GREEN = 1.02  # green over red and over blue. No skin is green, in any ordinary light
_OTHER_VIEWS = (cmath.rect(1.15, 0.2), cmath.rect(0.9, -0.2))  # changes of size and roll


class Finder:
    """Runs a detector on as few pixels as will do: the whole frame scaled down, or a crop around a face."""

    def __init__(self, detector: str | Detector) -> None:
        if isinstance(detector, str):
            check_name(detector, DETECTORS, "detector")
            detector = DETECTORS[detector]
        self._detector = detector

    def search(
        self,
        frame: Frame,
        min_face_px: float,
        *,
        roll: float = 0.0,
        margin: float = 0.0,
        mirror: bool = False,
    ) -> list[Pose]:
        """Faces anywhere in the frame, largest first.

        Args:
            frame: The frame.
            min_face_px: The width of the smallest face that must be found.
            roll: Look for faces that are rolled by about this many radians.
            margin: Look this many pixels past the frame's edges, for faces that they cut.
            mirror: Fill that margin with the frame's mirror image, which completes half a face.
        """
        step = max(min_face_px / _SEARCH_FACE_PX, 1.0)
        view = Pose(complex(frame.width, frame.height) / 2, cmath.rect(step, roll))
        area = Box(-margin, -margin, frame.width + 2 * margin, frame.height + 2 * margin)
        x, y, width, height = Box.around(view.to_face(area.corners()))
        n_columns, n_rows = max(int(width), 1), max(int(height), 1)
        patch = Patch(Box(x, y, n_columns, n_rows), n_columns, n_rows)
        found = self._detect(frame, patch.lattice(view), min_face_px / step, mirror)
        return sorted(found, key=lambda pose: -pose.width)

    def near(self, frame: Frame, pose: Pose) -> Pose | None:
        """The face at about `pose`, if there is one. Seen upright, its landmarks are at their best."""
        return self._nearest(frame, pose)[0]

    def confirm(self, frame: Frame, candidates: Sequence[Pose], known: Sequence[Pose] = ()) -> list[Pose]:
        """The `candidates` that are not `known`, and that are found again in a crop of their own."""
        found: list[Pose] = []
        for candidate in candidates:
            if not any(map(candidate.overlaps, [*known, *found])):
                pose = self._confirmed(frame, candidate)
                if pose and not any(map(pose.overlaps, [*known, *found])):
                    found.append(pose)
        return found

    def largest(self, frame: Frame) -> Pose | None:
        """The largest face of a frame. Small ones are sought only if there is no large one."""
        for size_px in _face_sizes_px(frame):
            if found := self.confirm(frame, self.search(frame, size_px)):
                return found[0]
        return None

    def _confirmed(self, frame: Frame, candidate: Pose) -> Pose | None:
        """As `near`, for a new face. A doubtful one must not be green, and must be found in other views.

        A real face is found at any size and tilt. Foliage, or a face that is upside down, looks like one
        only by luck.
        """
        pose, score = self._nearest(frame, candidate)
        if pose is None or score >= _SURE:
            return pose
        colour = frame.colour(Patch(FACE, 8, 8).lattice(pose))[2:6, 2:6].mean((0, 1))
        if len(colour) == 3 and colour[1] > _GREEN * colour[::2].max():
            return None
        views = (Pose(pose.centre, pose.axis * change) for change in _OTHER_VIEWS)
        return pose if all(self._nearest(frame, view)[1] >= _LIKELY for view in views) else None

    def _nearest(self, frame: Frame, pose: Pose) -> tuple[Pose | None, float]:
        side = round(_NEAR.width * _NEAR_FACE_PX)
        lattice = Patch(_NEAR, side, side).lattice(pose)
        for mirror in (False, True) if pose.inset(frame) < _AT_EDGE else (False,):
            found = self._detect(frame, lattice, 0.8 * _NEAR_FACE_PX, mirror)
            if nearest := min(filter(pose.overlaps, found), key=pose.distance, default=None):
                return nearest, found[nearest]
        return None, 0.0

    def _detect(self, frame: Frame, lattice: Lattice, min_face_px: float, mirror: bool) -> dict[Pose, float]:
        """The score of each face."""
        colour = frame.colour(lattice)
        if not mirror and (coverage := frame.coverage(lattice)) is not None:
            colour[coverage < 0.5] = colour[::8, ::8].mean((0, 1))
        # Brighten a dim picture before it is rounded.
        brightest = max(np.percentile(colour[::8, ::8], 98), 1.0)
        rgb = cv2.convertScaleAbs(colour, alpha=float(np.clip(_WHITE_LEVEL / brightest, 1.0, _MAX_GAIN)))
        rgb = cv2.cvtColor(rgb, cv2.COLOR_GRAY2RGB) if colour.shape[2] == 1 else rgb
        scores = {}
        for found in _checked(self._detector(rgb, min_face_px)):
            centre, axis = map(_rounded, found.pose[:2])
            pose = Pose(lattice.to_frame(centre.real, centre.imag), axis * lattice.across)
            if 1 < pose.width < math.inf and pose.inset(frame) > _PAST_EDGE:
                scores[pose] = found.score
        return scores


def _rounded(point: complex) -> complex:
    """Round a detection, since a network's last digits depend on the number of threads."""
    return complex(np.round(point * _STEPS_A_PIXEL)) / _STEPS_A_PIXEL


def _checked(found: object) -> Sequence[Detection]:
    """Check what a user's detector returned."""
    if not isinstance(found, Sequence) or not all(isinstance(face, Detection) for face in found):
        raise UsageError(f"A detector must return a list of face.Detection; got {found!r:.60}.")
    for face in found:
        if len(face.box) != 4 or (face.landmarks is not None and np.shape(face.landmarks) != (5, 2)):
            raise UsageError("A Detection needs a box of four numbers, and any landmarks as (5, 2).")
    return found


_LARGE, _SMALL = 1 / 6, 1 / 30  # face widths, as shares of the frame's short side
_SMALLEST_PX = 32

# While a face is missing, the wait between searches grows with the time already spent in vain.
_FIRST_WAIT_S, _WAIT_GROWTH, _LONGEST_WAIT_S = 0.15, 0.1, 1.0
_HARD_WAIT_GROWTH, _LONGEST_HARD_WAIT_S = 0.4, 2.0
_RETURNING = 0.75  # a face that left may come back at this share of its width
_ROLL = math.radians(40)
_TURNS = (math.pi / 2, -math.pi / 2, math.pi)
_MARGIN = 0.3  # searched past the frame's edges, as a share of its short side

# While none is missing, newcomers are sought now and then.
_NEWCOMERS_EVERY_S = 4.0
_IN_A_GROUP = 0.6  # beside several faces, others down to this share of the smallest are sought
_BESIDE_A_PICTURE = 0.25  # a person may have this share of the width of a face on a poster
_MOTIONLESS = 0.003  # face widths between two of these searches. A live head moves further

# While the scene stays the same, most searches are skipped.
_IDLE_POLLS = 8  # one in this many is still made
_THUMBNAIL = (40, 30)  # columns and rows of the scene that are compared
_CHANGE = 0.15  # of the mean brightness


class _HardSearch(Enum):
    """The costly searches, in the order in which they take turns."""

    SMALL = auto()
    CUT_BY_EDGE = auto()
    MIRRORED_AT_EDGE = auto()
    TURNED = auto()
    ROLLED_RIGHT = auto()
    ROLLED_LEFT = auto()
    SMALL_AND_TURNED = auto()


class FaceSearch:
    """Decides when to search for new faces, and how hard, so that an empty video stays cheap.

    It searches often just after a face went missing, then less often, and rarely when none is missing. Most
    searches are for faces that are large, or as large as the one that left.
    """

    def __init__(self, finder: Finder) -> None:
        self._finder = finder
        self._known: Sequence[Pose] = ()
        self._before_loss: Sequence[Pose] = ()  # the faces as they were just before one left
        self._at_last_look: Sequence[Pose] = ()  # the faces when newcomers were last sought
        self._expected: list[Pose] = []
        self._roll = 0.0  # the right angles by which the faces are turned, in radians
        self._polled_s = self._hard_s = -math.inf  # when a search, and a hard one, was last due
        self._missing_since_s: float | None = None
        self._n_hard = 0  # hard searches since then
        self._n_hard_at_change = 0  # how many of them came before the scene last changed
        self._n_idle = 0  # searches that were skipped in a row
        self._scene = np.zeros(_THUMBNAIL[::-1], np.float32)  # at the last search

    def expect(self, places: Sequence[Pose]) -> None:
        """Look in these places in the next frame, before any search."""
        self._expected += places

    def new_faces(self, frame: Frame, known: Sequence[Pose], n_wanted: int) -> list[Pose]:
        """Faces that are not among the `known` ones, largest first; none when no search is due."""
        if len(known) < len(self._known):
            self._missing_since_s, self._before_loss = None, self._known
        self._known = known
        expected, self._expected = self._expected, []
        if found := self._finder.confirm(frame, expected, known):
            return found
        if known:
            self._roll = known[0].quarter_turns * math.pi / 2
        if len(known) < n_wanted:
            return self._seek_missing(frame, n_wanted - len(known))
        return self._seek_newcomers(frame)

    def _seek_missing(self, frame: Frame, n_missing: int) -> list[Pose]:
        now_s = frame.time_s
        if self._missing_since_s is None:
            self._missing_since_s, self._n_hard, self._n_hard_at_change = now_s, 0, 0
            self._polled_s = self._hard_s = -math.inf
        in_vain_s = now_s - self._missing_since_s
        if now_s - self._polled_s < min(_FIRST_WAIT_S + _WAIT_GROWTH * in_vain_s, _LONGEST_WAIT_S):
            return []
        self._polled_s = now_s
        if self._is_idle(frame, 1.0) and self._n_hard >= self._n_hard_at_change + len(_HardSearch):
            return []  # every kind of search has failed on this scene
        if np.ptp(self._scene) < 1e-3:  # a blank frame, as before a camera starts
            self._missing_since_s, self._n_hard, self._n_hard_at_change = now_s, 0, 0
            return []

        large_px, small_px = _face_sizes_px(frame)
        size_px = max(min([large_px, *(_RETURNING * pose.width for pose in self._before_loss)]), small_px)
        found = self._finder.confirm(frame, self._find(frame, size_px), self._known)
        is_hard_due = now_s - self._hard_s >= min(_HARD_WAIT_GROWTH * in_vain_s, _LONGEST_HARD_WAIT_S)
        if len(found) < n_missing and is_hard_due:
            self._hard_s = now_s
            found += self._finder.confirm(frame, self._find_harder(frame, size_px), [*self._known, *found])
        return found

    def _seek_newcomers(self, frame: Frame) -> list[Pose]:
        """Look for a newcomer, who matters if larger than a known face, and count the rest of a group.

        A known face may be a picture, and then smaller ones matter too. They are sought at the start, and
        whenever no known face has moved.
        """
        was_missing, self._missing_since_s = self._missing_since_s is not None, None
        is_group, is_start = len(self._known) > 1, not self._at_last_look
        is_urgent = is_start or (was_missing and is_group)
        if frame.time_s - self._polled_s < _NEWCOMERS_EVERY_S and not is_urgent:
            return []
        may_be_picture = all(
            any(pose.distance(before) < _MOTIONLESS for before in self._at_last_look) for pose in self._known
        )
        self._polled_s, self._at_last_look = frame.time_s, self._known
        smallest_px = min(pose.width for pose in self._known)
        newcomer_px = smallest_px * (_BESIDE_A_PICTURE if may_be_picture else 1)
        if self._is_idle(frame, newcomer_px**2) and not is_urgent:
            return []

        size_px, small_px = _face_sizes_px(frame)
        if is_start or may_be_picture or is_group:
            share = _BESIDE_A_PICTURE if is_start or may_be_picture else _IN_A_GROUP
            size_px = max(min(size_px, share * smallest_px), small_px)
        return self._finder.confirm(frame, self._find(frame, size_px), self._known)

    def _find(self, frame: Frame, size_px: float, roll: float = 0.0) -> list[Pose]:
        return self._finder.search(frame, size_px, roll=self._roll + roll)

    def _find_harder(self, frame: Frame, size_px: float) -> list[Pose]:
        """Make the next of the hard searches."""
        kind = list(_HardSearch)[self._n_hard % len(_HardSearch)]
        self._n_hard += 1
        _, small_px = _face_sizes_px(frame)
        if kind is _HardSearch.SMALL:
            return self._find(frame, small_px)
        if kind in (_HardSearch.CUT_BY_EDGE, _HardSearch.MIRRORED_AT_EDGE):
            margin, mirror = _MARGIN * min(frame.width, frame.height), kind is _HardSearch.MIRRORED_AT_EDGE
            return self._finder.search(frame, size_px, roll=self._roll, margin=margin, mirror=mirror)
        if kind in (_HardSearch.ROLLED_RIGHT, _HardSearch.ROLLED_LEFT):
            return self._find(frame, size_px, _ROLL if kind is _HardSearch.ROLLED_RIGHT else -_ROLL)
        if self._known:  # they show which way is up
            return []
        if kind is _HardSearch.SMALL_AND_TURNED:
            size_px = max(size_px / 2.5, small_px)
        return [pose for roll in _TURNS for pose in self._find(frame, size_px, roll)]

    def _is_idle(self, frame: Frame, area_px: float) -> bool:
        """Whether a search can wait, because less than `area_px` has changed since the last one."""
        n_columns, n_rows = _THUMBNAIL
        across, down = frame.width / n_columns, frame.height / n_rows
        lattice = Lattice(0j, complex(across), down * 1j, n_columns, n_rows, min(across, down))
        scene = frame.brightness(lattice)
        n_changed = np.count_nonzero(np.abs(scene - self._scene) > _CHANGE * scene.mean())
        self._n_idle += 1
        if n_changed * across * down >= area_px:
            self._n_hard_at_change = self._n_hard
        elif self._n_idle < _IDLE_POLLS:
            return True
        self._scene, self._n_idle = scene, 0
        return False


def _face_sizes_px(frame: Frame) -> tuple[float, float]:
    """The widths of the smallest face that counts as large, and of the smallest that is ever sought."""
    side = min(frame.width, frame.height)
    return max(_LARGE * side, _SMALLEST_PX), max(_SMALL * side, _SMALLEST_PX)
