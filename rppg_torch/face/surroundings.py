"""The light in the rest of the picture. A rhythm that shows there as well is no pulse."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from rppg_torch.face.pose import Box, Pose
from rppg_torch.inputs.clock import Clock
from rppg_torch.inputs.frame import Frame

_PATCHES_A_SIDE = 6
_CLEARANCE = 0.9  # face widths from the middle of the face, which takes in the ears and the neck


class Surroundings:
    """The green of coarse patches that stand still in the frame.

    Attributes:
        greens: `(patch,)` for each frame.
    """

    def __init__(self) -> None:
        self.greens: deque[np.ndarray] = deque()
        self._frame = Box(0, 0, 1, 1)

    def record(self, frame: Frame) -> None:
        self._frame = Box(0, 0, frame.width, frame.height)
        self.greens.append(frame.overview(_PATCHES_A_SIDE).flatten())

    def around(self, poses: Sequence[Pose], clock: Clock) -> np.ndarray:
        """`(patch, tick)`, the patches that a face never came near. Zero where frames are missing."""
        centre, axis = np.array(poses).T
        is_clear = [
            (_distance(centre, Box.around(corners)) > _CLEARANCE * np.abs(axis)).all()
            for corners in self._frame.cells(_PATCHES_A_SIDE, _PATCHES_A_SIDE)
        ]
        return np.nan_to_num(clock.resample(np.array(self.greens).T[is_clear]))


def _distance(points: np.ndarray, box: Box) -> np.ndarray:
    offset = points - box.centre
    beyond_x, beyond_y = np.abs(offset.real) - box.width / 2, np.abs(offset.imag) - box.height / 2
    return np.hypot(beyond_x.clip(0), beyond_y.clip(0))
