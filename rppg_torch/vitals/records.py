"""The records of the vitals: a variability, the maps of a pulse, and what vitals are made from."""

import base64
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rppg_torch.vitals.beats import BeatList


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
        sd1_ms: The width of the Poincaré plot, of each normal interval against the next: its standard
            deviation across the line of equal intervals.
        sd2_ms: The plot's length: its standard deviation along that line.
    """

    sdnn_ms: float | None = None
    rmssd_ms: float | None = None
    lf_hf: float | None = None
    intervals_ms: list[float] = field(default_factory=list, repr=False)
    reason: str | None = None
    sdnn_interval_ms: tuple[float, float] | None = None
    rmssd_interval_ms: tuple[float, float] | None = None
    pnn50_percent: float | None = None
    lf_ms2: float | None = None
    hf_ms2: float | None = None
    interval_ends_s: list[float] = field(default_factory=list, repr=False)
    n_left_out: int | None = None
    sd1_ms: float | None = None
    sd2_ms: float | None = None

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


class VitalInputs(NamedTuple):
    """What HRV and breathing are made from, beside the pulse. With it they can be made anew, for any span.

    Attributes:
        beats: Every beat, trusted or not, with its errors, from the input's first frame.
        fps: Samples a second.
        green: `(time,)`, the skin's level.
        motion: `(4, time)`, as in `Traces`.
    """

    beats: BeatList
    fps: float
    green: np.ndarray
    motion: np.ndarray | None

    def to_dict(self) -> dict[str, Any]:
        return {
            "beats": {name: _packed(column) for name, column in self.beats._asdict().items()},
            "fps": self.fps,
            "green": _packed(self.green),
            "motion": None if self.motion is None else _packed(self.motion),
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any], n_samples: int) -> "VitalInputs":
        """Raises `ValueError` if the arrays do not fit each other."""
        beats = BeatList(*np.stack([_unpacked(stored["beats"][name]) for name in BeatList._fields]))
        motion = stored["motion"] and _unpacked(stored["motion"]).reshape(4, n_samples)
        return cls(beats, float(stored["fps"]), _unpacked(stored["green"]).reshape(n_samples), motion)


_STORED_TYPES = {"float32": "<f4", "float64": "<f8"}


def _packed(values: np.ndarray) -> dict[str, str]:
    """Exact, and a quarter as long as decimals."""
    name = "float64" if values.dtype == np.float64 else "float32"
    return {"type": name, "base64": base64.b64encode(values.astype(_STORED_TYPES[name]).tobytes()).decode()}


def _unpacked(stored: dict[str, str]) -> np.ndarray:
    return np.frombuffer(base64.b64decode(stored["base64"]), _STORED_TYPES[stored["type"]]).astype(
        stored["type"]
    )
