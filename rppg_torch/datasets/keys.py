"""Hashes for the cache's keys: of data, of this package's code, and of a user's region or front end."""

import dis
import hashlib
import inspect
import json
import logging
import os
import re
import sys
import uuid
from collections.abc import Callable, Iterator, Mapping
from functools import cache, cached_property, partial
from importlib import metadata
from pathlib import Path
from types import CodeType, EllipsisType, FunctionType, ModuleType
from typing import Any

import av
import cv2
import numpy as np
import torch
from torch.nn.parameter import is_lazy

_PLAIN = (str, int, float, complex, bytes, type(None), range, slice, EllipsisType, logging.Logger)
_RELEASED = (
    "rppg_torch",
    "torch",
    "torchvision",
    "numpy",
    "scipy",
    "cv2",
    "av",
    "skimage",
)  # known by version
_LOADERS = {"__import__", "import_module", "exec", "run_path", "exec_module"}
_DEEPEST = 200
_BYTES_AT_ONCE = 2**24


def digest(*parts: Any) -> str:
    """A short hash of arrays and of whatever JSON can hold."""
    total = hashlib.sha256()
    for part in parts:
        text = (
            part.tobytes()
            if isinstance(part, np.ndarray)
            else json.dumps(part, sort_keys=True, default=str).encode()
        )
        total.update(hashlib.sha256(text).digest())
    return total.hexdigest()[:32]


def _hash_of_code() -> str:
    """Of every file of this package, and the versions of the libraries that decode, detect and compute."""
    package = Path(__file__).parents[1]
    files = sorted(path for path in package.rglob("*") if path.suffix in (".py", ".json"))
    versions = av.__version__, av.library_versions, cv2.__version__, np.__version__, torch.__version__
    total = hashlib.sha256(repr((*versions, metadata.version("scipy"))).encode())
    for path in files:
        total.update(hashlib.sha256(path.read_bytes()).digest())
    return total.hexdigest()


CODE = _hash_of_code()
"""It is taken at import, so that it is of the code that runs even if the files are edited meanwhile."""


def describe(value: Any, content: Callable[[Path], str]) -> str:
    """A hash of data, of files by their `content`, and of an object's state and code.

    What cannot be looked into makes the hash unique, so that its traces are extracted again in every run.
    """
    return fingerprint(value, content) or uuid.uuid4().hex


def fingerprint(value: Any, content: Callable[[Path], str]) -> str | None:
    """As `describe`, but `None` if some part of the value cannot be looked into."""
    total = hashlib.sha256()
    try:
        for part in _Walk(content).parts(value, 0):
            total.update(hashlib.sha256(part if isinstance(part, bytes) else part.encode()).digest())
    except _Hidden:
        return None
    return total.hexdigest()


class _Hidden(Exception):
    pass


class _Walk:
    def __init__(self, content: Callable[[Path], str]) -> None:
        self._content = content
        self._met: dict[int, Any] = {}  # holding each keeps its id from being used again

    def parts(self, value: Any, depth: int) -> Iterator[str | bytes]:
        yield type(value).__qualname__
        if isinstance(value, os.PathLike) or (isinstance(value, str) and _names_a_file(value)):
            yield self._content(Path(value).expanduser())
        elif isinstance(value, (*_PLAIN, torch.dtype, torch.device, np.dtype)):
            yield repr(value)
        elif isinstance(value, torch.Tensor):
            if is_lazy(value) or value.layout != torch.strided or value.is_meta or value.is_quantized:
                raise _Hidden
            yield from _of_array(value.detach().cpu().contiguous().flatten().view(torch.uint8).numpy())
            yield repr((value.dtype, value.shape))
        elif isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            yield from _of_array(np.asarray(value))
        elif id(value) in self._met:
            yield str(list(self._met).index(id(value)))
        elif (members := _members(value)) is None or depth > _DEEPEST:
            raise _Hidden
        else:
            self._met[id(value)] = value
            yield str(len(members))
            for member in members:
                yield from self.parts(member, depth + 1)


