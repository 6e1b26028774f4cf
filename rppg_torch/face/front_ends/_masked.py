"""What the front ends that choose pixels share: one region, under a mask that changes without a step."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from rppg_torch.face.front_ends._base import FrontEnd, mask_of, weighted_mean
from rppg_torch.face.pose import FACE, Box, Patch, Pose
from rppg_torch.inputs.frame import Frame

_SIDE = 72
_REFRESH_S = 3.0  # slower than any pulse


@dataclass(kw_only=True, eq=False)
class Masked(FrontEnd):
    """The weighted mean of the face's box. A subclass implements `select`.

    The mask moves with the face. Every few seconds it is chosen again, from the mean of the frames since
    the last time, and faded in. A mask taken from each frame would follow the noise and the pulse itself.
    """

    def start(self, roi: Box | None) -> None:
        super().start(roi)
        self._patch = Patch(roi or FACE, _SIDE, _SIDE)
        self._old_mask = self._mask = np.zeros((_SIDE, _SIDE), np.float32)
        self._chosen_s = -math.inf
        self._total: np.ndarray | float = 0.0
        self._n_frames = 0

    def select(self, colour: np.ndarray, previous: np.ndarray) -> np.ndarray:
        """Weights from 0 to 1 for the pixels of `(height, width, channel)`, given the `previous` ones."""
        raise NotImplementedError

    def pool(self, frame: Frame, pose: Pose) -> np.ndarray:
        lattice = self._patch.lattice(pose)
        colour = frame.colour(lattice)
        self._total, self._n_frames = self._total + colour, self._n_frames + 1
        if frame.time_s - self._chosen_s >= _REFRESH_S:
            mask = self.select(np.asarray(self._total / self._n_frames), self._mask).astype(np.float32)
            self._old_mask, self._mask = self._mask if self._mask.any() else mask, mask
            self._total, self._n_frames, self._chosen_s = 0.0, 0, frame.time_s
        fade = math.sin(math.pi / 2 * (frame.time_s - self._chosen_s) / _REFRESH_S) ** 2
        weight = self._old_mask + fade * (self._mask - self._old_mask)
        return weighted_mean(colour, weight, frame.coverage(lattice), mask_of(frame, lattice))

    def polygons(self) -> np.ndarray:
        """The outline of the largest part of the latest mask."""
        chosen = (self._mask > self._mask.max() / 2).astype(np.uint8)
        contours, _ = cv2.findContours(chosen, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
        if not contours:
            return self._patch.box.cells(1, 1)
        columns, rows = max(contours, key=cv2.contourArea).reshape(-1, 2).T
        return self._patch.points()[rows, columns][None]

    def areas(self) -> np.ndarray:
        """The area of plain mean that has as little noise as the weighted one."""
        share = self._mask.mean() ** 2 / max(float((self._mask**2).mean()), 1e-12)
        return np.array([share * self._patch.box.width * self._patch.box.height])
