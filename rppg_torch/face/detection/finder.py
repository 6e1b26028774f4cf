"""Run a detector on as few pixels as will do: the whole frame scaled down, or a crop around a face."""

import cmath
import math
from collections.abc import Sequence

import cv2
import numpy as np

from rppg_torch._options import check_name
from rppg_torch.errors import UsageError
from rppg_torch.face.detection.cascade import detect_cascade
from rppg_torch.face.detection.detector import Detection, Detector
from rppg_torch.face.detection.mtcnn import detect_mtcnn
from rppg_torch.face.pose import FACE, Box, Patch, Pose
from rppg_torch.inputs.frame import Frame, Lattice

DETECTORS: dict[str, Detector] = {"mtcnn": detect_mtcnn, "cascade": detect_cascade}

_SEARCH_FACE_PX = 24  # a search scales the smallest face that it wants down to this
_NEAR_FACE_PX = 60
_NEAR = Box(-1.1, -1.1, 2.2, 2.2)
_MAX_GAIN = 12.0
_STEPS_A_PIXEL = 8
_SURE, _LIKELY = 0.998, 0.95  # of the detector's score
_GREEN = 1.02  # green over red and over blue. No skin is green, in any ordinary light
_OTHER_VIEWS = (cmath.rect(1.15, 0.2), cmath.rect(0.9, -0.2))


class Finder:
    """Finds faces in frames with a detector, given by name or as a function."""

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

    def confirm(self, frame: Frame, candidate: Pose) -> Pose | None:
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
        for mirror in (False, True) if pose.inset(frame) < 0.3 else (False,):
            found = self._detect(frame, lattice, 0.8 * _NEAR_FACE_PX, mirror)
            if nearest := min(filter(pose.overlaps, found), key=pose.distance, default=None):
                return nearest, found[nearest]
        return None, 0.0

    def _detect(self, frame: Frame, lattice: Lattice, min_face_px: float, mirror: bool) -> dict[Pose, float]:
        """The score of each face."""
        colour = frame.colour(lattice)
        if not mirror and (coverage := frame.coverage(lattice)) is not None:
            colour[coverage < 0.5] = colour[::8, ::8].mean((0, 1))
        # Brighten a dim picture, since detectors are trained on well-exposed ones.
        gain = float(np.clip(220 / max(np.percentile(colour[::8, ::8], 98), 1.0), 1.0, _MAX_GAIN))
        rgb = cv2.convertScaleAbs(colour, alpha=gain)
        rgb = cv2.cvtColor(rgb, cv2.COLOR_GRAY2RGB) if colour.shape[2] == 1 else rgb
        scores = {}
        for found in _checked(self._detector(rgb, min_face_px)):
            centre, axis = map(_rounded, found.pose[:2])
            pose = Pose(lattice.to_frame(centre.real, centre.imag), axis * lattice.across)
            if 1 < pose.width < math.inf and pose.inset(frame) > -0.15:
                scores[pose] = found.score
        return scores


def _rounded(point: complex) -> complex:
    """A network's last digits depend on the number of threads, and nothing that follows should."""
    return complex(np.round(point * _STEPS_A_PIXEL)) / _STEPS_A_PIXEL


def _checked(found: object) -> Sequence[Detection]:
    """Check what a user's detector returned."""
    if not isinstance(found, Sequence) or not all(isinstance(face, Detection) for face in found):
        raise UsageError(f"A detector must return a list of face.Detection; got {found!r:.60}.")
    for face in found:
        if len(face.box) != 4 or (face.landmarks is not None and np.shape(face.landmarks) != (5, 2)):
            raise UsageError("A Detection needs a box of four numbers, and any landmarks as (5, 2).")
    return found
