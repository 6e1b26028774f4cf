"""`changes`: pool each frame's change of log colour, under weights that are made anew for that frame."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import cv2
import numpy as np

from rppg_torch.face.front_ends._base import LEAST_MASKED, Series, Timeline, cell_means, mask_of
from rppg_torch.face.front_ends._summation import DARK_LEVEL, sum_changes
from rppg_torch.face.front_ends.cells import Grid
from rppg_torch.face.pooling.comparison import Comparison
from rppg_torch.face.pose import Box, Pose
from rppg_torch.inputs.frame import Frame, Lattice

_OBSERVE_EVERY = 4  # frames, for the mean picture that gives the cells their weights


@dataclass(kw_only=True, eq=False)
class Changes(Grid):
    """The cells of `grid`, as the sum over time of weighted changes from frame to frame.

    A new weight would put a step in a mean of colours, but puts none in a sum of changes. So a blink, a lip
    or a hand can be left out in just the pixels and frames that it disturbs.
    """

    source: ClassVar[str] = "This project"
    samples_a_side: ClassVar[int] = 80

    def start(self, roi: Box | None) -> None:
        super().start(roi)
        self._n_measured = 0
        self._comparison: Comparison | None = None
        self._latest: np.ndarray = np.zeros((0, 0), np.float16)
        self._outside: np.ndarray | None = None  # the cells that were not seen in the latest frame
        self._mask: np.ndarray | None = None

    def pool(self, frame: Frame, pose: Pose) -> np.ndarray:
        """`(cell, 2 * channel + 1)`: the change of log colour, the plain mean, and the sum of the weights."""
        lattice = self._patch.lattice(pose)
        colour, mask = self._channels(frame, lattice), mask_of(frame, lattice)
        return self._measure(colour, frame.coverage(lattice), mask, frame.time_s)

    def pool_repeat(self, frame: Frame, pose: Pose) -> np.ndarray:
        return self._unchanged(self._latest[:, self._latest.shape[1] // 2 : -1])

    def resample(self, pooled: Sequence[np.ndarray], timeline: Timeline) -> Series:
        return sum_changes(pooled, timeline)

    def _channels(self, frame: Frame, lattice: Lattice) -> np.ndarray:
        return frame.channels(lattice)

    def _measure(
        self, colour: np.ndarray, coverage: np.ndarray | None, mask: np.ndarray | None, time_s: float
    ) -> np.ndarray:
        """`colour` is `(channel, height, width)`."""
        n_channels = len(colour)
        colour = colour.clip(0, 255, out=colour)
        if self._n_measured % _OBSERVE_EVERY == 0:
            self._observe(colour.transpose(1, 2, 0), mask)
        self._n_measured += 1
        log = cv2.log(colour.reshape(n_channels, -1) + DARK_LEVEL).reshape(colour.shape)
        if self._comparison is None:
            self._comparison = Comparison(log, time_s, self._patch.points() if self._on_face else None)
            record = self._unchanged(self._means(colour))
        else:
            in_both = None if mask is None or self._mask is None else np.minimum(mask, self._mask)
            change, weight = self._comparison.compare(log, time_s, in_both)
            record = self._means(np.concatenate([change * weight, colour, weight[None]]))
            record[:, :n_channels] /= record[:, -1:]
        outside = None if coverage is None else self._means(coverage[None])[:, 0] < 0.999
        if mask is not None:
            kept = self._means(mask[None])
            record[:, n_channels:-1] = self._means(colour * mask) / np.maximum(kept, LEAST_MASKED)
            is_masked_out = kept[:, 0] < LEAST_MASKED
            outside = is_masked_out if outside is None else outside | is_masked_out
        for unseen in (outside, self._outside):
            if unseen is not None:
                record[unseen, :n_channels] = record[unseen, -1] = 0
        if outside is not None:
            record[outside, n_channels:-1] = np.nan
        # Half precision keeps three digits of a change, which is far below its noise.
        self._latest, self._outside, self._mask = record.astype(np.float16, order="C"), outside, mask
        return self._latest

    def _means(self, planes: np.ndarray) -> np.ndarray:
        """From `(channel, height, width)` to `(cell, channel)`."""
        stacked = planes.reshape(-1, planes.shape[2])
        return cell_means(stacked, len(planes) * self.rows, self.columns).reshape(len(planes), -1).T

    @staticmethod
    def _unchanged(means: np.ndarray) -> np.ndarray:
        n_cells, n_channels = means.shape
        record = np.zeros((n_cells, 2 * n_channels + 1), means.dtype)
        record[:, n_channels:-1] = means
        return record
