"""Follow the amplitude and phase of an oscillation whose rate is roughly known."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.filters import fast_length

_REACH_S = 12.0  # of padding, which no kernel here outreaches


def blur(x: Tensor, fps: float, width_s: Tensor | float) -> Tensor:
    """Convolve `(..., time)`, zero beyond its ends, with a Gaussian of standard deviation `width_s`.

    `width_s` is a number of at most 3, or a tensor that broadcasts to `(..., 1)`.
    """
    n_fft = fast_length(x.shape[-1] + round(_REACH_S * fps))
    frequency_hz = torch.fft.rfftfreq(n_fft, 1 / fps, dtype=x.dtype, device=x.device)
    response = torch.exp(-2 * (math.pi * width_s * frequency_hz).square().clamp(max=20))
    return torch.fft.irfft(torch.fft.rfft(x, n_fft) * response, n_fft)[..., : x.shape[-1]]


def local_mean(x: Tensor, weight: Tensor, fps: float, width_s: Tensor | float) -> Tensor:
    """The mean of `(..., time)` under a moving Gaussian. It fades to zero where `weight` does."""
    return blur(x * weight, fps, width_s) / (blur(weight, fps, width_s) + 1e-3)


def phase_of(rate_hz: Tensor, fps: float) -> Tensor:
    """The running phase of `(..., time)`, in radians."""
    return rate_hz.cumsum(-1) * (2 * math.pi / fps)


def demodulate(x: Tensor, phase: Tensor, weight: Tensor, fps: float, width_s: Tensor | float) -> Tensor:
    """The slowly changing `b` in `x = Re(b exp(i phase))`, complex, `(..., time)`."""
    real, imaginary = local_mean(2 * x * torch.stack([phase.cos(), -phase.sin()]), weight, fps, width_s)
    return torch.complex(real, imaginary)


def angle_of(b: Tensor) -> Tensor:
    """The angle of a complex tensor, with a finite gradient at zero."""
    return torch.where(b.abs() > 1e-15, b, 1.0).angle()


def unwrapped_angle(b: Tensor) -> Tensor:
    """The angle of complex `(..., time)`, with no jumps of a whole turn."""
    angle = angle_of(b)
    turns = (angle.detach().diff() / (2 * math.pi)).round().cumsum(-1)
    return angle - 2 * math.pi * pad(turns, (1, 0))
