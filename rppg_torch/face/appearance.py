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
        log = np.log(np.maximum(colour.mean(2), 0) + 4)
        texture = cv2.GaussianBlur(log, (0, 0), 0.6) - cv2.GaussianBlur(log, (0, 0), 3.0)
        mean = np.maximum(colour.mean((0, 1)), 1e-3)
        return cls(texture, mean / mean.sum())

    def correlation(self, other: "Appearance", *, slack: int = 0) -> float:
        """From -1 to 1, at the best shift of up to `slack` pixels; 0 when either is featureless."""
        if min(self.texture.std(), other.texture.std()) < 1e-4:
            return 0.0
        inner = other.texture[slack : _SIZE[1] - slack, slack : _SIZE[0] - slack]
        return float(cv2.matchTemplate(self.texture, inner, cv2.TM_CCOEFF_NORMED).max())

    def likeness(self, other: "Appearance") -> float:
        """Up to 1 for one person: the correlation, less a penalty for another colour of skin."""
        tint = float(np.abs(self.chromaticity - other.chromaticity).sum())
        return self.correlation(other, slack=_SLACK) - tint
