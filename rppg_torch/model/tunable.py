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
            value, is_share = getattr(self, name), name in self.SHARES
            if value is None or not value > 0:
                raise UsageError(f"{name} needs a positive value to be learnt from; got {value}.")
            if is_share and not value < 1:
                raise UsageError(f"{name} needs a value below 1 to be learnt from; got {value}.")
            if self._learnt_as(name) not in self._parameters:
                value = torch.as_tensor(value).detach()
                delattr(self, name)
                self.register_parameter(
                    self._learnt_as(name), nn.Parameter(value.logit() if is_share else value.log())
                )
        return self

    def __getattr__(self, name: str) -> Any:
        if name in self.HYPERPARAMETERS and (free := self._parameters.get(self._learnt_as(name))) is not None:
            return free.sigmoid() if name in self.SHARES else free.exp()
        value = super().__getattr__(name)
        return value() if isinstance(value, Derived) else value

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.HYPERPARAMETERS:
            self._parameters.pop(self._learnt_as(name), None)
            with suppress(AttributeError):
                delattr(self, name)  # or torch would refuse to change its kind
            if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
                self.register_buffer(name, value)
                return
        super().__setattr__(name, value)

    def _learnt_as(self, name: str, joint: str = "_") -> str:
        """The parameter behind a hyperparameter that is learnt. In a `state_dict`, a dot joins its parts."""
        return f"{name}{joint}{'logit' if name in self.SHARES else 'log'}"

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        self._rename(destination, prefix, "_", ".")

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        self._rename(state_dict, prefix, ".", "_")
        super()._load_from_state_dict(state_dict, prefix, *others)

    def _rename(self, weights: dict[str, Any], prefix: str, joint: str, new_joint: str) -> None:
        for name in self.HYPERPARAMETERS:
            if (key := prefix + self._learnt_as(name, joint)) in weights:
                weights[prefix + self._learnt_as(name, new_joint)] = weights.pop(key)


def with_attributes(module: _M, **attributes: Any) -> _M:
    """A copy of a module with some attributes replaced. It shares all others, so gradients reach them."""
    twin = copy.copy(module)
    for registry in ("_parameters", "_buffers", "_modules", "_non_persistent_buffers_set"):
        vars(twin)[registry] = copy.copy(vars(module)[registry])
    for name, value in attributes.items():
        setattr(twin, name, value)
    return twin


class Derived(nn.Module):
    """`factor * owner.name ** power`, which follows every change of that hyperparameter."""

    def __init__(self, owner: Tunable, name: str, *, factor: float = 1.0, power: int = 1) -> None:
        super().__init__()
        self.source = owner, name  # in a tuple, or the owner would become a part of its own part
        self.factor, self.power = factor, power

    def forward(self) -> Scalar:
        return self.factor * getattr(*self.source) ** self.power

    def extra_repr(self) -> str:
        return f"{self.factor:g} * {self.source[1]} ** {self.power}"
