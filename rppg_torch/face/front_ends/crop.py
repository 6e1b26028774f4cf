"""`crop`: aligned pictures of the face for video networks, kept on disk and then put on the traces' clock."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar

import cv2
import numpy as np

from rppg_torch._crops import CropFile
from rppg_torch.dsp.checks import check_range
from rppg_torch.face.front_ends.base import StoredCrop
from rppg_torch.face.front_ends.changes import Changes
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
        self._spool = _Spool()  # shared by the copies that follow each person

    def start(self, roi: Box | None) -> None:
        super().start(roi)
        check_range("size", self.size, 4, 512)
        check_range("span", self.span, 0.25, 4)
        square = Box(-self.span / 2, -self.span / 2, self.span, self.span)
        self._square = Patch(roi or square, self.size, self.size)

    def crop(self, frame: Frame, pose: Pose) -> StoredCrop:
        return self._spool.add(self._square.photograph(frame, pose))


_CROPS_A_FILE = 8192


class _Spool:
    """Takes any number of crops. It starts a new file now and then, so forgotten crops free their room."""

    def __init__(self) -> None:
        self._file: CropFile | None = None

    def add(self, crop: np.ndarray) -> StoredCrop:
        if self._file is None or self._file.count == _CROPS_A_FILE:
            self._file = CropFile(crop.shape)
        return StoredCrop(self._file, self._file.append(crop))


def resample_crops(by_frame: Mapping[int, StoredCrop], position: np.ndarray) -> Iterator[np.ndarray]:
    """A crop for each tick, interpolated between frames as colours are. It is black where there is no face.

    Args:
        by_frame: The crops, by the index of their frame.
        position: `(tick,)`, each tick as a fractional index of the frames; NaN inside a gap.
    """
    black = np.zeros(next(iter(by_frame.values())).file.shape, np.uint8)
    for place in np.nan_to_num(position, nan=-1):
        before, after, share = by_frame.get(math.floor(place)), by_frame.get(math.ceil(place)), place % 1
        if not before or not after:
            yield black
        elif not share:
            yield before.read()
        else:
            yield cv2.addWeighted(before.read(), 1 - share, after.read(), share, 0).reshape(black.shape)
