"""What a face looks like: enough to notice drift, and to tell the people of one clip apart."""

from dataclasses import dataclass

import cv2
import numpy as np

from rppg_torch.face.pose import Box, Patch, Pose
from rppg_torch.inputs.frame import Frame

_INNER_FACE = Box(-0.42, -0.4, 0.84, 0.98)
_SIZE = (30, 35)
_SLACK = 2  # pixels by which two views of one face may be misaligned


@dataclass(frozen=True, eq=False)
class Appearance:
    """A face's features with the lighting taken out, and the colour of its skin."""

    texture: np.ndarray
    chromaticity: np.ndarray

    @classmethod
    def of(cls, frame: Frame, pose: Pose) -> "Appearance":
        colour = frame.colour(Patch(_INNER_FACE, *_SIZE).lattice(pose))
        n_channels = colour.shape[2]
        texture = detail(
            np.log(np.maximum(cv2.transform(colour, np.full((1, n_channels), 1 / n_channels)), 0) + 4)
        )
        mean = np.maximum(cv2.mean(colour)[:n_channels], 1e-3)
        return cls(texture, mean / mean.sum())

    def likeness(self, other: "Appearance") -> float:
        """Up to 1 for one person: the correlation, less a penalty for another colour of skin."""
        tint = float(np.abs(self.chromaticity - other.chromaticity).sum())
        return correlate(self.texture, other.texture, slack=_SLACK) - tint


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
