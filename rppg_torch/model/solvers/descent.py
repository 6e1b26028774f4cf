"""Two ways to lower any cost by autograd: a torch optimiser, and a preconditioned L-BFGS that converges."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from rppg_torch.model.cost.state import S
from rppg_torch.model.cost.terms import Cost
from rppg_torch.model.solvers.objective import Objective, detached, dot

Optimiser = Callable[[list[Tensor]], torch.optim.Optimizer]

OPTIMISERS: dict[str, Optimiser] = {
    "lbfgs": partial(torch.optim.LBFGS, max_iter=10, history_size=10, line_search_fn="strong_wolfe"),
    "adam": partial(torch.optim.Adam, lr=0.05),
}

_ROUND = 25  # steps, after which the curvature is taken afresh
_MOST_ROUNDS, _MOST_TRIALS = 20, 20
_NEAREST = 1e-14  # of `Objective.distance`. It leaves seven digits, enough for finite differences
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
    nearest = max(_NEAREST, torch.finfo(point.dtype).eps)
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
