"""DistancePPG's region tracker: seven planar regions, each with its own affine motion."""

import math
from dataclasses import dataclass
from typing import ClassVar

import cv2
import numpy as np

from rppg_torch.dsp.checks import check_range
from rppg_torch.errors import UsageError
from rppg_torch.face.front_ends.base import FrontEnd, mask_of, masked_means
from rppg_torch.face.pose import Box, Patch, Pose, to_xy
from rppg_torch.face.tracking.corners import find_corners, follow_corners, normalise
from rppg_torch.inputs.frame import Frame

_PLANES = (
    *(Box(x, -0.56, 0.24, 0.24) for x in (-0.36, -0.12, 0.12)),  # forehead
    *(Box(x, 0.0, 0.24, 0.3) for x in (-0.39, 0.15)),  # cheeks
    *(Box(x, 0.5, 0.18, 0.18) for x in (-0.18, 0.0)),  # chin
)
_VIEW = Box(-0.55, -0.7, 1.1, 1.5)
_PX_PER_WIDTH = 160  # the paper's tolerances apply to a view in which the face is this wide
_SAMPLES_A_BLOCK = 6
_FINEST_BLOCK = 0.04  # smaller blocks share pixels
_FOLLOW_EVERY_S = 0.09  # in between, the regions move with the face as a whole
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

    def samples(self) -> np.ndarray:
        """`(block, row, column)`, where its blocks are sampled, as complex points of the view."""
        origin, right, bottom = self._corners[0] + 1j * self._corners[1] + (0.5 + 0.5j)
        down, across = (
            ((np.arange(n * _SAMPLES_A_BLOCK) + 0.5) / (n * _SAMPLES_A_BLOCK)).reshape(n, -1)
            for n in (self._rows, self._columns)
        )
        points = origin + (bottom - origin) * down[:, None, :, None] + (right - origin) * across[:, None]
        return points.reshape(-1, _SAMPLES_A_BLOCK, _SAMPLES_A_BLOCK)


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
        density = _SAMPLES_A_BLOCK / max(self.block, _FINEST_BLOCK)
        self._colours = Patch(_VIEW, round(_VIEW.width * density), round(_VIEW.height * density))
        self._layout = [
            (box, round(box.height / self.block), round(box.width / self.block)) for box in _PLANES
        ]
        self._planes: list[_Plane] = []
        self._view = np.empty((0, 0), np.uint8)
        self._placed_s = self._followed_s = self._seen_s = -math.inf
        self._seam: np.ndarray | float = 0.0

    def pool(self, frame: Frame, pose: Pose) -> np.ndarray:
        is_continuing, self._seen_s = frame.time_s - self._seen_s < _MAX_GAP_S, frame.time_s
        is_new_epoch = not is_continuing or frame.time_s // self.epoch_s != self._placed_s // self.epoch_s
        if is_new_epoch or frame.time_s - self._followed_s >= _FOLLOW_EVERY_S:
            view = normalise(frame.brightness(self._patch.lattice(pose)))
            if is_continuing:
                self._follow(view)
            self._view, self._followed_s = view, frame.time_s
        if is_continuing:
            means = self._means(frame, pose) + self._seam * self._seam_left(frame.time_s)
        if is_new_epoch:
            self._planes = [_Plane(*layout, self._view) for layout in self._layout]
            self._lay_out_samples()
            fresh = self._means(frame, pose)
            self._seam = np.nan_to_num(means - fresh) if is_continuing else 0.0
            self._placed_s, means = frame.time_s, fresh + self._seam
        return means

    def polygons(self) -> np.ndarray:
        return np.concatenate([box.cells(rows, columns) for box, rows, columns in self._layout])

    def _follow(self, view: np.ndarray) -> None:
        features = np.concatenate([plane.features for plane in self._planes])
        moved, good = follow_corners(self._view, view, features, levels=1, max_error=_MAX_ERROR_PX, window=16)
        ends = np.cumsum([len(plane.features) for plane in self._planes])[:-1]
        for plane, *own in zip(self._planes, np.split(moved, ends), np.split(good, ends), strict=True):
            plane.move(*own)
        self._lay_out_samples()

    def _lay_out_samples(self) -> None:
        """Put all the blocks in one column, as pixel indices of the patch of colour."""
        by_plane = [plane.samples() for plane in self._planes]
        points = np.concatenate(by_plane).reshape(-1, _SAMPLES_A_BLOCK)
        scale = np.array(
            [self._colours.width / self._patch.width, self._colours.height / self._patch.height], np.float32
        )
        self._samples = to_xy(points) * scale - 0.5
        self._is_rejected = np.repeat([plane.rejected for plane in self._planes], list(map(len, by_plane)))

    def _means(self, frame: Frame, pose: Pose) -> np.ndarray:
        """`(block, channel)`; NaN in a rejected region."""
        lattice = self._colours.lattice(pose)
        coverage, mask = (
            None if patch is None else self._sampled(patch)
            for patch in (frame.coverage(lattice), mask_of(frame, lattice))
        )
        colour = np.atleast_3d(self._sampled(frame.colour(lattice)))
        means = masked_means(colour, len(self._is_rejected), 1, coverage, mask)
        means[self._is_rejected] = np.nan
        return means

    def _sampled(self, patch: np.ndarray) -> np.ndarray:
        return cv2.remap(patch, self._samples, None, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)

    def _seam_left(self, time_s: float) -> float:
        return math.exp(-0.5 * ((time_s - self._placed_s) / _SEAM_S) ** 2)
