"""Compare two aligned pictures of a face: every pixel's change, and how far to trust it.

The noise of one frame cancels in the next only while the weights and the flow stay the same. So neither may
follow noise: the weights ignore a residual that noise explains, and a still face gets no flow.
"""

from functools import cached_property

import cv2
import numpy as np

from rppg_torch.face.dense_flow import Flow, coarse_flow, refined, texture

# Each pair is for a still face and for a moving one. They were chosen by the SNR of the waveform on still,
# moving and noisy video; halving or doubling one moves it by about 0.1 dB.
_TOLERANCE = (4e-3, 5e-5)  # the squared residual, beyond the noise, at which a pixel's weight is one half
_NOISE_MARGIN = (6.0, 2.0)  # times the residual's lower quartile
_MOTION = (0.002, 0.004)  # the skin's RMS movement in a frame, in widths of the picture
_CHROMA = 2.0  # a change of hue counts this much more than one of brightness, as it is nearer to the pulse's
_RESIDUAL_PX = 1.0
_NOISE_POWER = 1.5  # the variance of log colour falls as this power of the level: between shot and read noise
_FLOW_DAMPING = 0.005  # times the noise
_MEMORY = 0.2  # each frame's share in the running motion and noise
_SPARSE = np.s_[..., 2::6, 2::6]
_OWN = (
    0.4  # weight of a flow's square beside its product with the last. At one half, white noise sums to zero
)


class _Picture:
    """A face's log colour, `(channel, height, width)` float32, and what the flow needs of it."""

    def __init__(self, log: np.ndarray) -> None:
        self.log, self._green = log, log[len(log) // 2]
        self.small = cv2.pyrDown(self._green)
        self.coarse = texture(self.small)

    @cached_property
    def fine(self) -> np.ndarray:
        return texture(self._green)


class Comparison:
    """Compares each picture with the last.

    Attributes:
        moving: From 0 for a still face to 1 for one that moves. The flow is faded in by it.
    """

    def __init__(self, first: np.ndarray) -> None:
        self._last = _Picture(first)
        self._flow: Flow | None = None
        self._square_motion = self._noise = self.moving = 0.0

    def compare(self, log: np.ndarray, skin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The change of `log` since the last picture, and each pixel's trust in it, from 0 to 1.

        Args:
            log: `(channel, height, width)` float32 log colour.
            skin: `(height, width)`, positive weights of the pixels whose movement matters.
        """
        last, latest = self._last, _Picture(log)
        self._last, before, after = latest, last.log, log
        flow = coarse_flow(last.coarse, latest.coarse)
        self._note_motion(flow, skin)
        if self.moving:
            flow = refined(flow, last.fine, latest.fine, _FLOW_DAMPING * self._noise)
            before, after = flow.scaled(self.moving).meet(before, after)
        change = after - before
        return change, self._trust(_residual(change), latest)

    def _note_motion(self, flow: Flow, skin: np.ndarray) -> None:
        """Tell movement, which goes on from frame to frame, from noise, which turns back."""
        last, self._flow = self._flow or flow.scaled(0.0), flow
        square = flow.x * (last.x + _OWN * flow.x) + flow.y * (last.y + _OWN * flow.y)
        where, (still, moving) = skin[::4, ::4], _MOTION
        mean = float((square * where).sum() / where.sum()) * (2 / skin.shape[1]) ** 2
        limit = moving**2 / _MEMORY  # one jolt, or one key frame, is soon forgotten
        self._square_motion += _MEMORY * (min(max(mean, -limit), limit) - self._square_motion)
        self.moving = min(max((max(self._square_motion, 0.0) ** 0.5 - still) / (moving - still), 0.0), 1.0)

    def _trust(self, residual: np.ndarray, picture: _Picture) -> np.ndarray:
        darkness = cv2.pyrUp(cv2.exp(-_NOISE_POWER * picture.small), dstsize=residual.shape[::-1])
        darkness /= _quantile(darkness, 0.5)
        noise = float(_quantile(residual / darkness, 0.25))
        self._noise += (_MEMORY if self._noise else 1) * (noise - self._noise)
        explained = self._blend(_NOISE_MARGIN) * self._noise * darkness
        excess = cv2.max(residual, explained) - explained
        tolerance = self._blend(_TOLERANCE) + self._noise
        return tolerance / (tolerance + excess)

    def _blend(self, pair: tuple[float, float]) -> float:
        return pair[0] * (pair[1] / pair[0]) ** self.moving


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
