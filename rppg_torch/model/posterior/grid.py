"""The steps, rates and phases that the posterior is held on."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from rppg_torch.dsp.tensors import to_tensor
from rppg_torch.signals import BAND_BPM

_RATE_SPACING = 0.04  # in log rate. In a step, neighbouring rates drift apart by less than the jitter
_STEP_S = 0.4  # the rate is constant within a step
_N_PHASES = 24  # one is about as wide as a step's jitter at the slowest rate


@dataclass(frozen=True, eq=False)
class Grid:
    """The steps and rates of one batch.

    Attributes:
        rate_hz: `(rate,)`, evenly spaced in their logarithm.
        n_steps: The number of steps.
        hop: Samples to a step.
        fps: Samples a second.
        stretch: For each item, its true frame rate over the one that the batch is taken to have. A rate here
            times this is a true one.
    """

    rate_hz: Tensor
    n_steps: int
    hop: int
    fps: float
    stretch: tuple[float, ...]

    @classmethod
    def of(
        cls, like: Tensor, fps: float, band_bpm: tuple[float, float], stretch: tuple[float, ...] | None = None
    ) -> "Grid":
        """The grid for a `(batch, time)` signal."""
        low, high = (math.log(bpm / 60) for bpm in band_bpm)
        n_rates, hop = max(2, 1 + round((high - low) / _RATE_SPACING)), max(1, round(_STEP_S * fps))
        rate_hz = torch.linspace(low, high, n_rates, dtype=like.dtype, device=like.device).exp()
        return cls(rate_hz, math.ceil(like.shape[-1] / hop), hop, fps, stretch or (1.0,) * len(like))

    @property
    def step_s(self) -> float:
        return self.hop / self.fps

    @property
    def time_s(self) -> Tensor:
        """`(step,)`, the middle of each step."""
        index = torch.arange(self.n_steps, dtype=self.rate_hz.dtype, device=self.rate_hz.device)
        return (index + 0.5) * self.step_s

    def faster(self, factor: float) -> "Grid":
        """The same samples, taken to come `factor` times as fast."""
        stretch = tuple(one / factor for one in self.stretch)
        return replace(self, rate_hz=self.rate_hz * factor, fps=self.fps * factor, stretch=stretch)

    def integrate(self, per_s: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """What `per_s(rate_bpm, time_s)` comes to in each step, `(batch, step, rate)`.

        It is given true rates and times, so it is called once for each true frame rate in the batch.
        """
        device = self.rate_hz.device
        total = self.rate_hz.new_zeros(len(self.stretch), self.n_steps, len(self.rate_hz))
        for stretch in dict.fromkeys(self.stretch):
            value = per_s(60 * stretch * self.rate_hz, self.time_s[:, None] / stretch) * (
                self.step_s / stretch
            )
            is_its_rate = to_tensor(np.equal(self.stretch, stretch), device)
            total = torch.where(is_its_rate[:, None, None], value.to(total.dtype), total)
        return total


def widened(band_bpm: tuple[float, float]) -> tuple[float, float]:
    """At least the default band. In a narrow one there may be nothing but the pulse to measure noise by."""
    return min(band_bpm[0], BAND_BPM[0]), max(band_bpm[1], BAND_BPM[1])


def phase_grid(like: Tensor) -> Tensor:
    """The phases of the chain, in cycles."""
    return torch.arange(_N_PHASES, dtype=like.dtype, device=like.device) / _N_PHASES
