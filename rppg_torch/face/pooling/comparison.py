"""Compare two aligned pictures of a face: every pixel's change, and how far to trust it.

The noise of one frame cancels in the next only while the weights and the flow stay the same. So neither may
follow noise: the weights ignore a residual that noise explains, and a still face gets no flow.
"""

from functools import cached_property

import cv2
import numpy as np

from rppg_torch.face.pooling.dense_flow import Flow, coarse_flow, refined, texture
from rppg_torch.face.pooling.skin_tone import SkinMap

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
_SPARSE = np.s_[..., 1::6, 1::6]
# The weight of a flow's square beside its product with the last. At one half, white noise sums to zero.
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
        return texture(self.small)

    @cached_property
    def fine(self) -> np.ndarray:
        return texture(self._green)


class Comparison:
    """Compares each picture with the last.

    The skin and the noise change slowly, so they are surveyed only now and then. So is a still face's motion.

    Args:
        first: `(channel, height, width)` float32 log colour.
        time_s: Its time.
        points: As for `SkinMap`.
    """

    def __init__(self, first: np.ndarray, time_s: float, points: np.ndarray | None) -> None:
        self._last = self._flowed = _Picture(first)
        self._surveyed_s, self._n_since = time_s, 0
        self._skin_map = SkinMap(points)
        self._skin = self._skin_map.update(first, time_s, 0.0) + _NOT_SKIN
        self._flow: Flow | None = None
        self._explained: np.ndarray | None = None  # each pixel's residual that may be noise
        self._square_motion = self._noise = 0.0
        self._moving = 0.0  # from 0 for a still face to 1. The flow is faded in by it

    def compare(
        self, log: np.ndarray, time_s: float, mask: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The change of `log` since the last picture, and each pixel's weight, above 0 and up to about 1.

        A `mask` says which pixels are skin in both pictures, and their colour is then not asked.
        """
        if mask is not None:
            self._skin = mask + _MASKED_OUT
        last, latest = self._last, _Picture(log)
        self._last, self._n_since, before, after = latest, self._n_since + 1, last.log, log
        is_due = self._explained is None or time_s - self._surveyed_s >= self._blend(_SURVEY_S)
        if is_due or self._moving:
            flow = coarse_flow(self._flowed.coarse, latest.coarse).scaled(1 / self._n_since)
            self._note_motion(flow)
            self._flowed, self._n_since = latest, 0
            if self._moving:
                flow = refined(flow, last.fine, latest.fine, _FLOW_DAMPING * self._noise)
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

    def _note_motion(self, flow: Flow) -> None:
        """Tell movement, which goes on from frame to frame, from noise, which turns back."""
        last, self._flow = self._flow or flow.scaled(0.0), flow
        square = flow.x * (last.x + _OWN * flow.x) + flow.y * (last.y + _OWN * flow.y)
        where, (still, moving) = self._skin[::4, ::4], _MOTION
        mean = float((square * where).sum() / where.sum()) * (2 / self._skin.shape[1]) ** 2
        limit = moving**2 / _MEMORY  # one jolt, or one key frame, is soon forgotten
        self._square_motion += _MEMORY * (min(max(mean, -limit), limit) - self._square_motion)
        self._moving = min(max((max(self._square_motion, 0.0) ** 0.5 - still) / (moving - still), 0.0), 1.0)

    def _note_noise(self, residual: np.ndarray, picture: _Picture) -> np.ndarray:
        """The most of each pixel's residual that noise may explain. It is more in the dark."""
        darkness = cv2.exp(-_NOISE_POWER * picture.small)
        darkness = cv2.pyrUp(darkness / _quantile(darkness, 0.5), dstsize=residual.shape[::-1])
        noise = float(_quantile(residual / darkness, 0.25))
        share = 1 if not self._noise else _MEMORY if noise < self._noise else _NOISE_RISE
        self._noise += share * (noise - self._noise)
        return self._blend(_NOISE_MARGIN) * self._noise * darkness

    def _blend(self, pair: tuple[float, float]) -> float:
        return pair[0] * (pair[1] / pair[0]) ** self._moving


def _residual(change: np.ndarray) -> np.ndarray:
    """The local mean square of the change that the face as a whole does not share, as it does the pulse."""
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
