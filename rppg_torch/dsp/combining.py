"""Maximum ratio combining (Brennan 1959; Kumar et al. 2015, eq. 5)."""

import torch
from torch import Tensor


def mrc_weights(amplitude: Tensor, noise_variance: Tensor) -> Tensor:
    """The weights that give the best signal-to-noise ratio, scaled to pass the signal with a gain of one.

    Args:
        amplitude: `(..., channel)`, the strength of the signal in each channel.
        noise_variance: `(..., channel)` for independent noise, where the weights are proportional to
            `amplitude / noise_variance`; or the covariance `(..., channel, channel)`.

    Returns:
        `(..., channel)`, differentiable in both arguments. Zero where there is no signal at all.
    """
    if noise_variance.ndim > amplitude.ndim:
        weights = torch.linalg.solve_ex(noise_variance, amplitude[..., None]).result[..., 0]
    else:
        weights = amplitude / noise_variance
    gain = (weights * amplitude).sum(-1, keepdim=True)
    return weights / torch.where(gain > 0, gain, 1.0)
