"""Independent component analysis of a few channels, with a fixed amount of work for any data."""

import torch
from torch import Tensor

from rppg_torch.dsp.pca import count_valid, diagonalise, whiten

_POLAR_STEPS = 20  # enough for singular values that differ by a factor of 500


def fast_ica(x: Tensor, *, valid: Tensor | None = None, iterations: int = 15) -> Tensor:
    """Separate `(..., channel, time)` by symmetric FastICA with the log-cosh contrast (Hyvärinen 1999).

    It starts from the principal components, so there is no random seed.

    Args:
        x: The mixtures.
        valid: `(..., time)`. Other samples are ignored, and come out as zero.
        iterations: The number of fixed-point steps.

    Returns:
        `(..., source, time)` with unit variance, in no particular order and with arbitrary signs.
    """
    white, count = whiten(x, valid=valid), count_valid(x, valid)
    unmixing = torch.eye(x.shape[-2], dtype=x.dtype, device=x.device)
    for _ in range(iterations):
        squashed = (unmixing @ white).tanh_()
        slope = 1 - torch.linalg.vector_norm(squashed, dim=-1, keepdim=True) ** 2 / count
        unmixing = _nearest_orthogonal(squashed @ white.mT / count - slope * unmixing)
    return unmixing @ white


def jade(x: Tensor, *, valid: Tensor | None = None, sweeps: int = 6) -> Tensor:
    """Separate `(..., channel, time)` by jointly diagonalising its fourth-order cumulants (Cardoso 1999).

    The arguments and the result are those of `fast_ica`; `sweeps` counts the rounds of Jacobi rotations.
    """
    white, size = whiten(x, valid=valid), x.shape[-2]
    count = count_valid(x, valid)
    products = (white[..., :, None, :] * white[..., None, :, :]).flatten(-3, -2)
    moments = (products @ products.mT / count).unflatten(-1, (size, size)).unflatten(-3, (size, size))
    covariance = white @ white.mT / count
    pairs = covariance[..., :, :, None, None] * covariance[..., None, None, :, :]
    cumulants = moments - pairs - pairs.transpose(-3, -2) - pairs.transpose(-3, -1)
    return diagonalise(cumulants.flatten(-4, -3), sweeps=sweeps) @ white


def _nearest_orthogonal(matrix: Tensor) -> Tensor:
    """`(W W')^(-1/2) W` by the Newton-Schulz iteration, which stays finite for a singular `W`."""
    rows = matrix.reshape(-1, *matrix.shape[-2:])
    rows = rows / (torch.linalg.matrix_norm(rows.detach(), keepdim=True) + 1e-12)
    for _ in range(_POLAR_STEPS):
        rows = torch.baddbmm(rows, torch.bmm(rows, rows.mT), rows, beta=1.5, alpha=-0.5)
    return rows.view_as(matrix)
