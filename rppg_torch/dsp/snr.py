"""How pooling pixels raises the signal-to-noise ratio (Ruben 2015, section 2.1.1)."""

import torch
from torch import Tensor


def quantisation_snr_db(rms: Tensor, *, bits: int = 8, largest: float = 256.0) -> Tensor:
    """The SNR of one pixel whose only noise is rounding (eq. 2.7, in which the signal's peak cancels).

    Args:
        rms: The signal's root mean square, in levels.
        bits: The quantiser's depth.
        largest: The largest magnitude that it holds. Levels are `2 largest / 2^bits` apart.
    """
    return 4.8 + 6.02 * bits - 20 * torch.log10(largest / rms)


def pooled_snr_db(pixel_snr_db: Tensor, pixels: Tensor) -> Tensor:
    """The SNR of the mean of `pixels` pixels with one signal and independent noise (eqs. 2.8 and 2.9)."""
    return pixel_snr_db + 10 * torch.log10(pixels)


def measure_snr(observed: Tensor, noise: Tensor) -> Tensor:
    """The SNR of `(..., time)` as a ratio, given a like signal that holds only noise (eq. 2.10)."""
    return observed.var(-1) / noise.var(-1) - 1


def snr_per_pixel(snr: Tensor, pixels: Tensor) -> Tensor:
    """One pixel's SNR: the slope of the line through the origin that fits `(..., size)` ratios (eq. 2.8)."""
    return (snr * pixels).sum(-1) / pixels.square().sum(-1)
