"""Put each frame's face crop aside on disk, and later on the clock of the traces."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import cv2
import numpy as np

from rppg_torch._crops import CropFile

_CROPS_A_FILE = 8192


class Spooled(NamedTuple):
    """Where one crop is kept."""

    file: CropFile
    place: int

    def read(self) -> np.ndarray:
        return self.file.read(self.place)


class Spool:
    """Takes any number of crops. It starts a new file now and then, so forgotten crops free their room."""

    def __init__(self) -> None:
        self._file: CropFile | None = None

    def add(self, crop: np.ndarray) -> Spooled:
        if self._file is None or self._file.count == _CROPS_A_FILE:
            self._file = CropFile(crop.shape)
        return Spooled(self._file, self._file.append(crop))


def resample_crops(by_frame: Mapping[int, Spooled], position: np.ndarray) -> Iterator[np.ndarray]:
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
