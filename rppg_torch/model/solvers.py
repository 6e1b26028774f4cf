"""How any cost is minimised by autograd, and how its minimiser is differentiated."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Generic, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from rppg_torch.model.cost import Cost, S
from rppg_torch.signals import full_precision

# --- The cost as a function of one vector for each item of the batch ----------------------------------------

Preconditioner = Callable[[Mapping[str, Tensor]], dict[str, Tensor]]
"""Multiplies a gradient, by unknown, with a positive definite approximation of the inverse Hessian."""

_CONVERGED = 1e-4  # of `Objective.distance`: a hundredth of the noise in each sample


@dataclass(frozen=True, eq=False)
class Objective(Generic[S]):
    """Vectors are `(batch, unknown)`, and numbers `(batch, 1)`.

    Attributes:
        cost: What is minimised.
        state: Supplies the constants of the cost, and the shapes of its unknowns.
        curvature: Makes a preconditioner for the neighbourhood of a state, from the model's own terms.
    """

    cost: Cost
    state: S
    curvature: Callable[[S], Preconditioner]

    @property
    def point(self) -> Tensor:
        """The unknowns of `state`."""
        return self._joined(self.state.unknowns()).detach()

    def at(self, point: Tensor) -> S:
        return self.state.with_unknowns(self._split(point))

    def evaluate(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """Each term's value, `(batch, term)`, and the gradient of their sum. `state` must be `detached`."""
        with torch.inference_mode(False), torch.enable_grad():
            point = point.clone().requires_grad_()
            values = torch.stack(list(self.cost.by_term(self.at(point)).values()), -1)
            return values.detach(), torch.autograd.grad(values.sum(), point)[0]

    def precondition(self, gradient: Tensor) -> Tensor:
        return self._joined(self._preconditioner(self._split(gradient)))

    def distance(self, gradient: Tensor, preconditioned: Tensor) -> Tensor:
        """The squared Newton decrement for each sample: how far off the minimum is, in units of the noise."""
        return dot(gradient, preconditioned) / self.state.precision.shape[-1]

    def has_converged(self) -> Tensor:
        """Whether `state` is at a minimum, `(batch,)`."""
        gradient = self.evaluate(self.point)[1]
        return self.distance(gradient, self.precondition(gradient))[:, 0].abs() < _CONVERGED

    @cached_property
    def _preconditioner(self) -> Preconditioner:
        with torch.no_grad():
            return self.curvature(self.state)

    def _joined(self, parts: Mapping[str, Tensor]) -> Tensor:
        return torch.cat([parts[name].flatten(1) for name in self.state.unknowns()], 1)

    def _split(self, vector: Tensor) -> dict[str, Tensor]:
        unknowns = self.state.unknowns()
        parts = vector.split([x.shape[1:].numel() for x in unknowns.values()], 1)
        return {name: part.reshape(x.shape) for (name, x), part in zip(unknowns.items(), parts, strict=True)}


def dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)


def detached(state: S) -> S:
    """A copy with no history, which autograd accepts even if `state` was made in inference mode."""
    with torch.inference_mode(False):
        copies: dict[str, Any] = {
            name: x.detach().clone() for name, x in vars(state).items() if isinstance(x, Tensor)
        }
    return replace(state, **copies)


# --- Minimising it ------------------------------------------------------------------------------------------
# Either by a torch optimiser, or by a preconditioned L-BFGS that runs until it converges.

Optimiser = Callable[[list[Tensor]], torch.optim.Optimizer]

OPTIMISERS: dict[str, Optimiser] = {
    "lbfgs": partial(torch.optim.LBFGS, max_iter=10, history_size=10, line_search_fn="strong_wolfe"),
    "adam": partial(torch.optim.Adam, lr=0.05),
}

_ROUND = 25  # steps, after which the curvature is taken afresh
_MOST_ROUNDS, _MOST_TRIALS = 20, 20
_NEAREST_DISTANCE = 1e-14  # of `Objective.distance`. It leaves seven digits, enough for finite differences
_SUFFICIENT = 0.1  # of the fall that the slope promises
_ROUNDING = 100  # the error of a term's value, in units of its last digit


def optimise(cost: Cost, optimiser: str | Optimiser, start: S, iterations: int) -> Iterator[S]:
    """Yield `start`, and the state after each step of a torch optimiser."""
    yield start
    with torch.inference_mode(False):
        start = detached(start)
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


def converge(objective: Objective[S]) -> Iterator[S]:
    """Yield the state after each step of L-BFGS, until no item can come nearer to its minimum.

    Unlike torch's, it starts from the curvature of the model's own terms, so it has only the rest to learn.
    And each item has its own steps and its own end, so none depends on the rest of the batch.
    """
    for _ in range(_MOST_ROUNDS):
        points = _lbfgs(objective)
        for _ in range(_ROUND):
            if (point := next(points, None)) is None:
                return
            yield (state := objective.at(point))
        objective = replace(objective, state=detached(state))


def _lbfgs(objective: Objective[S]) -> Iterator[Tensor]:
    point = objective.point
    values, gradient = objective.evaluate(point)
    preconditioned = objective.precondition(gradient)
    nearest = max(_NEAREST_DISTANCE, torch.finfo(point.dtype).eps)
    moving = torch.ones_like(point[:, :1], dtype=torch.bool)
    secants: list[_Secant] = []
    while True:
        moving = moving & (objective.distance(gradient, preconditioned) > nearest)
        if not moving.any():
            return
        direction = torch.where(moving, _direction(gradient, preconditioned, secants), 0.0)
        step, values, new_gradient = _search(objective, point, direction, values, dot(gradient, direction))
        new_preconditioned = objective.precondition(new_gradient)
        secants.append(_Secant.of(step, new_gradient - gradient, new_preconditioned - preconditioned))
        moving = moving & (point + step != point).any(-1, keepdim=True)
        point, gradient, preconditioned = point + step, new_gradient, new_preconditioned
        yield point


