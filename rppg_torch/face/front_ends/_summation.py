"""Sum the changes of each cell over time, into colours on a uniform clock."""

from collections.abc import Sequence

import cv2
import numpy as np

from rppg_torch.face.front_ends._base import Series, Timeline
from rppg_torch.inputs.clock import MAX_GAP_S

DARK_LEVEL = 4.0
"""Added to a colour before its logarithm is taken, to bound the noise of black pixels."""

_DRIFT_S = 8.0  # each of three moving averages. Together they pass less than 1/5,000 at 40 bpm
_MAX_GAP_FRAMES = 2.5  # as `Clock` bridges dropped frames
_VALUES_AT_ONCE = 2**16  # cells times frames, which keeps the temporaries small


def sum_changes(pooled: Sequence[np.ndarray], timeline: Timeline) -> Series:
    """From each sample's `(cell, 2 * channel + 1)`: log changes, plain means (NaN if unseen) and precision.

    The sum of weighted changes wanders from the true colour, without bound. So the slow part of their
    difference is taken out: the level is the plain mean's, and all that is faster is the changes'.
    """
    clock = timeline.clock
    n_cells, n_channels = len(pooled[0]), pooled[0].shape[1] // 2
    shape = (n_cells, len(clock.position))
    colour = np.empty((n_cells, n_channels, shape[1]), np.float32)
    valid, precision = np.empty(shape, bool), np.empty(shape, np.float32)
    source, share, is_frozen = _sources(timeline)
    first, last = _frames_in_ticks(clock.position)
    step = max(_VALUES_AT_ONCE // len(timeline.time_s), 8)
    for cells in (slice(start, start + step) for start in range(0, n_cells, step)):
        samples = np.moveaxis(np.array([sample[cells] for sample in pooled]), 0, -1).astype(np.float32)
        level = np.full((*samples.shape[:1], n_channels, len(source)), np.nan, np.float32)
        level[..., timeline.frames[~is_frozen]] = samples[:, n_channels:-1, ~is_frozen]
        level = np.log(clock.resample(level) + DARK_LEVEL)
        valid[cells] = np.isfinite(level[:, 0])
        total = clock.resample((samples[:, :n_channels, source] * share).cumsum(-1, np.float64))
        colour[cells] = _at_level(_held(total, np.isfinite(clock.position)), level, valid[cells], clock.fps)
        by_frame = samples[:, -1, source] * (share > 0)
        precision[cells] = np.minimum(by_frame[:, first], by_frame[:, last])
    precision[:, 1:] *= valid[:, 1:] & valid[:, :-1]
    precision[:, 0] = 0
    return Series(colour, valid, precision, is_frozen)


def _sources(timeline: Timeline) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Spread each measured change over the repeats before it, unless they last long enough to hide a beat.

    Returns:
        For each frame, the sample that holds its change and its share of that; for each sample, whether it
        is part of a freeze.
    """
    clock, time_s, frames, is_repeat = timeline
    index = np.arange(len(frames))
    follows = np.r_[False, np.diff(frames) == 1]
    is_start = ~is_repeat | ~follows
    before = np.r_[0, np.maximum.accumulate(index * is_start)[:-1]]  # the picture that a change is from
    is_end = ~is_repeat | np.r_[~follows[1:], True]
    after = np.minimum.accumulate(np.where(is_end, index, len(index))[::-1])[
        ::-1
    ]  # and the one that it is to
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
