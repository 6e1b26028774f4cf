"""The default front end, `changes`: pool each frame's change of log colour, and sum the changes over time."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar, NamedTuple, Self

import cv2
import numpy as np

from rppg_torch.errors import UsageError
from rppg_torch.face.front_ends.base import (
    Resampled,
    SampleTimes,
    cell_means,
    mask_of,
    masked_means,
)
from rppg_torch.face.front_ends.cells import MAX_CELLS_A_SIDE, FaceGrid
from rppg_torch.face.front_ends.comparison import SIDE_MULTIPLE, Comparison
from rppg_torch.face.pose import Box, Pose
from rppg_torch.face.skin import DARK_LEVEL
from rppg_torch.inputs.clock import MAX_GAP_S
from rppg_torch.inputs.frame import Frame

_OBSERVE_EVERY = 4  # frames, for the mean picture that gives the cells their weights
_BLOCK_FRAMES = 16  # that are compared at once


class _Sampled(NamedTuple):
    """One frame's patch: its colours, and its weights under any mask and within the frame."""

    colour: np.ndarray
    mask: np.ndarray | None
    coverage: np.ndarray | None
    time_s: float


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
        self._block: list[_Sampled] = []
        self._records = np.empty((0, 0, 0), np.float16)  # of that block
        self._comparison = Comparison(_padded(self._patch.points()) if self._on_face else None)
        self._running: Future[None] | None = None

    def pool(self, frame: Frame, pose: Pose) -> np.ndarray:
        """`(cell, 2 * channel + 1)`: the change of log colour, the plain mean, and the mean weight.

        It is only filled in later, with the rest of its block, on another thread. `resample` waits for that.
        """
        lattice = self._patch.lattice(pose)
        sampled = _Sampled(
            frame.colour(lattice), mask_of(frame, lattice), frame.coverage(lattice), frame.time_s
        )
        if self._n_measured % _OBSERVE_EVERY == 0:
            self._observe(sampled.colour, sampled.mask)
        self._n_measured += 1
        if len(self._block) > _BLOCK_FRAMES:
            self._wait()
            worker = ThreadPoolExecutor(1, thread_name_prefix="rppg-pool")
            self._running = worker.submit(self._fill, self._block, self._records, self._comparison)
            worker.shutdown(wait=False)
            self._block = self._block[-1:]
        if len(self._block) < 2:
            # Half precision keeps three digits of a change, which is far below its noise.
            n_columns = 2 * len(self._channels(len(frame.planes))) + 1
            self._records = np.zeros((_BLOCK_FRAMES + 1, self.rows * self.columns, n_columns), np.float16)
        if not self._block:  # the first picture has no change
            self._records[0, :, self._records.shape[2] // 2 : -1] = self._plain_means([sampled])[0]
        self._block.append(sampled)
        return self._records[len(self._block) - 1]

    def pool_repeat(self, frame: Frame, pose: Pose) -> np.ndarray:
        return self._records[len(self._block) - 1]

    def resample(self, pooled: Sequence[np.ndarray], times: SampleTimes) -> Resampled:
        self._finish()
        return _sum_changes(pooled, times)

    def absorb(self, earlier: Self) -> None:
        earlier._finish()
        super().absorb(earlier)

    def _channels(self, n_channels: int) -> list[int]:
        """Those that are kept."""
        return list(range(n_channels))

    def _wait(self) -> None:
        if self._running:
            self._running.result()

    def _finish(self) -> None:
        """Fill in every record so far. A block that goes on is filled in again, as if this had not been."""
        self._wait()
        if len(self._block) > 1:
            self._fill(self._block, self._records, self._comparison.copy())

    def _fill(self, block: Sequence[_Sampled], records: np.ndarray, comparison: Comparison) -> None:
        """Write the record of each picture but the first, which belongs to the block before."""
        colour, (height, width, n_channels) = _four_channels(block), block[0].colour.shape
        masks = None if block[0].mask is None else _padded(np.array([one.mask for one in block]), axis=1)
        change, weight = comparison.compare(_padded(colour, axis=1), block[-1].time_s, masks)
        change[..., 3] = 1
        weighted = cv2.multiply(change, cv2.merge([weight] * 4))
        sums = self._means(weighted.reshape(len(block) - 1, -1, *weighted.shape[1:])[:, :height, :width])
        means = self._plain_means(block, colour)
        is_seen = np.isfinite(means[..., :1])
        has_change = is_seen[1:] & is_seen[:-1]  # a change needs the cell in both frames
        changes, weights = sums[..., self._channels(n_channels)] / sums[..., 3:], sums[..., 3:]
        records[1 : len(block)] = np.concatenate([changes * has_change, means[1:], weights * has_change], 2)

    def _plain_means(self, block: Sequence[_Sampled], colour: np.ndarray | None = None) -> np.ndarray:
        """`(picture, cell, channel)`; NaN for a cell that is not seen. `colour` is their `_four_channels`."""
        colour = _four_channels(block) if colour is None else colour
        means = self._means(colour)
        for picture, one, out in zip(colour, block, means, strict=True):
            if one.mask is not None or one.coverage is not None:
                out[:] = masked_means(picture, self.rows, self.columns, one.coverage, one.mask)
        return means[..., self._channels(block[0].colour.shape[2])]

    def _means(self, pictures: np.ndarray) -> np.ndarray:
        """From `(picture, height, width, channel)` to `(picture, cell, channel)`."""
        strip = pictures.reshape(-1, *pictures.shape[2:])
        return cell_means(strip, len(pictures) * self.rows, self.columns).reshape(len(pictures), -1, 4)


def _four_channels(block: Sequence[_Sampled]) -> np.ndarray:
    """`(picture, height, width, 4)`, from 0 to 255. Grey is given to red, green and blue alike."""
    strip = np.concatenate([one.colour for one in block])
    strip = cv2.cvtColor(strip, cv2.COLOR_RGB2RGBA if strip.shape[2] == 3 else cv2.COLOR_GRAY2RGBA)
    return strip.clip(0, 255, out=strip).reshape(len(block), -1, *strip.shape[1:])


def _padded(pictures: np.ndarray, axis: int = 0) -> np.ndarray:
    """With the last row and column repeated as `Comparison` needs. The rows lie along `axis`."""
    more = [(0, -n % SIDE_MULTIPLE * (index - axis in (0, 1))) for index, n in enumerate(pictures.shape)]
    return np.pad(pictures, more, "edge") if np.any(more) else pictures


def _columns(record: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Views of the changes, the means and the weights in `(cell, 2 * channel + 1, ...)`."""
    n_channels = record.shape[1] // 2
    return record[:, :n_channels], record[:, n_channels:-1], record[:, -1:]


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
        changes[..., times.is_repeat] = weights[..., times.is_repeat] = 0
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

    def _channels(self, n_channels: int) -> list[int]:
        return [n_channels // 2]
