"""Cut a clip into overlapping chunks, and join what a network makes of each."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

_TINY = 1e-30


def runs_of(marked: np.ndarray) -> list[slice]:
    """The unbroken stretches in which `(time,)` is true."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return [slice(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]


def chunk_starts(n_samples: int, length: int) -> list[int]:
    """Chunks overlap by half. The last ends with the clip, unless the clip is shorter than a chunk."""
    last = max(n_samples - length, 0)
    return [*range(0, last, length // 2), last]


def join_chunks(chunks: Tensor, starts: Sequence[int], memory: float) -> Tensor:
    """One signal from overlapping chunks, whatever the offset and the positive scale of each.

    Each chunk is given the mean and the scale of the one before, over the samples that they share, and fades
    into it. Errors of scale would pile up along such a chain, so it relaxes towards a scale of one.

    Args:
        chunks: `(chunk, time)`.
        starts: The first sample of each, rising from zero.
        memory: The time constant of that relaxation, in samples.

    Returns:
        `(time,)`.
    """
    length = chunks.shape[1]
    chunks = chunks - chunks[:, :1]  # exactly zero where the output is constant
    chunks = chunks / _scale(chunks).clamp(min=_TINY)
    fade = torch.hann_window(length + 2, periodic=False, dtype=chunks.dtype, device=chunks.device)[1:-1]
    matched = [chunks[0]]
    for chunk, (before, start) in zip(chunks[1:], pairwise(starts), strict=True):
        hop = start - before
        tail, head = matched[-1][hop:], chunk[:-hop]
        gain = (_scale(tail) / _scale(head)).nan_to_num(0.0, 0.0)
        gain = torch.where(gain > 0, gain, 1.0) ** np.exp(-hop / memory)
        matched.append(gain * (chunk - head.mean()) + tail.mean())
    total, weight = chunks.new_zeros(2, starts[-1] + length)
    for start, chunk in zip(starts, matched, strict=True):
        total[start : start + length] += fade * chunk
        weight[start : start + length] += fade
    return total / weight


def _scale(x: Tensor) -> Tensor:
    """The spread of the changes along the last axis, which a drift does not sway."""
    return x.diff().std(-1, keepdim=True)
