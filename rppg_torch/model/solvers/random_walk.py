"""The linear algebra of a random walk, which the motion noise and the rate both are."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.banded import solve_block_tridiagonal


def walk_diagonal(stiffness: Tensor) -> Tensor:
    """The diagonal of the Hessian of `sum(stiffness * diff(x)^2) / 2`. Beside it lies `-stiffness`."""
    return pad(stiffness, (1, 0)) + pad(stiffness, (0, 1))


def walk_gradient(x: Tensor, stiffness: Tensor) -> Tensor:
    """The gradient of `sum(stiffness * diff(x)^2) / 2`."""
    return -pad(stiffness * x.diff(), (1, 1)).diff()


def smooth_walk(x: Tensor, trust: Tensor, stiffness: Tensor) -> Tensor:
    """The `u` that minimises `sum(trust * (x - u)^2) + sum(stiffness * diff(u)^2)`.

    Args:
        x: `(batch, ..., time)`. The rows of one item share their weights.
        trust: `(batch, time)`.
        stiffness: `(batch, time - 1)`.
    """
    columns = x.reshape(len(x), -1, x.shape[-1]).mT * trust[..., None]
    diagonal = (trust + walk_diagonal(stiffness))[..., None, None]
    solution = solve_block_tridiagonal(diagonal, -stiffness[..., None, None], columns[:, :, None])
    return torch.reshape(solution[:, :, 0].mT, x.shape)
