"""What a run's settings say of a method that was given as a module, whose name alone would not repeat it."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rppg_torch.methods.network import VideoNetwork
from rppg_torch.methods.own import OwnMethod
from rppg_torch.model import Cost, JointModel, RubenModel, Term
from rppg_torch.model.tunable import Derived, Tunable

_MOST_ITEMS = 16  # a longer list is data, and no option
_NOT_AN_OPTION = object()


@torch.no_grad()
def record_of(method: nn.Module, usual: nn.Module | None) -> dict[str, Any]:
    """Plain values, as JSON holds them.

    Args:
        method: It may wrap a user's module.
        usual: If it is one of the package's methods, one with the default options.

    Returns:
        The `class`; the `options`, less any that are as `usual`; the number of `parameters`, and a
        `weights_sha256` of them and the buffers; and the `changed_terms` of any cost in it.
    """
    own = method.module if isinstance(method, VideoNetwork | OwnMethod) else method
    options = dict(_options(own))
    if isinstance(method, VideoNetwork):
        options = dict(_options(method)) | {f"module.{name}": value for name, value in options.items()}
    weights = {name: x for name, x in own.state_dict().items() if _has_values(x)}
    return {
        "class": _name_of(type(own)),
        "options": _changed(options, dict(_options(usual)) if usual else {}),
        "parameters": sum(x.numel() for x in own.parameters() if _has_values(x)),
        "weights_sha256": _hash(weights) if weights else None,
        "changed_terms": dict(_changed_terms(own)),
    }


def _options(owner: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The plain public attributes, with those of any model, heart and constants in it."""
    if isinstance(owner, nn.Module):
        names = [
            *vars(owner),
            *owner._modules,
            *(owner.HYPERPARAMETERS if isinstance(owner, Tunable) else ()),
        ]
    else:
        names = [item.name for item in fields(owner)]
    for name in dict.fromkeys(name for name in names if name != "training" and not name.startswith("_")):
        value = getattr(owner, name)
        if isinstance(value, Tunable) or (is_dataclass(value) and not isinstance(value, type)):
            yield from _options(value, f"{prefix}{name}.")
        elif (plain := _plain(value)) is not _NOT_AN_OPTION:
            yield prefix + name, plain


def _plain(value: Any) -> Any:
    if isinstance(value, Tensor | np.ndarray | np.generic):
        is_small = not isinstance(value, Tensor) or _has_values(value)
        return _plain(value.tolist()) if is_small and np.prod(value.shape) <= _MOST_ITEMS else _NOT_AN_OPTION
    if isinstance(value, list | tuple | Mapping) and len(value) <= _MOST_ITEMS:
        items = list(map(_plain, value.values() if isinstance(value, Mapping) else value))
        if any(item is _NOT_AN_OPTION for item in items):
            return _NOT_AN_OPTION
        return dict(zip(map(str, value), items, strict=True)) if isinstance(value, Mapping) else items
    if hasattr(value, "__qualname__"):  # a function or a class
        return _name_of(value)
    return value if isinstance(value, str | int | float | None) else _NOT_AN_OPTION


def _changed(values: Mapping[str, Any], usual: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if name not in usual or usual[name] != value}


def _changed_terms(module: nn.Module) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each term that was `added`, `deleted`, `replaced` by another class, or `altered` in its numbers."""
    for model in module.modules():
        kind = next((kind for kind in (JointModel, RubenModel) if isinstance(model, kind)), None)
        if kind is None:
            continue
        terms, usual = _terms(model.cost), _terms(kind().cost)  # type: ignore[arg-type]
        yield from ((name, {"change": "deleted"}) for name in usual if name not in terms)
        for name, term in _changed(terms, usual).items():
            is_alike = name in usual and usual[name]["class"] == term["class"]
            yield (
                name,
                {"change": "altered" if is_alike else "replaced" if name in usual else "added", **term},
            )


def _terms(cost: Cost) -> dict[str, dict[str, Any]]:
    def described(term: nn.Module) -> dict[str, Any]:
        options = dict(_options(term))
        # A weight that follows a hyperparameter changes with it, and that is among the options.
        if isinstance(term, Term) and isinstance(weight := term._modules.get("weight"), Derived):
            options["weight"] = weight.extra_repr()
        if tensors := list(term.state_dict()):  # their values are in the hash of the weights
            options["tensors"] = tensors
        return {"class": _name_of(type(term)), **options}

    return {name: described(term) for name, term in cost.items()}


def _name_of(kind: Any) -> str:
    return f"{getattr(kind, '__module__', None) or 'builtins'}.{kind.__qualname__}"


def _has_values(x: object) -> bool:
    return isinstance(x, Tensor) and not (nn.parameter.is_lazy(x) or x.is_meta)


def _hash(weights: Mapping[str, Tensor]) -> str:
    total = hashlib.sha256()
    for name, x in weights.items():
        total.update(repr((name, x.dtype, tuple(x.shape))).encode())
        dense = x.dequantize() if x.is_quantized else x.to_dense()
        total.update(dense.cpu().contiguous().flatten().view(torch.uint8).numpy().tobytes())
    return total.hexdigest()
