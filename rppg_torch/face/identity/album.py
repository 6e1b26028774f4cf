"""The pictures of one person that the report shows."""

import math

import cv2
import numpy as np

from rppg_torch.face.pose import Box, Patch, Pose, to_xy
from rppg_torch.inputs.frame import Frame

_PORTRAIT_PX, _THUMBNAIL_PX = 256, 64
_ZOOM = 1.35
_PORTRAIT_AFTER_S = 1.0  # by then, a camera's exposure has settled
_FIRST_INTERVAL_S = 0.25
_MAX_THUMBNAILS = 32


class Album:
    """One portrait, and a strip of thumbnails that is thinned as the clip grows, so its size is bounded.

    Attributes:
        portrait: `(height, width, 3)` uint8 RGB.
        strip: Each thumbnail by its time. While the face is away, they show where it was.
    """

    def __init__(self, extent: Box, frame: Frame, pose: Pose) -> None:
        side = _ZOOM * max(extent.width, extent.height)
        corner = extent.centre - side * (0.5 + 0.5j)
        self._square = Box(corner.real, corner.imag, side, side)
        self.portrait = self._photograph(frame, pose, _PORTRAIT_PX)
        self.strip: dict[float, np.ndarray] = {}
        self._portrait_due_s = frame.time_s + _PORTRAIT_AFTER_S
        self._interval_s = _FIRST_INTERVAL_S

    def add(self, frame: Frame, pose: Pose, *, is_seen: bool) -> None:
        """Take whichever pictures are due."""
        if is_seen and frame.time_s >= self._portrait_due_s:
            self.portrait, self._portrait_due_s = self._photograph(frame, pose, _PORTRAIT_PX), math.inf
        if frame.time_s // self._interval_s > next(reversed(self.strip), -1e300) // self._interval_s:
            self.strip[frame.time_s] = self._photograph(frame, pose, _THUMBNAIL_PX)
            self._thin()

    def absorb(self, earlier: "Album") -> None:
        """Put the pictures of an earlier visit before these."""
        first_s = next(iter(self.strip), math.inf)
        self.strip = {time_s: one for time_s, one in earlier.strip.items() if time_s < first_s} | self.strip
        self.portrait, self._portrait_due_s = earlier.portrait, math.inf
        self._interval_s = max(self._interval_s, earlier._interval_s)
        self._thin()

    def forget(self, before_s: float) -> None:
        while len(self.strip) > 1 and (first_s := next(iter(self.strip))) < before_s:
            del self.strip[first_s]

    def in_portrait(self, points: np.ndarray) -> np.ndarray:
        """From complex face coordinates to x and y in the portrait."""
        x, y, side, _ = self._square
        return to_xy((points - complex(x, y)) * _PORTRAIT_PX / side)

    def _thin(self) -> None:
        while len(self.strip) > _MAX_THUMBNAILS:
            self._interval_s *= 2
            firsts = {time_s // self._interval_s: time_s for time_s in reversed(self.strip)}
            self.strip = {time_s: self.strip[time_s] for time_s in reversed(firsts.values())}

    def _photograph(self, frame: Frame, pose: Pose, side_px: int) -> np.ndarray:
        pixels = Patch(self._square, side_px, side_px).photograph(frame, pose)
        return cv2.cvtColor(pixels, cv2.COLOR_GRAY2RGB) if pixels.shape[2] == 1 else pixels
