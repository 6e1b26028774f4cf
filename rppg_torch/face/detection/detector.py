"""What a face detector is, and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rppg_torch.face.pose import FACE, LANDMARKS, Box, Pose, to_complex


@dataclass(frozen=True, eq=False)
class Detection:
    """One face in a picture.

    Attributes:
        box: Its x, y, width and height in pixels, from the forehead to the chin.
        landmarks: `(5, 2)`, x and y of the eyes, the nose and the corners of the mouth, each pair from
            the left of the picture. Without them, the face is taken to be upright.
        score: The detector's confidence, up to 1. A doubtful face must be found in more views to count.
    """

    box: tuple[float, float, float, float]
    landmarks: np.ndarray | None = None
    score: float = 1.0

    @property
    def pose(self) -> Pose:
        if self.landmarks is not None:
            return Pose.fit(LANDMARKS, to_complex(self.landmarks))
        box = Box(*map(float, self.box))
        return Pose(box.centre, complex((box.width * box.height / FACE.height) ** 0.5))


Detector = Callable[[np.ndarray, float], Sequence[Detection]]
"""`detector(rgb, min_face_px)` finds the faces in `(height, width, 3)` uint8. It may miss smaller ones."""
