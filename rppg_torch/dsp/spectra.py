"""Power spectra of evenly sampled signals, and their strongest frequency."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from rppg_torch._options import check_name
from rppg_torch.dsp.constants import to_tensor
from rppg_torch.dsp.demodulation import mean_where, squared
from rppg_torch.dsp.filters import convolve
from rppg_torch.dsp.peaks import refine_peaks
from rppg_torch.dsp.ragged import PerRow, is_before, take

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
        """The `highest_peak` in a band, `(...)`."""
        peak = highest_peak(self.power, low_hz / self.step_hz, high_hz / self.step_hz)
        return (peak[..., 0] * self.step_hz).clamp(low_hz, high_hz)

    def power_between(self, low_hz: Tensor | float, high_hz: Tensor | float) -> Tensor:
        """The integral over a band, `(...)`. A bin that an edge cuts counts in proportion.

        An edge is a number, or a tensor that broadcasts to `(..., 1)`.
        """
        upper_hz = self.frequency_hz + self.step_hz / 2
        above_low, above_high = ((upper_hz - edge).clamp(0, self.step_hz) for edge in (low_hz, high_hz))
        return (self.power * (above_low - above_high)).sum(-1)


def highest_peak(power: Tensor, low: PerRow, high: PerRow) -> Tensor:
    """The bin of the highest peak between two others, `(..., 1)`, refined by a parabola through magnitudes.

    The flank of a peak that lies outside the band wins only if the band has no peak of its own.
    """
    first, last = (np.minimum(np.rint(edge), power.shape[-1] - 1) for edge in (low, high))
    power = power[..., : int(np.max(last)) + 2]
    level, in_band = power.detach(), is_before(last + 1, power) & ~is_before(first, power)
    is_top = in_band & (level >= level.roll(1, -1)) & (level >= level.roll(-1, -1))
    eligible = is_top | (in_band & ~is_top.any(-1, keepdim=True))
    index = torch.where(eligible, level, -math.inf).argmax(-1, keepdim=True)
    return index + refine_peaks(power.clamp(min=torch.finfo(power.dtype).tiny).sqrt(), index)


def periodogram(
    x: Tensor,
    fps: float,
    *,
    taper: Taper = "boxcar",
    n_fft: int | None = None,
    n_samples: PerRow | None = None,
) -> Spectrum:
    """The one-sided power spectral density of `(..., time)`, as `scipy.signal.periodogram` gives it.

    Args:
        x: The signal. Its mean is removed.
        fps: Samples a second.
        taper: The window function.
        n_fft: Pad with zeros to this many samples, if there are fewer.
        n_samples: Those before each row's padding, in an array that broadcasts to `(..., 1)`.
    """
    check_name(taper, _COSINE_SHARE, "taper")
    length, share = x.shape[-1] if n_samples is None else n_samples, _COSINE_SHARE[taper]
    n_fft, inside = max(n_fft or 0, x.shape[-1]), is_before(length, x).to(x.dtype)
    steps = torch.arange(x.shape[-1], dtype=x.dtype, device=x.device)
    weights = (
        1 - share - share * (steps * to_tensor(2 * math.pi / length, x.device, x.dtype)).cos()
    ) * inside
    transform = torch.fft.rfft((x - mean_where(x, inside)) * weights, n_fft)
    is_mirrored = 2 * torch.arange(n_fft // 2 + 1, device=x.device) % n_fft != 0
    scale = (1 + is_mirrored) / (fps * weights.square().sum(-1, keepdim=True))
    return Spectrum(squared(transform) * scale, fps / n_fft)


def welch(
    x: Tensor,
    fps: float,
    *,
    length: PerRow,
    taper: Taper = "hann",
    n_fft: int | None = None,
    n_samples: PerRow | None = None,
) -> Spectrum:
    """The mean periodogram of half-overlapping segments of `length` samples, as `scipy.signal.welch`."""
    total = np.atleast_1d(x.shape[-1] if n_samples is None else n_samples)[..., None]
    size = np.minimum(np.atleast_1d(length)[..., None], total)
    hop = size - size // 2
    count = 1 + (total - size) // hop
    segment = np.arange(count.max())[:, None]
    index = to_tensor(segment * hop, x.device) + torch.arange(size.max(), device=x.device)
    each = periodogram(take(x[..., None, :], index), fps, taper=taper, n_fft=n_fft, n_samples=size)
    share = to_tensor((segment < count) / count, x.device, x.dtype)
    return Spectrum((each.power * share).sum(-2), each.step_hz)


def autocorrelation(x: Tensor, short_length: PerRow) -> Tensor:
    """The two-window autocorrelation of Ruben (2015), section 2.4.2.

    The newest `short_length` samples slide back over the rest: `r[k] = mean(x[n] x[n - k])`.

    Returns:
        `(..., time - short_length + 1)`, from lag zero.
    """
    newest_first = x[..., -int(np.max(short_length)) :].flip(-1)
    taps = newest_first * is_before(short_length, newest_first) / to_tensor(short_length, x.device, x.dtype)
    return convolve(x, taps)[..., int(np.min(short_length)) - 1 :].flip(-1)


def autocorrelation_psd(
    x: Tensor, fps: float, *, short_length: PerRow, n_fft: int | None = None, n_samples: PerRow | None = None
) -> Spectrum:
    """The magnitude spectrum of `autocorrelation`, up to a factor. Here any padding comes *before* a row."""
    n_lags = (x.shape[-1] if n_samples is None else n_samples) - short_length + 1
    power = periodogram(autocorrelation(x, short_length), fps, n_fft=n_fft, n_samples=n_lags)
    return Spectrum(power.power.clamp(min=torch.finfo(x.dtype).tiny).sqrt(), power.step_hz)
