"""Turn names and options that a user typed into objects, with errors that suggest the fix."""

import difflib
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar, get_type_hints

from rppg_torch.errors import UsageError

T = TypeVar("T")


def check_name(name: object, choices: Iterable[str], kind: str) -> None:
    """Raise unless `name` is among `choices`, naming the nearest one."""
    choices = list(choices)
    if name in choices:
        return
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise UsageError(f"Unknown {kind} {name!r}.{hint} Choices: {', '.join(choices) or 'none'}.")


def build(factory: Callable[..., T], options: Mapping[str, Any], kind: str) -> T:
    """Call `factory(**options)` after checking each option against its signature."""
    parameters = inspect.signature(factory).parameters
    checked = {}
    for name, value in options.items():
        check_name(name, parameters, f"{kind} option")
        if value is parameters[name].default:
            continue
        hints = get_type_hints(factory.__init__ if inspect.isclass(factory) else factory)
        checked[name] = _coerce(value, hints.get(name, Any), f"{kind} option {name!r}")
    return factory(**checked)


def _coerce(value: Any, annotation: Any, label: str) -> Any:
    import pydantic  # slow to import, and not needed while every option is at its default

    settings = pydantic.ConfigDict(arbitrary_types_allowed=True, allow_inf_nan=False)
    try:
        return pydantic.TypeAdapter(tuple[annotation], config=settings).validate_python((value,))[0]
    except pydantic.ValidationError as error:
        raise UsageError(f"Bad {label}: {error.errors()[0]['msg']}; got {value!r:.80}.") from None
