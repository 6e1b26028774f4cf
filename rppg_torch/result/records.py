"""What `fit` returns, and the files that hold it."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, astuple, dataclass, field, fields, replace
from functools import cached_property, partial
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rppg_torch._figures import new_figure, notebook_view, shown_span
from rppg_torch._files import PathLike, check_format, to_json, write_csv, write_text
from rppg_torch._options import check_name
from rppg_torch._pandas import data_frame
from rppg_torch._version import __version__
from rppg_torch.errors import InputError, UsageError
from rppg_torch.inputs.edits import Edit, read_edits
from rppg_torch.result import bids, editing, figure, spans
from rppg_torch.result.status import coverage_of, status_of
from rppg_torch.vitals.records import Maps, Variability, VitalInputs

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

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


@dataclass(frozen=True, eq=False, repr=False)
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
        edits: Each `Edit` by which a person has corrected it.
        trend_s: The length and the hop of the spans of its `trends`.
    """

    rate_bpm: float | None
    reason: str | None
    windows: list[Window]
    pulse: Pulse
    beats_s: list[float] = field(default_factory=list)
    variability: Variability = field(default_factory=Variability)
    breathing_per_min: float | None = None
    breathing_reason: str | None = None
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    beats_sd_s: list[float] = field(default_factory=list)
    beat_heights: list[float] = field(default_factory=list)
    beat_heights_sd: list[float] = field(default_factory=list)
    loop_s: float | None = None
    maps: Maps | None = None
    edits: list[Edit] = field(default_factory=list)
    trend_s: tuple[float, float] = spans.TREND_S
    _vital_inputs: VitalInputs | None = None

    def __repr__(self) -> str:
        return f"<FaceResult: {self._summary()}>"

    def _summary(self) -> str:
        edited = f"; edited by hand: {editing.summary_of(self.edits)}" * bool(self.edits)
        if self.rate_bpm is None:
            return f"no rate ({self.reason}){edited}"
        coverage, rmssd_ms = coverage_of(self.windows), self.variability.rmssd_ms
        parts = [
            f"{self.rate_bpm:.1f} bpm" + " (doubtful)" * (status_of(self.rate_bpm, coverage) != "ok"),
            f"{100 * coverage:.0f} % trusted",
            f"{len(self.beats_s)} beats",
            "no HRV" if rmssd_ms is None else f"RMSSD {rmssd_ms:.0f} ms",
        ]
        return ", ".join(parts) + edited

    def _repr_html_(self) -> str:
        return _notebook_view(repr(self), [self])

    def plot(self, start: float | None = None, end: float | None = None) -> "Figure":
        """A Matplotlib figure of the waveform and its beats, the rate, and the intervals between beats.

        Args:
            start, end: The part to show, in seconds from the input's first frame. By default, all.
        """
        return _plot([self], start, end)

    def with_beats(
        self,
        remove: Iterable[float] = (),
        add: Iterable[float] = (),
        strike: Iterable[tuple[float, float]] = (),
    ) -> "FaceResult":
        """A copy with corrected beats, and its HRV and breathing made anew by the same model.

        With no edit it is the original. The windows keep their rates, but for those that a struck-out stretch
        cuts into, which are withheld.

        Args:
            remove: The times of beats, in seconds. Each must be within 0.15 s of one of `beats_s`.
            add: The times of new beats. Each must lie in a trusted stretch, 0.15 s or more from any other.
            strike: The start and the end of each stretch to leave out, with its beats.

        Raises:
            UsageError: An edit does not fit, or the result was stored by release 0.3.0 or earlier.
        """
        return editing.edited(self, editing.edits_of(remove, add, strike))

    def to_neurokit(self) -> dict[str, np.ndarray]:
        """The normal intervals, for `neurokit2.hrv` and its kin.

        Returns:
            `RRI`, `(interval,)` in milliseconds, and `RRI_Time`, the second at which each ends. Where those
            times step by more than the interval, NeuroKit2 sees a gap, and takes no difference across it.
        """
        ready = spans.FaceSpans(self)
        is_normal = ready.is_normal()
        return {"RRI": 1000 * ready.intervals_s[is_normal], "RRI_Time": ready.beats_s[is_normal]}

    @cached_property
    def _trends(self) -> list[dict[str, Any]]:
        return spans.FaceSpans(self).trend(*self.trend_s)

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
            "edits": [asdict(edit) for edit in self.edits],
            "trend_s": self.trend_s,
            "vital_inputs": self._vital_inputs and self._vital_inputs.to_dict(),
        }

    def to_pandas(self, table: str = "windows") -> "DataFrame":
        """The `windows`, `pulse`, `beats`, `beat_details` or `trends`, as a data frame."""
        check_name(table, COLUMNS_OF, "table")
        return data_frame([*COLUMNS_OF[table], *ADDED_COLUMNS_OF[table]], self._rows(table))

    def _rows(self, table: str) -> Iterable[tuple[Any, ...]]:
        if table == "pulse":
            return zip(self.pulse.time_s.tolist(), self.pulse.value.tolist(), strict=True)
        if table == "windows":
            return map(astuple, self.windows)
        if table == "trends":
            return (tuple(map(row.get, COLUMNS_OF[table])) for row in self._trends)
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
            "edits": [Edit(**edit) for edit in stored.get("edits", ())],
            "trend_s": spans.checked_trend(stored.get("trend_s")),
        }
        for name in ("beat_heights", "beat_heights_sd"):  # an added beat has none
            nested[name] = np.array(stored.get(name, ()), dtype=float).tolist()
        if inputs := stored.get("vital_inputs"):
            nested["_vital_inputs"] = VitalInputs.from_dict(inputs, len(nested["pulse"].time_s))
        return cls(**({name: x for name, x in stored.items() if name != "vital_inputs"} | nested))


