"""A fixed region of interest, which stands in for a face."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from rppg_torch.errors import UsageError
from rppg_torch.face.pose import Box, Pose
from rppg_torch.inputs.frame import Frame


@dataclass(frozen=True)
class Roi:
    """A rectangle in the pixels of the upright frame."""

    box: Box

    @classmethod
    def of(cls, roi: Sequence[float]) -> "Roi":
        """Check a user's `(x, y, width, height)`."""
        try:
            box = Box(*map(float, roi))
        except (TypeError, ValueError):
            raise UsageError(f"roi must be four numbers: x, y, width and height; got {roi!r:.60}.") from None
        if not all(map(math.isfinite, box)) or min(box.x, box.y) < 0 or min(box.width, box.height) < 1:
            raise UsageError(f"roi must start inside the frame and be at least a pixel a side; got {box[:]}.")
        return cls(box)

    @property
    def pose(self) -> Pose:
        return Pose(self.box.centre, complex(self.box.width))

    @property
    def extent(self) -> Box:
        """The rectangle in the coordinates of its own pose."""
        aspect = self.box.height / self.box.width
        return Box(-0.5, -aspect / 2, 1.0, aspect)

    def check_inside(self, frame: Frame) -> None:
        x, y, width, height = self.box
        if x + width > frame.width or y + height > frame.height:
            raise UsageError(
                f"roi {x:g} {y:g} {width:g} {height:g} (x, y, width, height) reaches outside the "
                f"{frame.width} x {frame.height} frame."
            )
