"""Principal components, by Jacobi rotations.

A fixed number of sweeps needs no host synchronisation, and unlike `torch.linalg.eigh` it has finite
gradients where eigenvalues coincide, as they do for a constant signal. It suits a few channels.
"""

from itertools import combinations

import torch
from torch import Tensor

_VARIANCE_FLOOR = 1e-6  # of the largest; weaker components are rounding noise in float32
_TINY = 1e-12


def principal_components(x: Tensor, *, valid: Tensor | None = None) -> Tensor:
    """The principal components of `(..., channel, time)`, the strongest first. Their signs are arbitrary.

    Args:
        x: The signals.
        valid: `(..., time)`. Other samples are ignored, and come out as zero.
    """
    x = centre(x, valid)
    scatter = x @ x.mT
    axes = diagonalise(scatter[..., None, :, :], sweeps=x.shape[-2] + 1)
    order = (axes @ scatter * axes).sum(-1).argsort(descending=True)
    return axes.gather(-2, order[..., None].expand_as(axes)) @ x


def whiten(x: Tensor, *, valid: Tensor | None = None) -> Tensor:
    """`principal_components` scaled to unit variance, but for those that hold only rounding noise."""
    components = principal_components(x, valid=valid)
    variance = components.square().sum(-1, keepdim=True) / count_valid(x, valid)
    return components * variance.maximum(_VARIANCE_FLOOR * variance[..., :1, :] + _TINY).rsqrt()


def centre(x: Tensor, valid: Tensor | None) -> Tensor:
    """Take each channel's mean over the `valid` samples from `(..., channel, time)`, and zero the rest."""
    if valid is None:
        return x - x.mean(-1, keepdim=True)
    valid_rows = valid[..., None, :]
    x = torch.where(valid_rows, x, 0.0)
    return (x - x.sum(-1, keepdim=True) / count_valid(x, valid)) * valid_rows


def count_valid(x: Tensor, valid: Tensor | None) -> Tensor | int:
    """The divisor of a mean over the `valid` samples of `(..., channel, time)`."""
    return x.shape[-1] if valid is None else valid.sum(-1).clamp(min=1)[..., None, None]


def diagonalise(matrices: Tensor, *, sweeps: int) -> Tensor:
    """The rotation `V` that brings every `V M V'` nearest to diagonal (Cardoso and Souloumiac 1996).

    Args:
        matrices: `(..., matrix, n, n)`, each symmetric.
        sweeps: How often every pair of axes is turned.

    Returns:
        `(..., n, n)`. For a single matrix, its rows are the eigenvectors.
    """
    size = matrices.shape[-1]
    matrices = matrices / (matrices.detach().abs().amax((-3, -2, -1), keepdim=True) + _TINY)
    identity = torch.eye(size, dtype=matrices.dtype, device=matrices.device)
    rotation = identity.expand(*matrices.shape[:-3], size, size)
    for p, q in sweeps * list(combinations(range(size), 2)):
        gap, coupling = matrices[..., p, p] - matrices[..., q, q], 2 * matrices[..., p, q]
        across, along = 2 * (gap * coupling).sum(-1), (gap**2 - coupling**2).sum(-1)
        angle = torch.atan2(across, along + _TINY**1.5)[..., None, None] / 4
        plane, spin = torch.diag(identity[p] + identity[q]), torch.outer(identity[p], identity[q])
        turn = identity + (angle.cos() - 1) * plane + angle.sin() * (spin - spin.T)
        rotation = turn @ rotation
        matrices = turn[..., None, :, :] @ matrices @ turn.mT[..., None, :, :]
    return rotation