@dataclass(frozen=True, eq=False, repr=False)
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
    settings: dict[str, Any] = field(default_factory=dict)
    version: str = __version__
    provenance: dict[str, Any] = field(default_factory=dict)

    @property
    def rate_bpm(self) -> float | None:
        """The rate of the first face, or `None` when it has no trustworthy one."""
        return self.faces[0].rate_bpm if self.faces else None

    def __repr__(self) -> str:
        faces = [face._summary() for face in self.faces] or [f"no rate ({self.reason})"]
        if len(faces) > 1:
            faces = [f"face {number}: {words}" for number, words in enumerate(faces, 1)]
        warnings = [f"{len(self.warnings)} warning{'s' * (len(self.warnings) > 1)}"] * bool(self.warnings)
        return f"<Result of {self.duration_s:.1f} s by {self.method}: {'; '.join(faces + warnings)}>"

    def _repr_html_(self) -> str:
        return _notebook_view("\n".join([repr(self), *self.warnings]), self.faces)

    def plot(self, start: float | None = None, end: float | None = None) -> "Figure":
        """`FaceResult.plot` of every face, in one figure."""
        if not self.faces:
            raise UsageError(f"There is no face to plot. {self.reason or ''}".strip())
        return _plot(self.faces, start, end)

    def with_edits(self, path: PathLike) -> "Result":
        """A copy with the corrections of a table, such as a recording's page saves. See `with_beats`.

        Raises:
            InputError: The table cannot be read, or does not fit this result.
        """
        return editing.with_table(self, read_edits(path))

    def with_trend(self, length: float, hop: float) -> "Result":
        """A copy whose `trends` have spans of another length and hop, in seconds."""
        trend_s = spans.checked_trend((length, hop))
        return replace(self, faces=[replace(face, trend_s=trend_s) for face in self.faces])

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
        """Write `rates.csv`, `pulse.csv`, `trends.csv` and, last, `result.json` into `folder`."""
        for name, table in {"rates.csv": "windows", "pulse.csv": "pulse", "trends.csv": "trends"}.items():
            columns = [*COLUMNS_OF[table], "face", "format", *ADDED_COLUMNS_OF[table]]
            write_csv(Path(folder, name), columns, self._rows(table, FORMAT))
        write_text(Path(folder, "result.json"), self.to_json() + "\n")

    def save_bids(self, prefix: PathLike, *, face: int = 0, overwrite: bool = False) -> list[Path]:
        """Write the pulse as BIDS physiology, and its beats as BIDS events.

        Args:
            prefix: The files' path up to their suffix, such as `sub-01/beh/sub-01_task-rest`.
            face: Which of `faces`, from 0.
            overwrite: Whether to replace files that this method did not write, such as a task's own events.

        Returns:
            The paths of `_physio.json`, `_physio.tsv.gz`, `_events.json` and `_events.tsv`.
        """
        return bids.save_bids(self, prefix, face=face, overwrite=overwrite)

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


def _plot(faces: Sequence[FaceResult], start: float | None, end: float | None) -> "Figure":
    draw = partial(figure.draw_faces, faces=faces, span_s=shown_span(faces[0].pulse.time_s, start, end))
    return new_figure(draw, height_in=figure.HEIGHT_IN * len(faces))


def _notebook_view(text: str, faces: Sequence[FaceResult]) -> str:
    if not (faces := [face for face in faces if np.isfinite(face.pulse.value).sum() > 1]):
        return notebook_view(text)
    draw = partial(figure.draw_faces, faces=faces, span_s=shown_span(faces[0].pulse.time_s, None, None))
    return notebook_view(text, draw, height_in=figure.HEIGHT_IN * len(faces))


# Columns that came after the first release stand last, so that the others keep their places.
ADDED_COLUMNS_OF = {"windows": ["irregular"], "pulse": [], "beats": [], "beat_details": [], "trends": []}
COLUMNS_OF = {
    "windows": [item.name for item in fields(Window) if item.name not in ADDED_COLUMNS_OF["windows"]],
    "pulse": ["time_s", "value"],
    "beats": ["beat_s"],
    "beat_details": ["beat_s", "sd_s", "height", "height_sd"],
    "trends": [*spans.COLUMNS, *spans.ADDED_COLUMNS],
}
