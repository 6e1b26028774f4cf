"""The forward-backward algorithm, for the chain of phases and rates and for sequences of single beats.

A long input is cut into chunks that run side by side, each after a lead-in over its neighbour's data. So the
number of tensor operations does not grow with the length, and the work is linear in it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

# --- Over phase and rate ------------------------------------------------------------------------------------

_CHUNK_STEPS, _LEAD_STEPS = 200, 50  # 80 s and 20 s


def forward(
    likelihood: Tensor, phase_moves: Tensor, rate_moves: Tensor, *, keep: bool = True
) -> tuple[Tensor, Tensor]:
    """Filter a chain that starts anywhere, and in each step moves its phase and then its rate.

    Args:
        likelihood: `(batch, step, rate, phase)`, positive.
        phase_moves: `(rate, from, to)`, probabilities.
        rate_moves: `(from, to)`, likewise.
        keep: If false, the states are dropped as the filter goes, and only the second result has meaning.

    Returns:
        The state's probability given the past and the present, like `likelihood`; and the probability of each
        step's data given the past, `(batch, step)`.
    """
    moves_onward = rate_moves.mT.contiguous()

    def step(message: Tensor, data: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        belief, total = _updated(message, data)
        return _moved(moves_onward, belief.bmm(phase_moves)), belief if keep else total, total

    return _sweep(likelihood, step, reverse=False)


def backward(likelihood: Tensor, phase_moves: Tensor, rate_moves: Tensor) -> tuple[Tensor, Tensor]:
    """The likelihood of the future given the rate and the *next* phase, and of each step given the future."""
    moves_back = phase_moves.mT.contiguous()

    def step(message: Tensor, data: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        belief, total = _updated(message.bmm(moves_back), data)
        return _moved(rate_moves, belief), message, total

    return _sweep(likelihood, step, reverse=True)


def _moved(rate_moves: Tensor, belief: Tensor) -> Tensor:
    return rate_moves.mm(belief.flatten(1)).view_as(belief)


def _updated(message: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
    joint = message * data
    total = joint.sum((0, 2), keepdim=True)
    return joint / total, total


def _sweep(
    likelihood: Tensor, step: Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]], *, reverse: bool
) -> tuple[Tensor, Tensor]:
    """Apply `step` along time to `(rate, chunk, phase)` messages, and gather its other two results."""
    n_items, n_steps, n_rates, n_phases = likelihood.shape
    length, lead = (n_steps, 0) if n_steps <= _CHUNK_STEPS else (_CHUNK_STEPS, _LEAD_STEPS)
    if lead:
        spare = -n_steps % length
        ends = (0, spare + lead) if reverse else (lead, spare)
        likelihood = pad(likelihood, (0, 0, 0, 0, *ends), value=1.0)
    chunks = likelihood.unfold(1, length + lead, length).permute(4, 2, 0, 1, 3).flatten(2, 3)
    uniform = 1 / (n_rates * n_phases)
    message = torch.full_like(chunks[0], uniform, memory_format=torch.contiguous_format)
    kept, totals = [], []
    for index, data in enumerate(chunks.unbind()[:: -1 if reverse else 1]):
        if lead and index == lead and not reverse:  # an item's first chunk had only padding to lead it in
            chunk = torch.arange(message.shape[1], device=message.device) % (message.shape[1] // n_items)
            message = torch.where(chunk[:, None] == 0, uniform, message)
        message, state, total = step(message, data)
        kept.append(state)
        totals.append(total)

    def joined(rows: list[Tensor]) -> Tensor:
        stacked = torch.stack(rows[lead:][:: -1 if reverse else 1], 2)
        return stacked.unflatten(1, (n_items, -1)).flatten(2, 3).movedim(0, 2)[:, :n_steps]

    return joined(kept), joined(totals)[..., 0, 0]


# --- Over all ways to cut a signal into spans, each from the foot of one beat to the next -------------------
# A span has a start, a length and an account, and a path's weight is the product of its spans'. A sweep from
# the end gives the odds of each span given its start, and a sweep from the beginning the odds of each start.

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
