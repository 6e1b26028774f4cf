"""Compare each aligned picture of a face with the one before: every pixel's change, and how far to trust it.

The noise of one frame cancels in the next only while the weights and the flow stay the same. So neither may
follow noise: the weights ignore a residual that noise explains, and a still face gets no flow.

A block of pictures is worked on as one *strip*, `(picture * height, width[, channel])`, so that each step is
one call of OpenCV. A filter then reaches a few rows into the next picture, which only touches the weights
and the flow at the rim. Colours have a spare fourth channel, since OpenCV is the fastest with four.
"""

from copy import copy
from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np

from rppg_torch.face.skin import DARK_LEVEL, SkinMap

SIDE_MULTIPLE = 4
"""A picture's height and width must be multiples of this, since it is halved twice."""

# Dense optical flow: Lucas-Kanade at every pixel, on two scales. It selects nothing, so it is a smooth
# function of the pictures. Each picture is moved half of the way, so that interpolation blurs both alike.

_FLAT_SLOPE = 1e-5  # a squared slope of log brightness a pixel. Flatter skin is taken not to move
_SHADING_PX = 2.0
_LUMA = np.array([[0.3, 0.59, 0.11, 0]], np.float32)  # it is free of a codec's coarse chroma


class _Flow(NamedTuple):
    """Half of each pixel's movement in pixels, as strips with one picture for each pair."""

    x: np.ndarray
    y: np.ndarray

    def scaled(self, factor: float) -> "_Flow":
        return _Flow(self.x * factor, self.y * factor)

    def doubled(self) -> "_Flow":
        """On twice as many rows and columns."""
        return _Flow(cv2.pyrUp(self.x), cv2.pyrUp(self.y))

    def meet(self, strip: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move both pictures of each pair to where each pixel is half-way between them."""
        height = len(strip) - len(self.x)
        x, y, reach = _grid(len(self.x), height, strip.shape[1])
        down = cv2.min(cv2.max(self.y, -reach), reach)
        return (
            cv2.remap(strip[:-height], x - self.x, y - down, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE),
            cv2.remap(strip[height:], x + self.x, y + down, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE),
        )


@lru_cache(maxsize=4)
def _grid(n_rows: int, height: int, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The x and y of a strip's pixels, and how far each may move up or down within its picture."""
    y, x = np.indices((n_rows, width), np.float32)
    return x, y, np.minimum(y % height, height - 1 - y % height)


def _texture(log: np.ndarray) -> np.ndarray:
    """Log brightness without its slow part, where shading and the pulse lie: they are not motion."""
    return log - cv2.GaussianBlur(log, (9, 9), _SHADING_PX)


def _lucas_kanade(before: np.ndarray, after: np.ndarray, applied: _Flow | None, noise: float = 0.0) -> _Flow:
    """The whole flow, at half size, between two strips that have been moved by the `applied` one."""
    both = before + after
    across, down = cv2.Sobel(both, -1, 1, 0, scale=1 / 16), cv2.Sobel(both, -1, 0, 1, scale=1 / 16)
    rest = cv2.addWeighted(before, 0.5, after, -0.5, 0)
    if applied is not None:
        rest += across * applied.x + down * applied.y
    factors = ((across, across), (across, down), (down, down), (across, rest), (down, rest))
    xx, xy, yy, xt, yt = (cv2.GaussianBlur(cv2.pyrDown(one * other), (3, 3), 0) for one, other in factors)
    # The damping grows with the slopes, so that rounding cannot make the determinant vanish.
    damping = cv2.addWeighted(xx, 1e-3, yy, 1e-3, _FLAT_SLOPE + noise)
    xx, yy = xx + damping, yy + damping
    determinant = xx * yy - xy * xy
    return _Flow((yy * xt - xy * yt) / determinant, (xx * yt - xy * xt) / determinant)


# The comparison

# Each pair is for a still face and for a moving one. They were chosen by the SNR of the waveform on still,
# moving and noisy video; halving or doubling one moves it by about 0.1 dB.
_TOLERANCE = (4e-3, 1e-4)  # the squared residual, beyond the noise, at which a pixel's weight is one half
_NOISE_MARGIN = (6.0, 2.0)  # times the residual's lower quartile
_MOTION = (0.003, 0.005)  # the skin's RMS movement a frame, in picture widths. Less may be a codec's noise
_CHROMA = 2.0  # a change of hue counts this much more than one of brightness, as it is nearer to the pulse's
_RESIDUAL_AXES = np.array(
    [[0, 1, 0, 0], [_CHROMA, -_CHROMA, 0, 0], [0, -_CHROMA, _CHROMA, 0], [0, 0, 0, 0]], np.float32
)
_NOISE_POWER = 1.5  # the variance of log colour falls as this power of the level: between shot and read noise
_FLOW_DAMPING = 0.005  # times the noise
_NOISE_FALL = 0.6  # each block's share in the running noise
_NOISE_RISE = 0.05  # its share when the residual grows, which is more often motion than noise
_NOT_SKIN = 0.02  # the weight of other pixels, so that a cell with no skin still has changes of its own
_MASKED_OUT = 1e-6  # likewise under a mask, where it only keeps the sums above zero
# Motion is a flow's product with the last, plus this share of its square. At a half, white noise cancels.
_OWN = 0.4


class Comparison:
    """Compares the blocks of one face in turn. The skin, the noise and the motion are surveyed once a block.

    Args:
        points: As for `SkinMap`.
    """

    def __init__(self, points: np.ndarray | None) -> None:
        self._skin_map = SkinMap(points)
        self._skin: np.ndarray | None = None
        self._noise = 0.0
        self._moving = 0.0  # from 0 for a still face to 1. The flow is faded in by it

    def copy(self) -> "Comparison":
        """One that can go on from here, and leave this one as it is."""
        other = copy(self)
        other._skin_map = copy(self._skin_map)
        return other

    def compare(
        self, colour: np.ndarray, time_s: float, masks: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Strips of each pair's change of log colour, and of its pixels' weights, above 0 and up to about 1.

        Args:
            colour: `(picture, height, width, 4)` from 0 to 255. The first is the last of the block before.
            time_s: That of the last.
            masks: `(picture, height, width)`, which pixels are skin. Their colour then plays no part in that.
        """
        n_pairs, height, width = len(colour) - 1, *colour.shape[1:3]
        log = cv2.log(colour.reshape(-1, width, 4) + DARK_LEVEL)
        usual = cv2.pyrDown(log.reshape(colour.shape)[::-4].mean(0))
        skin = self._follow_skin(usual, time_s, n_pairs) if masks is None else _in_both(masks)

        luma = cv2.transform(log, _LUMA)
        coarse = _texture(cv2.pyrDown(luma))
        flow = _lucas_kanade(coarse[: -height // 2], coarse[height // 2 :], None).scaled(2.0)
        self._note_motion(flow, skin[::4, ::4], height // 4)
        before, after = log[:-height], log[height:]
        if self._moving:
            flow = flow.doubled().doubled()
            flow = _lucas_kanade(*flow.meet(_texture(luma)), flow, _FLOW_DAMPING * self._noise)
            before, after = flow.scaled(self._moving).doubled().meet(log)
        change = after - before

        residual = _residual(change, n_pairs)
        explained = self._note_noise(residual, usual[..., 1])
        tolerance = self._blend(_TOLERANCE) + self._noise
        trust = tolerance / (tolerance + (residual - explained).clip(0))
        return change, skin * cv2.pyrUp(trust.reshape(-1, width // 2))

    def _follow_skin(self, usual: np.ndarray, time_s: float, n_pairs: int) -> np.ndarray:
        """A strip that fades from the last block's likeness to skin to this one's."""
        skin = cv2.pyrUp(self._skin_map.update(usual[..., :3], time_s, self._moving)) + _NOT_SKIN
        last, self._skin = skin if self._skin is None else self._skin, skin
        shares = np.arange(1, n_pairs + 1, dtype=np.float32)[:, None, None] / n_pairs
        return (last + shares * (skin - last)).reshape(-1, skin.shape[1])

    def _note_motion(self, flow: _Flow, skin: np.ndarray, height: int) -> None:
        """How much the face moves. A real movement lasts into the next frame, but noise reverses."""
        square = sum(part * (np.roll(part, height, 0) + _OWN * part) for part in flow)
        by_pair = (square * skin).reshape(-1, height * skin.shape[1]).mean(1) / skin.mean()
        still, moving = _MOTION
        limit = 4 * moving**2  # so that one jolt, or one key frame, is not enough
        mean = float((by_pair * (2 / (4 * skin.shape[1])) ** 2).clip(-limit, limit).mean())
        self._moving = min(max((max(mean, 0.0) ** 0.5 - still) / (moving - still), 0.0), 1.0)

    def _note_noise(self, residual: np.ndarray, log_green: np.ndarray) -> np.ndarray:
        """The most of each pixel's residual that noise may explain. It is more in the dark."""
        darkness = np.exp(-_NOISE_POWER * log_green)
        darkness /= _quantile(darkness.ravel(), 0.5)
        noise = float(_quantile((residual[:, ::3, ::3] / darkness[::3, ::3]).ravel(), 0.25))
        share = 1.0 if not self._noise else _NOISE_FALL if noise < self._noise else _NOISE_RISE
        self._noise += share * (noise - self._noise)
        return self._blend(_NOISE_MARGIN) * self._noise * darkness

    def _blend(self, pair: tuple[float, float]) -> float:
        """A setting between its value for a still face and for a moving one."""
        return pair[0] * (pair[1] / pair[0]) ** self._moving


def _in_both(masks: np.ndarray) -> np.ndarray:
    return np.minimum(masks[:-1], masks[1:]).reshape(-1, masks.shape[2]) + _MASKED_OUT


def _residual(change: np.ndarray, n_pairs: int) -> np.ndarray:
    """The local mean square of the change, less what the whole face shares, which includes the pulse.

    It is `(pair, height / 2, width / 2)`.
    """
    width = change.shape[1]
    own = cv2.transform(change, _RESIDUAL_AXES).reshape(n_pairs, -1, width, 4)
    shared = _quantile(own[:, 1::6, 1::6].reshape(n_pairs, -1, 4).swapaxes(1, 2), 0.5)
    rows = own.reshape(n_pairs, -1, 4 * width)
    rows -= np.tile(shared, width)[:, None]
    square = cv2.transform(np.square(own, out=own).reshape(change.shape), np.ones((1, 4), np.float32))
    return cv2.pyrDown(square).reshape(n_pairs, -1, width // 2)


def _quantile(values: np.ndarray, share: float) -> np.ndarray:
    """Along the last axis."""
    rank = int(share * values.shape[-1])
    return np.partition(values, rank)[..., rank]
