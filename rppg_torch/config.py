"""The settings of a fit, and the YAML file that holds them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from rppg_torch._files import PathLike, check_format, write_text
from rppg_torch._options import build
from rppg_torch.dsp.checks import check_band, check_range
from rppg_torch.errors import UsageError
from rppg_torch.signals import BAND_BPM

__all__ = ["Config"]

FORMAT = 1
SHORTEST_S = 4.8
"""A rate needs about five seconds."""

_PARTS = ("method", "regions", "reader")


@dataclass(frozen=True)
class Config:
    """Which method, front end and reader to use, and how.

    Attributes:
        method: A name from `methods.METHODS`.
        regions: The front end. By default the method's own.
        reader: The rate reader. By default the method's own.
        window_s: The length of the window that each rate is read from.
        hop_s: The time from one window's start to the next.
        band_bpm: The slowest and fastest rates that are searched.
        method_options: Keyword arguments of the method; likewise `regions_options` and `reader_options`.
    """

    method: str = "joint"
    regions: str | None = None
    reader: str | None = None
    window_s: float = 10.0
    hop_s: float = 1.0
    band_bpm: tuple[float, float] = BAND_BPM
    method_options: dict[str, Any] = field(default_factory=dict)
    regions_options: dict[str, Any] = field(default_factory=dict)
    reader_options: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_range("The window, in seconds,", self.window_s, 3, 43_200)
        check_range("The hop, in seconds,", self.hop_s, 0.05, 43_200)
        check_band(self.band_bpm)
        check_range("The band's slowest rate", self.band_bpm[0], 20, 600)
        check_range("The band's fastest rate", self.band_bpm[1], self.band_bpm[0] + 10, 700)

    @classmethod
    def of(cls, config: "Config | Mapping[str, Any] | PathLike | None") -> "Config":
        """A config as it is, from its settings or its file, or the default."""
        if config is None or isinstance(config, Mapping):
            return cls.from_dict(config or {})
        return config if isinstance(config, Config) else cls.load(config)

    def updated(self, **changes: Any) -> "Config":
        """A copy with each change that is not `None`. A part that is replaced loses its options."""
        changes = {name: value for name, value in changes.items() if value is not None}
        for part in _PARTS:
            if getattr(self, part) not in (None, changes.get(part, getattr(self, part))):
                changes.setdefault(f"{part}_options", {})
        return build(Config, vars(self) | changes, "config") if changes else self

    def to_dict(self) -> dict[str, Any]:
        """The keys and values of its YAML file."""
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        return {"format": FORMAT, **{name: _plain(value) for name, value in values.items()}}

    @classmethod
    def from_dict(cls, settings: Mapping[str, Any]) -> "Config":
        """Check and convert settings. `format` may be left out, and a key with no value is ignored.

        So is a result's `module`, which only describes what was run: no setting ever loads code.
        """
        settings = {name: value for name, value in settings.items() if value is not None and name != "module"}
        check_format(settings.pop("format", FORMAT), FORMAT, "The config")
        return build(cls, settings, "config")

    def save(self, path: PathLike) -> None:
        """Write a YAML file that `load` and `--config` read."""
        import yaml

        write_text(path, yaml.safe_dump(self.to_dict(), sort_keys=False, allow_unicode=True))

    @classmethod
    def load(cls, path: PathLike) -> "Config":
        """Read a YAML file, or one that comes with the package by its name, such as `ruben`."""
        from rppg_torch.inputs.yaml_file import read_yaml

        settings = read_yaml(path)
        try:
            return cls.from_dict(settings)
        except UsageError as error:
            raise UsageError(f"{path}: {error}") from None


def _plain(value: Any) -> Any:
    """`value` as JSON and YAML can hold it. An object, such as a user's own detector, becomes its `repr`."""
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    return value if isinstance(value, str | int | float | None) else repr(value)
