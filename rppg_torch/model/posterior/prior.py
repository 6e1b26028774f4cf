"""The heart and the terms on the rate, as the tables that the chain runs on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rppg_torch.dsp.windows import in_steps
from rppg_torch.model.posterior.chain import forward
from rppg_torch.model.posterior.grid import Grid
from rppg_torch.model.posterior.heart import Heart
from rppg_torch.model.posterior.rate_term import RateTerm
from rppg_torch.model.tunable import Scalar

_MOST_COST = 30.0  # nats in a step. It outweighs any data, and keeps the chain's products within float32


@dataclass(frozen=True, eq=False)
class Prior:
    """The prior of one batch. It is made once, and serves each signal that is inferred from that batch.

    Attributes:
        grid: Its steps and rates.
        band_bpm: The rates that are searched.
        seen: `(batch, step)`, the share of each step that has data. Costs count in that proportion.
        phase_moves: `(rate, from, to)`, the probability of each move of the phase in a step.
        cycles_gained: Likewise, what each move gains.
        rate_moves: `(from, to)`, the probability of each move of the rate.
        fades: The share of steps in which the pulse does not show.
        cost: `(batch, step, rate)`, the log odds against each rate.
        terms_per_s: Like `cost`: the terms' part of it, for a second with data; `None` with no terms.
    """

    grid: Grid
    band_bpm: tuple[float, float]
    seen: Tensor
    phase_moves: Tensor
    cycles_gained: Tensor
    rate_moves: Tensor
    fades: Scalar
    cost: Tensor
    terms_per_s: Tensor | None

    @classmethod
    def of(
        cls,
        seen: Tensor,
        fps: float,
        band_bpm: tuple[float, float],
        heart: Heart,
        terms: Sequence[RateTerm] = (),
        stretch: tuple[float, ...] | None = None,
    ) -> "Prior":
        """For signals of which the share `seen`, `(batch, time)`, has data. `stretch` is that of `Grid`."""
        grid = Grid.of(seen, fps, band_bpm, stretch)
        rate_hz, step_s, seen = grid.rate_hz, grid.step_s, in_steps(seen, grid.hop).mean(-1)
        per_s, terms_per_s = heart.rarity_per_s(rate_hz, band_bpm), None
        if terms:
            by_step = torch.stack([term.weight * term._value_on(grid) for term in terms]).sum(0)
            terms_per_s = (by_step - by_step.amin(-1, keepdim=True)).clamp(max=_MOST_COST) / step_s
            per_s = per_s + terms_per_s
        cost = per_s * step_s * seen[..., None]
        moves = *heart.phase_moves(rate_hz, step_s), heart.rate_moves(rate_hz, step_s)
        return cls(grid, band_bpm, seen, *moves, heart.fades, cost, terms_per_s)

    def repeated(self, count: int) -> "Prior":
        """The prior of `count` copies of the batch, one after another."""
        return replace(
            self,
            seen=self.seen.repeat(count, 1),
            cost=self.cost.repeat(count, 1, 1),
            terms_per_s=None if self.terms_per_s is None else self.terms_per_s.repeat(count, 1, 1),
        )

    def log_total(self) -> Tensor:
        """`(batch,)`: the log of the sum over all paths, which the costs bring below zero."""
        one_phase = self.rate_moves.new_ones(len(self.rate_moves), 1, 1)
        return forward((-self.cost).exp()[..., None], one_phase, self.rate_moves, keep=False)[1].log().sum(-1)
