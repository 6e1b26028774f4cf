"""A cost as a function of one vector for each item of the batch, which is how the general solvers see it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic

import torch
from torch import Tensor

from rppg_torch.model.cost.state import S
from rppg_torch.model.cost.terms import Cost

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
