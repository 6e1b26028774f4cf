"""Small operations on tensors that the other modules share: constants, rows, weights and complex numbers."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable
from contextlib import suppress

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.signals import sent_to


def to_tensor(array: ArrayLike | Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Unlike `torch.tensor` and `new_tensor`, this does not make the host wait for CUDA's queue."""
    tensor = array if isinstance(array, Tensor) else torch.from_numpy(np.array(array))
    return sent_to(tensor.to(dtype), device)


def rows_by(keys: Iterable[Hashable]) -> list[np.ndarray]:
    """The indices at which each key occurs."""
    rows = defaultdict(list)
    for row, key in enumerate(keys):
        rows[key].append(row)
    return list(map(np.array, rows.values()))


def rows_with_any(x: Tensor) -> Tensor:
    """The indices of the rows that may hold more than zeros, so that work on the others can be skipped.

    A CPU can see that at no cost. Another device would have to wait, so it takes all rows. So does a
    transform of `torch.func`, under which no value can be read.
    """
    if type(x) is Tensor and x.is_cpu:
        with suppress(RuntimeError):
            return torch.from_numpy(np.flatnonzero(x.detach().reshape(len(x), -1).numpy().any(1)))
    return torch.arange(len(x), device=x.device)


def joined(pieces: list[Tensor], parts: list[np.ndarray], mode: str = "constant") -> Tensor:
    """Put the `(row, n)` results of `parts` back in order, padded to the largest `n`."""
    width = max(piece.shape[-1] for piece in pieces)
    table = torch.cat([pad(piece, (0, width - piece.shape[-1]), mode) for piece in pieces])
    return table[to_tensor(np.concatenate(parts).argsort(), table.device)]


def nearest_marks(marked: Tensor) -> tuple[Tensor, Tensor]:
    """For each sample, the index of the last marked one up to it, and of the first from it on.

    Where there is none, the index is one step outside the axis.
    """
    n_samples = marked.shape[-1]
    index = torch.arange(n_samples, device=marked.device)
    before = torch.where(marked, index, -1).cummax(-1).values
    after = torch.where(marked, index, n_samples).flip(-1).cummin(-1).values.flip(-1)
    return before, after


def mean_where(x: Tensor, weight: Tensor) -> Tensor:
    """The weighted mean along time, whose axis is kept; zero if there is no weight."""
    return (x * weight).sum(-1, keepdim=True) / (weight.sum(-1, keepdim=True) + 1e-12)


def fade_out(x: Tensor, full: float, none: float) -> Tensor:
    """One up to `full`, zero from `none` on, and a straight line between. `none` may be the lower."""
    return ((none - x) / (none - full)).clamp(0, 1)


def phasor(turns: Tensor) -> Tensor:
    """`exp(2j pi turns)`. On a CPU, the complex exponential takes several times as long."""
    angle = 2 * math.pi * turns
    return torch.complex(angle.cos(), angle.sin())


def squared(z: Tensor) -> Tensor:
    """The squared magnitude of a complex tensor."""
    return torch.addcmul(z.real.square(), z.imag, z.imag)


def angle_of(b: Tensor) -> Tensor:
    """The angle of a complex tensor, with a finite gradient at zero."""
    return torch.where(b.abs() > 1e-15, b, 1.0).angle()
