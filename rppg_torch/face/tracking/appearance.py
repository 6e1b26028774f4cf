"""What a face looks like: enough to notice drift, and to tell the people of one clip apart."""

from dataclasses import dataclass

import cv2
import numpy as np

from rppg_torch.face.pose import Box, Patch, Pose
from rppg_torch.face.skin import DARK_LEVEL
from rppg_torch.inputs.frame import Frame

# Bounds on `Appearance.difference`. Of 1,540 pairs of views of 23 different people, the nearest differed by
# 0.23, 1 % by less than 0.37 and 5 % by less than 0.52. Of 218 views of people who talk and grimace, 97 % lay
# within 0.32 of one from the three seconds before, and all within 0.37.
ALIKE_ANYWHERE, ALIKE_AFTER_A_JUMP, ALIKE_IN_PLACE, _UNLIKE = 0.22, 0.33, 0.5, 0.7
_SAME_TEXTURE = 0.75  # a correlation above which two looks are one person, whatever their colours

_INNER_FACE = Box(-0.42, -0.4, 0.84, 0.98)
_SIZE = (30, 35)
_SLACK = 2  # pixels by which two views of one face may be misaligned
_HEAD = Box(-0.8, -1.0, 1.6, 2.0)
_HEAD_SIZE = (16, 20)
_FACE_IN_HEAD = np.s_[6:15, 5:11]
_HEAD_DARK_LEVEL = 8.0  # added before the logarithm, since hair is often nearly black
_TINT_WEIGHT, _TEXTURE_WEIGHT = 2.0, 0.3
_SOME, _AS_IT_WAS = 0.3, 0.15  # a share of the pixels, and a change of log colour
_SKIN_TINT, _SKIN_BRIGHTNESS = 0.12, 0.5  # how far skin strays from its median, in log colour


@dataclass(frozen=True, eq=False)
class Appearance:
    """One look at a face.

    Attributes:
        texture: Its features, with the lighting taken out.
        chromaticity: Each channel's share of its mean colour.
        tone: The median log colour of its skin.
        head: A coarse picture of the face, hair and collar, in log colour less `tone`.
    """

    texture: np.ndarray
    chromaticity: np.ndarray
    tone: np.ndarray
    head: np.ndarray

    @classmethod
    def of(cls, frame: Frame, pose: Pose) -> "Appearance":
        colour = frame.colour(Patch(_INNER_FACE, *_SIZE).lattice(pose))
        n_channels = colour.shape[2]
        grey = cv2.transform(colour, np.full((1, n_channels), 1 / n_channels))
        texture = detail(np.log(np.maximum(grey, 0) + DARK_LEVEL))
        mean = np.maximum(cv2.mean(colour)[:n_channels], 1e-3)
        coarse = frame.colour(Patch(_HEAD, *_HEAD_SIZE).lattice(pose))
        smooth = cv2.GaussianBlur(coarse, (0, 0), 0.7).reshape(coarse.shape)
        head = np.log(np.maximum(smooth, 0) + _HEAD_DARK_LEVEL)
        tone = np.median(head[_FACE_IN_HEAD].reshape(-1, n_channels), 0)
        return cls(texture, mean / mean.sum(), tone, head - tone)

    def likeness(self, other: "Appearance") -> float:
        """Up to 1 for one expression of one person: the correlation, less a penalty for another colour."""
        tint = float(np.abs(self.chromaticity - other.chromaticity).sum())
        return correlate(self.texture, other.texture, slack=_SLACK) - tint

    def difference(self, other: "Appearance") -> float:
        """0 for equal looks. The head and the skin's tint count most, and expression and exposure little."""
        layout = float(np.median(np.abs(self.head - other.head).mean(2)))
        tint = float(_tint(self.tone - other.tone))
        return layout + _TINT_WEIGHT * tint + _TEXTURE_WEIGHT * (1 - self.likeness(other))

    def is_unlike(self, other: "Appearance") -> bool:
        """Whether this must be someone else. A change of light alone leaves the features as they were."""
        return (
            correlate(self.texture, other.texture, slack=_SLACK) < _SAME_TEXTURE
            and self.difference(other) > _UNLIKE
        )

    def may_hide(self, known: "Appearance") -> bool:
        """Whether this may be a `known` head, turned or covered: skin shows, and a part is as it was."""
        change = np.abs(self.head + self.tone - known.head - known.tone).mean(2)
        return self.skin_share(known) > _SOME and np.mean(change < _AS_IT_WAS) > _SOME

    def skin_share(self, known: "Appearance") -> float:
        """The share of this face that has the colour of the skin of a `known` one."""
        offset = self.head[_FACE_IN_HEAD] + self.tone - known.tone
        return float(np.mean((_tint(offset) < _SKIN_TINT) & (np.abs(offset.mean(2)) < _SKIN_BRIGHTNESS)))


def _tint(log_ratio: np.ndarray) -> np.ndarray:
    """The size of a change of `(..., channel)` log colour, apart from its brightness."""
    return np.abs(log_ratio - log_ratio[..., [log_ratio.shape[-1] // 2]]).sum(-1)


def detail(image: np.ndarray) -> np.ndarray:
    """The features of a small picture of a face, without its noise or its shading."""
    image = image.astype(np.float32)
    return cv2.GaussianBlur(image, (0, 0), 0.6) - cv2.GaussianBlur(image, (0, 0), 3.0)


def correlate(first: np.ndarray, second: np.ndarray, *, slack: int = 0) -> float:
    """From -1 to 1, at the best shift of up to `slack` pixels; 0 when either picture is featureless."""
    if min(first.std(), second.std()) < 1e-4:
        return 0.0
    inner = second[slack : second.shape[0] - slack, slack : second.shape[1] - slack]
    return float(cv2.matchTemplate(first, inner, cv2.TM_CCOEFF_NORMED).max())
