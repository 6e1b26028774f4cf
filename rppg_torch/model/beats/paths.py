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

_CHUNK_BLOCKS, _LEAD_BLOCKS = 80, 16  # a block is as long as the shortest span, so these are about 20 and 4 s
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
    spare = -n_samples % chunk
    padded = pad(log_weight, (0, 0, lead, spare + lead), value=-math.log(n_lengths))
    chunks = padded.unfold(2, chunk + 2 * lead, chunk).permute(0, 2, 1, 4, 3)
    length, from_here, future = _given_the_start(chunks, log_switch, shortest)
    account = (from_here[:, :, None] + log_switch[..., None]).log_softmax(3).clamp(min=_LEAST_LOG).exp()
    start = _starts(length, account, shortest)[..., lead:]

    # A span's share is by how much the log weight of the future falls from its start to its end.
    length, after = length[..., lead:, :], future[..., lead + shortest :].unfold(-1, n_lengths, 1)
    log_share = start * (from_here[..., lead:] - (length * after[..., :chunk, :]).sum(-1))
    probability = (start[..., None] * length).transpose(1, 2).flatten(2, 3)
    return Paths(probability[:, :, :n_samples], log_share.sum(2).flatten(1)[:, :n_samples])


def _given_the_start(chunks: Tensor, log_switch: Tensor, shortest: int) -> tuple[Tensor, Tensor, Tensor]:
    """Sweep `(batch, chunk, account, sample, length)` from its end.

    Returns:
        For all but the last lead, the probability of each length, and the log weight of all that follows a
        span's start; and for all samples, the log weight of what follows a span's end.
    """
    n_accounts, _, n_lengths = chunks.shape[2:]
    ahead = chunks.new_zeros(*chunks.shape[:3], shortest + n_lengths - 1)
    lengths, from_starts, from_ends = [], [], [ahead]
    for block in reversed(chunks.split(shortest, 3)):
        joint = block + ahead.unfold(-1, n_lengths, 1)
        best = joint.detach().amax(-1, keepdim=True)
        odds = (joint - best).clamp(min=_LEAST_LOG).exp()
        total = odds.sum(-1, keepdim=True)
        from_start = from_end = (best + total.log())[..., 0]
        if n_accounts > 1:
            from_end = (from_start[:, :, None] + log_switch[..., None]).logsumexp(3)
        ahead = torch.cat([from_end, ahead[..., :-shortest]], -1)
        lengths.append(odds / total)
        from_starts.append(from_start)
        from_ends.append(from_end)
    kept = slice(None, _LEAD_BLOCKS - 1, -1)
    return torch.cat(lengths[kept], 3), torch.cat(from_starts[kept], 3), torch.cat(from_ends[::-1], 3)


def _starts(length: Tensor, account: Tensor, shortest: int) -> Tensor:
    """Sweep from the beginning, for the probability that a span of each account starts at each sample.

    `account` is that of each account after each, `(batch, chunk, from, to, sample)`.
    """
    n_accounts, _, n_lengths = length.shape[2:]
    ahead = torch.arange(shortest + n_lengths - 1, device=length.device)
    ends = (ahead[:shortest, None] + ahead[:n_lengths]).flatten()
    by_end = (ends[:, None] == ahead).to(length.dtype)
    due, starts = length.new_full((*length.shape[:3], len(ahead)), 1 / (n_accounts * len(ahead))), []
    for lengths, accounts in zip(length.split(shortest, 3), account.split(shortest, 4), strict=True):
        start = due[..., :shortest] if n_accounts == 1 else (due[..., None, :shortest] * accounts).sum(2)
        due = pad(due, (-shortest, shortest)) + (start[..., None] * lengths).flatten(-2) @ by_end
        starts.append(start)
    return torch.cat(starts, -1)
