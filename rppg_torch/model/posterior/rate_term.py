"""A term of the cost that is a prior on the heart rate."""

import torch
from torch import Tensor

from rppg_torch.errors import UsageError
from rppg_torch.model.cost.state import State
from rppg_torch.model.cost.terms import Term
from rppg_torch.model.posterior.grid import Grid

_MOST_PER_S = 1e9  # stands for an infinite cost, which a weight of zero would turn into NaN


class RateTerm(Term):
    """A cost for each heart rate at each moment. A subclass implements `value_at`.

    The posterior takes it exactly and over the whole band, so it can choose a distant, weaker rhythm. It need
    not be smooth, and an infinite cost rules a rate out. Only differences between rates count. The waveform
    follows the posterior, so the descent does not apply the term a second time.
    """

    def value_at(self, rate_bpm: Tensor, time_s: Tensor) -> Tensor:
        """The cost in nats a second, before the weight.

        Args:
            rate_bpm: `(rate,)`.
            time_s: `(step, 1)`, from the first sample that is fitted.

        Returns:
            A tensor that broadcasts to `(batch, step, rate)`.
        """
        raise NotImplementedError

    def value(self, state: State) -> Tensor:
        """The mean of the cost under the posterior, summed over the time that has data."""
        posterior = getattr(state, "posterior", None)
        if posterior is None:
            raise UsageError(f"{type(self).__name__} is a RateTerm, which only a JointModel can take.")
        by_step = (posterior.probability * self._value_on(posterior.grid)).sum(-1)
        return (by_step * posterior.seen).sum(-1)

    def _value_on(self, grid: Grid) -> Tensor:
        """The cost of each step before the weight, `(batch, step, rate)`."""
        shape = len(grid.stretch), grid.n_steps, len(grid.rate_hz)

        def checked(rate_bpm: Tensor, time_s: Tensor) -> Tensor:
            value, name = self.value_at(rate_bpm, time_s), f"{type(self).__name__}.value_at"
            try:
                value = torch.broadcast_to(value, shape)
            except (RuntimeError, TypeError):
                found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
                raise UsageError(
                    f"{name} must return a tensor that broadcasts to (batch, step, rate), here {shape}; "
                    f"it returned {found}."
                ) from None
            value = value.to(rate_bpm.dtype)
            if not value.is_meta and value.isnan().any():
                raise UsageError(f"{name} returned NaN. It needs a cost for every rate of the band.")
            if not value.is_meta and (value == torch.inf).all(-1).any():
                raise UsageError(f"{name} rules out every rate that is searched. Those lie 4 % apart.")
            return value.clamp(-_MOST_PER_S, _MOST_PER_S)

        return grid.integrate(checked)
