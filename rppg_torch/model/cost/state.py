"""What a cost term sees: one value of all of a model's unknowns, beside the data."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

from torch import Tensor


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
