"""What `fit` returns, and the files that hold it."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict, astuple, dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rppg_torch._files import PathLike, check_format, to_json, write_csv, write_text
from rppg_torch._options import check_name
from rppg_torch._pandas import data_frame
from rppg_torch._version import __version__
from rppg_torch.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame

__all__ = ["Diagnostics", "FaceResult", "Pulse", "Result", "Variability", "Window"]

FORMAT = 1


@dataclass(frozen=True)
class Window:
    """The mean beat rate over one stretch of time.

    `candidate_bpm` is the best guess whenever the window has skin data. `rate_bpm` repeats it only when
    it can be trusted; otherwise `reason` says why not. `low_bpm` to `high_bpm` is a 95 % interval.
    """

    start_s: float
    end_s: float
    rate_bpm: float | None = None
    candidate_bpm: float | None = None
    low_bpm: float | None = None
    high_bpm: float | None = None
    confidence: float = 0.0
    reason: str | None = None


@dataclass(frozen=True, eq=False)
class Pulse:
    """The waveform. `value` rises with blood volume, and is NaN where the face was not seen."""

    time_s: np.ndarray
    value: np.ndarray


@dataclass(frozen=True)
class Variability:
    """Pulse rate variability. A measure that the signal cannot support is `None`, with a `reason`."""

    sdnn_ms: float | None = None
    rmssd_ms: float | None = None
    lf_hf: float | None = None
    intervals_ms: list[float] = field(default_factory=list)
    reason: str | None = None


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """What the report draws beside the result. It is not stored in `result.json`.

    Attributes:
        picture: `(height, width, 3)` uint8 RGB.
        polygons: `(region, corner, 2)`, x and y in `picture`.
        region_weights: `(region,)`, each region's share of the pulse.
        motion_noise: `(time,)`, on the pulse's clock.
        history: Each cost term's value by iteration.
        absence: `(time,)`, on the pulse's clock: why the face was not measured, as in `Traces`.
        strip: `(picture, height, width, 3)`, uint8 RGB thumbnails of the tracked face.
        strip_time_s: `(picture,)`, their times.
        observed: The slope of the regions' combination before any fit, with its noise made white.
    """

    picture: np.ndarray | None = None
    polygons: np.ndarray | None = None
    region_weights: np.ndarray | None = None
    motion_noise: np.ndarray | None = None
    history: dict[str, np.ndarray] = field(default_factory=dict)
    absence: np.ndarray | None = None
    strip: np.ndarray | None = None
    strip_time_s: np.ndarray | None = None
    observed: Pulse | None = None


@dataclass(frozen=True, eq=False)
class FaceResult:
    """One person's pulse. `rate_bpm` sums up the trusted windows; without one, `reason` says why."""

    rate_bpm: float | None
    reason: str | None
    windows: list[Window] = field(repr=False)
    pulse: Pulse = field(repr=False)
    beats_s: list[float] = field(default_factory=list, repr=False)
    variability: Variability = field(default_factory=Variability, repr=False)
    breathing_per_min: float | None = None
    breathing_reason: str | None = None
    diagnostics: Diagnostics = field(default_factory=Diagnostics, repr=False)

    def to_dict(self) -> dict[str, Any]:
        return {
            "rate_bpm": self.rate_bpm,
            "reason": self.reason,
            "windows": [asdict(window) for window in self.windows],
            "pulse": {"time_s": self.pulse.time_s.tolist(), "value": self.pulse.value.tolist()},
            "beats_s": self.beats_s,
            "variability": asdict(self.variability),
            "breathing_per_min": self.breathing_per_min,
            "breathing_reason": self.breathing_reason,
        }

    def to_pandas(self, table: str = "windows") -> "DataFrame":
        """The `windows`, the `pulse` or the `beats`, with a row for each window, sample or beat."""
        return data_frame(_columns(table), self._rows(table))

    def _rows(self, table: str) -> Iterable[tuple[Any, ...]]:
        if table == "pulse":
            return zip(self.pulse.time_s.tolist(), self.pulse.value.tolist(), strict=True)
        return map(astuple, self.windows) if table == "windows" else zip(self.beats_s)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "FaceResult":
        nested: dict[str, Any] = {
            "windows": [Window(**window) for window in stored["windows"]],
            "pulse": Pulse(**{name: np.array(row, dtype=float) for name, row in stored["pulse"].items()}),
            "variability": Variability(**stored["variability"]),
        }
        return cls(**(stored | nested))


@dataclass(frozen=True, eq=False)
class Result:
    """The pulse of every face in one input, largest face first."""

    method: str
    duration_s: float
    faces: list[FaceResult]
    reason: str | None = None
    warnings: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict, repr=False)
    version: str = __version__

    @property
    def rate_bpm(self) -> float | None:
        """The rate of the largest face, or `None` when it has no trustworthy one."""
        return self.faces[0].rate_bpm if self.faces else None

    def to_dict(self) -> dict[str, Any]:
        plain = {item.name: getattr(self, item.name) for item in fields(self) if item.name != "faces"}
        return {"format": FORMAT, **plain, "faces": [face.to_dict() for face in self.faces]}

    def to_json(self) -> str:
        """Strict JSON, as `fit --json` prints it."""
        return to_json(self.to_dict())

    def to_pandas(self, table: str = "windows") -> "DataFrame":
        """`FaceResult.to_pandas` of every face, with a `face` column that counts from 0."""
        return data_frame([*_columns(table), "face"], self._rows(table))

    def save(self, folder: PathLike) -> None:
        """Write `result.json`, `rates.csv` and `pulse.csv` into `folder`."""
        write_text(Path(folder, "result.json"), self.to_json() + "\n")
        for name, table in {"rates.csv": "windows", "pulse.csv": "pulse"}.items():
            rows = ([*row, FORMAT] for row in self._rows(table))
            write_csv(Path(folder, name), [*_columns(table), "face", "format"], rows)

    def _rows(self, table: str) -> Iterator[tuple[Any, ...]]:
        return ((*row, index) for index, face in enumerate(self.faces) for row in face._rows(table))

    @classmethod
    def load(cls, path: PathLike) -> "Result":
        """Read a `result.json`, or the folder that holds one."""
        path = Path(path, "result.json") if Path(path).is_dir() else Path(path)
        try:
            stored = json.loads(path.read_bytes())
            check_format(stored.pop("format", None), FORMAT, path)
            return cls(**(stored | {"faces": [FaceResult.from_dict(face) for face in stored["faces"]]}))
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from None
        except (AttributeError, KeyError, RecursionError, TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged, or was not written by `rppg-torch fit`: {error}") from None


def _columns(table: str) -> list[str]:
    columns = {
        "windows": [item.name for item in fields(Window)],
        "pulse": ["time_s", "value"],
        "beats": ["beat_s"],
    }
    check_name(table, columns, "table")
    return columns[table]
