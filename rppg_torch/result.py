"""What `fit` returns, and the files that hold it."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict, astuple, dataclass, field, fields
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from rppg_torch._files import PathLike, check_format, to_json, write_csv, write_text
from rppg_torch._options import check_name
from rppg_torch._pandas import data_frame
from rppg_torch._version import __version__
from rppg_torch.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame

__all__ = ["Diagnostics", "FaceResult", "Maps", "Pulse", "Result", "Variability", "Window"]

FORMAT = 1


@dataclass(frozen=True)
class Window:
    """The mean beat rate over one stretch of time.

    Attributes:
        start_s, end_s: Its span, from the input's first frame.
        rate_bpm: The `candidate_bpm`, if it can be trusted.
        candidate_bpm: The best guess, whenever the window has skin data.
        low_bpm, high_bpm: A 95 % interval of a trusted rate.
        confidence: The probability that `candidate_bpm` is within 5 bpm of the truth.
        reason: Why there is no `rate_bpm`.
        irregular: Whether clear beats keep to no regular rhythm. It describes the pulse, and diagnoses
            nothing. A pulse that is too weak to show its single beats is never marked.
    """

    start_s: float
    end_s: float
    rate_bpm: float | None = None
    candidate_bpm: float | None = None
    low_bpm: float | None = None
    high_bpm: float | None = None
    confidence: float = 0.0
    reason: str | None = None
    irregular: bool = False


@dataclass(frozen=True, eq=False)
class Pulse:
    """The waveform.

    Attributes:
        time_s: `(time,)`, from the input's first frame.
        value: `(time,)`, in the method's own unit. It rises with blood volume, and is NaN where the face was
            not seen.
    """

    time_s: np.ndarray
    value: np.ndarray


@dataclass(frozen=True)
class Variability:
    """Pulse rate variability. A measure that the signal cannot support is `None`, with a `reason`.

    Attributes:
        sdnn_ms: The standard deviation of the normal intervals between beats.
        rmssd_ms: The root mean square of their successive differences.
        lf_hf: `lf_ms2` over `hf_ms2`.
        intervals_ms: The normal intervals. From a noisy pulse they are smoothed, so they vary less than the
            measures say.
        reason: Why some or all of the measures are missing.
        sdnn_interval_ms: A 95 % interval, as `(low, high)`.
        rmssd_interval_ms: Likewise.
        pnn50_percent: The share of successive differences above 50 ms.
        lf_ms2: The intervals' power from 0.04 to 0.15 Hz.
        hf_ms2: And from 0.15 to 0.4 Hz.
        interval_ends_s: The time of the beat that ends each of `intervals_ms`.
        n_left_out: The beats whose interval from the last was not used, since it is odd or not trusted.
    """

    sdnn_ms: float | None = None
    rmssd_ms: float | None = None
    lf_hf: float | None = None
    intervals_ms: list[float] = field(default_factory=list)
    reason: str | None = None
    sdnn_interval_ms: tuple[float, float] | None = None
    rmssd_interval_ms: tuple[float, float] | None = None
    pnn50_percent: float | None = None
    lf_ms2: float | None = None
    hf_ms2: float | None = None
    interval_ends_s: list[float] = field(default_factory=list)
    n_left_out: int | None = None

    def _interval_columns(self) -> dict[str, float | None]:
        """The ends of the intervals, by their names in a table."""
        intervals_ms = {"sdnn": self.sdnn_interval_ms, "rmssd": self.rmssd_interval_ms}
        return {
            f"{name}_{end}_ms": ends_ms and ends_ms[index]
            for name, ends_ms in intervals_ms.items()
            for index, end in enumerate(("low", "high"))
        }


@dataclass(frozen=True, eq=False)
class Maps:
    """The pulse in each region, over the trusted windows. Each map is `(row, column)`, and NaN where unseen.

    Regions that form no grid are one row.

    Attributes:
        amplitude: That of the fundamental, as a fraction of the green level: half of its swing.
        lag_rad: How far the fundamental is behind that of the skin as a whole.
        lag_s: The same, as a time.
        snr_db: The power that keeps step with the beats, over the rest of the band's.
        polygons: `(row, column, corner, 2)`, each region's outline in `Diagnostics.picture`.
    """

    amplitude: Tensor
    lag_rad: Tensor
    lag_s: Tensor
    snr_db: Tensor
    polygons: Tensor | None = None

    def to_dict(self) -> dict[str, Any]:
        return {name: None if values is None else _shortest(values) for name, values in vars(self).items()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Maps":
        known = {name: np.array(rows, np.float32) for name, rows in stored.items() if rows is not None}
        return cls(**{name: torch.from_numpy(values) for name, values in known.items()})


def _shortest(values: Tensor) -> list[Any]:
    """Nested lists of the shortest decimals that give the same float32."""
    return list(values.numpy().astype(str).astype(float).tolist())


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
    """One person's pulse.

    Attributes:
        rate_bpm: The mean of the trusted windows.
        reason: Why there is no `rate_bpm`.
        windows: A `Window` for each hop.
        pulse: The waveform, as a `Pulse`.
        beats_s: The systolic peaks within the trusted windows, from the input's first frame.
        beats_sd_s: The standard deviation of each one's time.
        beat_heights, beat_heights_sd: Each one's height over the mean, and its standard error.
        variability: The HRV of those beats, as a `Variability`.
        breathing_per_min, breathing_reason: The breathing rate, or why there is none.
        loop_s: The time after which the recording repeats itself, if it does.
        maps: The pulse in each region, as `Maps`, if there are beats.
        diagnostics: What the report draws. It is not stored.
    """

    rate_bpm: float | None
    reason: str | None
    windows: list[Window] = field(repr=False)
    pulse: Pulse = field(repr=False)
    beats_s: list[float] = field(default_factory=list, repr=False)
    variability: Variability = field(default_factory=Variability, repr=False)
    breathing_per_min: float | None = None
    breathing_reason: str | None = None
    diagnostics: Diagnostics = field(default_factory=Diagnostics, repr=False)
    beats_sd_s: list[float] = field(default_factory=list, repr=False)
    beat_heights: list[float] = field(default_factory=list, repr=False)
    beat_heights_sd: list[float] = field(default_factory=list, repr=False)
    loop_s: float | None = field(default=None, repr=False)
    maps: Maps | None = field(default=None, repr=False)
    # Every beat, trusted or not, with the errors from which a part's HRV is inferred. It is not stored.
    _beats: Any = field(default=None, repr=False)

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
            "beats_sd_s": self.beats_sd_s,
            "beat_heights": self.beat_heights,
            "beat_heights_sd": self.beat_heights_sd,
            "loop_s": self.loop_s,
            "maps": self.maps and self.maps.to_dict(),
        }

    def to_pandas(self, table: str = "windows") -> "DataFrame":
        """The `windows`, `pulse`, `beats` or `beat_details`, with a row for each window, sample or beat."""
        check_name(table, COLUMNS_OF, "table")
        return data_frame([*COLUMNS_OF[table], *ADDED_COLUMNS_OF[table]], self._rows(table))

    def _rows(self, table: str) -> Iterable[tuple[Any, ...]]:
        if table == "pulse":
            return zip(self.pulse.time_s.tolist(), self.pulse.value.tolist(), strict=True)
        if table == "windows":
            return map(astuple, self.windows)
        if table == "beats":
            return zip(self.beats_s)
        # A result that an earlier release stored has only the times.
        return zip_longest(self.beats_s, self.beats_sd_s, self.beat_heights, self.beat_heights_sd)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "FaceResult":
        pairs = {
            name: tuple(x) for name, x in stored["variability"].items() if x and name.endswith("_interval_ms")
        }
        nested: dict[str, Any] = {
            "windows": [Window(**window) for window in stored["windows"]],
            "pulse": Pulse(**{name: np.array(row, dtype=float) for name, row in stored["pulse"].items()}),
            "variability": Variability(**(stored["variability"] | pairs)),
            "maps": stored.get("maps") and Maps.from_dict(stored["maps"]),
        }
        return cls(**(stored | nested))


@dataclass(frozen=True, eq=False)
class Result:
    """The pulse of every face in one input.

    Attributes:
        method: The name of the method.
        duration_s: The length that was analysed.
        faces: A `FaceResult` for each, the largest first.
        reason: Why there are no `faces`.
        warnings: What was skipped or assumed.
        settings: The whole config that was used.
        version: That of this package.
        provenance: How the first face's traces were made, for the methods paragraph.
    """

    method: str
    duration_s: float
    faces: list[FaceResult]
    reason: str | None = None
    warnings: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict, repr=False)
    version: str = __version__
    provenance: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def rate_bpm(self) -> float | None:
        """The rate of the first face, or `None` when it has no trustworthy one."""
        return self.faces[0].rate_bpm if self.faces else None

    def to_dict(self) -> dict[str, Any]:
        """What `result.json` holds."""
        plain = {item.name: getattr(self, item.name) for item in fields(self) if item.name != "faces"}
        return {"format": FORMAT, **plain, "faces": [face.to_dict() for face in self.faces]}

    def to_json(self) -> str:
        """Strict JSON, as `fit --json` prints it."""
        return to_json(self.to_dict())

    def to_pandas(self, table: str = "windows") -> "DataFrame":
        """`FaceResult.to_pandas` of every face, with a `face` column that counts from 0."""
        check_name(table, COLUMNS_OF, "table")
        return data_frame([*COLUMNS_OF[table], "face", *ADDED_COLUMNS_OF[table]], self._rows(table))

    def save(self, folder: PathLike) -> None:
        """Write `rates.csv`, `pulse.csv` and, last, `result.json` into `folder`."""
        for name, table in {"rates.csv": "windows", "pulse.csv": "pulse"}.items():
            columns = [*COLUMNS_OF[table], "face", "format", *ADDED_COLUMNS_OF[table]]
            write_csv(Path(folder, name), columns, self._rows(table, FORMAT))
        write_text(Path(folder, "result.json"), self.to_json() + "\n")

    def _rows(self, table: str, *constants: Any) -> Iterator[tuple[Any, ...]]:
        n_first = len(COLUMNS_OF[table])
        for index, face in enumerate(self.faces):
            yield from ((*row[:n_first], index, *constants, *row[n_first:]) for row in face._rows(table))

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


# Columns that came after the first release stand last, so that the others keep their places.
ADDED_COLUMNS_OF = {"windows": ["irregular"], "pulse": [], "beats": [], "beat_details": []}
COLUMNS_OF = {
    "windows": [item.name for item in fields(Window) if item.name not in ADDED_COLUMNS_OF["windows"]],
    "pulse": ["time_s", "value"],
    "beats": ["beat_s"],
    "beat_details": ["beat_s", "sd_s", "height", "height_sd"],
}
