"""The default front end, `changes`: pool each frame's change of log colour, and sum the changes over time."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar

import cv2
import numpy as np

from rppg_torch.errors import UsageError
from rppg_torch.face.front_ends.base import (
    LEAST_MASKED,
    WHOLLY_INSIDE,
    Resampled,
    SampleTimes,
    cell_means,
    mask_of,
)
from rppg_torch.face.front_ends.cells import MAX_CELLS_A_SIDE, FaceGrid
from rppg_torch.face.front_ends.comparison import Comparison
from rppg_torch.face.pose import Box, Pose
from rppg_torch.face.skin import DARK_LEVEL
from rppg_torch.inputs.clock import MAX_GAP_S
from rppg_torch.inputs.frame import Frame, Lattice

_OBSERVE_EVERY = 4  # frames, for the mean picture that gives the cells their weights


@dataclass(kw_only=True, eq=False)
class Changes(FaceGrid):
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
        self._was_unseen = np.zeros(self.rows * self.columns, bool)  # in the latest frame
        self._mask: np.ndarray | None = None

    def pool(self, frame: Frame, pose: Pose) -> np.ndarray:
        """`(cell, 2 * channel + 1)`: the change of log colour, the plain mean, and the mean weight."""
        lattice = self._patch.lattice(pose)
        colour, mask = self._channels(frame, lattice), mask_of(frame, lattice)
        colour = colour.clip(0, 255, out=colour)
        if self._n_measured % _OBSERVE_EVERY == 0:
            self._observe(colour.transpose(1, 2, 0), mask)
        self._n_measured += 1
        record = self._compare(colour, mask, frame.time_s)
        changes, means, weights = _columns(record)

        coverage = frame.coverage(lattice)
        is_unseen = np.zeros(len(record), bool)
        if coverage is not None:
            is_unseen |= self._means(coverage[None])[:, 0] < WHOLLY_INSIDE
        if mask is not None:
            kept = self._means(mask[None])
            means[:] = self._means(colour * mask) / np.maximum(kept, LEAST_MASKED)
            is_unseen |= kept[:, 0] < LEAST_MASKED
        if (has_no_change := is_unseen | self._was_unseen).any():  # a change needs the cell in both frames
            changes[has_no_change] = weights[has_no_change] = 0
            means[is_unseen] = np.nan

        # Half precision keeps three digits of a change, which is far below its noise.
        self._latest, self._was_unseen, self._mask = record.astype(np.float16, order="C"), is_unseen, mask
        return self._latest

    def pool_repeat(self, frame: Frame, pose: Pose) -> np.ndarray:
        _, means, _ = _columns(self._latest)
        return _unchanged(means)

    def resample(self, pooled: Sequence[np.ndarray], times: SampleTimes) -> Resampled:
        return _sum_changes(pooled, times)

    def _channels(self, frame: Frame, lattice: Lattice) -> np.ndarray:
        """`(channel, height, width)`, the colours that are pooled."""
        return frame.channels(lattice)

    def _compare(self, colour: np.ndarray, mask: np.ndarray | None, time_s: float) -> np.ndarray:
        """The record of `pool`, as if every cell were seen."""
        log = cv2.log(colour.reshape(len(colour), -1) + DARK_LEVEL).reshape(colour.shape)
        if self._comparison is None:
            self._comparison = Comparison(log, time_s, self._patch.points() if self._on_face else None)
            return _unchanged(self._means(colour))
        in_both = None if mask is None or self._mask is None else np.minimum(mask, self._mask)
        change, weight = self._comparison.compare(log, time_s, in_both)
        record = self._means(np.concatenate([change * weight, colour, weight[None]]))
        changes, _, weights = _columns(record)
        changes /= weights
        return record

    def _means(self, planes: np.ndarray) -> np.ndarray:
        """From `(channel, height, width)` to `(cell, channel)`."""
        stacked = planes.reshape(-1, planes.shape[2])
        return cell_means(stacked, len(planes) * self.rows, self.columns).reshape(len(planes), -1).T


def _columns(record: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Views of the changes, the means and the weights in `(cell, 2 * channel + 1, ...)`."""
    n_channels = record.shape[1] // 2
    return record[:, :n_channels], record[:, n_channels:-1], record[:, -1:]


def _unchanged(means: np.ndarray) -> np.ndarray:
    """The record of a frame with these `(cell, channel)` means, in which no change was measured."""
    return np.hstack([np.zeros_like(means), means, np.zeros_like(means[:, :1])])


# From changes to colours on a uniform clock

_DRIFT_S = 8.0  # the length of three moving averages, which together pass less than 1/5,000 at 40 bpm
_MAX_GAP_FRAMES = 2.5  # as `Clock` bridges dropped frames
_VALUES_AT_ONCE = 2**16  # cells times frames, which keeps the temporaries small


