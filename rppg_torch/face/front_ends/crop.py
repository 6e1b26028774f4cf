"""`crop`: aligned pictures of the face, for video networks."""

from dataclasses import dataclass
from typing import ClassVar

from rppg_torch.dsp.checks import check_range
from rppg_torch.face.front_ends.changes import Changes
from rppg_torch.face.pooling.cropping import Spool, Spooled
from rppg_torch.face.pose import Box, Patch, Pose
from rppg_torch.inputs.frame import Frame


@dataclass(kw_only=True, eq=False)
class Crop(Changes):
    """A square around the face, with the eyes level, in every frame. What is outside the frame is black.

    It also pools the cells of `changes`, from which the confidence is read.

    Attributes:
        size: The side in pixels.
        span: The side in face widths. A fixed `roi` is stretched to the square instead.
    """

    source: ClassVar[str] = "This project; the input of methods.VideoNetwork"

    size: int = 72
    span: float = 1.5

    def __post_init__(self) -> None:
        self._spool = Spool()  # shared by the copies that follow each person

    def start(self, roi: Box | None) -> None:
        super().start(roi)
        check_range("size", self.size, 4, 512)
        check_range("span", self.span, 0.25, 4)
        square = Box(-self.span / 2, -self.span / 2, self.span, self.span)
        self._square = Patch(roi or square, self.size, self.size)

    def crop(self, frame: Frame, pose: Pose) -> Spooled:
        return self._spool.add(self._square.photograph(frame, pose))
