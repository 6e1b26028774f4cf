"""A skin mask, sampled as a frame is."""

from dataclasses import dataclass, replace

import numpy as np

from rppg_torch.face.pose import Pose
from rppg_torch.inputs.frame import Frame, Lattice

_PURITY = (
    8  # a sample's weight is its share of skin to this power, so one on the mask's edge has next to none
)


@dataclass(frozen=True, eq=False)
class Mask:
    """Gives the weights of a patch's pixels. It is what `Frame.mask` holds.

    Attributes:
        picture: One where there is skin, and zero elsewhere.
        back: From the pixels of a later frame to those of `picture`, if the mask is carried along.
    """

    picture: Frame
    back: Pose | None = None

    @classmethod
    def over(cls, frame: Frame, is_skin: np.ndarray) -> "Mask":
        """`is_skin` is `(height, width)` at any resolution."""
        return cls(Frame((is_skin.view(np.uint8),), np.eye(1, 2), 0, frame.width, frame.height, frame.time_s))

    def carried(self, start: Pose, now: Pose) -> "Mask":
        """The mask of a region that has moved since it was drawn."""
        turn = start.axis / now.axis
        return replace(self, back=Pose(start.centre - turn * now.centre, turn))

    def __call__(self, lattice: Lattice) -> np.ndarray:
        if back := self.back:
            origin, across, down = back.to_frame(lattice.origin), *(back.axis * x for x in lattice[1:3])
            lattice = lattice._replace(origin=origin, across=across, down=down)
        return self.picture.brightness(lattice).clip(0, 1) ** _PURITY
