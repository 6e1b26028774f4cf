"""The fine grid that maps of the pulse are drawn from. It has no part in the rate."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from rppg_torch.errors import UsageError
from rppg_torch.face.front_ends.cells import MAX_CELLS_A_SIDE
from rppg_torch.face.front_ends.changes import Changes
from rppg_torch.inputs.frame import Frame, Lattice

MAX_VALUES = 30_000_000
"""Cells times frames: four minutes of the finest grid at 30 fps, in about 0.7 GB."""


@dataclass(kw_only=True, eq=False)
class MapGrid(Changes):
    """The cells of `changes`, in green alone."""

    least_samples_a_cell: ClassVar[int] = 2

    @classmethod
    def of(cls, maps: Any) -> "MapGrid":
        """Check a user's `maps`: the cells a side, or the rows and the columns."""
        sides: Any = (maps, maps) if np.ndim(maps) == 0 else tuple(maps)
        if len(sides) != 2 or not all(
            isinstance(n, Integral) and not isinstance(n, bool) and 1 <= int(n) <= MAX_CELLS_A_SIDE
            for n in sides
        ):
            raise UsageError(
                f"maps must be the cells a side, or (rows, columns), from 1 to {MAX_CELLS_A_SIDE}; "
                f"got {maps!r:.40}."
            )
        return cls(rows=int(sides[0]), columns=int(sides[1]))

    def check_length(self, n_frames: float) -> None:
        if n_frames > (most := MAX_VALUES // (self.rows * self.columns)):
            raise UsageError(
                f"Maps of {self.rows} x {self.columns} cells are limited to {most:,} frames. "
                "Ask for fewer cells, or choose a part with --start and --end."
            )

    def _channels(self, frame: Frame, lattice: Lattice) -> np.ndarray:
        return frame.channels(lattice)[[len(frame.planes) // 2]]
