"""Rows of unlike lengths and frame rates in one tensor.

Functions that take `n_samples` treat each row as if it ended there, and never read what follows.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from rppg_torch.dsp.tensors import to_tensor

PerRow = float | np.ndarray
"""One number, or one for each row of `(..., time)` in an array that broadcasts to `(..., 1)`."""


@dataclass(frozen=True, eq=False)
class Windows:
    """Windows over the rows of `(row, time)`. The arrays are `(row, 1)`, and stay on the host.

    Attributes:
        first: `(row, window)`, the sample at which each starts.
        length: The samples in each of a row's windows.
        n_samples: The samples before a row's padding.
        fps: A row's samples a second.
    """

    first: Tensor
    length: np.ndarray
    n_samples: np.ndarray
    fps: np.ndarray

    @property
    def held(self) -> np.ndarray:
        """`(row, 1, 1)`, the samples that `cut` finds for a window: no more than its row has."""
        return np.minimum(self.length, self.n_samples)[..., None]

    def of_rows(self, rows: np.ndarray) -> "Windows":
        first = self.first[to_tensor(rows, self.first.device)]
        return Windows(first, self.length[rows], self.n_samples[rows], self.fps[rows])

    def cut(self, x: Tensor) -> Tensor:
        """`(row, window, sample)`. A window that overruns is moved inside, and repeats its last sample."""
        return take(x[:, None], self._index)

    @cached_property
    def _index(self) -> Tensor:
        device, held = self.first.device, self.held
        latest, last = (to_tensor(x, device) for x in (self.n_samples - held[..., 0], held - 1))
        within = torch.arange(held.max(), device=device).minimum(last)
        return self.first.minimum(latest).clamp(min=0)[..., None] + within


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


def stack_padded(arrays: list[np.ndarray], rows: tuple[int, ...]) -> np.ndarray:
    """Pad arrays with zeros to one shape, and lay them out along the leading axes `rows`."""
    table = np.zeros((len(arrays), *np.max([array.shape for array in arrays], 0)))
    for padded, array in zip(table, arrays, strict=True):
        padded[tuple(map(slice, array.shape))] = array
    return table.reshape(*rows, *table.shape[1:])
