"""Compare two aligned pictures of a face: every pixel's change, and how far to trust it."""

import math
from functools import cached_property

import cv2
import numpy as np

from rppg_torch.face.dense_flow import coarse_flow, refined, texture

# The squared residual at which a pixel's weight is one half. On a still face the noise of one frame cancels
# in the next only while the weights stay the same, so there they give way only to the likes of a blink.
_TOLERANCE_STILL, _TOLERANCE_MOVING = 2e-3, 1e-4
_CHROMA = 2.0  # a change of hue counts this much more than one of brightness, as it is nearer to the pulse's
_RESIDUAL_PX = 1.0
_STILL, _MOVING = 0.0015, 0.003  # the skin's mean movement in a frame, in widths of the picture
_MOTION_SHARE = 0.2  # of each frame in that mean


class Picture:
    """A face's log colour, `(channel, height, width)` float32, and what the flow needs of it."""

    def __init__(self, log: np.ndarray) -> None:
        self.log, self._green = log, log[len(log) // 2]
        self.coarse = texture(cv2.pyrDown(self._green))

    @cached_property
    def fine(self) -> np.ndarray:
        return texture(self._green)


class Comparison:
    """Compares each picture with the last. Flow is spent only on a face that moves, and is faded in."""

    def __init__(self, first: np.ndarray) -> None:
        self._last = Picture(first)
        self._motion = 0.0

    def compare(self, log: np.ndarray, skin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The change of `log` since the last, and each pixel's trust in it, from 0 to 1.

        Args:
            log: `(channel, height, width)` float32 log colour.
            skin: `(height, width)`, positive weights of the pixels whose movement matters.
        """
        last, latest = self._last, Picture(log)
        self._last, before, after = latest, last.log, log
        flow = coarse_flow(last.coarse, latest.coarse)
        where = skin[::4, ::4]
        motion = 2 * float((cv2.magnitude(*flow) * where).sum() / where.sum()) / log.shape[2]
        self._motion += _MOTION_SHARE * (motion - self._motion)
        share = min(max((max(self._motion, motion / 2) - _STILL) / (_MOVING - _STILL), 0.0), 1.0)
        if share:
            before, after = refined(flow, last.fine, latest.fine).scaled(share).meet(before, after)
        change = after - before
        tolerance = _TOLERANCE_STILL * math.pow(_TOLERANCE_MOVING / _TOLERANCE_STILL, share)
        return change, tolerance / (tolerance + _residual(change))


def _residual(change: np.ndarray) -> np.ndarray:
    """The local mean square of the change that the face as a whole does not share, as it does the pulse."""
    sparse = change[:, 2::6, 2::6].reshape(len(change), -1)
    middle = sparse.shape[1] // 2
    own = change - np.partition(sparse, middle)[:, middle, None, None]
    green = own[len(own) // 2]
    square = green * green
    for other in own[::2] if len(own) > 1 else ():
        square += np.square(_CHROMA * (other - green))
    return cv2.GaussianBlur(square, (5, 5), _RESIDUAL_PX)
