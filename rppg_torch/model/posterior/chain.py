"""The forward-backward algorithm over phase and rate.

A long input is cut into chunks that run side by side, each after a lead-in over its neighbour's data. So the
number of tensor operations does not grow with the length, and the work is linear in it.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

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
