"""The interface that every front end shares."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import cv2
import numpy as np

from rppg_torch._options import check_name
from rppg_torch.face.detection.detector import Detector
from rppg_torch.face.pooling.cropping import Spooled
from rppg_torch.face.pose import Box, Pose
from rppg_torch.face.tracking.trackers import TRACKERS
from rppg_torch.inputs.clock import Clock
from rppg_torch.inputs.frame import Frame, Lattice

LEAST_MASKED = 0.02
"""A cell is not seen while a mask keeps less than this share of it."""


class Timeline(NamedTuple):
    """When a person's samples were taken.

    Attributes:
        clock: The clock of the traces.
        time_s: `(frame,)`, the times that it was fitted to.
        frames: `(sample,)`, each sample's index among them.
        is_repeat: `(sample,)`, whether the face was exactly as in the frame before.
    """

    clock: Clock
    time_s: np.ndarray
    frames: np.ndarray
    is_repeat: np.ndarray


class Series(NamedTuple):
    """A front end's part of `Traces`. `is_frozen` marks the samples that it left out as repeats."""

    colour: np.ndarray
    valid: np.ndarray
    precision: np.ndarray | None = None
    is_frozen: np.ndarray | None = None


@dataclass(kw_only=True, eq=False)
class FrontEnd:
    """Pools the regions of one person. Its fields are the options that a user may set.

    A front end of one's own needs only `pool`. Each person gets a shallow copy, so `start` is the place for
    whatever changes from frame to frame.

    Attributes:
        source: Where the front end was published.
        detector: `mtcnn`, `cascade`, or a function `(rgb, min_face_px) -> list[Detection]`.
        tracker: `dense`, `klt`, `points` or `detect`.
    """

    source: ClassVar[str] = ""

    detector: str | Detector = "mtcnn"
    tracker: str = "dense"

    def start(self, roi: Box | None) -> None:
        """Check the options and lay out the regions: on a face, or over `roi` in face coordinates."""
        check_name(self.tracker, TRACKERS, "tracker")

    def pool(self, frame: Frame, pose: Pose) -> np.ndarray:
        """`(region, channel)`, the mean colours in one frame; NaN for a region that is not seen."""
        raise NotImplementedError

    def pool_repeat(self, frame: Frame, pose: Pose) -> np.ndarray:
        """As `pool`, for a frame in which the face is exactly as it was in the last."""
        return self.pool(frame, pose)

    def crop(self, frame: Frame, pose: Pose) -> Spooled | None:
        """Put a picture of the face aside, if this front end keeps any."""
        return None

    def resample(self, pooled: Sequence[np.ndarray], timeline: Timeline) -> Series:
        """Put what `pool` gave on the clock. A region's gaps hold its mean."""
        by_frame = np.full((len(timeline.time_s), *pooled[0].shape), np.nan, np.float32)
        for frame, means in zip(timeline.frames, pooled, strict=True):
            by_frame[frame] = means
        colour = timeline.clock.resample(np.moveaxis(by_frame, 0, -1))
        valid = np.isfinite(colour.sum(1))
        for region in np.flatnonzero(~valid.all(1)):
            seen = valid[region]
            colour[region][:, ~seen] = colour[region][:, seen].mean(1, keepdims=True) if seen.any() else 0.0
        return Series(colour.clip(0, 255, out=colour), valid)

    def absorb(self, earlier: Self) -> None:
        """Take over what was learnt on the same person's earlier visit."""

    def polygons(self) -> np.ndarray:
        """`(region, corner)`, the regions' outlines as complex face coordinates."""
        raise NotImplementedError

    def weight(self) -> np.ndarray:
        """`(region,)`, from 0 to 1: how much of each region is skin."""
        return np.ones(len(self.polygons()))

    def areas(self) -> np.ndarray:
        """`(region,)`, in square face widths."""
        corners = self.polygons()
        return np.abs((corners.conj() * np.roll(corners, -1, 1)).imag.sum(1)) / 2


def masked_means(
    patch: np.ndarray, rows: int, columns: int, coverage: np.ndarray | None, mask: np.ndarray | None
) -> np.ndarray:
    """As `cell_means`, but of the pixels that any mask keeps; NaN where it keeps next to none."""
    if mask is None:
        return cell_means(patch, rows, columns, coverage)
    kept = cell_means(mask, rows, columns)
    means = cell_means(patch * mask[..., None], rows, columns, coverage)
    return means / np.where(kept < LEAST_MASKED, np.nan, kept)


def mask_of(frame: Frame, lattice: Lattice) -> np.ndarray | None:
    return frame.mask(lattice) if frame.mask else None


def cell_means(patch: np.ndarray, rows: int, columns: int, coverage: np.ndarray | None = None) -> np.ndarray:
    """`(rows * columns, channel)`, the means of a patch's cells; NaN unless a cell is wholly in the frame."""
    means = cv2.resize(patch, (columns, rows), interpolation=cv2.INTER_AREA).reshape(rows * columns, -1)
    if coverage is not None:
        means[cell_means(coverage, rows, columns)[:, 0] < 0.999] = np.nan
    return means


def weighted_mean(
    colour: np.ndarray, weight: np.ndarray, coverage: np.ndarray | None, mask: np.ndarray | None
) -> np.ndarray:
    """`(1, channel)`, the mean of a patch within any mask; NaN when most of it lies outside the frame."""
    weight = weight if mask is None else weight * mask
    seen = weight if coverage is None else weight * coverage
    total = float(seen.sum())
    if total <= max(0.4 * float(weight.sum()), 1e-6):
        return np.full((1, colour.shape[2]), np.nan, np.float32)
    return (seen.reshape(1, -1).astype(np.float64) @ colour.reshape(seen.size, -1) / total).astype(np.float32)
