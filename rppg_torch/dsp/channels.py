"""Separate and combine channels: PCA, ICA, maximum ratio combining, and the SNR that pooling gains.

The separations do a fixed amount of work for any data, so the host never waits for a device. They use Jacobi
rotations, which suit a few channels. Unlike `torch.linalg.eigh`, those have finite gradients where
eigenvalues coincide, as they do for a constant signal.
"""

from itertools import combinations

import torch
from torch import Tensor

from rppg_torch.dsp.checks import can_broadcast
from rppg_torch.errors import UsageError

_VARIANCE_FLOOR = 1e-6  # of the largest; weaker components are rounding noise in float32
_TINY = 1e-12

_POLAR_STEPS = 20  # enough for singular values that differ by a factor of 500


def principal_components(x: Tensor, *, valid: Tensor | None = None) -> Tensor:
    """The principal components of `(..., channel, time)`, the strongest first. Their signs are arbitrary.

    Args:
        x: The signals.
        valid: `(..., time)`. Other samples are ignored, and come out as zero.

    Examples:
        >>> pulse = np.sin(2 * np.pi * 1.2 * np.arange(300) / 30)
        >>> noise = np.random.default_rng(0).normal(0, 0.01, (3, 300))
        >>> first = dsp.principal_components(np.c_[[0.3, 0.8, 0.5]] * pulse + noise)[0]
        >>> print(f"{abs(np.corrcoef(first, pulse)[0, 1]):.2f}")
        1.00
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


def fast_ica(x: Tensor, *, valid: Tensor | None = None, iterations: int = 15) -> Tensor:
    """Separate `(..., channel, time)` by symmetric FastICA with the log-cosh contrast (Hyvärinen 1999).

    It starts from the principal components, so there is no random seed.

    Args:
        x: The mixtures.
        valid: `(..., time)`. Other samples are ignored, and come out as zero.
        iterations: The number of fixed-point steps.

    Returns:
        `(..., source, time)` with unit variance, in no particular order and with arbitrary signs.

    Examples:
        >>> time_s = np.arange(900) / 30
        >>> pulse, blinks = np.sin(2 * np.pi * 1.2 * time_s), time_s % 3.7 < 0.2
        >>> sources = dsp.fast_ica([pulse + 2 * blinks, 0.5 * pulse + 3 * blinks])
        >>> print(f"{np.abs(np.corrcoef(pulse, sources)[0, 1:]).max():.2f}")
        1.00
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

    Examples:
        >>> time_s = np.arange(900) / 30
        >>> pulse, blinks = np.sin(2 * np.pi * 1.2 * time_s), time_s % 3.7 < 0.2
        >>> sources = dsp.jade([pulse + 2 * blinks, 0.5 * pulse + 3 * blinks])
        >>> print(f"{np.abs(np.corrcoef(pulse, sources)[0, 1:]).max():.2f}")
        1.00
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


def mrc_weights(amplitude: Tensor, noise_variance: Tensor) -> Tensor:
    """The weights of maximum ratio combining (Brennan 1959; Kumar et al. 2015, eq. 5).

    They give the best signal-to-noise ratio, and are scaled to pass the signal with a gain of one.

    Args:
        amplitude: `(..., channel)`, the strength of the signal in each channel.
        noise_variance: `(..., channel)` for independent noise, where the weights are proportional to
            `amplitude / noise_variance`; or the covariance `(..., channel, channel)`. A square with more axes
            than `amplitude` is a covariance. Any other that could be either is refused.

    Returns:
        `(..., channel)`, differentiable in both arguments. Zero where there is no signal at all.

    Examples:
        >>> dsp.mrc_weights([1, 1], noise_variance=[1, 3]).round(decimals=2).tolist()
        [0.75, 0.25]
    """
    if _is_covariance(noise_variance.shape, amplitude.shape):
        weights = torch.linalg.solve_ex(noise_variance, amplitude[..., None]).result[..., 0]
    else:
        weights = amplitude / noise_variance
    gain = (weights * amplitude).sum(-1, keepdim=True)
    return weights / torch.where(gain > 0, gain, 1.0)


def _is_covariance(noise: torch.Size, amplitude: torch.Size) -> bool:
    """Whether noise of this shape is a covariance between the channels, or a variance for each."""
    n_channels = amplitude[-1]
    as_covariance = noise[-2:] == (n_channels, n_channels) and can_broadcast(noise[:-2], amplitude[:-1])
    as_variances = can_broadcast(noise, amplitude)
    shapes = f"noise_variance is {tuple(noise)} and amplitude is {tuple(amplitude)}"
    if not as_covariance and not as_variances:
        raise UsageError(f"{shapes}, but the noise must be (..., channel) or (..., channel, channel).")
    if as_covariance and as_variances and len(noise) <= len(amplitude) and n_channels > 1:
        raise UsageError(
            f"{shapes}, so the noise could be a covariance or each item's variances. Give a covariance one "
            "more axis than amplitude, as in covariance[None]. Give variances as variances.diag_embed()."
        )
    return as_covariance


def quantisation_snr_db(rms: Tensor, *, bits: int = 8, largest: float = 256.0) -> Tensor:
    """The SNR of one pixel whose only noise is rounding, in dB (Ruben 2015, eq. 2.7).

    Args:
        rms: The signal's root mean square, in levels.
        bits: The quantiser's depth.
        largest: The largest magnitude that it holds. Levels are `2 largest / 2^bits` apart.

    Examples:
        >>> print(f"{dsp.quantisation_snr_db(0.2):.1f} dB")
        -9.2 dB
    """
    return 4.8 + 6.02 * bits - 20 * torch.log10(largest / rms)


def pooled_snr_db(pixel_snr_db: Tensor, pixels: Tensor) -> Tensor:
    """The SNR in dB of the mean of pixels with one signal and independent noise (Ruben 2015, eq. 2.9).

    Examples:
        >>> dsp.pooled_snr_db(-10, [100, 10_000]).round().tolist()
        [10.0, 30.0]
    """
    return pixel_snr_db + 10 * torch.log10(pixels)


def measure_snr(observed: Tensor, noise: Tensor) -> Tensor:
    """The SNR of `(..., time)` as a ratio, given a like signal of noise alone (Ruben 2015, eq. 2.10).

    Examples:
        >>> print(f"{dsp.measure_snr([3, -3, 3, -3], noise=[1, -1, 1, -1]):.0f}")
        8
    """
    return observed.var(-1) / noise.var(-1) - 1


def snr_per_pixel(snr: Tensor, pixels: Tensor) -> Tensor:
    """One pixel's SNR: the slope of `(..., size)` ratios against their pixels (Ruben 2015, eq. 2.8).

    Examples:
        >>> print(f"{dsp.snr_per_pixel([1, 4, 16], pixels=[100, 400, 1600]):.2f}")
        0.01
    """
    return (snr * pixels).sum(-1) / pixels.square().sum(-1)
