"""What every front end shares: its interface, the means of a patch's cells, and a mask of skin."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import cv2
import numpy as np

from rppg_torch._crops import CropFile
from rppg_torch._options import check_name
from rppg_torch.face.detectors import Detector
from rppg_torch.face.pose import Box, Pose
from rppg_torch.face.tracking import TRACKERS
from rppg_torch.inputs.clock import Clock
from rppg_torch.inputs.frame import Frame, Lattice

LEAST_MASKED = 0.02
"""A cell is not seen while a mask keeps less than this share of it."""

WHOLLY_INSIDE = 0.999
"""Nor is it seen while less than this share of it lies in the frame."""


class SampleTimes(NamedTuple):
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


class Resampled(NamedTuple):
    """A front end's part of `Traces`, on their clock.

    Attributes:
        colour: `(region, channel, tick)`, from 0 to 255.
        valid: `(region, tick)`, whether each region was seen.
        precision: `(region, tick)`, the weight of each change, if the front end knows it.
        is_frozen: `(sample,)`, the samples that it left out because the picture had frozen.
    """

    colour: np.ndarray
    valid: np.ndarray
    precision: np.ndarray | None = None
    is_frozen: np.ndarray | None = None


class StoredCrop(NamedTuple):
    """Where one frame's picture of the face is kept on disk."""

    file: CropFile
    place: int

    def read(self) -> np.ndarray:
        return self.file.read(self.place)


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
        """`(region, channel)`, the mean colours in one frame, from 0 to 255; NaN for a region not seen."""
        raise NotImplementedError

    def pool_repeat(self, frame: Frame, pose: Pose) -> np.ndarray:
        """As `pool`, for a frame in which the face is exactly as it was in the last."""
        return self.pool(frame, pose)

    def crop(self, frame: Frame, pose: Pose) -> StoredCrop | None:
        """Put a picture of the face aside, if this front end keeps any."""
        return None

    def resample(self, pooled: Sequence[np.ndarray], times: SampleTimes) -> Resampled:
        """Put what `pool` gave on the clock. A region's gaps hold its mean."""
        by_frame = np.full((len(times.time_s), *pooled[0].shape), np.nan, np.float32)
        for frame, means in zip(times.frames, pooled, strict=True):
            by_frame[frame] = means
        colour = times.clock.resample(np.moveaxis(by_frame, 0, -1))
        valid = np.isfinite(colour.sum(1))
        for region in np.flatnonzero(~valid.all(1)):
            seen = valid[region]
            colour[region][:, ~seen] = colour[region][:, seen].mean(1, keepdims=True) if seen.any() else 0.0
        return Resampled(colour.clip(0, 255, out=colour), valid)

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
    """`(height, width)`, the weights that the frame's mask gives to a patch's pixels, if it has one."""
    return frame.mask(lattice) if frame.mask else None


def cell_means(patch: np.ndarray, rows: int, columns: int, coverage: np.ndarray | None = None) -> np.ndarray:
    """`(rows * columns, channel)`, the means of a patch's cells; NaN unless a cell is wholly in the frame."""
    means = cv2.resize(patch, (columns, rows), interpolation=cv2.INTER_AREA).reshape(rows * columns, -1)
    if coverage is not None:
        means[cell_means(coverage, rows, columns)[:, 0] < WHOLLY_INSIDE] = np.nan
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


_PURITY = 8  # a sample's weight is its share of skin to this power, so the mask's edge has next to none


@dataclass(frozen=True, eq=False)
class Mask:
    """Gives the weights of a patch's pixels. It is what `Frame.mask` holds.

    Attributes:
        picture: One where there is skin, and zero elsewhere.
        back: From the pixels of a later frame to those of `picture`, if the mask is carried along.
    """

    picture: Frame
    back: Pose | None = None

    @classmethod
    def over(cls, frame: Frame, is_skin: np.ndarray) -> "Mask":
        """`is_skin` is `(height, width)` at any resolution."""
        return cls(Frame((is_skin.view(np.uint8),), np.eye(1, 2), 0, frame.width, frame.height, frame.time_s))

    def carried(self, start: Pose, now: Pose) -> "Mask":
        """The mask of a region that has moved since it was drawn."""
        turn = start.axis / now.axis
        return replace(self, back=Pose(start.centre - turn * now.centre, turn))

    def __call__(self, lattice: Lattice) -> np.ndarray:
        if back := self.back:
            origin, across, down = back.to_frame(lattice.origin), *(back.axis * x for x in lattice[1:3])
            lattice = lattice._replace(origin=origin, across=across, down=down)
        return self.picture.brightness(lattice).clip(0, 1) ** _PURITY
