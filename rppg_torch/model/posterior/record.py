"""`Posterior`: what one signal says of the pulse's phase and rate."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.filters import blur, cubic_between
from rppg_torch.model.beats.record import Train
from rppg_torch.model.posterior.grid import Grid
from rppg_torch.model.posterior.prior import Prior

_LASTING_S = 1.0  # a change of rate that lasts about this long is more than the swing from beat to beat
_TINY = 1e-30
_NOT_GIVEN: Any = None  # the inference gives every field, but release 0.2.2 could make a record of fewer


@dataclass(frozen=True, eq=False)
class Posterior:
    """The posterior over phase and rate. Tensors are `(batch, step)` unless said otherwise.

    The fields from `turns` to `rate_hz` describe the likeliest rhythm of each step, without its `rivals`.

    Attributes:
        probability: `(batch, step, rate)`, summing to one over `grid_hz`.
        grid_hz: `(rate,)`, about 4 % apart.
        step_s: The time between steps.
        seen: The share of each step that has data.
        turns: The likeliest phase of the signal's slope, in cycles. It is unwrapped, and then reduced modulo
            two, so that it keeps its digits however long the input is.
        advance: The cycles that `turns` gains before the next step.
        slip: The mean of the true gain, less `advance`. Summed over time, it is the probability of one more
            beat less that of one fewer.
        coherence: The mean resultant length of the phase: one if it is certain, and zero if unknown.
        rate_hz: The mean rate, without the swing from beat to beat.
        rivals: The part of `probability` that is far from `rate_hz`.
        log_odds: Each step's share of the log Bayes factor of a pulse against noise alone, with the costs of
            the rates left out. So a prior on the rate is no evidence for a pulse.
        log_total: `(batch,)`, the log of the sum over all paths, with those costs.
        snr_hz: The pulse's power over the density of the noise: the bandwidth in which they are equal.
        white: `(batch, time)`, the signal's slope with its noise made white.
        precision: `(batch, time)`, the trust that each sample was given, with a mean of one.
        fps: Samples a second of those two.
        interference: Like `white`: what was taken out of it, since a term rules it out.
        prior: What was believed beforehand.
        changes: Like `white`: the slope as it was given.
        train: Not public: the single beats. Where they count, the fields above are theirs.
    """

    step_s: float
    seen: Tensor
    turns: Tensor
    advance: Tensor
    slip: Tensor
    coherence: Tensor
    rate_hz: Tensor
    rivals: Tensor
    grid_hz: Tensor
    log_odds: Tensor
    snr_hz: Tensor
    white: Tensor
    precision: Tensor
    fps: float
    probability: Tensor = _NOT_GIVEN
    log_total: Tensor = _NOT_GIVEN
    interference: Tensor = _NOT_GIVEN
    prior: Prior = _NOT_GIVEN
    changes: Tensor = _NOT_GIVEN
    train: Train | None = None

    @property
    def time_s(self) -> Tensor:
        """`(step,)`, the middle of each step, from the first sample."""
        return self.grid.time_s

    @property
    def log_evidence(self) -> Tensor:
        """`(batch,)`, the log Bayes factor of a pulse against noise alone, under the normalised prior."""
        return self.log_total - self.prior.log_total()

    @property
    def grid(self) -> Grid:
        return self.prior.grid

    def sampled(self, fps: float, n_samples: int, *, first: float = 0.0) -> tuple[Tensor, Tensor]:
        """`turns` and its rate in Hz, both `(batch, time)`, at samples `first`, `first + 1` and so on."""
        per_step = round(self.step_s * fps)
        index = torch.arange(n_samples, device=self.turns.device)
        own_step = index // per_step
        past_middle = ((index % per_step).to(self.turns.dtype) + first) / per_step - 0.5  # in steps
        step = (own_step + past_middle.floor().long()).clamp(0, self.turns.shape[-1] - 1)
        advance = self.advance[:, step]
        return self.turns[:, step] + (past_middle + (own_step - step)) * advance, advance / self.step_s

    def faster(self, factor: float) -> "Posterior":
        """The posterior of the same samples, if they come `factor` times as fast."""
        grid = self.grid.faster(factor)
        clock = replace(self, prior=replace(self.prior, grid=grid), step_s=grid.step_s, fps=grid.fps)
        return replace(
            clock, grid_hz=grid.rate_hz, rate_hz=self.rate_hz * factor, snr_hz=self.snr_hz * factor
        )

    def advanced(self, lead_cycles: Tensor) -> "Posterior":
        """The posterior with its phase moved ahead by `(batch, step)` cycles, and its rates to match."""
        gained_cycles = pad(lead_cycles.diff(), (0, 1))
        faster_hz = blur(gained_cycles / self.step_s, 1 / self.step_s, _LASTING_S)
        rate_hz = (self.rate_hz + faster_hz).maximum(self.rate_hz / 2)
        grid_steps = (rate_hz / self.rate_hz).log() / (self.grid_hz[1] / self.grid_hz[0]).log()
        return replace(
            self,
            probability=_slid((self.probability + _TINY).log(), grid_steps).softmax(-1),
            rate_hz=rate_hz,
            turns=self.turns + lead_cycles,
            advance=self.advance + gained_cycles,
            train=self.train and replace(self.train, lead_cycles=self.train.lead_cycles + gained_cycles),
        )


def _slid(values: Tensor, distance: Tensor) -> Tensor:
    """Slide `(..., n)` up its last axis by `(...)` places, which need not be whole. Its ends hold."""
    last = values.shape[-1] - 1
    source = torch.arange(last + 1, device=values.device) - distance[..., None]
    below = source.detach().floor()
    neighbours = (values.gather(-1, (below.long() + offset).clamp(0, last)) for offset in (-1, 0, 1, 2))
    return cubic_between(*neighbours, fraction=source - below)
