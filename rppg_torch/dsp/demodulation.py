"""Weighted means through time, by which the size and the phase of an oscillation are followed."""

import math

import torch
from torch import Tensor, fft

from rppg_torch.dsp.filters import fast_length

_REACH = 5  # standard deviations of padding
_SHORT = 320  # samples. So short a signal is blurred sooner by a matrix than by FFTs
_WIDE = 1.5  # samples. From this width on, the two give the same
_MATRIX_REACH = 7  # standard deviations. Beyond, a product would meet subnormal numbers
_REAL_FFT, _COMPLEX_FFT = (fft.rfftfreq, fft.rfft, fft.irfft), (fft.fftfreq, fft.fft, fft.ifft)


def blur(x: Tensor, fps: float, width_s: Tensor | float, *, widest_s: float = 3.0) -> Tensor:
    """Convolve `(..., time)`, zero beyond its ends, with a Gaussian of standard deviation `width_s`.

    That is a number, or a tensor of at most `widest_s` that broadcasts to `(..., 1)`. `x` may be complex.
    """
    if not isinstance(width_s, Tensor) and x.shape[-1] <= _SHORT and width_s * fps >= _WIDE:
        return _blur_by_matrix(x, width_s * fps)
    reach_s = _REACH * (widest_s if isinstance(width_s, Tensor) else width_s)
    n_fft = fast_length(x.shape[-1] + math.ceil(reach_s * fps) + 8)
    frequencies, there, back = _COMPLEX_FFT if x.is_complex() else _REAL_FFT
    frequency_hz = frequencies(n_fft, 1 / fps, dtype=x.real.dtype, device=x.device)
    response = torch.exp(-2 * (math.pi * width_s * frequency_hz).square().clamp(max=20))
    return back(there(x, n_fft) * response, n_fft)[..., : x.shape[-1]]


def _blur_by_matrix(x: Tensor, width: float) -> Tensor:
    n_samples = x.shape[-1]
    apart = torch.arange(1 - n_samples, n_samples, dtype=x.real.dtype, device=x.device).abs() / width
    bell = (-apart.clamp(max=_MATRIX_REACH).square() / 2).exp() * (apart < _MATRIX_REACH)
    kernel = (bell / (width * math.sqrt(2 * math.pi))).unfold(0, n_samples, 1).flip(0)
    return torch.complex(x.real @ kernel, x.imag @ kernel) if x.is_complex() else x @ kernel


def local_mean(x: Tensor, weight: Tensor, fps: float, width_s: Tensor | float) -> Tensor:
    """The mean of `(..., time)` under a moving Gaussian. It fades to zero where `weight` does."""
    return blur(x * weight, fps, width_s) / (blur(weight, fps, width_s) + 1e-3)


def mean_where(x: Tensor, weight: Tensor) -> Tensor:
    """The weighted mean along time, whose axis is kept; zero if there is no weight."""
    return (x * weight).sum(-1, keepdim=True) / (weight.sum(-1, keepdim=True) + 1e-12)


def fade_out(x: Tensor, full: float, none: float) -> Tensor:
    """One up to `full`, zero from `none` on, and a straight line between. `none` may be the lower."""
    return ((none - x) / (none - full)).clamp(0, 1)


def phasor(turns: Tensor) -> Tensor:
    """`exp(2j pi turns)`. On a CPU, the complex exponential takes several times as long."""
    angle = 2 * math.pi * turns
    return torch.complex(angle.cos(), angle.sin())


def squared(z: Tensor) -> Tensor:
    """The squared magnitude of a complex tensor."""
    return torch.addcmul(z.real.square(), z.imag, z.imag)


def angle_of(b: Tensor) -> Tensor:
    """The angle of a complex tensor, with a finite gradient at zero."""
    return torch.where(b.abs() > 1e-15, b, 1.0).angle()