class _Secant(NamedTuple):
    """A step, and the change of gradient over it. Where the cost was not convex, it has no effect."""

    step: Tensor
    change: Tensor
    preconditioned: Tensor
    inverse_curvature: Tensor
    scale: Tensor

    @classmethod
    def of(cls, step: Tensor, change: Tensor, preconditioned: Tensor) -> "_Secant":
        curvature, length = dot(step, change), dot(change, preconditioned)
        is_convex = (curvature > 0) & (length > 0)
        inverse, scale = (
            torch.where(is_convex, 1 / curvature, 0.0),
            torch.where(is_convex, curvature / length, 1.0),
        )
        return cls(step, change, preconditioned, inverse, scale)


def _direction(gradient: Tensor, preconditioned: Tensor, secants: Sequence[_Secant]) -> Tensor:
    """The two-loop recursion (Nocedal and Wright 2006, algorithm 7.4)."""
    shares = []
    for secant in reversed(secants):
        share = secant.inverse_curvature * dot(secant.step, gradient)
        gradient, preconditioned = (
            gradient - share * secant.change,
            preconditioned - share * secant.preconditioned,
        )
        shares.append(share)
    ascent = preconditioned * secants[-1].scale if secants else preconditioned
    for secant, share in zip(secants, reversed(shares), strict=True):
        ascent = ascent + secant.step * (share - secant.inverse_curvature * dot(secant.change, ascent))
    return -ascent


def _search(
    objective: Objective[S], point: Tensor, direction: Tensor, values: Tensor, slope: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """A step that lowers the cost, or else none; and the values and the gradient after it.

    Near the minimum the fall is lost in rounding, and is judged by the slopes (Hager and Zhang 2005).
    """
    size = torch.ones_like(slope)
    for remaining in reversed(range(_MOST_TRIALS)):
        step = size * direction
        new_values, gradient = objective.evaluate(point + step)
        rise, new_slope = (new_values - values).sum(-1, keepdim=True), dot(gradient, direction)
        rounding = _ROUNDING * torch.finfo(rise.dtype).eps * dot(values.abs(), new_values != values)
        rise = torch.where(rise.abs() < rounding, size * (slope + new_slope) / 2, rise)
        is_done = ((rise <= _SUFFICIENT * size * slope) & new_slope.isfinite()) | (slope == 0)
        if is_done.all():
            break
        to_lowest = (slope / (slope - new_slope)).nan_to_num(0.0).clamp(0.05, 0.5)
        size = torch.where(is_done, size, size * to_lowest * (remaining > 1))
    return step, new_values, gradient


# --- Gradients of the minimiser, by the implicit function theorem -------------------------------------------
# At a minimum the cost's gradient `g` is zero. A change of anything that the cost depends on changes `g`,
# and moves the minimum by `-inverse(H) dg`, with `H` the Hessian. How the minimum was found does not enter.

_MOST_ITERATIONS = 1000
_LEAST_RESIDUAL = 1e-14  # the squared residual at which to stop, as a share of the first
_SOLVED = 1e-4  # and that above which to warn


class ConvergenceWarning(RuntimeWarning):
    """A fit did not end at a minimum of its cost, so its pulse and its gradients are approximate."""


def differentiable(objective: Objective[S]) -> S:
    """The state at `objective.point`, a minimum, as a function of the cost's constants and parameters."""
    point = objective.point.requires_grad_()
    (gradient,) = torch.autograd.grad(objective.cost(objective.at(point)).sum(), point, create_graph=True)
    return objective.at(_Minimum.apply(gradient, point, objective.precondition))


class _Minimum(torch.autograd.Function):
    """Returns the point as it is, and passes `-inverse(H)` times what comes back on to the gradient."""

    @staticmethod
    def forward(
        ctx: Any, gradient: Tensor, point: Tensor, precondition: Callable[[Tensor], Tensor]
    ) -> Tensor:
        ctx.save_for_backward(gradient, point)
        ctx.precondition = precondition
        return point.clone()

    @staticmethod
    @once_differentiable
    @full_precision()
    def backward(ctx: Any, by_point: Tensor) -> tuple[Tensor, None, None]:
        gradient, point = ctx.saved_tensors

        def times_hessian(vector: Tensor) -> Tensor:
            return torch.autograd.grad(gradient, point, vector, retain_graph=True)[0]

        size = by_point.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(point.dtype).tiny)
        return -size * _conjugate_gradients(times_hessian, ctx.precondition, by_point / size), None, None


def _conjugate_gradients(
    times: Callable[[Tensor], Tensor], precondition: Callable[[Tensor], Tensor], residual: Tensor
) -> Tensor:
    """Solve a positive definite system for each item. One that proves not to be stops where it is."""
    solution, direction = torch.zeros_like(residual), precondition(residual)
    first = error = dot(residual, direction)
    nearest, moving = max(_LEAST_RESIDUAL, torch.finfo(error.dtype).eps) * first, first > 0
    for _ in range(_MOST_ITERATIONS):
        if not moving.any():
            break
        product = times(direction)
        curvature = dot(direction, product)
        moving = moving & (curvature > 0)
        size = torch.where(moving, error / curvature, 0.0)
        solution, residual = solution + size * direction, residual - size * product
        preconditioned = precondition(residual)
        previous, error = error, dot(residual, preconditioned)
        moving = moving & (error > nearest)
        direction = torch.where(moving, preconditioned + error / previous * direction, 0.0)
    if not (error <= _SOLVED * first).all():
        message = "The gradient through the fit is approximate: its cost has no clear minimum there."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return solution
