"""Ruben's segmentation front end: the segment of the picture that holds the forehead."""

from dataclasses import dataclass
from typing import ClassVar

import cv2
import numpy as np

from rppg_torch.dsp.checks import check_range
from rppg_torch.face.front_ends._masked import Masked
from rppg_torch.face.front_ends.cells import FOREHEAD
from rppg_torch.face.pooling.skin_tone import likeness_to_skin
from rppg_torch.face.pose import Box

_MIN_SEGMENT_PX = 30
_MERGE_DISTANCE = 0.15  # in log colour
_MIN_OVERLAP = 0.3
_LIKE_THE_BEST = 0.8


@dataclass(kw_only=True, eq=False)
class Segment(Masked):
    """Graph-based segments (Felzenszwalb and Huttenlocher 2004), joined where their colours are alike.

    The region grows from the previous one, which keeps it consistent over time.
    If it has wandered off the forehead, as the detector places it, it is chosen afresh.

    Attributes:
        scale: Larger values give larger segments.
    """

    source: ClassVar[str] = "Ruben 2015, section 3.2"

    scale: float = 50.0

    def start(self, roi: Box | None) -> None:
        check_range("scale", self.scale, 1, 10_000)
        super().start(roi)
        self._points = None if roi else self._patch.points()
        x, y, width, height = Box(*(side / 2 for side in roi)) if roi else FOREHEAD
        points = self._patch.points() - complex(x, y)
        self._home = (points.real > 0) & (points.real < width) & (points.imag > 0) & (points.imag < height)

    def select(self, colour: np.ndarray, previous: np.ndarray) -> np.ndarray:
        from skimage.segmentation import felzenszwalb

        level = np.maximum(colour, 0) + 1
        picture = level / (2 * level.mean())  # so that `scale` does not depend on the exposure
        labels = felzenszwalb(picture, scale=self.scale, sigma=0.8, min_size=_MIN_SEGMENT_PX)
        # The thesis picks the first region by hand. Here the skin's tone tells forehead from fringe.
        likeness = likeness_to_skin(colour, self._points)
        forehead = self._home & (likeness >= _LIKE_THE_BEST * likeness[self._home].max())
        if previous.any():
            region = _grow(labels, np.log(level), previous > 0)
            if region[forehead].sum() >= _MIN_OVERLAP * forehead.sum():
                return region
        return _grow(labels, np.log(level), forehead)


def _grow(labels: np.ndarray, log_colour: np.ndarray, seed: np.ndarray) -> np.ndarray:
    """The segments that are like `seed` in colour and connect to it.

    One that lies mostly inside the seed may differ twice as much, so that the region does not flicker.
    """
    size = np.bincount(labels.ravel())
    sums = [np.bincount(labels.ravel(), channel.ravel()) for channel in np.moveaxis(log_colour, -1, 0)]
    distance = np.abs(np.stack(sums, 1) / size[:, None] - np.median(log_colour[seed], 0)).max(1)
    overlap = np.bincount(labels[seed], minlength=len(size))
    alike = distance < _MERGE_DISTANCE * np.where(overlap > size / 2, 2, 1)
    alike[overlap.argmax()] = True
    _, parts = cv2.connectedComponents(alike[labels].astype(np.uint8))
    return np.isin(parts, parts[seed & alike[labels]])
