"""The one measure by which the people of a clip are told apart. It is not face recognition.

A turn or a grimace changes a person's features and keeps their colours. A change of light does the reverse.
Only another person changes both. Each is compared in log colour and over its own contrast, so neither depends
on how dark the skin or the picture is.
"""

import math
from collections.abc import Iterable, Iterator

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rppg_torch.face.pose import Box, Patch, Pose
from rppg_torch.inputs.frame import Frame

ALIKE = 0.29
"""Looks with a smaller `difference` are of one person.

Among 44 people, 1 % of the pairs came nearer than 0.38 in some two of their looks. Those who talk and turn
were never further than 0.27 from all of their own earlier looks for longer than a second.
"""

_BUST, _SIZE = Box(-1.0, -1.2, 2.0, 3.2), (32, 51)  # from the hair to the chest, at 16 pixels a face
_FACE = np.s_[13:27, 11:21]
_DARK_SHARE = 0.1  # of the face's mean colour. It bounds the noise of the logarithm

# The features: square parts, each of which may have moved a little.
_FINE_PX, _COARSE_PX = 0.6, 1.5  # the band that is kept: neither noise nor shading
_PART_PX, _SLACK_PX = 7, 2
_PART_ROWS, _PART_COLUMNS = np.arange(2, 43, 6.6).round().astype(int), np.array([3, 9, 16, 22])
_PLAIN = 0.05  # a part with this share of the greatest contrast counts half

# The colours: those of each of four bands, wherever they lie in it.
_PALETTE, _N_BANDS = np.s_[2:50:2, 6:26:2], 4

# The weights of brightness and of two axes of hue.
_FEATURE_AXES, _PALETTE_AXES = np.array([1, 1.5, 1.5], np.float32), np.array([1, 3, 3], np.float32)
_OPPONENTS = np.array([[1 / 3, 1 / 3, 1 / 3], [1, -1, 0], [0, -1, 1]], np.float32)


_SETTLED_S = 2.5  # a later look may already be a blend with whoever comes next
_SAME_VIEW = 0.12  # a look that differs less from a known one adds nothing to it
_N_FIRST, _N_LATEST = 4, 20  # the looks of a person that are kept


class Look:
    """A head and chest in one frame. What lies outside the frame is left out.

    Attributes:
        time_s: When it was taken.
    """

    def __init__(self, frame: Frame, pose: Pose) -> None:
        lattice = Patch(_BUST, *_SIZE).lattice(pose)
        colour, coverage = frame.colour(lattice).clip(0), frame.coverage(lattice)
        is_inside = np.ones(colour.shape[:2], bool) if coverage is None else coverage > 0.5
        log = np.log(colour + _DARK_SHARE * colour[_FACE].mean() + 1e-3)
        picture = np.broadcast_to(log, (*log.shape[:2], 3)) @ _OPPONENTS.T
        picture[..., 0] -= picture[_FACE][..., 0].mean()
        smooth = cv2.GaussianBlur(picture, (5, 5), _FINE_PX)
        self.time_s = frame.time_s

        self._detail = (smooth - cv2.GaussianBlur(picture, (9, 9), _COARSE_PX)) * _FEATURE_AXES
        self._parts, contrast = (part[:, 0] for part in self._cut_parts(0))
        middles = np.ix_(_PART_ROWS + _PART_PX // 2, _PART_COLUMNS + _PART_PX // 2)
        self._part_weights = is_inside[middles].ravel() * contrast / (contrast + _PLAIN * contrast.max())

        palette, is_seen = smooth[_PALETTE] * _PALETTE_AXES, is_inside[_PALETTE]
        bands = zip(np.split(palette, _N_BANDS), np.split(is_seen, _N_BANDS), strict=True)
        self._bands = [colours[is_kept] for colours, is_kept in bands]
        self._spread = float(np.linalg.norm(cv2.meanStdDev(palette, mask=is_seen.view(np.uint8))[1])) + 1e-3

    def differences(self, others: Iterable["Look"]) -> Iterator[float]:
        """0 for equal looks, and about 0.6 for two people: a harmonic mean, small if either part is."""
        shifted, _ = self._cut_parts(_SLACK_PX)
        for other in others:
            features, colours = self._other_features(shifted, other), self._other_colours(other)
            yield 2 * features * colours / (features + colours + 1e-6)

    def _cut_parts(self, slack_px: int) -> tuple[np.ndarray, np.ndarray]:
        """`(part, shift, value)` with a norm of one, and `(part, shift)`, the norm that each had."""
        shifts = np.arange(-slack_px, slack_px + 1)
        rows, columns = (
            _PART_ROWS[:, None, None, None] + shifts[:, None],
            _PART_COLUMNS[:, None, None] + shifts,
        )
        parts = sliding_window_view(self._detail, (_PART_PX, _PART_PX, 3))[rows, columns]
        parts = parts.reshape(len(rows) * len(columns), len(shifts) ** 2, -1)
        norms = np.sqrt(np.einsum("psv,psv->ps", parts, parts)) + 1e-9
        return parts / norms[..., None], norms

    def _other_features(self, shifted: np.ndarray, other: "Look") -> float:
        """One less the correlation of the parts, each at its best shift."""
        correlation = (shifted @ other._parts[..., None]).max((1, 2))
        weight = self._part_weights * other._part_weights
        return max(1 - float(weight @ correlation / (weight.sum() + 1e-9)), 0.0)

    def _other_colours(self, other: "Look") -> float:
        """How far each colour lies from the nearest in the other's band, over their spread."""
        distances = []
        for mine, theirs in zip(self._bands, other._bands, strict=True):
            if len(mine) and len(theirs):
                squares = (mine**2).sum(1)[:, None] + (theirs**2).sum(1) - 2 * mine @ theirs.T
                distances += [squares.min(0), squares.min(1)]
        mean = float(np.sqrt(np.concatenate(distances).clip(0)).mean()) if distances else 1.0
        return 2 * mean / (self._spread + other._spread)


class Gallery:
    """The unlike looks that one person has had: the first few, and the latest."""

    def __init__(self, first: Look) -> None:
        self._looks = [first]

    def difference(self, look: Look, seen_s: float) -> float:
        """From the nearest look that had settled when the person was last seen.

        Those from the first half of their time always count, or one who turns early would have none.
        """
        first = self._looks[0]
        settled_s = max(seen_s - _SETTLED_S, (first.time_s + seen_s) / 2, first.time_s)
        settled = [known for known in reversed(self._looks) if known.time_s <= settled_s]
        least = math.inf
        for difference in look.differences(settled):
            if (least := min(least, difference)) < _SAME_VIEW:
                break
        return least

    def admit(self, look: Look) -> bool:
        """Whether a look is of this person. If it also shows something new, it is kept."""
        difference = self.difference(look, look.time_s)
        if _SAME_VIEW <= difference < ALIKE:
            self._looks.append(look)
            del self._looks[_N_FIRST:-_N_LATEST]
        return difference < ALIKE

    def absorb(self, earlier: "Gallery") -> None:
        """Put the looks of an earlier visit before these."""
        self._looks = earlier._looks + self._looks
        del self._looks[_N_FIRST:-_N_LATEST]
