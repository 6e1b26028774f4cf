"""Measure any signal against the phase of a pulse, second by second and in each second's context."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.spectrogram import HOP_S, spectrogram
from rppg_torch.dsp.windows import moving_sum
from rppg_torch.model.joint.observation import Observation
from rppg_torch.vitals.phase import PulsePhase

_WINDOW_S = 5.0
_CONTEXT_STEPS = 31
_TINY = 1e-20


@dataclass(frozen=True, eq=False)
class Measured:
    """A value and its standard error, both `(step,)`."""

    value: Tensor
    error: Tensor


class Probe:
    """Works on one face, on the clock of its `Observation`. The first step is at the first sample."""

    def __init__(self, phase: PulsePhase, observation: Observation, band_bpm: tuple[float, float]) -> None:
        every = slice(None, None, observation.factor)
        self.fps, self.band_bpm = observation.fps, band_bpm
        self.rate_hz = phase.rate_hz[:, every]
        self.precision = observation.precision * observation.seen * phase.seen[:, every]
        self._hop = round(HOP_S * self.fps)
        self.step_s = self._hop / self.fps
        self.n_steps = (self.precision.shape[-1] - 1) // self._hop + 2
        self._carrier = 2 * torch.exp(-1j * phase.radians[0, every]) * self.precision[0]
        self._trust = self.per_step(self.precision[0])

    def per_step(self, x: Tensor) -> Tensor:
        """Sum `(..., time)` around each step."""
        before = self._hop // 2
        x = pad(x, (before, self.n_steps * self._hop - before - x.shape[-1]))
        return x.unflatten(-1, (self.n_steps, self._hop)).sum(-1)

    def context_sum(self, steps: Tensor) -> Tensor:
        """Sum `(..., step)` over each step's context, which near an end of the clip moves inwards."""
        length = min(_CONTEXT_STEPS, self.n_steps)
        first = (torch.arange(self.n_steps) - length // 2).clamp(0, self.n_steps - length)
        return moving_sum(steps, length)[..., first]

    def swing(self, x: Tensor) -> Tensor:
        """The complex amplitude of `(..., time)` at the pulse's phase, summed over each step."""
        return self.per_step(x * self._carrier)

    def amplitude(self, x: Tensor) -> Tensor:
        """The size of the swing of `(..., time)` in each context."""
        return self._context_mean(self.swing(x)).abs()

    def share(self, part: Tensor, whole: Tensor) -> Measured:
        """One signal's swing as a multiple of another's. The error comes from its scatter between steps."""
        part, whole = self.swing(part), self.swing(whole)
        total = self.context_sum(whole)
        power = total.abs().square() + _TINY
        value = (self.context_sum(part) * total.conj()).real / power
        products = torch.stack([part * part.conj(), part * whole.conj(), whole * whole.conj()])
        own, mixed, other = self.context_sum(products.real)
        scatter = (own - 2 * value * mixed + value.square() * other).clamp(min=0)
        return Measured(value, (scatter / (2 * power)).sqrt())

    def snr(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Power over noise along the rate's track, for the best of `(row, time)`: by step, and by context."""
        weight = self.precision.expand_as(rows)
        own = spectrogram(rows, self.fps, self.band_bpm, weight, window_s=_WINDOW_S).snr_along(self.rate_hz)
        own = pad(own, (0, self.n_steps - own.shape[-1]))
        context, best = self._context_mean(own.log1p() * self._trust).expm1().max(0)
        return own.gather(0, best[None])[0], context

    def _context_mean(self, sums: Tensor) -> Tensor:
        return self.context_sum(sums) / (self.context_sum(self._trust) + _TINY)
