"""The front ends: the ways to divide a face into regions and pool them, ours by name and a user's own."""

from copy import copy
from typing import Any

import numpy as np

from rppg_torch.errors import UsageError
from rppg_torch.face.front_ends.base import FrontEnd
from rppg_torch.face.front_ends.cells import FaceBox, FaceGrid, Forehead
from rppg_torch.face.front_ends.changes import Changes
from rppg_torch.face.front_ends.crop import Crop
from rppg_torch.face.front_ends.masked import Segmented, SkinBayes, SkinKMeans, SkinRange
from rppg_torch.face.front_ends.planar import Planar
from rppg_torch.face.front_ends.spread import SkinSpread
from rppg_torch.face.pose import FACE, Box, Pose
from rppg_torch.inputs.frame import Frame

FRONT_ENDS: dict[str, type[FrontEnd]] = {
    "changes": Changes,
    "grid": FaceGrid,
    "forehead": Forehead,
    "planar": Planar,
    "segment": Segmented,
    "box": FaceBox,
    "skin-range": SkinRange,
    "skin-kmeans": SkinKMeans,
    "skin-bayes": SkinBayes,
    "skin-spread": SkinSpread,
    "crop": Crop,
}
"""The front ends by name. The fields of each class are its options."""


def name_of(regions: Any) -> str:
    """A front end's name in `FRONT_ENDS`, or that of a user's class."""
    names = {kind: name for name, kind in FRONT_ENDS.items()}
    return regions if isinstance(regions, str) else names.get(type(regions), type(regions).__name__)


class OwnFrontEnd(FrontEnd):
    """A user's own front end, with what it returns checked and what it leaves out filled in.

    It is any object with `pool`. It may have `start`, `polygons`, `weight`, `detector` and `tracker`.
    """

    def __init__(self, own: Any) -> None:
        if isinstance(own, type) or not callable(getattr(own, "pool", None)):
            raise UsageError(
                "regions must be the name of a front end, or an object with a method pool(frame, pose); "
                f"got {own!r:.60}."
            )
        options = {name: getattr(own, name) for name in ("detector", "tracker") if hasattr(own, name)}
        super().__init__(**options)
        self._own, self._label = own, type(own).__name__

    def start(self, roi: Box | None) -> None:
        super().start(roi)
        self._own, self._extent = copy(self._own), roi or FACE
        self._n_regions = 0
        if hasattr(self._own, "start"):
            self._own.start(roi)

    def pool(self, frame: Frame, pose: Pose) -> np.ndarray:
        given = self._own.pool(frame, pose)
        try:
            means = np.array(given, np.float32, ndmin=2)
        except (TypeError, ValueError):
            means = np.empty((0, 0), np.float32)
        self._n_regions = self._n_regions or len(means)
        if not means.size or means.shape != (self._n_regions, len(frame.planes)):
            raise UsageError(
                f"{self._label}.pool must return (region, channel) means, here "
                f"({self._n_regions or 1}, {len(frame.planes)}); got {means.shape} at {frame.time_s:.2f} s."
            )
        return means

    def polygons(self) -> np.ndarray:
        """Without outlines of its own, each region is drawn as a strip of the whole."""
        outlines = self._optional("polygons", n_axes=2)
        return self._extent.cells(1, self._n_regions) if outlines is None else outlines

    def weight(self) -> np.ndarray:
        weight = self._optional("weight", n_axes=1)
        return np.ones(self._n_regions) if weight is None else weight

    def _optional(self, name: str, *, n_axes: int) -> np.ndarray | None:
        if getattr(type(self._own), name, None) in (None, getattr(FrontEnd, name)):
            return None
        values = np.asarray(getattr(self._own, name)())
        if values.ndim != n_axes or len(values) != self._n_regions:
            raise UsageError(
                f"{self._label}.{name} must have {n_axes} axes, the first for its {self._n_regions} regions; "
                f"got {values.shape}."
            )
        return values
