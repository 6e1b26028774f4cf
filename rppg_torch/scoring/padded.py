"""`Padded`: signals of unlike lengths and frame rates in one tensor, each treated as if it were alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import torch
from scipy import signal
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.banded import solve_banded
from rppg_torch.dsp.filters import band_pass, convolve
from rppg_torch.dsp.ragged import take
from rppg_torch.signals import sent_to

_HALF_TAPS = 10  # for each step of upsampling, as in `scipy.signal.resample_poly`


def stacked(
    rows: Sequence[Sequence[float] | np.ndarray], fill: float = np.nan, *, least: int = 1
) -> np.ndarray:
    """Rows of unlike lengths as `(row, column)`, with at least `least` columns."""
    table = np.full((len(rows), max(least, *map(len, rows))), fill)
    for padded, row in zip(table, rows, strict=True):
        padded[: len(row)] = row
    return table


def on_device(array: np.ndarray, device: torch.device) -> Tensor:
    """Copy to a device. Floats become the widest that it has."""
    if array.dtype.kind == "f":
        array = array.astype(np.float32 if device.type == "mps" else np.float64, copy=False)
    return sent_to(torch.from_numpy(np.ascontiguousarray(array)), device)


@dataclass(frozen=True, eq=False)
class Padded:
    """Several signals of each recording, whole or cut into windows.

    Attributes:
        values: `(signal, recording, window, time)`. NaN marks a missing sample until they are `centred`.
        lengths: `(recording, window, 1)`, the samples before the padding. They stay on the host.
        fps: `(recording, 1, 1)`, on the host too.
    """

    values: Tensor
    lengths: np.ndarray
    fps: np.ndarray

    def tensor(self, array: np.ndarray) -> Tensor:
        return on_device(array, self.values.device)

    def steps(self, count: int | None = None) -> Tensor:
        """The numbers of the first `count` samples; by default of all."""
        return torch.arange(self.values.shape[-1] if count is None else count, device=self.values.device)

    @cached_property
    def inside(self) -> Tensor:
        """`(recording, window, time)`, false in the padding."""
        return self.steps() < self.tensor(self.lengths)

    def cut(self, firsts: np.ndarray, lengths: np.ndarray) -> "Padded":
        """Windows of whole recordings, by their first samples and lengths, `(recording, window, 1)`."""
        index = self.tensor(firsts) + self.steps(int(lengths.max()))
        return Padded(take(self.values, index), lengths, self.fps)

    def centred(self) -> "Padded":
        """Less their means, and zero where missing. A constant becomes exactly zero."""
        known = self.values.isfinite() & self.inside
        values = torch.where(known, self.values, -torch.inf)
        values = torch.where(known, values - values.amax(-1, keepdim=True), 0.0)
        mean = values.sum(-1, keepdim=True) / known.sum(-1, keepdim=True).clamp(min=1)
        return replace(self, values=torch.where(known, values - mean, 0.0))

    def detrended(self, smoothing: float) -> "Padded":
        """As `dsp.detrend_smoothness_priors` of each. Unknowns in the padding are tied to nothing."""
        reaches = torch.stack([pad(self.inside, (0, lag))[..., 2 + lag :] for lag in range(3)], -2)
        weights, identity = map(self.tensor, (np.c_[[6 + smoothing**-2, -4, 1]], np.c_[[1.0, 0, 0]]))
        bands = torch.where(reaches, weights, identity)
        solution = solve_banded(bands[None], self.values.diff(n=2) * reaches[..., 0, :])
        return replace(self, values=pad(solution, (2, 2)).diff(n=2))

    def band_passed(self, band_hz: tuple[float, float], order: int) -> "Padded":
        return replace(
            self, values=band_pass(self.values, self.fps, band_hz, order=order, n_samples=self.lengths)
        )

    def upsampled(self, factors: np.ndarray) -> "Padded":
        """As `scipy.signal.resample_poly` of each, by `(recording, 1, 1)` whole factors."""
        lengths, delays = self.lengths * factors, _HALF_TAPS * factors
        taps = stacked([_interpolator(factor) for factor in factors.ravel().tolist()], 0.0)
        steps, factor, length = (
            self.steps(int((lengths + delays).max())),
            *map(self.tensor, (factors, lengths)),
        )
        spaced = take(self.values, steps // factor) * ((steps % factor == 0) & (steps < length))
        steps = steps[: lengths.max()]
        values = take(convolve(spaced, self.tensor(taps[:, None])), steps + self.tensor(delays))
        return Padded(values * (steps < length), lengths, self.fps * factors)

    def spectrum(self) -> tuple[Tensor, Tensor]:
        """Rates in bpm, and the untapered periodogram of each when padded to its own next power of two.

        All share the finest grid, and power is zero between a signal's own bins.
        """
        own_sizes = 2 ** np.ceil(np.log2(self.lengths)).astype(np.int64)
        size = int(own_sizes.max())
        transform, bins = torch.fft.rfft(self.values, size), self.steps(size // 2 + 1)
        sides = (1 + (2 * bins % size != 0)) * (bins % self.tensor(size // own_sizes) == 0)
        power = (transform.real.square() + transform.imag.square()) * sides
        return 60 * (bins * self.tensor(self.fps / size)), power


@lru_cache(256)
def _interpolator(factor: int) -> np.ndarray:
    n_taps = 2 * _HALF_TAPS * factor + 1
    if factor == 1:
        return signal.unit_impulse(n_taps, "mid")
    return factor * signal.firwin(n_taps, 1 / factor, window=("kaiser", 5.0))
