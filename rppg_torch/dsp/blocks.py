"""Cover a signal with half-overlapping blocks, and join them again without a seam."""

import math

import numpy as np
import torch
from torch import Tensor

from rppg_torch.dsp.constants import to_tensor
from rppg_torch.dsp.ragged import PerRow, take


class Blocks:
    """A row's last block ends where the row does, and a row shorter than a block is one short block.

    Args:
        like: `(..., time)`, the signal.
        length: The samples in a block.
        n_samples: Those before each row's padding, if it has any.

    Attributes:
        inside: `(..., 1, sample)`, false after the end of a block that is shorter than the longest.
    """

    def __init__(self, like: Tensor, length: PerRow, n_samples: PerRow | Tensor | None = None) -> None:
        self._total = total = like.shape[-1]
        lengths = np.minimum(np.atleast_1d(length), total)
        hops = np.maximum(lengths // 2, 1)
        n_blocks = 1 + np.ceil((total - lengths) / hops).max()
        size, hop, end = (
            to_tensor(x, like.device, torch.long)
            for x in (lengths, hops, total if n_samples is None else n_samples)
        )
        size, within = size.minimum(end), torch.arange(int(lengths.max()), device=like.device)
        starts, latest = torch.arange(int(n_blocks), device=like.device) * hop, end - size
        self.inside = within < size[..., None]
        self._index = starts.minimum(latest)[..., None] + within.minimum(size[..., None] - 1)
        fade = ((within.to(like.dtype) + 0.5) * math.pi / size[..., None]).sin().square()
        self._fade = fade * self.inside * (starts < latest + hop)[..., None]

    def split(self, x: Tensor) -> Tensor:
        """From `(..., time)` to `(..., block, sample)`, which is zero where not `inside`."""
        return take(x[..., None, :], self._index) * self.inside

    def join(self, blocks: Tensor) -> Tensor:
        """Undo `split`, fading from each block to the next. The padding becomes zero."""

        def added(x: Tensor) -> Tensor:
            x, index = (y.flatten(-2) for y in torch.broadcast_tensors(x, self._index))
            return x.new_zeros(*x.shape[:-1], self._total).scatter_add(-1, index, x)

        return added(blocks * self._fade) / added(self._fade).clamp(min=1e-30)
