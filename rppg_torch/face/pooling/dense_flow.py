"""Dense optical flow between two aligned pictures: Lucas-Kanade at every pixel, on two scales.

It is in floating point and selects nothing, so it is a smooth function of the pictures. Each picture is moved
half of the way, so that interpolation blurs both alike.
"""

from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np

_DAMPING = 1e-5  # a squared slope of log brightness a pixel. Flatter skin is taken not to move
_SHADING_PX = 2.0


class Flow(NamedTuple):
    """Half of each pixel's movement, in pixels."""

    x: np.ndarray
    y: np.ndarray

    def scaled(self, factor: float) -> "Flow":
        return Flow(self.x * factor, self.y * factor)

    def meet(self, before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move two `(channel, height, width)` pictures to where each pixel is half-way between them."""
        x, y = _grid(*self.x.shape)
        return _remap(before, x - self.x, y - self.y), _remap(after, x + self.x, y + self.y)


def texture(log: np.ndarray) -> np.ndarray:
    """Log brightness without its slow part, where shading and the pulse lie: they are not motion."""
    return log - cv2.GaussianBlur(log, (9, 9), _SHADING_PX)


def coarse_flow(before: np.ndarray, after: np.ndarray) -> Flow:
    """A first estimate from two `texture`s of half size, at a quarter of the size."""
    return _solve(before, after, None).scaled(2.0)


def refined(flow: Flow, before: np.ndarray, after: np.ndarray, noise: float) -> Flow:
    """Improve a `coarse_flow` on two `texture`s of full size. `noise` adds to the damping."""
    flow = _enlarged(flow, before.shape)
    (moved_before,), (moved_after,) = flow.meet(before[None], after[None])
    return _enlarged(_solve(moved_before, moved_after, flow, noise), before.shape)


def _solve(before: np.ndarray, after: np.ndarray, applied: Flow | None, noise: float = 0.0) -> Flow:
    """The whole flow, at half size, between two pictures that have been moved by the `applied` one."""
    both = before + after
    across, down = cv2.Sobel(both, -1, 1, 0, scale=1 / 16), cv2.Sobel(both, -1, 0, 1, scale=1 / 16)
    rest = (before - after) * 0.5
    if applied is not None:
        rest += across * applied.x + down * applied.y
    products = (across * across, across * down, down * down, across * rest, down * rest)
    xx, xy, yy, xt, yt = (cv2.GaussianBlur(cv2.pyrDown(product), (3, 3), 0) for product in products)
    # The damping grows with the slopes, so that rounding cannot make the determinant vanish.
    damping = _DAMPING + noise + 1e-3 * (xx + yy)
    xx, yy = xx + damping, yy + damping
    determinant = xx * yy - xy * xy
    return Flow((yy * xt - xy * yt) / determinant, (xx * yt - xy * xt) / determinant)


def _enlarged(flow: Flow, shape: tuple[int, ...]) -> Flow:
    """Undo `pyrDown` until the flow has this shape."""
    if flow.x.shape == shape:
        return flow
    smaller = _enlarged(flow, tuple((length + 1) // 2 for length in shape))
    return Flow(*(cv2.pyrUp(part, dstsize=shape[::-1]) for part in smaller))


def _remap(planes: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    moved = np.empty_like(planes)
    for plane, out in zip(planes, moved, strict=True):
        cv2.remap(plane, x, y, cv2.INTER_LINEAR, out, cv2.BORDER_REPLICATE)
    return moved


@lru_cache(maxsize=8)
def _grid(height: int, width: int) -> np.ndarray:
    return np.indices((height, width), np.float32)[::-1]