def _members(value: Any) -> list[Any] | None:
    """All that a value depends on, or `None` if that is hidden."""
    if isinstance(value, Mapping):
        return [part for pair in value.items() for part in pair]
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, CodeType):
        return None if _loads_code(value) else [value.co_code, value.co_names, *value.co_consts]
    if isinstance(value, staticmethod | classmethod | property):
        return [value.fget if isinstance(value, property) else value.__func__]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, ModuleType):
        if not _is_of_a_library(value.__name__, "__name__"):
            return [{name: one for name, one in vars(value).items() if not name.startswith("__")}]
        package = value.__name__.partition(".")[0]
        sources = _sources_of(getattr(sys.modules.get(package), "__file__", None), package)
        return [value.__name__, str(getattr(value, "__version__", "")), *filter(None, [sources])]
    if isinstance(value, cached_property):
        return [value.func]
    if isinstance(value, re.Pattern):
        return [value.pattern, value.flags]
    if inspect.isclass(value) or inspect.isroutine(value) or isinstance(value, np.ufunc):
        return _code_of(value)
    if not hasattr(value, "__dict__") or isinstance(value, Iterator):
        return None
    return [type(value), vars(value)]


def _loads_code(code: CodeType) -> bool:
    """Whether it fetches more of the user's code as it runs, which no look at the object would find."""
    imported = (step.argval for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME")
    packages = {name.partition(".")[0] for name in imported}
    return bool(packages - {*_RELEASED, *sys.stdlib_module_names} or _LOADERS.intersection(code.co_names))


def _code_of(value: Any) -> list[Any]:
    """A library's classes and functions count by their names, and the user's own by what they do."""
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    module, name = getattr(value, "__module__", None) or "", getattr(value, "__qualname__", repr(value))
    if not _is_of_a_library(module, name):
        if isinstance(value, FunctionType):
            names, known = _names_in(value.__code__), value.__globals__
            closure = [cell.cell_contents for cell in value.__closure__ or ()]
            used = {one: known[one] for one in names if one in known}
            return [value.__code__, value.__defaults__, value.__kwdefaults__, used, closure]
        if hasattr(value, "__wrapped__"):  # as by `functools.cache`
            return [value.__wrapped__]
        if inspect.isclass(value):
            members = vars(value).items()
            own = {one: x for one, x in members if one == "__call__" or not one.startswith(("__", "_abc"))}
            return [name, own, *value.__bases__]
    return [module, name, sys.modules.get(module.partition(".")[0])]


@cache
def _sources_of(file: str | None, package: str) -> str:
    """A hash of an installed package, which may be a user's own that changes and keeps its version."""
    if not file or package in _RELEASED or package in sys.stdlib_module_names:
        return ""
    files = sorted(Path(file).parent.rglob("*.py")) if Path(file).stem == "__init__" else [Path(file)]
    return hashlib.sha256(b"".join(hashlib.sha256(one.read_bytes()).digest() for one in files)).hexdigest()


def _is_of_a_library(module: str, name: str) -> bool:
    package, home = module.partition(".")[0], sys.modules.get(module)
    if package in sys.stdlib_module_names:  # what `exec` defines claims to be of `builtins`
        return hasattr(home, name.partition(".")[0])
    folders = Path(getattr(home, "__file__", None) or "").parts
    return package in _RELEASED or "site-packages" in folders or "dist-packages" in folders


def _names_in(code: CodeType) -> list[str]:
    inner = (
        name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names_in(constant)
    )
    return [*code.co_names, *inner]


def _of_array(array: np.ndarray) -> Iterator[str | bytes]:
    """A few rows at a time, since masks may be mapped from a file that is larger than the memory."""
    yield repr((array.dtype, array.shape))
    rows = np.atleast_1d(array)
    step = max(_BYTES_AT_ONCE * len(rows) // max(rows.nbytes, 1), 1)
    yield from (rows[first : first + step].tobytes() for first in range(0, len(rows), step))


def _names_a_file(text: str) -> bool:
    return bool(Path(text).suffix) and os.path.isfile(os.path.expanduser(text))  # noqa: PTH111, PTH113 (any text)
