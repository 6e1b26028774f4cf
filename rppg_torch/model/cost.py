"""What every cost is made of: the state of a model's unknowns, and the terms that map it to a number."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, Self, TypeVar

import torch
from torch import Tensor, nn

from rppg_torch.errors import UsageError
from rppg_torch.model.tunable import Derived, Scalar, Tunable


@dataclass(frozen=True, eq=False, kw_only=True)
class State(ABC):
    """The model `observed = signal + motion + white noise`, for a batch.

    Attributes:
        observed: `(batch, region, channel, time)`, with its sign turned to rise with blood volume.
        motion: Like `observed`: the slowly changing noise of motion and light, `u`.
        precision: `(batch, time)`, the trust in each moment.
        fps: Samples a second of every tensor here, which may be fewer than the input's.
    """

    observed: Tensor
    motion: Tensor
    precision: Tensor
    fps: float

    @property
    @abstractmethod
    def pulse(self) -> Tensor:
        """`(batch, time)`, the `h` of the model."""

    @property
    @abstractmethod
    def signal(self) -> Tensor:
        """What the pulse adds to `observed`."""

    @property
    def residual(self) -> Tensor:
        """What neither the pulse nor the motion explains."""
        return self.observed - self.motion - self.signal

    @property
    @abstractmethod
    def noise_level(self) -> Tensor:
        """The standard deviation of the noise. It broadcasts to `observed`."""

    @property
    @abstractmethod
    def predictor(self) -> Tensor:
        """The coefficients by which the pulse predicts itself."""

    @property
    @abstractmethod
    def prediction_error(self) -> Tensor:
        """`(batch, ...)`, what the predictor misses, without units."""

    @property
    @abstractmethod
    def scaled_pulse(self) -> Tensor:
        """`(batch, ...)`, the pulse's unknowns, without units."""

    @property
    @abstractmethod
    def region_weights(self) -> Tensor:
        """`(batch, region)`, each region's share of the pulse."""

    @abstractmethod
    def noise_energy(self, x: Tensor) -> Tensor:
        """The squared length of `(batch, region, channel, time)` in units of the noise, `(batch, time)`."""

    @abstractmethod
    def unknowns(self) -> dict[str, Tensor]:
        """The tensors that an optimiser may move, by name."""

    def with_unknowns(self, unknowns: Mapping[str, Any]) -> Self:
        """The state with other values of its `unknowns`."""
        return replace(self, **unknowns)

    @abstractmethod
    def moved(self, steps: Mapping[str, Tensor]) -> Self:
        """The state after a step in each of the `unknowns`. Steps of one size have about one effect."""


S = TypeVar("S", bound=State)


# --- Terms --------------------------------------------------------------------------------------------------


class Term(Tunable, Generic[S]):
    """One weighted part of a cost. A subclass implements `value`; autograd supplies the rest.

    It may hold parameters and modules, which get gradients through the fit if `value` is twice
    differentiable. `weight` may be a parameter too, and `learn()` makes it one that stays positive.
    """

    HYPERPARAMETERS = ("weight",)
    weight: Any

    def __init__(self, weight: Scalar | Derived = 1.0) -> None:
        super().__init__()
        self.weight = weight

    def forward(self, state: S) -> Tensor:
        return self.weight * self.value(state)

    def value(self, state: S) -> Tensor:
        """`(batch,)`, before the weight."""
        raise NotImplementedError

    def extra_repr(self) -> str:
        return f"weight={self.weight}"


class Cost(nn.ModuleDict):
    """A sum of named terms. Reweight, replace, add or delete them as in a dictionary."""

    def forward(self, state: State) -> Tensor:
        """The total, `(batch,)`."""
        return torch.stack(list(self.by_term(state).values())).sum(0)

    def by_term(self, state: State) -> dict[str, Tensor]:
        """Each term's weighted value, `(batch,)`."""
        values = {name: term(state) for name, term in self.items()}
        for name, value in values.items():
            if value.shape != state.observed.shape[:1]:
                raise UsageError(
                    f"The term {name!r} must give one value for each item of the batch, "
                    f"({len(state.observed)},); it gave {tuple(value.shape)}."
                )
        return values


class GaussianLikelihood(Term):
    """`sum((y - h - u)^2) / (2 sigma^2)`: the super-pixels' negative log-likelihood (Ruben, eq. 4.8)."""

    def value(self, state: State) -> Tensor:
        return (state.precision * state.noise_energy(state.residual)).sum(-1) / 2


class QuantisedLikelihood(Term):
    """`-sum(log(Phi((r + step / 2) / sigma) - Phi((r - step / 2) / sigma)))` with `r = y - h - u`.

    The negative log-likelihood of rounded pixels (Ruben, eq. 4.3).

    Args:
        weight: Its factor in the cost.
        step: The quantiser's step, in the units of `State.observed`.
    """

    def __init__(self, weight: Scalar = 1.0, *, step: float = 1.0) -> None:
        super().__init__(weight)
        self.step = step

    def value(self, state: State) -> Tensor:
        tail = -state.residual.abs()  # the lower tail keeps its precision however far out it is
        upper = torch.special.log_ndtr((tail + self.step / 2) / state.noise_level)
        lower = torch.special.log_ndtr((tail - self.step / 2) / state.noise_level)
        log_probability = upper + torch.log(-torch.expm1(lower - upper))
        return -(state.precision * log_probability.sum((1, 2))).sum(-1)


class Markov(Term):
    """`sum(|u[t + 1] - A u[t]|^2) / sigma^2`: motion noise changes slowly (Ruben, eq. 4.5 and 4.10).

    Args:
        weight: Its factor in the cost.
        transition: `(region, region)`, the `A` of eq. 4.4. By default the identity.
    """

    transition: Tensor | None

    def __init__(self, weight: Scalar | Derived = 1.0, *, transition: Tensor | None = None) -> None:
        super().__init__(weight)
        self.register_buffer("transition", transition)

    def value(self, state: State) -> Tensor:
        expected = state.motion[..., :-1]
        if self.transition is not None:
            expected = torch.einsum("ij,bjct->bict", self.transition.to(expected), expected)
        energy = state.noise_energy(state.motion[..., 1:] - expected)
        return (step_precision(state.precision) * energy).sum(-1)


class SelfPrediction(Term):
    """The squared error of predicting the pulse linearly from its own past (Ruben, eq. 4.6)."""

    def value(self, state: State) -> Tensor:
        return state.prediction_error.square().flatten(1).sum(-1)


class Energy(Term):
    """The pulse's sum of squares. Without it drift, which predicts itself well, leaks into the pulse."""

    def value(self, state: State) -> Tensor:
        return state.scaled_pulse.square().flatten(1).sum(-1)


def step_precision(precision: Tensor) -> Tensor:
    """The trust in each step from one sample to the next, `(..., time - 1)`."""
    return torch.minimum(precision[..., 1:], precision[..., :-1])
