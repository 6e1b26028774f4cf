"""The settings of an evaluation, from a YAML file and from arguments, and the methods that they name."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import nn

from rppg_torch._files import PathLike, check_format
from rppg_torch._options import build, check_name
from rppg_torch.config import Config
from rppg_torch.dsp.checks import check_band, check_range
from rppg_torch.errors import RppgError, UsageError
from rppg_torch.estimator import Estimator
from rppg_torch.inputs.yaml_file import read_yaml
from rppg_torch.methods import METHODS
from rppg_torch.running.options import RunOptions
from rppg_torch.scoring.agreement import TOOLBOX_BAND_BPM
from rppg_torch.signals import BAND_BPM

FORMAT = 1
PROTOCOLS = ("beats", "toolbox")

MethodChoice = str | Path | Config | Mapping[str, Any] | nn.Module
Methods = str | Path | Config | nn.Module | Sequence[MethodChoice] | Mapping[str, MethodChoice]

_YAML_SUFFIXES = (".yaml", ".yml")


@dataclass(frozen=True, kw_only=True)
class Settings(RunOptions):
    """The keys of an evaluation's YAML file. `evaluate` describes them."""

    methods: Any = "joint"
    protocol: str = "beats"
    regions: str | None = None
    reader: str | None = None
    window_s: float | None = None
    hop_s: float | None = None
    band_bpm: tuple[float, float] | None = None
    tolerance_bpm: float = 5.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_name(self.protocol, PROTOCOLS, "protocol")
        check_band(self.scored_band_bpm)
        check_range("tolerance_bpm", self.tolerance_bpm, 0, 100)
        if self.protocol == "toolbox" and (self.hop_s or self.reader):
            raise UsageError(
                "The toolbox protocol has its own reader and back-to-back windows. Drop hop and reader."
            )

    @classmethod
    def load(cls, path: PathLike | None, given: Mapping[str, Any]) -> "Settings":
        """Those of a file, whose own paths count from its folder, replaced by any `given` but `None`."""
        stored = {} if path is None else read_yaml(path)
        if path is not None:
            check_format(stored.pop("format", FORMAT), FORMAT, path)
            stored = {name: _from_folder(name, value, Path(path).parent) for name, value in stored.items()}
        chosen = {
            name: value for source in (stored, given) for name, value in source.items() if value is not None
        }
        return build(cls, chosen, "evaluation")

    @property
    def length_s(self) -> float | None:
        """The length of a scored window; `None` for the whole recording."""
        return self.window_s or (None if self.protocol == "toolbox" else Config.window_s)

    @property
    def step_s(self) -> float:
        """The time from one scored window to the next."""
        return (
            (self.window_s or Config.window_s) if self.protocol == "toolbox" else self.hop_s or Config.hop_s
        )

    @property
    def scored_band_bpm(self) -> tuple[float, float]:
        return self.band_bpm or (TOOLBOX_BAND_BPM if self.protocol == "toolbox" else BAND_BPM)

    def modules(self) -> dict[str, nn.Module]:
        """The methods that are a user's own, by label."""
        return {label: one for label, one in _labelled(self.methods).items() if isinstance(one, nn.Module)}

    def estimators(self, front_end: Any = None) -> dict[str, Estimator]:
        """One for each method, by its label. All share the windows, and any `front_end` of the user's."""
        shared = {
            "window_s": Config.window_s if self.window_s is None else self.window_s,
            "hop_s": self.step_s if self.hop_s is None else self.hop_s,
            "regions": self.regions,
            "reader": self.reader,
            "band_bpm": self.band_bpm,
        }
        return {
            label: _estimator(choice, shared, front_end) for label, choice in _labelled(self.methods).items()
        }


def _from_folder(name: str, value: Any, folder: Path) -> Any:
    if name == "cache" and isinstance(value, str):
        return folder / Path(value).expanduser()
    if name != "methods" or value is None:
        return value
    return {
        label: folder / choice if _is_file(choice) else choice for label, choice in _labelled(value).items()
    }


def _labelled(methods: Any) -> dict[str, Any]:
    if isinstance(methods, str):
        methods = [name.strip() for name in methods.split(",") if name.strip()]
    if isinstance(methods, Mapping):
        pairs = [(str(label), label if choice is None else choice) for label, choice in methods.items()]
    else:
        pairs = [
            (label_of(choice), choice) for choice in (methods if isinstance(methods, Sequence) else [methods])
        ]
    labels = [label for label, _ in pairs]
    if not labels:
        raise UsageError("Name at least one method, as in --methods joint,pos.")
    if twice := next((label for label in labels if labels.count(label) > 1), None):
        raise UsageError(
            f"Two methods are called {twice!r}. Drop one, or give a mapping of labels to methods."
        )
    return dict(pairs)


def label_of(choice: Any) -> str:
    if isinstance(choice, nn.Module):
        return type(choice).__name__
    if isinstance(choice, Config):
        return choice.method
    if isinstance(choice, Mapping):
        return str(choice.get("method", Config.method))
    return Path(choice).stem if _is_file(choice) else str(choice)


def _is_file(choice: Any) -> bool:
    return isinstance(choice, Path) or (isinstance(choice, str) and choice.lower().endswith(_YAML_SUFFIXES))


def _estimator(choice: Any, shared: dict[str, Any], front_end: Any) -> Estimator:
    if isinstance(choice, nn.Module):
        return Estimator(Config().updated(**shared), choice, front_end)
    if _is_file(choice):
        choice = Config.load(choice)
    elif isinstance(choice, str | Mapping):
        choice = _named(choice) if isinstance(choice, str) else Config.from_dict(choice)
    if not isinstance(choice, Config):
        raise UsageError(f"A method is a name, a config or an instance of nn.Module; got {choice!r:.60}.")
    return Estimator(choice.updated(**shared), None, front_end)


def _named(name: str) -> Config:
    """A method with its defaults, or else a bundled config such as `pbv-toolbox`."""
    if name not in METHODS:
        with suppress(RppgError):
            return Config.load(name)
    return Config(method=name)
