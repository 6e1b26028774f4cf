"""Symmetric positive definite banded systems, by block cyclic reduction.

The work is linear in the length and the number of tensor operations logarithmic, so a whole batch is
solved at once on any device, and autograd passes through.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

_DIRECT_SIZE = 48  # so few unknowns are solved sooner at once than by halving


def solve_banded(bands: Tensor, rhs: Tensor) -> Tensor:
    """Solve `A x = rhs`.

    Args:
        bands: `(..., bandwidth + 1, n)`, SciPy's lower form: `bands[k, j]` is `A[j + k, j]`.
        rhs: `(..., n)`.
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
    if n == 1 or n * size <= _DIRECT_SIZE:
        return _solve_directly(diagonal, lower, rhs)
    # Each odd unknown is a function of its two even neighbours, which leaves a system of half the length.
    n_even, n_odd = (n + 1) // 2, n // 2
    before, after = _every_second(lower, 0), _resize(_every_second(lower, 1), n_odd)
    inverse = _invert(_every_second(diagonal, 1))
    from_before, from_after, own = inverse @ before, inverse @ after.mT, inverse @ _every_second(rhs, 1)
    even = solve_block_tridiagonal(
        _every_second(diagonal, 0)
        - _resize(before.mT @ from_before, n_even)
        - _resize(after @ from_after, n_even, delay=1),
        -_resize(after @ from_before, n_even - 1),
        _every_second(rhs, 0) - _resize(before.mT @ own, n_even) - _resize(after @ own, n_even, delay=1),
    )
    odd = own - from_before @ _resize(even, n_odd) - from_after @ _resize(even[..., 1:, :, :], n_odd)
    return _resize(torch.stack([even, _resize(odd, n_even)], -3).flatten(-4, -3), n)


def _every_second(blocks: Tensor, first: int) -> Tensor:
    return blocks[..., first::2, :, :]


def _resize(blocks: Tensor, n: int, *, delay: int = 0) -> Tensor:
    """Put `delay` zero blocks in front, then cut or pad with zeros to `n` blocks."""
    if not delay and blocks.shape[-3] >= n:
        return blocks[..., :n, :, :]
    return pad(blocks, (0, 0, 0, 0, delay, n - delay - blocks.shape[-3]))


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
