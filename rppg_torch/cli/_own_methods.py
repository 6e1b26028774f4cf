"""A user's method by its name on the command line. Nothing else, and so no file, can make code run."""

import hashlib
import importlib
import importlib.util
import inspect
import re
import sys
import traceback
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from types import ModuleType
from typing import Any

from rppg_torch._options import check_name
from rppg_torch.errors import InputError, RppgError, UsageError, is_out_of_memory

_NAMED = re.compile(
    r"(?P<home>.+?\.py|[\w.]+):(?P<name>[^\W\d][\w.]*)(?<!\.yaml)(?<!\.yml)(@(?P<weights>.+))?"
)

_folders: set[Path] = set()  # that methods were loaded from


@dataclass(frozen=True)
class NamedMethod:
    """`HOME:NAME` or `HOME:NAME@WEIGHTS`.

    Attributes:
        home: A Python file, or a module that can be imported.
        name: Of a torch module in it, or of a class or function that makes one.
        weights: A file that `train` wrote.
    """

    home: str
    name: str
    weights: Path | None

    @classmethod
    def parse(cls, text: str) -> "NamedMethod":
        if not (match := _NAMED.fullmatch(text)):
            raise UsageError(
                f"Name your own method as FILE.py:NAME or package.module:NAME; got {text!r:.80}."
            )
        return cls(
            match["home"], match["name"], Path(match["weights"]).expanduser() if match["weights"] else None
        )

    @property
    def label(self) -> str:
        return self.weights.stem if self.weights else self.name

    def load(self, seed: int = 0) -> Any:
        """Run the user's code. If it draws weights at random, they follow `seed`."""
        from rppg_torch.methods import Method
        from rppg_torch.methods.own import check_takes_colours, copied

        # What is not in the `state_dict` is not in a file of weights either, so it is always drawn alike.
        method = self._built(0)
        if not isinstance(method, Method):
            check_takes_colours(method)
        if self.weights:  # in a copy, since one object of a package may be named with two files
            from rppg_torch.training.checkpoint import load_weights, put_weights

            put_weights(method := copied(method), load_weights(self.weights), self.weights)
        elif seed:
            method.load_state_dict(self._built(seed).state_dict())
        return method

    def _built(self, seed: int) -> Any:
        import torch

        try:
            with torch.random.fork_rng([]):
                torch.default_generator.manual_seed(seed)
                method = self._made(self._found(self._module()))
        except Exception as error:
            if isinstance(error, RppgError) or is_out_of_memory(error):
                raise
            raise UsageError(f"{self.home}:{self.name} failed{_where(error)}: {_said(error)}") from None
        if not isinstance(method, torch.nn.Module):
            raise UsageError(
                f"{self.home}:{self.name} must be a torch module, or make one; got {type(method).__name__}."
            )
        return method

    def _module(self) -> ModuleType:
        path = Path(self.home).expanduser().absolute()
        is_file = self.home.endswith(".py")
        if is_file and not path.is_file():
            raise InputError(f"{self.home} does not exist.")
        _import_from(path.parent if is_file else Path.cwd())
        return _run_file(path) if is_file else importlib.import_module(self.home)

    def _found(self, module: ModuleType) -> Any:
        first = self.name.partition(".")[0]
        if not hasattr(module, first):
            own = [name for name, x in vars(module).items() if callable(x) and not name.startswith("_")]
            check_name(first, own, f"name in {self.home}:")
        return reduce(getattr, self.name.split("."), module)

    def _made(self, found: Any) -> Any:
        from torch import nn

        if isinstance(found, nn.Module) or not callable(found):
            return found
        try:
            inspect.signature(found).bind()
        except TypeError as error:
            raise UsageError(
                f"{self.home}:{self.name} needs arguments ({error}). Name a function that takes none."
            ) from None
        return found()


def method_named(text: str | None) -> Any:
    """The user's module if `text` names one, and otherwise `text`."""
    return NamedMethod.parse(text).load() if text and _is_own(text) else text


def methods_named(text: str | None) -> Any:
    """Likewise for a list with commas, as a mapping by label. Two of one label go by all that was typed."""
    names = [name.strip() for name in (text or "").split(",") if name.strip()]
    if not any(map(_is_own, names)):
        return text
    from rppg_torch.scoring.settings import label_of

    if twice := next((name for name in names if names.count(name) > 1), None):
        raise UsageError(f"Two methods are called {twice!r}. Drop one.")
    labels = [NamedMethod.parse(name).label if _is_own(name) else label_of(name) for name in names]
    return {
        label if labels.count(label) == 1 else name: method_named(name)
        for label, name in zip(labels, names, strict=True)
    }


def _is_own(text: str) -> bool:
    return bool(_NAMED.fullmatch(text)) or text.endswith(".py")


def _import_from(folder: Path) -> None:
    """Put a folder first on the path, as `python FILE.py` and `python -m` do.

    An old and a new network may each have a `model.py` beside them. So what an earlier method imported from
    its own folder is forgotten, if this folder has a module of the same name.
    """
    for name, module in list(sys.modules.items()):
        top, file = name.partition(".")[0], getattr(module, "__dict__", {}).get("__file__")
        homes = (other / top for other in _folders if other != folder)
        is_earlier = file and any(file == f"{home}.py" or Path(file).is_relative_to(home) for home in homes)
        if is_earlier and ((folder / top).is_dir() or (folder / f"{top}.py").is_file()):
            del sys.modules[name]
    _folders.add(folder)
    sys.path[:] = [str(folder), *(entry for entry in sys.path if entry != str(folder))]
    importlib.invalidate_caches()


def _run_file(path: Path) -> ModuleType:
    """Under the name by which it would be imported, unless that is another module's."""
    name = path.stem
    if not name.isidentifier() or name in sys.stdlib_module_names or _origin(name) != path:
        name = f"{name.replace('.', '_')}_{hashlib.sha256(bytes(path)).hexdigest()[:8]}"
    module = ModuleType(name)
    module.__file__ = str(path)
    module.__spec__ = importlib.util.spec_from_file_location(name, path)
    sys.modules[name] = module
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module


def _origin(name: str) -> Path | None:
    spec = importlib.util.find_spec(name)
    return Path(spec.origin) if spec and spec.origin else None


def _where(error: Exception) -> str:
    """The last line of the user's own that ran."""
    package = str(Path(__file__).parents[1])
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if (
            not frame.filename.startswith((package, sys.base_prefix, "<"))
            and "site-packages" not in frame.filename
        ):
            return f" at line {frame.lineno} of {Path(frame.filename).name}"
    return ""


def _said(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split()):.300}"
