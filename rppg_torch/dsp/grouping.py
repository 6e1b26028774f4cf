"""Run the rows of a batch in groups, and join the results again."""

from collections import defaultdict
from collections.abc import Hashable, Iterable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.constants import to_tensor


def rows_by(keys: Iterable[Hashable]) -> list[np.ndarray]:
    """The indices at which each key occurs."""
    rows = defaultdict(list)
    for row, key in enumerate(keys):
        rows[key].append(row)
    return list(map(np.array, rows.values()))


def rows_with_any(x: Tensor) -> Tensor:
    """The indices of the rows that may hold more than zeros, so that work on the others can be skipped.

    A CPU can see that at no cost. Another device would have to wait, so it takes all rows.
    """
    if type(x) is Tensor and x.is_cpu:
        return torch.from_numpy(np.flatnonzero(x.detach().reshape(len(x), -1).numpy().any(1)))
    return torch.arange(len(x), device=x.device)


def joined(pieces: list[Tensor], parts: list[np.ndarray], mode: str = "constant") -> Tensor:
    """Put the `(row, n)` results of `parts` back in order, padded to the largest `n`."""
    width = max(piece.shape[-1] for piece in pieces)
    table = torch.cat([pad(piece, (0, width - piece.shape[-1]), mode) for piece in pieces])
    return table[to_tensor(np.concatenate(parts).argsort(), table.device)]
