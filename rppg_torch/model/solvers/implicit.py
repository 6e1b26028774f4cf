"""Gradients of a minimiser, by the implicit function theorem.

At a minimum the cost's gradient `g` is zero. A change of anything that the cost depends on changes `g`, and
moves the minimum by `-inverse(H) dg`, with `H` the Hessian. How the minimum was found does not enter.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from rppg_torch.model.cost.state import S
from rppg_torch.model.solvers.objective import Objective, dot
from rppg_torch.signals import full_precision

_MOST_ITERATIONS = 1000
_NEAREST = 1e-14  # the squared residual at which to stop, as a share of the first, if the dtype can tell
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
    nearest, moving = max(_NEAREST, torch.finfo(error.dtype).eps) * first, first > 0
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
