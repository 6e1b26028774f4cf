"""A lock-in amplifier: measure any signal at the phase of a posterior, with its standard error."""

import math

from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.tensors import phasor, squared
from rppg_torch.dsp.windows import sum_in_steps, sum_nearby
from rppg_torch.model.posterior import Posterior

_CONTEXT_S = 15.0  # on each side
_SCATTER_STEPS = 3  # longer than a beat, so that the scatter of such sums is that of the noise at its rate
_TINY = 1e-12


class LockIn:
    """From `(batch, ..., change)` on the posterior's clock to `(batch, ..., step)` for 30 s around."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self._hop = posterior, posterior.grid.hop
        self._turns = posterior.sampled(posterior.fps, posterior.white.shape[-1], first=0.5)[0]
        self._trust = sum_in_steps(posterior.precision, self._hop)
        self._total = self.context_sum(self._trust) + _TINY
        self.white_chance = 4 / self._total  # what chance gives `power` in white noise of unit variance

    def context_sum(self, steps: Tensor) -> Tensor:
        reach = round(_CONTEXT_S / self._posterior.step_s)  # steps are few, so one plain sum is the fastest
        return pad(steps, (reach, reach)).unfold(-1, 2 * reach + 1, 1).sum(-1)

    def power(self, x: Tensor, order: float = 1.0) -> tuple[Tensor, Tensor]:
        """The squared amplitude at `order` times the rate, and the part of it that chance would give."""
        carrier = 2 * self._posterior.precision * phasor(-order * self._turns)
        shape = len(x), *[1] * (x.ndim - 2), -1
        carrier, trust, total = (y.view(shape) for y in (carrier, self._trust, self._total))
        swings = sum_in_steps(x * carrier, self._hop)
        mean = self.context_sum(swings) / total
        swings, trust = (sum_nearby(steps, _SCATTER_STEPS // 2) for steps in (swings, trust))
        own, mixed, other = map(self.context_sum, (squared(swings), swings * trust, trust.square()))
        scatter = (own - 2 * (mixed * mean.conj()).real + squared(mean) * other).clamp(min=0)
        return squared(mean), scatter / (_SCATTER_STEPS * total.square() - other).clamp(min=1) + _TINY

    def energy(self, x: Tensor) -> Tensor:
        """The sum of squares of `(batch, change)`, whatever its rate."""
        return self.context_sum(sum_in_steps(x.square(), self._hop))

    def amplitude(self, power: Tensor) -> Tensor:
        """That of the signal whose changes have this `power`."""
        return power.sqrt() * self._posterior.fps / (2 * math.pi * self._posterior.rate_hz)
