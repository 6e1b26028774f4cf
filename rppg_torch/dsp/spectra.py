"""Power spectra of evenly sampled signals, and their strongest frequency."""

import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from rppg_torch._options import check_name
from rppg_torch.dsp.filters import convolve
from rppg_torch.dsp.peaks import refine_peaks

Taper = Literal["boxcar", "hann", "hamming"]

_COSINE_SHARE = {"boxcar": 0.0, "hann": 0.5, "hamming": 0.46}


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Power on an even grid of frequencies that starts at zero.

    Attributes:
        power: `(..., frequency)`.
        step_hz: The distance between bins.
    """

    power: Tensor
    step_hz: float

    @property
    def frequency_hz(self) -> Tensor:
        """`(frequency,)`."""
        bins = torch.arange(self.power.shape[-1], dtype=self.power.dtype, device=self.power.device)
        return bins * self.step_hz

    def bins(self, low_hz: float, high_hz: float) -> slice:
        """The bins nearest to the band's edges, and those between them."""
        last = self.power.shape[-1] - 1
        return slice(min(round(low_hz / self.step_hz), last), min(round(high_hz / self.step_hz), last) + 1)

    def peak_hz(self, low_hz: float, high_hz: float) -> Tensor:
        """The highest peak in a band, `(...)`, refined by a parabola through the magnitudes.

        The flank of a peak that lies outside the band wins only if the band has no peak of its own.
        """
        band, power = self.bins(low_hz, high_hz), self.power.detach()
        is_top = (power >= power.roll(1, -1)) & (power >= power.roll(-1, -1))
        power, is_top = power[..., band], is_top[..., band]
        eligible = is_top | ~is_top.any(-1, keepdim=True)
        index = band.start + torch.where(eligible, power, -math.inf).argmax(-1, keepdim=True)
        magnitude = self.power.clamp(min=torch.finfo(power.dtype).tiny).sqrt()
        return ((index + refine_peaks(magnitude, index))[..., 0] * self.step_hz).clamp(low_hz, high_hz)

    def power_between(self, low_hz: Tensor | float, high_hz: Tensor | float) -> Tensor:
        """The integral over a band, `(...)`. A bin that an edge cuts counts in proportion.

        An edge is a number, or a tensor that broadcasts to `(..., 1)`.
        """
        upper_hz = self.frequency_hz + self.step_hz / 2
        above_low, above_high = ((upper_hz - edge).clamp(0, self.step_hz) for edge in (low_hz, high_hz))
        return (self.power * (above_low - above_high)).sum(-1)


def periodogram(x: Tensor, fps: float, *, taper: Taper = "boxcar", n_fft: int | None = None) -> Spectrum:
    """The one-sided power spectral density of `(..., time)`, as `scipy.signal.periodogram` gives it.

    Args:
        x: The signal. Its mean is removed.
        fps: Samples a second.
        taper: The window function.
        n_fft: Pad with zeros to this many samples, if there are fewer.
    """
    check_name(taper, _COSINE_SHARE, "taper")
    length, share = x.shape[-1], _COSINE_SHARE[taper]
    n_fft = max(n_fft or 0, length)
    angle = torch.arange(length, dtype=x.dtype, device=x.device) * (2 * math.pi / length)
    weights = 1 - share - share * angle.cos()
    transform = torch.fft.rfft((x - x.mean(-1, keepdim=True)) * weights, n_fft)
    is_mirrored = 2 * torch.arange(n_fft // 2 + 1, device=x.device) % n_fft != 0
    scale = (1 + is_mirrored) / (fps * weights.square().sum())
    return Spectrum((transform.real.square() + transform.imag.square()) * scale, fps / n_fft)


def welch(x: Tensor, fps: float, *, length: int, taper: Taper = "hann", n_fft: int | None = None) -> Spectrum:
    """The mean periodogram of half-overlapping segments of `length` samples, as `scipy.signal.welch`."""
    length = min(length, x.shape[-1])
    segments = periodogram(x.unfold(-1, length, length - length // 2), fps, taper=taper, n_fft=n_fft)
    return Spectrum(segments.power.mean(-2), segments.step_hz)


def autocorrelation(x: Tensor, short_length: int) -> Tensor:
    """The two-window autocorrelation of Ruben (2015), section 2.4.2.

    The newest `short_length` samples slide back over the rest: `r[k] = mean(x[n] x[n - k])`.

    Returns:
        `(..., time - short_length + 1)`, from lag zero.
    """
    newest_first = x[..., -short_length:].flip(-1)
    return convolve(x, newest_first)[..., short_length - 1 :].flip(-1) / short_length


def autocorrelation_psd(x: Tensor, fps: float, *, short_length: int, n_fft: int | None = None) -> Spectrum:
    """The magnitude spectrum of `autocorrelation`, up to a constant factor."""
    squared = periodogram(autocorrelation(x, short_length), fps, n_fft=n_fft)
    return Spectrum(squared.power.clamp(min=torch.finfo(x.dtype).tiny).sqrt(), squared.step_hz)
