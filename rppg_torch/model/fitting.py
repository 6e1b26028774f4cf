"""What every model shares: its cost, its choice of solver, and the record of a fit."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic

import torch
from torch import Tensor, nn

from rppg_torch.dsp.resampling import resample
from rppg_torch.model.state import S
from rppg_torch.model.terms import Cost, Scalar, Term
from rppg_torch.signals import Estimate, Signals, green_of

Optimiser = Callable[[list[Tensor]], torch.optim.Optimizer]

OPTIMISERS: dict[str, Optimiser] = {
    "lbfgs": partial(torch.optim.LBFGS, max_iter=10, history_size=10, line_search_fn="strong_wolfe"),
    "adam": partial(torch.optim.Adam, lr=0.05),
}


@dataclass(frozen=True, eq=False)
class Fit(Generic[S]):
    """A minimised cost.

    Attributes:
        pulse: `(batch, time)` on the input's clock, rising with blood volume; zero where nothing was seen.
        state: Every unknown at the end, on the model's own clock.
        history: Each term's value at the start and after each iteration, `(batch, iteration)`.
    """

    pulse: Tensor
    state: S
    history: dict[str, Tensor]

    @property
    def motion_noise(self) -> Tensor:
        """`(batch, region, channel, time)`, at `state.fps`."""
        return self.state.motion

    @property
    def predictor(self) -> Tensor:
        return self.state.predictor

    @property
    def region_weights(self) -> Tensor:
        """`(batch, region)`, each region's share of the pulse."""
        return self.state.region_weights

    @property
    def total(self) -> Tensor:
        """The whole cost, `(batch, iteration)`."""
        return torch.stack(list(self.history.values())).sum(0)

    def to_estimate(self, fps: float) -> Estimate:
        """What a method returns, for an input of `fps` samples a second."""
        motion = (green_of(self.motion_noise)[:, :, 0] * self.region_weights[..., None]).sum(1)
        motion = resample(motion, self.state.fps, fps, n_samples=self.pulse.shape[-1])
        return Estimate(self.pulse, self.region_weights, motion, self.history)


class Model(nn.Module, Generic[S]):
    """A cost, and the means to minimise it.

    Attributes:
        cost: The terms. The exact solvers follow any change of their weights. Once a term is added,
            replaced or deleted, autograd finishes the fit.
    """

    def __init__(self, terms: Mapping[str, Term]) -> None:
        super().__init__()
        self.cost = Cost(terms)
        self._own_terms = dict(terms)

    def forward(
        self,
        colour: Tensor,
        fps: float,
        *,
        valid: Tensor | None = None,
        weight: Tensor | None = None,
        precision: Tensor | None = None,
    ) -> Fit[S]:
        """Fit `(..., region, channel, time)`. The leading axes become the fit's one batch axis."""
        return self.fit(Signals.of(colour, fps, valid=valid, weight=weight, precision=precision))

    def fit(self, signals: Signals) -> Fit[S]:
        """Fit a batch."""
        raise NotImplementedError

    @property
    def _is_own_cost(self) -> bool:
        """Whether the cost has just the terms that the exact steps minimise."""
        return dict(self.cost.items()) == self._own_terms and self.cost["markov"].transition is None

    @property
    def _weights(self) -> dict[str, Scalar]:
        return {name: term.weight for name, term in self._own_terms.items()}


def follow(cost: Cost, states: Iterable[S]) -> tuple[S, dict[str, Tensor]]:
    """Run a solver, and return its last state and the history of each term."""
    values = []
    for state in states:
        with torch.no_grad():
            values.append(cost.by_term(state))
    return state, {name: torch.stack([row[name] for row in values], -1) for name in cost}


def optimise(cost: Cost, start: S, optimiser: str | Optimiser, iterations: int) -> Iterator[S]:
    """Lower any cost by autograd, yielding `start` and the state after each step.

    A torch optimiser works in place, so no gradient passes from these states to the input.
    """
    yield start
    with torch.inference_mode(False):
        start = _detached(start)
        steps = {
            name: value.new_zeros(value.shape).requires_grad_() for name, value in start.unknowns().items()
        }
        parameters = list(steps.values())
        stepper = (OPTIMISERS[optimiser] if isinstance(optimiser, str) else optimiser)(parameters)

    def evaluate() -> Tensor:
        stepper.zero_grad()
        with torch.enable_grad():
            total = cost(start.moved(steps)).sum()
            total.backward(inputs=parameters)
        return total.detach()

    for _ in range(iterations):
        with torch.inference_mode(False), torch.no_grad():
            stepper.step(evaluate)  # type: ignore[arg-type]
            state = start.moved(steps)
        yield state


def _detached(state: S) -> S:
    copies: dict[str, Any] = {
        name: x.detach().clone() for name, x in vars(state).items() if isinstance(x, Tensor)
    }
    return replace(state, **copies)
