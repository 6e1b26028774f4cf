"""Run a detector on as few pixels as will do: the whole frame scaled down, or a crop around a face."""

import cmath
import math

import cv2
import numpy as np

from rppg_torch._options import check_name
from rppg_torch.errors import UsageError
from rppg_torch.face.cascade import detect_cascade
from rppg_torch.face.detection import Detection, Detector
from rppg_torch.face.mtcnn import detect_mtcnn
from rppg_torch.face.pose import Box, Patch, Pose
from rppg_torch.inputs.frame import Frame

DETECTORS: dict[str, Detector] = {"mtcnn": detect_mtcnn, "cascade": detect_cascade}

_SEARCH_FACE_PX = 32  # a search scales the smallest face that it wants down to this
_NEAR_FACE_PX = 60
_NEAR = Box(-1.1, -1.1, 2.2, 2.2)
_MAX_GAIN = 12.0


class Finder:
    """Finds faces in frames with a detector, given by name or as a function."""

    def __init__(self, detector: str | Detector) -> None:
        if isinstance(detector, str):
            check_name(detector, DETECTORS, "detector")
            detector = DETECTORS[detector]
        self._detector = detector

    def search(self, frame: Frame, min_face_px: float, *, roll: float = 0.0) -> list[Pose]:
        """Faces anywhere in the frame that are rolled by about `roll` radians, largest first."""
        step = max(min_face_px / _SEARCH_FACE_PX, 1.0)
        view = Pose(complex(frame.width, frame.height) / 2, cmath.rect(step, roll))
        turned = Box.around(view.to_face(Box(0, 0, frame.width, frame.height).corners()))
        patch = Patch(turned, math.ceil(turned.width), math.ceil(turned.height))
        return sorted(self._detect(frame, patch, view, min_face_px / step), key=lambda pose: -pose.width)

    def near(self, frame: Frame, pose: Pose) -> Pose | None:
        """The face at about `pose`, if there is one. Seen upright, its landmarks are at their best."""
        side = round(_NEAR.width * _NEAR_FACE_PX)
        found = self._detect(frame, Patch(_NEAR, side, side), pose, 0.8 * _NEAR_FACE_PX)
        return min(filter(pose.overlaps, found), key=pose.distance, default=None)

    def _detect(self, frame: Frame, patch: Patch, view: Pose, min_face_px: float) -> list[Pose]:
        lattice = patch.lattice(view)
        colour = frame.colour(lattice)
        # Brighten a dim picture, since detectors are trained on well-exposed ones.
        gain = float(np.clip(220 / max(np.percentile(colour[::4, ::4], 98), 1.0), 1.0, _MAX_GAIN))
        rgb = cv2.convertScaleAbs(colour, alpha=gain)
        rgb = cv2.cvtColor(rgb, cv2.COLOR_GRAY2RGB) if colour.shape[2] == 1 else rgb
        found = self._detector(rgb, min_face_px)
        poses = [_checked(detection).pose for detection in found]
        return [
            Pose(lattice.to_frame(pose.centre.real, pose.centre.imag), pose.axis * lattice.across)
            for pose in poses
            if cmath.isfinite(pose.centre) and 1 < pose.width < math.inf
        ]


def _checked(found: object) -> Detection:
    if not isinstance(found, Detection) or len(found.box) != 4:
        raise UsageError(f"A detector must return a list of face.Detection; got {found!r:.60} in it.")
    if found.landmarks is not None and np.shape(found.landmarks) != (5, 2):
        raise UsageError(f"A detection's landmarks must be (5, 2); got {np.shape(found.landmarks)}.")
    return found
