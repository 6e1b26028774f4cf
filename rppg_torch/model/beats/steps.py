"""Between the samples on which beats are sought and the steps of the posterior."""

from dataclasses import dataclass

from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.filters import local_mean
from rppg_torch.dsp.windows import in_steps
from rppg_torch.model.beats.upstrokes import Upstrokes
from rppg_torch.model.posterior.record import Posterior


@dataclass(frozen=True, eq=False)
class Steps:
    """The clocks of a `signal` and of the oscillator's `posterior` of it."""

    posterior: Posterior
    signal: Upstrokes

    @property
    def hop(self) -> int:
        return self.posterior.grid.hop * self.signal.factor

    def held(self, steps: Tensor) -> Tensor:
        """From `(batch, step, ...)` to `(batch, time, ...)`."""
        return steps.repeat_interleave(self.hop, 1)[:, : self.signal.values.shape[-1]]

    def of(self, x: Tensor, delay_s: float = 0.0) -> Tensor:
        """From `(batch, time)` to `(batch, step, sample)`."""
        delay = self.signal.factor // 2 + round(delay_s * self.signal.fps)  # as the signal starts mid-change
        return in_steps(pad(x, (delay, self.hop)), self.hop)[:, : self.posterior.grid.n_steps]

    def around(self, steps: Tensor, width_s: float, weight: Tensor | float = 1.0) -> Tensor:
        """The mean of `(batch, step)` under a Gaussian."""
        return local_mean(steps, weight * self.posterior.seen, 1 / self.posterior.step_s, width_s)
