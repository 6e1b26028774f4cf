"""Power spectra of evenly and unevenly sampled signals, and the peaks of spectra and of signals."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from rppg_torch._options import check_name
from rppg_torch.dsp.checks import as_tensor
from rppg_torch.dsp.filters import convolve
from rppg_torch.dsp.ragged import PerRow, is_before, take
from rppg_torch.dsp.tensors import mean_where, nearest_marks, squared, to_tensor
from rppg_torch.errors import UsageError

Taper = Literal["boxcar", "hann", "hamming"]

_COSINE_SHARE = {"boxcar": 0.0, "hann": 0.5, "hamming": 0.46}

_MOST_ANGLES = 2**21  # held at once, to bound memory

_THINNING_ROUNDS = 8


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Power on an even grid of frequencies that starts at zero.

    Attributes:
        power: `(..., frequency)`.
        step_hz: The distance between bins.

    Examples:
        >>> spectrum = dsp.periodogram(2 * np.sin(2 * np.pi * 1.2 * np.arange(300) / 30), 30)
        >>> print(f"{spectrum.peak_hz(0.7, 3.5):.1f} Hz, power {spectrum.power_between(1, 1.4):.1f}")
        1.2 Hz, power 2.0
    """

    power: Tensor
    step_hz: float

    def __post_init__(self) -> None:
        if not isinstance(self.power, Tensor):
            object.__setattr__(self, "power", as_tensor(self.power, "power"))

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
        """The frequency of the highest peak in a band, `(...)`, placed between the bins."""
        top_hz = (self.power.shape[-1] - 0.5) * self.step_hz
        if not low_hz <= min(high_hz, top_hz):
            raise UsageError(
                f"The band must rise, and start below {top_hz:.3g} Hz, where the spectrum ends; "
                f"got {low_hz:g} to {high_hz:g} Hz."
            )
        peak = highest_peak(self.power, low_hz / self.step_hz, high_hz / self.step_hz)
        return (peak[..., 0] * self.step_hz).clamp(low_hz, high_hz)

    def power_between(self, low_hz: Tensor | float, high_hz: Tensor | float) -> Tensor:
        """The integral over a band, `(...)`. A bin that an edge cuts counts in proportion.

        An edge is a number, or a tensor that broadcasts to `(..., 1)`.
        """
        return (self.power * (self._width_above(low_hz) - self._width_above(high_hz))).sum(-1)

    def _width_above(self, edge_hz: Tensor | float) -> Tensor:
        """How much of each bin lies above a frequency, in hertz."""
        if not isinstance(edge_hz, float | int):
            edge_hz = as_tensor(edge_hz, "A band's edge").to(self.power.device)
            if edge_hz.shape[-1:] not in ((), (1,)):
                raise UsageError(f"A band's edge must be a number or (..., 1); got {tuple(edge_hz.shape)}.")
        return (self.frequency_hz + self.step_hz / 2 - edge_hz).clamp(0, self.step_hz)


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

    Examples:
        >>> pulse = np.sin(2 * np.pi * 1.2 * np.arange(300) / 30)
        >>> spectrum = dsp.periodogram(pulse, 30, taper="hamming", n_fft=2048)
        >>> print(f"{60 * spectrum.peak_hz(0.7, 3.5):.0f} bpm")
        72 bpm
    """
    check_name(taper, _COSINE_SHARE, "taper")
    length, share = x.shape[-1] if n_samples is None else n_samples, _COSINE_SHARE[taper]
    n_fft, inside = max(n_fft or 0, x.shape[-1]), is_before(length, x).to(x.dtype)
    steps = torch.arange(x.shape[-1], dtype=x.dtype, device=x.device)
    angle = steps * to_tensor(2 * math.pi / length, x.device, x.dtype)
    weights = (1 - share - share * angle.cos()) * inside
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
    """The mean periodogram of half-overlapping segments of `(..., time)`, as `scipy.signal.welch`.

    Each has `length` samples. The other arguments are those of `periodogram`.

    Examples:
        >>> pulses = np.sin(2 * np.pi * np.c_[[1.0, 1.5]] * np.arange(1800) / 30)  # (2, time)
        >>> (60 * dsp.welch(pulses, 30, length=300).peak_hz(0.7, 3.5)).round().tolist()
        [60.0, 90.0]
    """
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
    """The magnitude spectrum of the correlation of `(..., time)` with its last `short_length` samples.

    Its scale is arbitrary. Here any padding comes *before* a row's `n_samples`.

    Examples:
        >>> pulse = np.sin(2 * np.pi * 1.2 * np.arange(390) / 30)
        >>> spectrum = dsp.autocorrelation_psd(pulse, 30, short_length=75, n_fft=2048)
        >>> print(f"{60 * spectrum.peak_hz(0.7, 3.5):.0f} bpm")
        72 bpm
    """
    n_lags = (x.shape[-1] if n_samples is None else n_samples) - short_length + 1
    power = periodogram(autocorrelation(x, short_length), fps, n_fft=n_fft, n_samples=n_lags)
    return Spectrum(power.power.clamp(min=torch.finfo(x.dtype).tiny).sqrt(), power.step_hz)


def lomb_periodogram(
    x: Tensor, time_s: Tensor, frequency_hz: Tensor, *, valid: Tensor | None = None
) -> Tensor:
    """Half the energy of the best-fitting sinusoid at each frequency, as `scipy.signal.lombscargle`.

    Args:
        x: `(..., time)`. Its mean is removed.
        time_s: `(time,)`, or `(..., time)` if the items have their own times, which is slower.
        frequency_hz: `(frequency,)`.
        valid: `(..., time)`, false where a sample is to be left out.

    Returns:
        `(..., frequency)`.

    Examples:
        >>> time_s, rates_bpm = np.sort(np.random.default_rng(0).uniform(0, 20, 300)), np.arange(40, 221)
        >>> power = dsp.lomb_periodogram(np.sin(2 * np.pi * 1.2 * time_s), time_s, rates_bpm / 60)
        >>> print(rates_bpm[power.argmax()], "bpm")
        72 bpm
    """
    if frequency_hz.ndim != 1:
        raise UsageError(f"frequency_hz must be (frequency,), but is {tuple(frequency_hz.shape)}.")
    counted = torch.ones_like(x) if valid is None else valid.to(x.dtype).expand_as(x)
    x = torch.where(counted > 0, x, 0.0)
    count = counted.sum(-1, keepdim=True).clamp(min=1)
    x = (x - x.sum(-1, keepdim=True) / count) * counted
    turn = (2 * math.pi * (time_s - time_s[..., :1])).to(x)[..., None, :]
    parts = frequency_hz.to(x)[:, None].split(max(1, _MOST_ANGLES // time_s.numel()))
    return torch.cat([_fitted_energy(x, counted, count, turn * part) for part in parts], -1) / 2


def _fitted_energy(x: Tensor, counted: Tensor, count: Tensor, angle: Tensor) -> Tensor:
    """Solve the normal equations of `a cos + b sin`. The ridge covers frequencies where a term vanishes."""
    cos, sin = angle.cos(), angle.sin()
    pairs = ((x, cos), (x, sin), (counted, cos * cos), (counted, cos * sin))
    xc, xs, cc, cs = (torch.einsum("...t,...ft->...f", row, basis) for row, basis in pairs)
    ridge = 16 * torch.finfo(x.dtype).eps * count
    cc, ss = cc + ridge, count - cc + ridge
    return (ss * xc**2 - 2 * cs * xc * xs + cc * xs**2) / (cc * ss - cs**2)


def find_peaks(x: Tensor, *, height: Tensor | float | None = None, distance: int = 1) -> Tensor:
    """Mark the peaks that `scipy.signal.find_peaks` finds, in a batch.

    Args:
        x: `(..., time)`. A flat top counts once, at its middle. The ends are never peaks.
        height: The least height of a peak, which broadcasts to `x`.
        distance: The fewest samples between peaks; the higher one wins. This is settled in a fixed
            number of parallel rounds, so a chain of more than 16 peaks, each too near a higher one,
            loses its low end where SciPy would only thin it.

    Returns:
        `(..., time)`, true at each peak.

    Examples:
        >>> dsp.find_peaks([0, 3, 0, 1, 0, 4, 0], height=2).nonzero().flatten().tolist()
        [1, 5]
    """
    x = x.detach()
    peaks = _local_maxima(x)
    if height is not None:
        peaks = peaks & (x >= height)
    return _thin(x, peaks, distance) if distance > 1 else peaks


def refine_peaks(x: Tensor, index: Tensor) -> Tensor:
    """How far the top of the parabola through each peak and its two neighbours lies from it.

    The offset is `(x[k+1] - x[k-1]) / (2 (2 x[k] - x[k+1] - x[k-1]))`: eq. 2.11 of Ruben (2015), with
    the factor of a half that real samples need.

    Args:
        x: `(..., time)`.
        index: `(..., peak)`, the peaks' samples.

    Returns:
        `(..., peak)` in samples, within half a sample. Zero at an end, or where `x` does not bend down.

    Examples:
        >>> dsp.refine_peaks([0, 1, 4, 3, 0], [2]).tolist()  # the top is at sample 2.25
        [0.25]
    """
    last = x.shape[-1] - 1
    before, top, after = (take(x, index + step) for step in (-1, 0, 1))
    bend = 2 * top - before - after
    curved = (bend > 0) & (index > 0) & (index < last)
    offset = (after - before) / (2 * torch.where(curved, bend, 1.0))
    return torch.where(curved, offset, 0.0).clamp(-0.5, 0.5)


def _local_maxima(x: Tensor) -> Tensor:
    step = x.diff()
    step_in, step_out = pad(step, (1, 0)), pad(step, (0, 1))
    first = nearest_marks(step_in != 0)[0].clamp(min=0)
    last = nearest_marks(step_out != 0)[1].clamp(max=x.shape[-1] - 1)
    is_middle = (first + last) // 2 == torch.arange(x.shape[-1], device=x.device)
    return is_middle & (step_in.gather(-1, first) > 0) & (step_out.gather(-1, last) < 0)


def _thin(x: Tensor, undecided: Tensor, distance: int) -> Tensor:
    """Keep each peak that tops its undecided neighbours, drop those neighbours, and repeat."""

    def nearby_max(values: Tensor) -> Tensor:
        rows = values.reshape(-1, 1, values.shape[-1])
        return max_pool1d(rows, 2 * distance - 1, stride=1, padding=distance - 1).view_as(values)

    rank = 1 + x.argsort(dim=-1, stable=True).argsort().to(x.dtype)  # no two heights tie
    kept = torch.zeros_like(undecided)
    for _ in range(_THINNING_ROUNDS):
        kept = kept | (nearby_max(rank * undecided) == rank)
        undecided = undecided & (nearby_max(kept.to(x.dtype)) == 0)
    return kept
