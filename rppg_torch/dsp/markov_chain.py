"""The forward-backward algorithm as a parallel scan: linear work in a logarithmic number of operations."""

import torch
from torch import Tensor

_FLOOR = 1e-15  # keeps products of two factors clear of float32's slow subnormal numbers


def posterior(likelihood: Tensor, transition: Tensor) -> Tensor:
    """The probability of each state at each step of a hidden Markov chain that starts anywhere.

    Args:
        likelihood: `(batch, step, state)`, up to a factor at each step.
        transition: `(state, state)`, the weight of going from a row to a column.

    Returns:
        `(batch, step, state)`, summing to one over the states.
    """
    likelihood = _rescale(likelihood, -1)
    ends = torch.ones_like(likelihood[:, :1])
    first = likelihood[:, :1, None].expand(-1, -1, len(transition), -1)
    steps = torch.cat([first, transition * likelihood[:, 1:, None]], 1)
    before, after = _messages(steps, ends, ends)
    joint = (before[:, :, None] @ steps)[:, :, 0] * after
    return joint / joint.sum(-1, keepdim=True)


def _messages(steps: Tensor, first: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
    """For each matrix of `steps`: `first` times all before it, and all after it times `last`."""
    n_pairs = steps.shape[1] // 2
    if not n_pairs:
        return first, last
    left, right, spare = steps[:, 0 : 2 * n_pairs : 2], steps[:, 1::2], steps[:, 2 * n_pairs :]
    into, out_of = _messages(torch.cat([_rescale(left @ right, (-2, -1)), spare], 1), first, last)
    into_right = _rescale((into[:, :n_pairs, None] @ left)[:, :, 0], -1)
    out_of_left = _rescale((out_of[:, :n_pairs, None] @ right.mT)[:, :, 0], -1)
    forward = torch.stack([into[:, :n_pairs], into_right], 2).flatten(1, 2)
    backward = torch.stack([out_of_left, out_of[:, :n_pairs]], 2).flatten(1, 2)
    return torch.cat([forward, into[:, n_pairs:]], 1), torch.cat([backward, out_of[:, n_pairs:]], 1)


def _rescale(x: Tensor, dim: int | tuple[int, int]) -> Tensor:
    return (x / x.detach().amax(dim, keepdim=True)).clamp(min=_FLOOR)
