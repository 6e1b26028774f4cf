"""Make a signal's noise white, and of unit variance, without knowing where its pulse lies."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.filters import fast_length, local_mean
from rppg_torch.dsp.tensors import mean_where
from rppg_torch.model.posterior.grid import widened
from rppg_torch.model.tunable import Scalar

_NOISE_BAND = (0.75, 2.0)  # as multiples of the edges of the band that is searched
_PASSED = 0.44  # of the sampling rate
_SEGMENT_CYCLES = 5.3  # of the slowest rate, so that a slow pulse's harmonics have valleys between them
_DYNAMIC_RANGE = 1e3  # noise is taken to lie no further than this below the peak
_ROUNDS = 4
_BURST_S = 0.5  # over which the local energy is measured
_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class NoiseFloor:
    """A power law within `band_hz`, and flat outside it. `level` and `slope` are `(batch, 1)`."""

    level: Tensor
    slope: Tensor
    band_hz: tuple[float, float]

    def at(self, frequency_hz: Tensor) -> Tensor:
        """The variance of white noise that has the same density there, `(batch, frequency)`."""
        return (self.level + self.slope * frequency_hz.clamp(*self.band_hz).log()).exp()


def noise_band_hz(
    band_bpm: tuple[float, float], fps: float, *, is_filtered: bool = False
) -> tuple[float, float]:
    """Where to measure noise. A signal that may have been band-passed shows none above the band."""
    slowest_bpm, fastest_bpm = widened(band_bpm)
    below, above = _NOISE_BAND[0], 1.0 if is_filtered else _NOISE_BAND[1]
    return below * slowest_bpm / 60, min(above * fastest_bpm / 60, _PASSED * fps)


def whiten(
    changes: Tensor,
    precision: Tensor,
    seen: Tensor,
    fps: float,
    band_hz: tuple[float, float],
    burst_share: Scalar,
) -> tuple[Tensor, Tensor, NoiseFloor]:
    """Whiten a signal.

    Args:
        changes: `(batch, time)`, at any scale.
        precision: `(batch, time)`, the trust in each, at any scale.
        seen: `(batch, time)`, from 0 to 1.
        fps: Samples a second.
        band_hz: Where the noise is measured.
        burst_share: The share of the noise's variance that follows the local energy.

    Returns:
        The signal, whose noise has unit variance wherever it was seen; the precision, with a mean of one and
        lowered in bursts; and the noise floor that was divided out.
    """
    precision = _relative(precision * seen, seen)
    scaled = changes * (precision + _TINY).sqrt() * (seen > 0)
    scaled = scaled / (scaled.detach().abs().amax(-1, keepdim=True) + 1e-30)
    energy = local_mean(scaled.square(), seen, fps, _BURST_S).clamp(min=0) + _TINY
    calm = 1 / (1 - burst_share + burst_share * energy / mean_where(energy.log(), seen).exp())
    scaled = scaled * calm.sqrt()
    floor = _fit_floor(scaled, seen, fps, band_hz)
    n_fft = fast_length(changes.shape[-1] + round(_SEGMENT_CYCLES / band_hz[0] * fps))
    frequency_hz = torch.fft.rfftfreq(n_fft, 1 / fps, dtype=changes.dtype, device=changes.device)
    white = torch.fft.irfft(torch.fft.rfft(scaled, n_fft) * floor.at(frequency_hz).rsqrt(), n_fft)
    return white[:, : changes.shape[-1]] * (seen > 0), _relative(precision * calm, seen), floor


def _relative(precision: Tensor, seen: Tensor) -> Tensor:
    return precision * seen.sum(-1, keepdim=True) / precision.sum(-1, keepdim=True).clamp(min=_TINY)


def _fit_floor(x: Tensor, seen: Tensor, fps: float, band_hz: tuple[float, float]) -> NoiseFloor:
    """A line through Welch's log spectrum, by least squares that is reweighted to pass under its peaks."""
    hop = math.ceil(_SEGMENT_CYCLES / band_hz[0] * fps / 4)
    taper = torch.hann_window(4 * hop, dtype=x.dtype, device=x.device)
    spectra = torch.fft.rfft(pad(x, (3 * hop, 4 * hop)).unfold(-1, 4 * hop, hop) * taper)
    step_hz = fps / (4 * hop)
    first, last = math.ceil(band_hz[0] / step_hz), math.floor(band_hz[1] / step_hz)
    n_seen = seen.sum(-1, keepdim=True).clamp(min=1)
    # Each sample falls in four segments, where the squared tapers sum to 3 / 2.
    power = torch.view_as_real(spectra[..., first : last + 1]).square().sum((1, 3)) / (1.5 * n_seen)
    level = (power + power.amax(-1, keepdim=True) / _DYNAMIC_RANGE + _TINY).log()
    place = (torch.arange(first, last + 1, dtype=x.dtype, device=x.device) * step_hz).log()
    scatter = 0.1 + 1.5 * (2 * hop / n_seen).sqrt()  # of noise about its floor, with half the segments free
    weight = torch.ones_like(level)
    for _ in range(_ROUNDS):
        centred = place - mean_where(place, weight)
        slope = mean_where(centred * level, weight) / (mean_where(centred.square(), weight) + _TINY)
        intercept = mean_where(level - slope * place, weight)
        weight = 1 / (1 + ((level - intercept - slope * place).clamp(min=0) / scatter).square())
    return NoiseFloor(intercept, slope, band_hz)
