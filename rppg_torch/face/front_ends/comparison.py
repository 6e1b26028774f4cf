"""Compare two aligned pictures of a face: every pixel's change, and how far to trust it.

The noise of one frame cancels in the next only while the weights and the flow stay the same. So neither may
follow noise: the weights ignore a residual that noise explains, and a still face gets no flow.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import cv2
import numpy as np

from rppg_torch.face.skin import SkinMap

# Dense optical flow: Lucas-Kanade at every pixel, on two scales. It selects nothing, so it is a smooth
# function of the pictures. Each picture is moved half of the way, so that interpolation blurs both alike.

_FLAT_SLOPE = 1e-5  # a squared slope of log brightness a pixel. Flatter skin is taken not to move
_SHADING_PX = 2.0


class _Flow(NamedTuple):
    """Half of each pixel's movement, in pixels."""

    x: np.ndarray
    y: np.ndarray

    def scaled(self, factor: float) -> "_Flow":
        return _Flow(self.x * factor, self.y * factor)

    def meet(self, before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move two `(channel, height, width)` pictures to where each pixel is half-way between them."""
        x, y = _grid(*self.x.shape)
        return _remap(before, x - self.x, y - self.y), _remap(after, x + self.x, y + self.y)


def _texture(log: np.ndarray) -> np.ndarray:
    """Log brightness without its slow part, where shading and the pulse lie: they are not motion."""
    return log - cv2.GaussianBlur(log, (9, 9), _SHADING_PX)


def _coarse_flow(before: np.ndarray, after: np.ndarray) -> _Flow:
    """A first estimate from two `_texture`s of half size, at a quarter of the size."""
    return _lucas_kanade(before, after, None).scaled(2.0)


def _refined(flow: _Flow, before: np.ndarray, after: np.ndarray, noise: float) -> _Flow:
    """Improve a `_coarse_flow` on two `_texture`s of full size. `noise` adds to the damping."""
    flow = _enlarged(flow, before.shape)
    (moved_before,), (moved_after,) = flow.meet(before[None], after[None])
    return _enlarged(_lucas_kanade(moved_before, moved_after, flow, noise), before.shape)


def _lucas_kanade(before: np.ndarray, after: np.ndarray, applied: _Flow | None, noise: float = 0.0) -> _Flow:
    """The whole flow, at half size, between two pictures that have been moved by the `applied` one."""
    both = before + after
    across, down = cv2.Sobel(both, -1, 1, 0, scale=1 / 16), cv2.Sobel(both, -1, 0, 1, scale=1 / 16)
    rest = (before - after) * 0.5
    if applied is not None:
        rest += across * applied.x + down * applied.y
    products = (across * across, across * down, down * down, across * rest, down * rest)
    xx, xy, yy, xt, yt = (cv2.GaussianBlur(cv2.pyrDown(product), (3, 3), 0) for product in products)
    # The damping grows with the slopes, so that rounding cannot make the determinant vanish.
    damping = _FLAT_SLOPE + noise + 1e-3 * (xx + yy)
    xx, yy = xx + damping, yy + damping
    determinant = xx * yy - xy * xy
    return _Flow((yy * xt - xy * yt) / determinant, (xx * yt - xy * xt) / determinant)


def _enlarged(flow: _Flow, shape: tuple[int, ...]) -> _Flow:
    """Undo `pyrDown` until the flow has this shape."""
    if flow.x.shape == shape:
        return flow
    smaller = _enlarged(flow, tuple((length + 1) // 2 for length in shape))
    return _Flow(*(cv2.pyrUp(part, dstsize=shape[::-1]) for part in smaller))


def _remap(planes: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    moved = np.empty_like(planes)
    for plane, out in zip(planes, moved, strict=True):
        cv2.remap(plane, x, y, cv2.INTER_LINEAR, out, cv2.BORDER_REPLICATE)
    return moved


@lru_cache(maxsize=8)
def _grid(height: int, width: int) -> np.ndarray:
    return np.indices((height, width), np.float32)[::-1]


# The comparison

# Each pair is for a still face and for a moving one. They were chosen by the SNR of the waveform on still,
# moving and noisy video; halving or doubling one moves it by about 0.1 dB.
_TOLERANCE = (4e-3, 1e-4)  # the squared residual, beyond the noise, at which a pixel's weight is one half
_NOISE_MARGIN = (6.0, 2.0)  # times the residual's lower quartile
_MOTION = (0.0015, 0.003)  # the skin's RMS movement in a frame, in widths of the picture
_SURVEY_S = (0.15, 0.05)  # between surveys of the skin and the noise
_CHROMA = 2.0  # a change of hue counts this much more than one of brightness, as it is nearer to the pulse's
_RESIDUAL_PX = 1.0
_NOISE_POWER = 1.5  # the variance of log colour falls as this power of the level: between shot and read noise
_FLOW_DAMPING = 0.005  # times the noise
_MEMORY = 0.2  # each survey's share in the running motion and noise
_NOISE_RISE = 0.01  # its share when the residual grows, which is more often motion than noise
_NOT_SKIN = 0.02  # the weight of other pixels, so that a cell with no skin still has changes of its own
_MASKED_OUT = 1e-6  # likewise under a mask, where it only keeps the sums above zero
_SPARSE = np.s_[..., 1::6, 1::6]  # the pixels that a quantile is taken from
# Motion is a flow's product with the last, plus this share of its square. At a half, white noise cancels.
_OWN = 0.4


class _Picture:
    """A face's log colour, `(channel, height, width)` float32, and what the flow needs of it."""

    def __init__(self, log: np.ndarray) -> None:
        self.log, self._green = log, log[len(log) // 2]

    @cached_property
    def small(self) -> np.ndarray:
        return cv2.pyrDown(self._green)

    @cached_property
    def coarse(self) -> np.ndarray:
        return _texture(self.small)

    @cached_property
    def fine(self) -> np.ndarray:
        return _texture(self._green)


class Comparison:
    """Compares each picture with the last.

    The skin and the noise change slowly, so they are surveyed only now and then. So is a still face's motion.

    Args:
        first: `(channel, height, width)` float32 log colour.
        time_s: Its time.
        points: As for `SkinMap`.
    """

    def __init__(self, first: np.ndarray, time_s: float, points: np.ndarray | None) -> None:
        self._last = _Picture(first)
        self._flowed, self._n_since = self._last, 0  # the last picture with a flow, and the frames since
        self._surveyed_s = time_s
        self._skin_map = SkinMap(points)
        self._skin = self._skin_map.update(first, time_s, 0.0) + _NOT_SKIN
        self._flow: _Flow | None = None
        self._explained: np.ndarray | None = None  # each pixel's residual that may be noise
        self._square_motion = self._noise = 0.0
        self._moving = 0.0  # from 0 for a still face to 1. The flow is faded in by it

    def compare(
        self, log: np.ndarray, time_s: float, mask: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The change of `log` since the last picture, and each pixel's weight, above 0 and up to about 1.

        A `mask` says which pixels are skin in both pictures, and then their colour plays no part in that.
        """
        if mask is not None:
            self._skin = mask + _MASKED_OUT
        last, latest = self._last, _Picture(log)
        self._last, self._n_since = latest, self._n_since + 1
        before, after = last.log, log
        is_due = self._explained is None or time_s - self._surveyed_s >= self._blend(_SURVEY_S)
        if is_due or self._moving:
            flow = _coarse_flow(self._flowed.coarse, latest.coarse).scaled(1 / self._n_since)
            self._note_motion(flow)
            self._flowed, self._n_since = latest, 0
            if self._moving:
                flow = _refined(flow, last.fine, latest.fine, _FLOW_DAMPING * self._noise)
                before, after = flow.scaled(self._moving).meet(before, after)
        if is_due:
            self._surveyed_s = time_s
            if mask is None:
                self._skin = self._skin_map.update(log, time_s, self._moving) + _NOT_SKIN
        change = after - before
        residual = _residual(change)
        if is_due or self._explained is None:
            self._explained = self._note_noise(residual, latest)
        tolerance = self._blend(_TOLERANCE) + self._noise
        excess = cv2.max(residual, self._explained) - self._explained
        return change, self._skin * tolerance / (tolerance + excess)

    def _note_motion(self, flow: _Flow) -> None:
        """Update how much the face moves. A real movement lasts into the next frame, but noise reverses."""
        last, self._flow = self._flow or flow.scaled(0.0), flow
        square = flow.x * (last.x + _OWN * flow.x) + flow.y * (last.y + _OWN * flow.y)
        where, (still, moving) = self._skin[::4, ::4], _MOTION
        mean = float((square * where).sum() / where.sum()) * (2 / self._skin.shape[1]) ** 2
        limit = moving**2 / _MEMORY  # one jolt, or one key frame, is soon forgotten
        self._square_motion += _MEMORY * (min(max(mean, -limit), limit) - self._square_motion)
        motion = max(self._square_motion, 0.0) ** 0.5
        self._moving = min(max((motion - still) / (moving - still), 0.0), 1.0)

    def _note_noise(self, residual: np.ndarray, picture: _Picture) -> np.ndarray:
        """The most of each pixel's residual that noise may explain. It is more in the dark."""
        darkness = cv2.exp(-_NOISE_POWER * picture.small)
        darkness = cv2.pyrUp(darkness / _quantile(darkness, 0.5), dstsize=residual.shape[::-1])
        noise = float(_quantile(residual / darkness, 0.25))
        if self._noise:
            self._noise += (_MEMORY if noise < self._noise else _NOISE_RISE) * (noise - self._noise)
        else:
            self._noise = noise
        return self._blend(_NOISE_MARGIN) * self._noise * darkness

    def _blend(self, pair: tuple[float, float]) -> float:
        """A setting between its value for a still face and for a moving one."""
        return pair[0] * (pair[1] / pair[0]) ** self._moving


def _residual(change: np.ndarray) -> np.ndarray:
    """The local mean square of the change, less what the whole face shares, which includes the pulse."""
    own = change - _quantile(change, 0.5)[:, None, None]
    green = own[len(own) // 2]
    square = green * green
    for other in own[::2] if len(own) > 1 else ():
        square += np.square(_CHROMA * (other - green))
    return cv2.GaussianBlur(square, (5, 5), _RESIDUAL_PX)


def _quantile(image: np.ndarray, share: float) -> np.ndarray:
    """Over the last two axes, from a sparse set of pixels."""
    sparse = image[_SPARSE].reshape(*image.shape[:-2], -1)
    rank = int(share * sparse.shape[-1])
    return np.partition(sparse, rank)[..., rank]
