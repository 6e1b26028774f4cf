"""Read a YAML file of settings, within limits, and find the ones that come with the package."""

import re
from pathlib import Path
from typing import Any

import yaml

from rppg_torch._files import PathLike
from rppg_torch._options import check_name
from rppg_torch.errors import InputError
from rppg_torch.inputs.formats import read_text

MAX_YAML_BYTES = 2**18
MAX_DEPTH = 16
MAX_VALUES = 10_000

_PACKAGE = Path(__file__).parents[1]
_EXPONENT = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$")


class _Loader(yaml.SafeLoader):
    """Counts what aliases expand to, and refuses a key that is given twice."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._depth = self._n_values = 0
        self._sizes: dict[int, int] = {}

    def compose_node(self, parent: Any, index: Any) -> Any:
        mark, is_alias = self.peek_event().start_mark, self.check_event(yaml.AliasEvent)
        if self._depth >= MAX_DEPTH:
            raise _problem(f"settings are nested past the limit of {MAX_DEPTH} levels", mark)
        before = self._n_values
        self._depth += 1
        node = super().compose_node(parent, index)
        self._depth -= 1
        if is_alias and id(node) not in self._sizes:
            raise _problem("an alias refers to the value that holds it", mark)
        self._n_values += self._sizes[id(node)] if is_alias else 1
        self._sizes[id(node)] = self._n_values - before
        if self._n_values > MAX_VALUES:
            raise _problem(f"the file holds more than the limit of {MAX_VALUES:,} values", mark)
        return node

    def compose_mapping_node(self, anchor: Any) -> Any:
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise _problem("a key must be a plain name", key.start_mark)
            if key.value in seen:
                raise _problem(f"the key {key.value!r:.40} is given twice; keep one", key.start_mark)
            seen.add(key.value)
        return node


# YAML 1.1 reads 1e-3 as a word.
_Loader.add_implicit_resolver("tag:yaml.org,2002:float", _EXPONENT, list("-+.0123456789"))


def read_yaml(path: PathLike) -> dict[str, Any]:
    """Read a mapping of settings. A bare name that is no file, such as `ruben`, is a bundled config."""
    path = _locate(Path(path))
    text = read_text(path, max_bytes=MAX_YAML_BYTES)
    try:
        settings = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        problem = "a tab; use spaces" if "'\\t'" in str(error.problem) else error.problem
        raise InputError(f"{path}, line {line}: {problem}.") from None
    except (yaml.YAMLError, AttributeError, LookupError, ValueError) as error:  # a value unlike its tag
        raise InputError(f"{path} is not valid YAML: {str(error).splitlines()[0]:.120}.") from None
    if settings is None:
        raise InputError(f"{path} is empty.")
    if not isinstance(settings, dict):
        raise InputError(f"{path} must hold lines of `key: value`, with a space after each colon.")
    if isinstance(stated := settings.get("format"), str) and re.fullmatch("[0-9]{1,9}", stated):
        settings["format"] = int(stated)  # other numbers in quotes are converted by their own types
    return {str(key): value for key, value in settings.items()}


def _locate(path: Path) -> Path:
    if path.is_file() or path.suffix or len(path.parts) != 1:
        return path
    folder = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
    check_name(path.name, sorted(file.stem for file in folder.glob("*.yaml")), "config")
    return folder / f"{path.name}.yaml"


def _problem(message: str, mark: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=message, problem_mark=mark)
