"""Rows of unlike lengths and frame rates in one tensor.

Functions that take `n_samples` treat each row as if it ended there, and never read what follows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.tensors import to_tensor

PerRow = float | np.ndarray
"""One number, or one for each row of `(..., time)` in an array that broadcasts to `(..., 1)`."""

_SLACK_SAMPLES = 1.5  # by which a window may overrun its row, through the rounding of its two ends


@dataclass(frozen=True, eq=False)
class Ragged:
    """Padded rows, each with its own length and frame rate: whole recordings, or windows of them.

    Attributes:
        values: `(..., time)`.
        n_samples: The samples before each row's padding. It broadcasts to `(..., 1)`, and stays on the host.
        fps: Likewise, each row's samples a second.
    """

    values: Tensor
    n_samples: np.ndarray
    fps: np.ndarray

    @classmethod
    def whole(cls, values: Tensor, fps: float) -> "Ragged":
        """`(row, time)` with no padding, at one frame rate."""
        n_rows, n_samples = values.shape
        return cls(values, np.full((n_rows, 1), n_samples), np.full((n_rows, 1), float(fps)))

    @cached_property
    def inside(self) -> Tensor:
        """False in the padding. It broadcasts to `values`."""
        return is_before(self.n_samples, self.values)

    def holding(self, values: Tensor) -> "Ragged":
        """Other values, with the same lengths and frame rates."""
        return Ragged(values, self.n_samples, self.fps)

    def of_rows(self, rows: np.ndarray) -> "Ragged":
        return Ragged(self.values[to_tensor(rows, self.values.device)], self.n_samples[rows], self.fps[rows])

    def cut(self, first: Tensor, length: np.ndarray) -> "Ragged":
        """Windows, `(..., row, window, sample)`. One that overruns its row is moved inside.

        Args:
            first: `(row, window)`, the sample at which each starts.
            length: `(row, window)` or `(row, 1)`, the samples in each. A shorter row gives all that it has.
        """
        device, held = self.values.device, np.minimum(length, self.n_samples)
        first = first.minimum(to_tensor(self.n_samples - held, device)).clamp(min=0)
        # The padding of a window repeats its last sample.
        within = torch.arange(held.max(), device=device).minimum(to_tensor(held[..., None] - 1, device))
        values = take(self.values[..., None, :], first[..., None] + within)
        return Ragged(values, held[..., None], self.fps[..., None])


@dataclass(frozen=True, eq=False)
class Spans:
    """Where the windows of each row lie, from its first sample. A row with fewer repeats its last window.

    Attributes:
        start_s: `(row, window)`, in true seconds.
        first: The same in samples.
        length_s: `(row, 1)`, the length of each row's windows. It stays on the host.
        length: The same in samples.
    """

    start_s: Tensor
    first: Tensor
    length_s: np.ndarray
    length: np.ndarray

    @classmethod
    def of(cls, start_s: np.ndarray | Tensor, length_s: PerRow, fps: PerRow, like: Tensor) -> "Spans":
        """For the rows of `like`, on its device. `start_s` is `(window,)` or `(row, window)`."""
        if isinstance(start_s, Tensor):  # it may be on a device, which is not waited for
            start_s = start_s.to(torch.promote_types(start_s.dtype, like.dtype))
            first = (start_s * to_tensor(fps, start_s.device, start_s.dtype)).round()
        else:
            first = torch.from_numpy(np.rint(start_s * fps).astype(np.int64))
        lengths_s = np.broadcast_to(length_s, (len(like), 1))
        return cls(
            to_tensor(start_s, like.device, like.dtype).expand(len(like), -1),
            to_tensor(first, like.device, torch.long).expand(len(like), -1),
            lengths_s,
            rounded(lengths_s * fps, 2),
        )

    def of_rows(self, rows: np.ndarray) -> "Spans":
        index = to_tensor(rows, self.first.device)
        return Spans(self.start_s[index], self.first[index], self.length_s[rows], self.length[rows])

    def count(self, marked: Tensor) -> Tensor:
        """`(row, window)`: how many samples of `(row, time)` are true in each window."""
        so_far = pad(marked.cumsum(-1), (1, 0))
        return take(so_far, self.first + to_tensor(self.length, marked.device)) - take(so_far, self.first)

    def are_within(self, n_samples: int) -> Tensor:
        """`(row, window)`: false where a window reaches beyond rows of that length.

        A window from the first sample is always within, since a short row is read as one window.
        """
        stop = self.first + to_tensor(self.length, self.first.device)
        is_inside = (self.first >= -_SLACK_SAMPLES) & (stop <= n_samples + _SLACK_SAMPLES)
        return is_inside | (self.first == 0)


def extent(seen: Tensor) -> Tensor:
    """The samples up to the last true one of `(..., time)`, and at least two, `(..., 1)`."""
    counted = torch.arange(1, seen.shape[-1] + 1, device=seen.device)
    return (seen * counted).amax(-1, keepdim=True).clamp(min=2)


def is_before(n_samples: PerRow | Tensor, x: Tensor) -> Tensor:
    """True in the first `n_samples` of each row. It broadcasts to `x`."""
    return torch.arange(x.shape[-1], device=x.device) < to_tensor(n_samples, x.device, torch.long)


def take(x: Tensor, index: Tensor) -> Tensor:
    """Index the last axis, broadcasting the others. An index past an end gives that end."""
    shape = np.broadcast_shapes(x.shape[:-1], index.shape[:-1])
    return x.expand(*shape, -1).gather(-1, index.clamp(0, x.shape[-1] - 1).expand(*shape, -1))


def rounded(x: PerRow, least: int) -> np.ndarray:
    """To whole samples."""
    return np.maximum(np.rint(x), least).astype(np.int64)


def stack_padded(arrays: Sequence[ArrayLike], fill: float = 0.0, *, least: int = 1) -> np.ndarray:
    """Pad arrays to one shape, whose last axis has at least `least` entries, and stack them."""
    *sizes, length = np.max([np.shape(array) for array in arrays], 0)
    table = np.full((len(arrays), *sizes, max(length, least)), fill, float)
    for padded, array in zip(table, arrays, strict=True):
        padded[tuple(map(slice, np.shape(array)))] = array
    return table