def _sum_changes(pooled: Sequence[np.ndarray], times: SampleTimes) -> Resampled:
    """Sum each cell's changes over time, from what `Changes.pool` gave for each sample.

    That sum drifts from the true colour without bound. So its slow part is replaced by that of the plain
    means, and only what is faster comes from the changes.
    """
    clock = times.clock
    n_cells, n_channels = len(pooled[0]), pooled[0].shape[1] // 2
    shape = (n_cells, len(clock.position))
    colour = np.empty((n_cells, n_channels, shape[1]), np.float32)
    valid, precision = np.empty(shape, bool), np.empty(shape, np.float32)
    source, share, is_frozen = _sources(times)
    first, last = _frames_in_ticks(clock.position)
    step = max(_VALUES_AT_ONCE // len(times.time_s), 8)
    for cells in (slice(start, start + step) for start in range(0, n_cells, step)):
        samples = np.moveaxis(np.array([sample[cells] for sample in pooled]), 0, -1).astype(np.float32)
        changes, means, weights = _columns(samples)
        level = np.full((len(samples), n_channels, len(source)), np.nan, np.float32)
        level[..., times.frames[~is_frozen]] = means[..., ~is_frozen]
        level = np.log(clock.resample(level) + DARK_LEVEL)
        valid[cells] = np.isfinite(level[:, 0])
        total = clock.resample((changes[..., source] * share).cumsum(-1, np.float64))
        colour[cells] = _at_level(_held(total, np.isfinite(clock.position)), level, valid[cells], clock.fps)
        by_frame = weights[:, 0, source] * (share > 0)
        precision[cells] = np.minimum(by_frame[:, first], by_frame[:, last])
    precision[:, 1:] *= valid[:, 1:] & valid[:, :-1]
    precision[:, 0] = 0
    return Resampled(colour, valid, precision, is_frozen)


def _sources(times: SampleTimes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Spread each measured change over the repeats before it, unless they last long enough to hide a beat.

    Returns:
        For each frame, the sample that holds its change and its share of that; for each sample, whether it
        is part of a freeze.
    """
    clock, time_s, frames, is_repeat = times
    index = np.arange(len(frames))
    follows = np.r_[False, np.diff(frames) == 1]
    is_start = ~is_repeat | ~follows
    is_end = ~is_repeat | np.r_[~follows[1:], True]
    # A change is measured from the last new picture before a sample to the first new one from it on.
    before = np.r_[0, np.maximum.accumulate(index * is_start)[:-1]]
    after = np.minimum.accumulate(np.where(is_end, index, len(index))[::-1])[::-1]
    span_s = time_s[frames[after]] - time_s[frames[before]]
    is_brief = span_s <= max(MAX_GAP_S, _MAX_GAP_FRAMES / clock.fps) + 2e-3
    source, share = np.zeros(len(time_s), np.intp), np.zeros(len(time_s), np.float32)
    source[frames], share[frames] = after, (follows & is_brief) / np.maximum(after - before, 1)
    return source, share, is_repeat & ~is_brief


def _frames_in_ticks(position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last frame whose change lies between each tick and the one before."""
    known = np.nan_to_num(position)
    last = np.ceil(known).astype(np.intp)
    return np.minimum(np.r_[0, known[:-1].astype(np.intp) + 1], last), last


def _held(values: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """Fill the gaps along the last axis with the latest known value, or with the first before any."""
    if is_known.all():
        return values
    index = np.where(is_known, np.arange(values.shape[-1]), is_known.argmax(-1)[..., None])
    return np.take_along_axis(values, np.broadcast_to(np.maximum.accumulate(index, -1), values.shape), -1)


def _at_level(total: np.ndarray, level: np.ndarray, valid: np.ndarray, fps: float) -> np.ndarray:
    """Colours from 0 to 255 that change as `total` does, and keep near `level`. Both are logarithms."""
    drift = np.nan_to_num(_held(level - total, valid[:, None])).reshape(-1, total.shape[-1])
    size = 2 * min(round(_DRIFT_S * fps / 2), drift.shape[1]) + 1
    for _ in range(3):
        drift = cv2.blur(drift, (size, 1), borderType=cv2.BORDER_REFLECT)
    colour = (np.exp(total + drift.reshape(total.shape)) - DARK_LEVEL).clip(0)
    return colour / np.maximum(colour.max(-1, keepdims=True) / 255, 1)  # clipping would flatten the pulse


_MAX_MAP_VALUES = 30_000_000  # cells times frames: four minutes of the finest grid at 30 fps, in 0.7 GB


@dataclass(kw_only=True, eq=False)
class MapGrid(Changes):
    """The fine cells that maps of the pulse are drawn from, in green alone. They have no part in the rate."""

    least_samples_a_cell: ClassVar[int] = 2

    @classmethod
    def of(cls, maps: Any) -> "MapGrid":
        """Check a user's `maps`: the cells a side, or the rows and the columns."""
        sides: Any = (maps, maps) if np.ndim(maps) == 0 else tuple(maps)
        are_whole = all(isinstance(n, Integral) and not isinstance(n, bool) for n in sides)
        if len(sides) != 2 or not are_whole or not all(1 <= n <= MAX_CELLS_A_SIDE for n in sides):
            raise UsageError(
                f"maps must be the cells a side, or (rows, columns), from 1 to {MAX_CELLS_A_SIDE}; "
                f"got {maps!r:.40}."
            )
        return cls(rows=int(sides[0]), columns=int(sides[1]))

    def check_length(self, n_frames: float) -> None:
        """Raise if the maps of so many frames would not fit in memory."""
        if n_frames > (most := _MAX_MAP_VALUES // (self.rows * self.columns)):
            raise UsageError(
                f"Maps of {self.rows} x {self.columns} cells are limited to {most:,} frames. "
                "Ask for fewer cells, or choose a part with --start and --end."
            )

    def _channels(self, frame: Frame, lattice: Lattice) -> np.ndarray:
        return frame.channels(lattice)[[len(frame.planes) // 2]]
