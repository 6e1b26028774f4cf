"""DistancePPG's region tracker: seven planar regions, each with its own affine motion."""

import math
from dataclasses import dataclass
from typing import ClassVar

import cv2
import numpy as np

from rppg_torch.dsp.checks import check_range
from rppg_torch.errors import UsageError
from rppg_torch.face.front_ends.base import FrontEnd, mask_of, masked_means
from rppg_torch.face.pose import Box, Patch, Pose
from rppg_torch.face.tracking.corners import find_corners, follow_corners, normalise
from rppg_torch.inputs.frame import Frame, Lattice

_PLANES = (
    *(Box(x, -0.56, 0.24, 0.24) for x in (-0.36, -0.12, 0.12)),  # forehead
    *(Box(x, 0.0, 0.24, 0.3) for x in (-0.39, 0.15)),  # cheeks
    *(Box(x, 0.5, 0.18, 0.18) for x in (-0.18, 0.0)),  # chin
)
_VIEW = Box(-0.55, -0.7, 1.1, 1.5)
_PX_PER_WIDTH = 160  # the paper's tolerances apply to a view in which the face is this wide
_SAMPLES_A_BLOCK = 6
_SEAM_S = 2.0  # over which the step at a new epoch is let back in
_MAX_GAP_S = 0.5  # after a longer absence, the regions are placed again

# Section 4.5 of the paper.
_N_FEATURES, _MIN_FEATURES = 50, 10
_MAX_ERROR_PX = 2.0
_MIN_INLIERS, _RANSAC_ITERATIONS = 0.7, 20


class _Plane:
    """One planar region through one epoch. Points are pixel indices of the view."""

    def __init__(self, box: Box, rows: int, columns: int, view: np.ndarray) -> None:
        self._rows, self._columns = rows, columns
        corners = (box.corners() - complex(_VIEW.x, _VIEW.y)) * _PX_PER_WIDTH
        left, top, width, height = (round(side) for side in Box.around(corners))
        mask = np.zeros_like(view)
        mask[top : top + height, left : left + width] = 1
        self._corners = np.stack([corners.real, corners.imag])[:, [0, 1, 3]] - 0.5
        self.features = find_corners(view, _N_FEATURES, 2, mask)

    @property
    def rejected(self) -> bool:
        return len(self.features) < _MIN_FEATURES

    def move(self, moved: np.ndarray, good: np.ndarray) -> None:
        """Follow the features' affine motion, or reject the region for the rest of the epoch."""
        before, self.features = self.features[good], moved[good]
        if self.rejected:
            return
        affine, inliers = cv2.estimateAffine2D(
            before, self.features, None, cv2.RANSAC, _MAX_ERROR_PX, _RANSAC_ITERATIONS
        )
        if affine is None or inliers.mean() < _MIN_INLIERS:
            self.features = self.features[:0]
        else:
            self._corners = affine[:, :2] @ self._corners + affine[:, 2:]

    def pool(self, frame: Frame, view: Lattice, pitch: float) -> np.ndarray:
        """`(block, channel)` means."""
        if self.rejected:
            return np.full((self._rows * self._columns, len(frame.planes)), np.nan, np.float32)
        origin, right, bottom = map(complex, view.to_frame(*(self._corners + 0.5)))
        width, height = self._columns * _SAMPLES_A_BLOCK, self._rows * _SAMPLES_A_BLOCK
        lattice = Lattice(origin, (right - origin) / width, (bottom - origin) / height, width, height, pitch)
        coverage, mask = frame.coverage(lattice), mask_of(frame, lattice)
        return masked_means(frame.colour(lattice), self._rows, self._columns, coverage, mask)


@dataclass(kw_only=True, eq=False)
class Planar(FrontEnd):
    """Blocks within seven regions on the forehead, the cheeks and the chin.

    Each region follows its own features. One that keeps too few, or whose motion is not affine, is
    invalid until the next epoch, when all are placed on the face again. The step that this would put in
    a block's trace is subtracted, and then let back in slowly.

    Attributes:
        epoch_s: How often the regions are placed again.
        block: The side of a block, in face widths.
    """

    source: ClassVar[str] = "Kumar, Veeraraghavan and Sabharwal 2015, sections 4.4 and 4.5"

    epoch_s: float = 10.0
    block: float = 0.06

    def start(self, roi: Box | None) -> None:
        if roi:
            raise UsageError(
                "The planar front end needs a face's landmarks. With roi or mask, use --regions grid."
            )
        check_range("epoch_s", self.epoch_s, 1, 3600)
        check_range("block", self.block, 0.02, 0.2)
        super().start(roi)
        self._patch = Patch(_VIEW, round(_VIEW.width * _PX_PER_WIDTH), round(_VIEW.height * _PX_PER_WIDTH))
        self._layout = [
            (box, round(box.height / self.block), round(box.width / self.block)) for box in _PLANES
        ]
        self._planes: list[_Plane] = []
        self._view = np.empty((0, 0), np.uint8)
        self._placed_s = self._seen_s = -math.inf
        self._seam: np.ndarray | float = 0.0

    def pool(self, frame: Frame, pose: Pose) -> np.ndarray:
        lattice = self._patch.lattice(pose)
        view = normalise(frame.brightness(lattice))
        is_continuing = frame.time_s - self._seen_s < _MAX_GAP_S
        if is_continuing:
            self._follow(view)
            means = self._means(frame, lattice) + self._seam * self._seam_left(frame.time_s)
        if not is_continuing or frame.time_s // self.epoch_s != self._placed_s // self.epoch_s:
            self._planes = [_Plane(*layout, view) for layout in self._layout]
            fresh = self._means(frame, lattice)
            self._seam = np.nan_to_num(means - fresh) if is_continuing else 0.0
            self._placed_s, means = frame.time_s, fresh + self._seam
        self._view, self._seen_s = view, frame.time_s
        return means

    def polygons(self) -> np.ndarray:
        return np.concatenate([box.cells(rows, columns) for box, rows, columns in self._layout])

    def _follow(self, view: np.ndarray) -> None:
        features = np.concatenate([plane.features for plane in self._planes])
        moved, good = follow_corners(self._view, view, features, levels=1, max_error=_MAX_ERROR_PX, window=16)
        ends = np.cumsum([len(plane.features) for plane in self._planes])[:-1]
        for plane, *own in zip(self._planes, np.split(moved, ends), np.split(good, ends), strict=True):
            plane.move(*own)

    def _means(self, frame: Frame, view: Lattice) -> np.ndarray:
        pitch = view.pitch * _PX_PER_WIDTH * self.block / _SAMPLES_A_BLOCK
        return np.concatenate([plane.pool(frame, view, pitch) for plane in self._planes])

    def _seam_left(self, time_s: float) -> float:
        return math.exp(-0.5 * ((time_s - self._placed_s) / _SEAM_S) ** 2)
