"""What every model shares: its cost, its choice of solver, and the record of a fit."""

import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor

from rppg_torch._options import check_name
from rppg_torch.dsp.checks import check_range
from rppg_torch.dsp.filters import resample
from rppg_torch.model.cost import Cost, S, Term
from rppg_torch.model.frame_rates import Fits
from rppg_torch.model.solvers import (
    OPTIMISERS,
    ConvergenceWarning,
    Objective,
    Optimiser,
    Preconditioner,
    converge,
    detached,
    differentiable,
    optimise,
)
from rppg_torch.model.tunable import Scalar, Tunable
from rppg_torch.signals import Estimate, Signals, fps_of_each, green_of

History = dict[str, Tensor]
_T = TypeVar("_T")


@dataclass(frozen=True, eq=False)
class Fit(Generic[S]):
    """A minimised cost.

    Attributes:
        pulse: `(batch, time)` on the input's clock, rising with blood volume; zero where nothing was seen.
        state: Every unknown at the end, on the model's own clock.
        history: Each term's value at the start and after each iteration, `(batch, iteration)`.
        fps: Samples a second of `pulse`.
        converged: `(batch,)`, whether `state` is at a minimum. A quick fit does not check, and has `None`.
    """

    pulse: Tensor
    state: S
    history: History
    fps: float = field(kw_only=True)
    converged: Tensor | None = field(default=None, kw_only=True)

    @property
    def motion_noise(self) -> Tensor:
        """`(batch, region, channel, time)`, at `state.fps`."""
        return self.state.motion

    @property
    def predictor(self) -> Tensor:
        """Ruben's taps, `(batch, tap)`, or the joint model's turns, `(batch, harmonic, time - 1, 2, 2)`."""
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


class Model(Tunable, Generic[S]):
    """A cost, and the means to minimise it.

    A *quick* fit is one of the model's own cost, by a solver of its own, in no more than the default number
    of iterations. It never waits for the device, and autograd follows its steps. Any other fit is checked for
    convergence, and differentiated implicitly.

    Attributes:
        cost: The terms. The model's solvers follow any change of their weights. Once a term is added,
            replaced or deleted, L-BFGS carries on from the solver's result until it converges.
    """

    _ITERATIONS: ClassVar[Mapping[str, int]]  # the default for each of the model's own solvers
    _OPTIMISER_ITERATIONS: ClassVar[int]

    def __init__(self, terms: Mapping[str, Term], solver: str | Optimiser, iterations: int | None) -> None:
        super().__init__()
        check_range("iterations", iterations, 1, 100_000)
        if isinstance(solver, str):
            check_name(solver, [*self._ITERATIONS, *OPTIMISERS], "solver")
        self.cost, self.solver, self.iterations = Cost(terms), solver, iterations
        self._own_terms = dict(terms)

    def forward(self, colour: Tensor, fps: float | Tensor, **beside: Tensor | None) -> Fit[S] | Fits:
        """Fit what a `Method` takes. The leading axes become the fit's one batch axis.

        `fps` may be a tensor with one for each item. If those differ, the result is a `Fits`.
        """
        return self._by_frame_rate(self.fit, colour, fps, beside)

    def fit(self, signals: Signals) -> Fit[S]:
        """Fit a batch."""
        raise NotImplementedError

    def clock(self, fps: float) -> float:
        """The frame rate at which an item is processed. Items with the same are fitted together."""
        return fps

    def _by_frame_rate(
        self, run: Callable[[Signals], _T], colour: Tensor, fps: float | Tensor, beside: Mapping[str, Any]
    ) -> _T | Fits:
        signals = Signals.of(colour, 1.0, **beside)
        each = fps_of_each(fps, colour.shape[:-3])
        if (each == each[0]).all():
            return run(replace(signals, fps=each[0].item()))
        return Fits.of(run, signals, each, self.clock)

    def _is_own(self, cost: Cost) -> bool:
        """Whether a cost has just the terms that the exact steps minimise."""
        return dict(cost.items()) == self._own_terms and cost["markov"].transition is None

    @property
    def _weights(self) -> dict[str, Scalar]:
        return {name: term.weight for name, term in self._own_terms.items()}

    def _minimise(
        self,
        cost: Cost,
        start: S,
        own_solver: Callable[[S, int], Iterator[S]],
        preconditioner: Callable[[S], Preconditioner],
        *,
        is_own: bool,
        own_cost: Callable[[S], dict[str, Tensor]] | None = None,
    ) -> tuple[S, History, Tensor | None]:
        """The state at the end, the history of each term, and whether each item converged.

        Args:
            cost: What is minimised.
            start: The constants of the cost, and the first guess of its unknowns.
            own_solver: Yields a state, and that after each of so many iterations.
            preconditioner: Makes one that suits the neighbourhood of a state.
            is_own: Whether `own_solver` is enough. Otherwise L-BFGS carries on from it until it converges.
            own_cost: A faster `cost.by_term`, for the history of a quick fit.
        """
        usual = self._ITERATIONS.get(self.solver) if isinstance(self.solver, str) else None
        iterations = self.iterations or usual or self._OPTIMISER_ITERATIONS
        if usual and iterations <= usual and is_own:
            return *follow(own_cost or cost.by_term, own_solver(start, iterations)), None
        must_converge = not is_own or self.iterations is None

        def descend() -> Iterator[S]:
            solve = own_solver if usual else partial(optimise, cost, self.solver)
            states: Iterable[S] = solve(start, iterations)
            if self.solver == "exact" and not is_own:
                states = deque(states, maxlen=1)  # these steps ignore the change, and only give a start
            for state in states:
                yield state
            if must_converge:
                yield from converge(Objective(cost, detached(state), preconditioner))

        with torch.no_grad():
            state, history = follow(cost.by_term, descend())
            objective = Objective(cost, detached(state), preconditioner)
            converged = objective.has_converged()
        state = start.with_unknowns(objective.state.unknowns())
        needs_gradient = torch.is_grad_enabled() and cost(state).requires_grad
        if (must_converge or needs_gradient) and not converged.all():
            advice = "Is each term smooth and bounded below?" if must_converge else "Raise `iterations`."
            message = f"The fit did not converge for {int((~converged).sum())} of {len(converged)} inputs."
            warnings.warn(f"{message} {advice}", ConvergenceWarning, stacklevel=2)
        if needs_gradient:
            state = differentiable(replace(objective, state=state))
        return state, history, converged


def follow(by_term: Callable[[S], dict[str, Tensor]], states: Iterable[S]) -> tuple[S, History]:
    """Run a solver, and return its last state and the history of each term."""
    table = None
    for state in states:
        with torch.no_grad():
            values = by_term(state)
        # One growing table: a small tensor kept from each iteration would fragment the heap.
        column = torch.stack(list(values.values()))[..., None]
        table = column if table is None else torch.cat([table, column], -1)
    assert table is not None
    return state, dict(zip(values, table, strict=True))
