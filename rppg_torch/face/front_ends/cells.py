"""Front ends that pool equal cells of a rectangle on the face: `grid`, `forehead` and `box`."""

import math
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from rppg_torch.dsp.checks import check_range
from rppg_torch.face.front_ends._base import FrontEnd, cell_means, weighted_mean
from rppg_torch.face.pooling.skin_tone import likeness_to_cheeks
from rppg_torch.face.pose import FACE, Box, Patch, Pose
from rppg_torch.inputs.frame import Frame

FOREHEAD = Box(-0.3, -0.56, 0.6, 0.26)
_MAX_CELLS_A_SIDE = 64
_SAMPLES_A_SIDE = 72
_MIN_SAMPLES_A_CELL = 4


@dataclass(kw_only=True, eq=False)
class _Cells(FrontEnd):
    """Plain means of `rows` by `columns` cells. A cell counts only while all of it is in the frame."""

    extent: ClassVar[Box] = FACE
    samples_a_side: ClassVar[int] = _SAMPLES_A_SIDE

    rows: int
    columns: int

    def start(self, roi: Box | None) -> None:
        super().start(roi)
        check_range("rows", self.rows, 1, _MAX_CELLS_A_SIDE)
        check_range("columns", self.columns, 1, _MAX_CELLS_A_SIDE)
        box = roi or self.extent
        density = self.samples_a_side / max(box.width, box.height)
        width, height = (
            count * max(math.ceil(density * length / count - 1e-6), _MIN_SAMPLES_A_CELL)
            for count, length in ((self.columns, box.width), (self.rows, box.height))
        )
        self._patch = Patch(box, width, height)

    def pool(self, frame: Frame, pose: Pose) -> np.ndarray:
        lattice = self._patch.lattice(pose)
        colour = frame.colour(lattice)
        self._observe(colour)
        return cell_means(colour, self.rows, self.columns, frame.coverage(lattice))

    def polygons(self) -> np.ndarray:
        return self._patch.box.cells(self.rows, self.columns)

    def _observe(self, colour: np.ndarray) -> None:
        """See each frame's patch, for a subclass that learns from it."""


@dataclass(kw_only=True, eq=False)
class Grid(_Cells):
    """Super-pixels over the whole face, each with a weight for how much of it is skin.

    The weights come from the mean of all frames, and never enter the means, so they add no step.
    """

    source: ClassVar[str] = "This project, after Ruben 2015 and Kumar et al. 2015"

    rows: int = 8
    columns: int = 8

    def start(self, roi: Box | None) -> None:
        super().start(roi)
        self._on_face = roi is None
        self._total: np.ndarray | float = 0.0
        self._n_frames = 0

    def absorb(self, earlier: Self) -> None:
        self._total += earlier._total
        self._n_frames += earlier._n_frames

    def weight(self) -> np.ndarray:
        points = self._patch.points() if self._on_face else None
        likeness = likeness_to_cheeks(np.asarray(self._total / self._n_frames), points)
        return cell_means(likeness, self.rows, self.columns)[:, 0].clip(0, 1)

    def _observe(self, colour: np.ndarray) -> None:
        self._total += colour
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

    source: ClassVar[str] = "Kumar et al. 2015 (face averaging); Jiang et al."

    def start(self, roi: Box | None) -> None:
        super().start(roi)
        self._patch = Patch(roi or FACE, _SAMPLES_A_SIDE, _SAMPLES_A_SIDE)
        self._weight = np.ones((_SAMPLES_A_SIDE, _SAMPLES_A_SIDE), np.float32)

    def pool(self, frame: Frame, pose: Pose) -> np.ndarray:
        lattice = self._patch.lattice(pose)
        return weighted_mean(frame.colour(lattice), self._weight, frame.coverage(lattice))

    def polygons(self) -> np.ndarray:
        return self._patch.box.cells(1, 1)
