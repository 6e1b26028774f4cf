"""Note in traces how they were extracted, so that a methods paragraph can say what was done."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from rppg_torch.face import FrontEnd
from rppg_torch.traces import Traces

_MOST_NUMBERS = 4  # those of a box. Anything longer is data


def noting(traces: Traces, **arguments: Any) -> Traces:
    """The traces, with those of the `arguments` that are set added to their provenance."""
    noted = {name: _brief(value) for name, value in arguments.items() if value is not None}
    return replace(traces, provenance={**traces.provenance, **noted})


def options_of(regions: Any, options: Mapping[str, Any] | None) -> dict[str, Any]:
    """A front end's options that are not its defaults, whether it is given by name or as an object."""
    defaults: dict[str, Any] = {"detector": FrontEnd.detector, "tracker": FrontEnd.tracker}
    if is_dataclass(regions):
        defaults |= {item.name: item.default for item in fields(regions) if item.init}
    own = {name: getattr(regions, name, usual) for name, usual in defaults.items()}
    return {name: x for name, x in own.items() if _brief(x) != _brief(defaults[name])} | dict(options or {})


def _brief(value: Any, otherwise: Any = True) -> Any:
    """A value as JSON holds it. A file, an array or a function becomes `otherwise`."""
    if isinstance(value, Mapping):
        return {name: _brief(item, "the user's own") for name, item in value.items()}
    if isinstance(value, bool | None) or (isinstance(value, str) and value.isalpha()):
        return value
    if isinstance(value, Integral):
        return int(value)
    with suppress(TypeError, ValueError):
        items = value.split(",") if isinstance(value, str) else value
        if not isinstance(value, os.PathLike) and (np.isscalar(items) or len(items) <= _MOST_NUMBERS):
            numbers = np.asarray(items, float).squeeze()
            if numbers.ndim < 2 and np.isfinite(numbers).all():
                return numbers.tolist()
    return otherwise
