"""Symmetric positive definite banded systems, by block cyclic reduction.

The work is linear in the length and the number of tensor operations logarithmic, so a whole batch is
solved at once on any device, and autograd passes through.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

_DIRECT_SIZE = 48  # so few unknowns are solved sooner at once than by halving
_EVEN, _ODD = ((..., slice(first, None, 2), slice(None), slice(None)) for first in (0, 1))


def solve_banded(bands: Tensor, rhs: Tensor) -> Tensor:
    """Solve `A x = rhs`.

    Args:
        bands: `(..., bandwidth + 1, n)`, SciPy's lower form: `bands[k, j]` is `A[j + k, j]`.
        rhs: `(..., n)`.

    Examples:
        >>> bands = [[2, 2, 2], [-1, -1, 0]]  # 2 on the diagonal, and -1 beside it
        >>> dsp.solve_banded(bands, [0, 0, 4]).round().tolist()
        [1.0, 2.0, 3.0]
    """
    n = rhs.shape[-1]
    diagonal, lower = _as_blocks(bands)
    n_blocks, size = diagonal.shape[-3:-1]
    blocks = pad(rhs, (0, n_blocks * size - n)).unflatten(-1, (n_blocks, size))
    if bands.ndim == 2:  # one matrix serves every right-hand side
        columns = blocks.reshape(-1, n_blocks, size).permute(1, 2, 0)
        solution = solve_block_tridiagonal(diagonal, lower, columns).permute(2, 0, 1).reshape(blocks.shape)
    else:
        solution = solve_block_tridiagonal(diagonal, lower, blocks[..., None])[..., 0]
    return solution.flatten(-2)[..., :n]


def solve_block_tridiagonal(diagonal: Tensor, lower: Tensor, rhs: Tensor) -> Tensor:
    """Solve `A x = rhs`.

    Args:
        diagonal: `(..., n, size, size)`, the blocks `A[t, t]`.
        lower: `(..., n - 1, size, size)`, the blocks `A[t + 1, t]`.
        rhs: `(..., n, size, column)`.
    """
    n, size = diagonal.shape[-3:-1]
    if n <= 2 or n * size <= _DIRECT_SIZE:
        return _solve_directly(diagonal, lower, rhs)
    if n % 2 == 0:  # one more unknown, tied to nothing, gives every odd unknown two neighbours
        identity = torch.eye(size, dtype=diagonal.dtype, device=diagonal.device)
        diagonal = torch.cat([diagonal, identity.expand_as(diagonal[..., :1, :, :])], -3)
        lower, rhs = _append_zero(lower), _append_zero(rhs)
    # Each odd unknown is a function of its two even neighbours, which leaves a system of half the length.
    times = torch.mul if size == 1 else torch.matmul
    before, after, inverse = lower[_EVEN], lower[_ODD], _invert(diagonal[_ODD])
    from_before, from_after, own = (times(inverse, x) for x in (before, after.mT, rhs[_ODD]))
    even = solve_block_tridiagonal(
        diagonal[_EVEN] - _on_both_sides(times(before.mT, from_before), times(after, from_after)),
        -times(after, from_before),
        rhs[_EVEN] - _on_both_sides(times(before.mT, own), times(after, own)),
    )
    odd = own - times(from_before, even[..., :-1, :, :]) - times(from_after, even[..., 1:, :, :])
    return torch.stack([even, _append_zero(odd)], -3).flatten(-4, -3)[..., :n, :, :]


def _append_zero(blocks: Tensor) -> Tensor:
    return pad(blocks, (0, 0, 0, 0, 0, 1))


def _on_both_sides(to_before: Tensor, to_after: Tensor) -> Tensor:
    """What each even unknown receives from the odd ones beside it."""
    return _append_zero(to_before) + pad(to_after, (0, 0, 0, 0, 1, 0))


def _invert(blocks: Tensor) -> Tensor:
    return blocks.reciprocal() if blocks.shape[-1] == 1 else torch.linalg.inv_ex(blocks).inverse


def _solve_directly(diagonal: Tensor, lower: Tensor, rhs: Tensor) -> Tensor:
    n, size = diagonal.shape[-3:-1]
    half = torch.diag_embed(diagonal.movedim(-3, -1) / 2, dim1=-4, dim2=-2)
    half = half + torch.diag_embed(lower.movedim(-3, -1), offset=-1, dim1=-4, dim2=-2)
    half = half.flatten(-2).flatten(-3, -2)
    return (_invert(half + half.mT) @ rhs.flatten(-3, -2)).unflatten(-2, (n, size))


def _as_blocks(bands: Tensor) -> tuple[Tensor, Tensor]:
    """The same matrix as diagonal and lower blocks, extended by the identity to whole blocks."""
    size, n = max(bands.shape[-2] - 1, 1), bands.shape[-1]
    n_blocks = -(-n // size)
    offset = torch.arange(2 * size, device=bands.device)[:, None]
    column = torch.arange(n_blocks * size, device=bands.device)
    bands = pad(bands, (0, len(column) - n, 0, 2 * size - bands.shape[-2]))
    bands = torch.where(column + offset < n, bands, (offset == 0).to(bands.dtype))
    bands = bands.unflatten(-1, (n_blocks, size)).transpose(-3, -2)
    row, within = offset[:size], column[:size]
    diagonal = bands[..., (row - within).abs(), torch.minimum(row, within)]
    return diagonal, bands[..., :-1, size + row - within, within]


# --- Random walks, such as the motion noise and the heart rate ----------------------------------------------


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
