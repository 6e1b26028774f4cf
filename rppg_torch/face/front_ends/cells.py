"""Front ends that pool equal cells of a rectangle on the face: `grid`, `forehead` and `box`."""

import math
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from rppg_torch.dsp.checks import check_range
from rppg_torch.face.front_ends.base import (
    LEAST_MASKED,
    FrontEnd,
    cell_means,
    mask_of,
    masked_means,
    weighted_mean,
)
from rppg_torch.face.pose import FACE, Box, Patch, Pose
from rppg_torch.face.skin import likeness_to_skin
from rppg_torch.inputs.frame import Frame

FOREHEAD = Box(-0.3, -0.56, 0.6, 0.26)
MAX_CELLS_A_SIDE = 64
_SAMPLES_A_SIDE = 72


@dataclass(kw_only=True, eq=False)
class _Cells(FrontEnd):
    """Plain means of `rows` by `columns` cells. A cell counts only while all of it is in the frame."""

    extent: ClassVar[Box] = FACE
    samples_a_side: ClassVar[int] = _SAMPLES_A_SIDE
    least_samples_a_cell: ClassVar[int] = 4

    rows: int
    columns: int

    def start(self, roi: Box | None) -> None:
        super().start(roi)
        check_range("rows", self.rows, 1, MAX_CELLS_A_SIDE)
        check_range("columns", self.columns, 1, MAX_CELLS_A_SIDE)
        box = roi or self.extent
        density = self.samples_a_side / max(box.width, box.height)
        # Each cell gets a whole number of samples.
        width, height = (
            count * max(math.ceil(density * length / count - 1e-6), self.least_samples_a_cell)
            for count, length in ((self.columns, box.width), (self.rows, box.height))
        )
        self._patch = Patch(box, width, height)

    def pool(self, frame: Frame, pose: Pose) -> np.ndarray:
        lattice = self._patch.lattice(pose)
        colour, mask = frame.colour(lattice), mask_of(frame, lattice)
        self._observe(colour, mask)
        return masked_means(colour, self.rows, self.columns, frame.coverage(lattice), mask)

    def polygons(self) -> np.ndarray:
        return self._patch.box.cells(self.rows, self.columns)

    def _observe(self, colour: np.ndarray, mask: np.ndarray | None) -> None:
        """See each frame's patch, for a subclass that learns from it."""


@dataclass(kw_only=True, eq=False)
class FaceGrid(_Cells):
    """Super-pixels over the whole face, each with a weight for how much of it is skin.

    The weights come from the mean of all frames, and never enter the means, so they add no step. Under
    a mask, a cell's mean is all skin, so each cell that the mask reaches has a weight of one.
    """

    source: ClassVar[str] = "This project, after Ruben 2015 and Kumar et al. 2015"

    rows: int = 8
    columns: int = 8

    def start(self, roi: Box | None) -> None:
        super().start(roi)
        self._on_face = roi is None
        self._total: np.ndarray | float = 0.0
        self._total_mask: np.ndarray | float = 0.0
        self._n_frames = 0

    def absorb(self, earlier: Self) -> None:
        self._total += earlier._total
        self._n_frames += earlier._n_frames

    def weight(self) -> np.ndarray:
        if (kept := self._share_kept()) is not None:
            return (kept >= LEAST_MASKED).astype(float)
        points = self._patch.points() if self._on_face else None
        likeness = likeness_to_skin(np.asarray(self._total / self._n_frames), points)
        return cell_means(likeness, self.rows, self.columns)[:, 0].clip(0, 1)

    def areas(self) -> np.ndarray:
        return super().areas() * (1.0 if (kept := self._share_kept()) is None else kept)

    def _share_kept(self) -> np.ndarray | None:
        """The share of each cell that the masks kept on average, if there were any."""
        if not isinstance(self._total_mask, np.ndarray):
            return None
        return cell_means(self._total_mask / self._n_frames, self.rows, self.columns)[:, 0]

    def _observe(self, colour: np.ndarray, mask: np.ndarray | None) -> None:
        self._total += colour
        self._total_mask += 0.0 if mask is None else mask
        self._n_frames += 1


@dataclass(kw_only=True, eq=False)
class Forehead(_Cells):
    """Super-pixels on the forehead."""

    source: ClassVar[str] = "Ruben 2015, sections 3.1 and 4.4"
    extent: ClassVar[Box] = FOREHEAD

    rows: int = 3
    columns: int = 7


@dataclass(kw_only=True, eq=False)
class FaceBox(FrontEnd):
    """The plain mean of the face's box, or of the part of it that is in the frame."""

    source: ClassVar[str] = "Kumar et al. 2015 (face averaging); Jiang et al. 2014"

    def start(self, roi: Box | None) -> None:
        super().start(roi)
        self._patch = Patch(roi or FACE, _SAMPLES_A_SIDE, _SAMPLES_A_SIDE)
        self._weight = np.ones((_SAMPLES_A_SIDE, _SAMPLES_A_SIDE), np.float32)

    def pool(self, frame: Frame, pose: Pose) -> np.ndarray:
        lattice = self._patch.lattice(pose)
        coverage, mask = frame.coverage(lattice), mask_of(frame, lattice)
        return weighted_mean(frame.colour(lattice), self._weight, coverage, mask)

    def polygons(self) -> np.ndarray:
        return self._patch.box.cells(1, 1)
