"""Settings of a module that may be numbers, tensors or learnable parameters."""

import copy
from contextlib import suppress
from typing import Any, ClassVar, Self, TypeVar

import torch
from torch import Tensor, nn

from rppg_torch._options import check_name
from rppg_torch.errors import UsageError

Scalar = float | Tensor

_M = TypeVar("_M", bound=nn.Module)


class Tunable(nn.Module):
    """A module whose `HYPERPARAMETERS` are attributes that can be read, set or learnt at any time.

    A tensor is kept as a buffer and an `nn.Parameter` as a parameter, so both follow `to` and `state_dict`.
    Those that are also listed in `SHARES` lie between zero and one.
    """

    HYPERPARAMETERS: ClassVar[tuple[str, ...]] = ()
    SHARES: ClassVar[tuple[str, ...]] = ()

    def learn(self, *names: str) -> Self:
        """Make hyperparameters learnable, by default all. They stay positive, and shares stay below one."""
        for name in names or [name for name in self.HYPERPARAMETERS if getattr(self, name) is not None]:
            check_name(name, self.HYPERPARAMETERS, "hyperparameter")
            value, kind = getattr(self, name), _Share if name in self.SHARES else _Positive
            if value is None or not value > 0:
                raise UsageError(f"{name} needs a positive value to be learnt from; got {value}.")
            if kind is _Share and not value < 1:
                raise UsageError(f"{name} needs a value below 1 to be learnt from; got {value}.")
            if not isinstance(self._modules.get(name), kind):
                setattr(self, name, kind(value))
        return self

    def __getattr__(self, name: str) -> Any:
        value = super().__getattr__(name)
        return value() if isinstance(value, _Computed) else value

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.HYPERPARAMETERS:
            with suppress(AttributeError):
                delattr(self, name)  # or torch would refuse to change its kind
            if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
                self.register_buffer(name, value)
                return
        super().__setattr__(name, value)


def with_attributes(module: _M, **attributes: Any) -> _M:
    """A copy of a module with some attributes replaced. It shares all others, so gradients reach them."""
    twin = copy.copy(module)
    for registry in ("_parameters", "_buffers", "_modules", "_non_persistent_buffers_set"):
        vars(twin)[registry] = copy.copy(vars(module)[registry])
    for name, value in attributes.items():
        setattr(twin, name, value)
    return twin


class _Computed(nn.Module):
    """Stands for a hyperparameter, and is called whenever that is read."""


class _Positive(_Computed):
    def __init__(self, value: Scalar) -> None:
        super().__init__()
        self.log = nn.Parameter(torch.as_tensor(value).detach().log())

    def forward(self) -> Tensor:
        return self.log.exp()


class _Share(_Computed):
    def __init__(self, value: Scalar) -> None:
        super().__init__()
        self.logit = nn.Parameter(torch.as_tensor(value).detach().logit())

    def forward(self) -> Tensor:
        return self.logit.sigmoid()


class Derived(_Computed):
    """`factor * owner.name ** power`, which follows every change of that hyperparameter."""

    def __init__(self, owner: Tunable, name: str, *, factor: float = 1.0, power: int = 1) -> None:
        super().__init__()
        self.source = owner, name  # in a tuple, or the owner would become a part of its own part
        self.factor, self.power = factor, power

    def forward(self) -> Scalar:
        return self.factor * getattr(*self.source) ** self.power

    def extra_repr(self) -> str:
        return f"{self.factor:g} * {self.source[1]} ** {self.power}"
