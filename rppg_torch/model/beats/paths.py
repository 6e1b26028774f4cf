"""The sum over all ways to cut a signal into spans, each from the foot of one beat to that of the next.

A span has a start, a length and an account, and a path's weight is the product of its spans'. A sweep from
the end gives the odds of each span given its start, and a sweep from the beginning the odds of each start. As
in the oscillator's chain, a long input is cut into chunks that run side by side, each with a lead-in.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

_CHUNK_BLOCKS, _LEAD_BLOCKS = 88, 16  # a block is as long as the shortest span, so these are about 22 and 4 s
_LEAST_LOG = -25.0  # of a probability. It keeps products clear of float32's subnormal numbers


class Paths(NamedTuple):
    """The posterior over paths.

    Attributes:
        probability: `(batch, account, time, length)`, that a span of each kind starts at each sample.
        log_share: `(batch, time)`, each sample's share of the log of the sum over all paths, without what
            they pay for switching accounts.
    """

    probability: Tensor
    log_share: Tensor


def sum_over_paths(log_weight: Tensor, log_switch: Tensor, shortest: int) -> Paths:
    """Weigh every path. Before and after the signal, all lengths are equally likely.

    Args:
        log_weight: `(batch, account, time, length)`. The lengths are `shortest` samples, one more, and so on.
        log_switch: `(from, to)`, the log probability of each account after each.
        shortest: Spans that start within so many samples cannot follow each other, so they are one block.
    """
    n_samples, n_lengths = log_weight.shape[2:]
    lead, chunk = _LEAD_BLOCKS * shortest, _CHUNK_BLOCKS * shortest
    n_chunks = math.ceil(n_samples / chunk)
    # Chunks of both sweeps are views of these samples: a lead, whole chunks, and a lead again.
    padded = pad(log_weight, (0, 0, lead, n_chunks * chunk - n_samples + lead), value=-math.log(n_lengths))
    chunks = padded.unfold(2, chunk + 2 * lead, chunk).permute(0, 2, 1, 4, 3)
    lengths, accounts, gains = _given_the_start(chunks.split(shortest, 3), log_switch)
    starts = _starts(lengths, accounts)

    def joined(blocks: list[Tensor]) -> Tensor:
        """From `(batch, chunk, account, sample, ...)` for each block, to `(batch, account, time, ...)`."""
        rows = torch.stack([block.transpose(1, 2) for block in blocks[_LEAD_BLOCKS:]], 3)
        return rows.flatten(2, 4)[:, :, :n_samples]

    start = joined(starts)
    return Paths(start[..., None] * joined(lengths), (start * joined(gains)).sum(1))


def _given_the_start(blocks: tuple[Tensor, ...], log_switch: Tensor) -> tuple[list[Tensor], ...]:
    """For all blocks but the last lead: the probabilities of a span's length, and of its account after each
    other; and by how much the log weight of the future falls over the span, on average.
    """
    shortest, n_lengths = blocks[0].shape[-2:]
    future = blocks[0].new_zeros(*blocks[0].shape[:-2], shortest + n_lengths - 1)
    lengths, accounts, gains = [], [], []
    for index, block in enumerate(reversed(blocks)):
        after = future.unfold(-1, n_lengths, 1)  # the log weight of all that follows each span
        joint = block + after
        best = joint.detach().amax(-1, keepdim=True)
        odds = (joint - best).clamp(min=_LEAST_LOG).exp()
        total = odds.sum(-1, keepdim=True)
        from_here = (best + total.log())[..., 0]
        switched = from_here[:, :, None] + log_switch[..., None]
        given_before = switched.logsumexp(3)
        if index >= _LEAD_BLOCKS:
            lengths.append(odds / total)
            accounts.append((switched - given_before[:, :, :, None]).clamp(min=_LEAST_LOG).exp())
            gains.append(from_here - (lengths[-1] * after).sum(-1))
        future = torch.cat([given_before, future[..., :-shortest]], -1)
    return lengths[::-1], accounts[::-1], gains[::-1]


def _starts(lengths: list[Tensor], accounts: list[Tensor]) -> list[Tensor]:
    """For each block, the probability that a span of each account starts at each sample."""
    *rows, n_accounts, shortest, n_lengths = lengths[0].shape
    ahead = torch.arange(shortest + n_lengths - 1, device=lengths[0].device)
    ends = (ahead[:shortest, None] + ahead[:n_lengths]).flatten()
    by_end = (ends[:, None] == ahead).to(lengths[0].dtype)
    due = lengths[0].new_full((*rows, n_accounts, len(ahead)), 1 / (n_accounts * len(ahead)))
    starts = []
    for length, account in zip(lengths, accounts, strict=True):
        starts.append((due[:, :, :, None, :shortest] * account).sum(2))
        due = pad(due[..., shortest:], (0, shortest)) + (starts[-1][..., None] * length).flatten(-2) @ by_end
    return starts
