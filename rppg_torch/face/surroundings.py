"""The light in the rest of the picture. A rhythm that shows there as well is no pulse."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from rppg_torch.face.pose import Box
from rppg_torch.inputs.clock import Clock
from rppg_torch.inputs.frame import Frame

_PATCHES_A_SIDE = 6
_CLEARANCE = 0.9  # face widths from the middle of the face, which takes in the ears and the neck
_CUT = 0.15  # the median change of the patches' log green, apart from that of the exposure
_DARK_LEVEL = 8.0


class Surroundings:
    """The green of coarse patches that stand still in the frame.

    Attributes:
        greens: `(patch,)` for each frame.
    """

    def __init__(self) -> None:
        self.greens: deque[np.ndarray] = deque()

    def record(self, frame: Frame) -> None:
        self.greens.append(frame.overview(_PATCHES_A_SIDE).flatten())

    def is_cut(self) -> bool:
        """Whether most of the latest frame differs from the one before, by more than its exposure."""
        if len(self.greens) < 2:
            return False
        if np.count_nonzero(abs(self.greens[-1] - self.greens[-2]) > 1) < _PATCHES_A_SIDE:
            return False  # the usual case, found cheaply
        before, after = (np.maximum(self.greens[index], 0) + _DARK_LEVEL for index in (-2, -1))
        change, middle = np.sort(np.log(after / before)), _PATCHES_A_SIDE**2 // 2
        return bool(np.sort(abs(change - change[middle]))[middle] > _CUT)

    def around(self, places: Sequence[tuple[complex, complex, complex]], clock: Clock) -> np.ndarray:
        """`(patch, tick)`, the patches that a face never came near. Zero where frames are missing.

        Each of the `places` is the centre and the axis of a pose, and the size of its frame.
        """
        centre, axis, size = np.array(places).T
        is_clear = [
            (_distance(centre, Box.around(corners), size) > _CLEARANCE * np.abs(axis)).all()
            for corners in Box(0, 0, 1, 1).cells(_PATCHES_A_SIDE, _PATCHES_A_SIDE)
        ]
        return np.nan_to_num(clock.resample(np.array(self.greens).T[is_clear]))


def _distance(points: np.ndarray, box: Box, size: np.ndarray) -> np.ndarray:
    """In pixels, to a box that is given in shares of the frame's `size`."""
    beyond_x = np.abs(points.real - box.centre.real * size.real) - box.width * size.real / 2
    beyond_y = np.abs(points.imag - box.centre.imag * size.imag) - box.height * size.imag / 2
    return np.hypot(beyond_x.clip(0), beyond_y.clip(0))
