"""A CSV manifest of one's own recordings: one row each, naming its files and its labels."""

import difflib
import math
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from rppg_torch._files import check_format
from rppg_torch.datasets.recording import Recording
from rppg_torch.datasets.reference import Reference
from rppg_torch.datasets.references.beat_lists import UNUSED_RATE, read_beats
from rppg_torch.datasets.references.detection import MAX_BPM
from rppg_torch.datasets.references.series import ECG, MAX_HZ, PPG, RATES, read_series
from rppg_torch.datasets.synchronisation import find_offset_s
from rppg_torch.errors import InputError, UsageError
from rppg_torch.face.identity.choice import FaceChoice
from rppg_torch.face.regions.coordinates import WHOLE_FRAME, box_in_text
from rppg_torch.inputs.formats import IMAGE_SUFFIXES, PACKED_TABLE_SUFFIXES, TABLE_SUFFIXES, VIDEO_SUFFIXES
from rppg_torch.inputs.limits import MAX_DURATION_S, MAX_FPS
from rppg_torch.inputs.tables import Table, read_table
from rppg_torch.inputs.tables.cells import is_missing, to_number
from rppg_torch.inputs.tables.devices import Times
from rppg_torch.inputs.tables.frame_times import read_frame_times
from rppg_torch.pipeline import fit
from rppg_torch.traces import Traces

FORMAT = 1
MAX_RECORDINGS = 200_000

_MARGIN_S = 300  # of a waveform that is kept on each side of the video, to look for a better offset in
_SOURCES = ("video", "traces")
_REFERENCES = ("beats", "ecg", "ppg", "rates", "rate_bpm")
_SIGNALS = {
    "ppg": (PPG, Reference.from_ppg),
    "ecg": (ECG, Reference.from_ecg),
    "rates": (RATES, Reference.from_rates),
}
_AUTO = "auto"
_TABLES = ("events", "edits")
_SEGMENT = ("start_s", "end_s")
_LARGEST = {"fps": MAX_FPS, "reference_hz": MAX_HZ, "rate_bpm": MAX_BPM, "format": FORMAT} | dict.fromkeys(
    ("offset_s", *_SEGMENT), MAX_DURATION_S
)
"""The columns of numbers, and the greatest value that makes sense in each."""
COLUMNS = (
    "recording",
    "subject",
    *_SOURCES,
    *_REFERENCES,
    "fps",
    "timestamps",
    "regressors",
    "reference_hz",
    "reference_column",
    "offset_s",
    "format",
)

_REGIONS = ("roi", "mask", "landmarks")
_FACE, _TRACK = "which_face", "video_track"  # `face` and `track` are too likely as labels
_SUFFIXES = (*TABLE_SUFFIXES, *VIDEO_SUFFIXES, *IMAGE_SUFFIXES, ".npy", ".npz")


@dataclass(frozen=True)
class Listed(Recording):
    """One row of a manifest, which is its `reference_path`."""

    layout = "manifest"

    line: int = 0
    files: dict[str, Path] = field(default_factory=dict)
    numbers: dict[str, float] = field(default_factory=dict)
    column: str | None = None
    chosen: dict[str, Any] = field(default_factory=dict)
    finds_offset: bool = False

    def fps(self) -> float | None:
        return self.numbers.get("fps")

    def timestamps(self) -> np.ndarray | None:
        return read_frame_times(self.files["timestamps"]) if "timestamps" in self.files else None

    def regressors(self) -> Path | None:
        return self.files.get("regressors")

    def subject_options(self) -> dict[str, Any]:
        return self.chosen

    def reference(self, traces: Traces) -> Reference:
        """The best that the row offers: beats, then ECG, then PPG, then rates. A PPG stays the waveform."""
        warnings: list[str] = []
        best = next((column for column in _REFERENCES if column in self.files | self.numbers), None)
        if best is None:
            raise InputError(
                f"{self.reference_path}, line {self.line} has no reference. "
                f"Fill one of {', '.join(_REFERENCES)}."
            )
        if self.finds_offset:
            offset_s = self._found_offset_s(best, traces)
            found = replace(
                self, finds_offset=False, numbers=self.numbers | {"offset_s": offset_s}
            ).reference(traces)
            return replace(
                found, warnings=(*found.warnings, f"Found an `offset_s` of {offset_s:g}, and used it.")
            )
        reference = self._read(best, traces, warnings, self.column)
        if best != "ppg" and "ppg" in self.files:
            reference = reference.with_waveform_of(self._read("ppg", traces, warnings, None))
        return replace(reference, warnings=tuple(warnings), offset_s=self.numbers.get("offset_s"))

    def _found_offset_s(self, kind: str, traces: Traces) -> float:
        """The number that, written in the manifest, puts the reference in step with the default fit."""
        if kind == "rate_bpm":
            raise InputError(
                "One `rate_bpm` has no times, so it has no offset to find. Leave `offset_s` empty."
            )
        faces = fit(traces).faces
        shift_s = find_offset_s(
            self._read(kind, traces, [], self.column), np.array(faces[0].beats_s if faces else [])
        )
        # Times that miss the video are counted from their first, but an offset may make them meet it.
        times, _ = self._series(kind, [], self.column)

        def first_s(offset_s: float) -> float:
            moved = replace(self, numbers=self.numbers | {"offset_s": offset_s})
            return float(np.nanmin(moved._on_video_clock(times, self.files[kind], traces, [])))

        return round(shift_s + (first_s(0.0) + shift_s - first_s(shift_s)), 2) + 0.0

    def _read(self, kind: str, traces: Traces, warnings: list[str], column: str | None) -> Reference:
        if kind == "rate_bpm":
            if self.numbers.get("reference_hz"):
                warnings.append("The row names no reference file, so `reference_hz` was not used.")
            return Reference.from_rates(np.zeros(1), np.array([self.numbers[kind]]))
        times, values = self._series(kind, warnings, column)
        time_s = self._on_video_clock(times, self.files[kind], traces, warnings)
        if values is None:
            return Reference.from_beats(time_s)
        signal, make = _SIGNALS[kind]
        near = np.abs(time_s - traces.start_s - traces.duration_s / 2) < traces.duration_s / 2 + _MARGIN_S
        return make(time_s[near], values[near]) if signal.is_waveform and near.any() else make(time_s, values)

    def _series(self, kind: str, warnings: list[str], column: str | None) -> tuple[Times, np.ndarray | None]:
        """The times in a reference's file, and its values unless it lists beats."""
        path, rate_hz = self.files[kind], self.numbers.get("reference_hz")
        if kind == "beats":
            notes: list[str] = []
            times = read_beats(path, rate_hz=rate_hz, column=column, warnings=notes)
            warnings += [note for note in notes if "ppg" not in self.files or not note.endswith(UNUSED_RATE)]
            return times, None
        return read_series(path, _SIGNALS[kind][0], rate_hz=rate_hz, column=column, warnings=warnings)

    def _on_video_clock(self, times: Times, path: Path, traces: Traces, warnings: list[str]) -> np.ndarray:
        end_s, offset_s = traces.start_s + traces.duration_s, self.numbers.get("offset_s")
        stamps_s = self.timestamps()

        def placed(end_s: float, warnings: list[str]) -> np.ndarray:
            return times.on_video_clock(stamps_s, end_s, offset_s, path.name, warnings)

        # A reference that starts after these traces may yet lie within the rest of the recording.
        if not np.array_equal(placed(end_s, []), placed(math.inf, []), equal_nan=True):
            end_s = self.span(traces)[1]
        return placed(end_s, warnings)


def read_manifest(path: Path, warnings: list[str], *, segments: bool = False) -> Iterator[Listed]:
    """Read the rows. A fault in the manifest is an error here; one in a file that it names is not.

    With `segments`, as `measure` reads it, a row needs no reference, and may have `start_s`, `end_s`,
    `events` and `edits`.
    """
    known: Sequence[str] = (*COLUMNS, *_SEGMENT) if segments else COLUMNS
    table = read_table(path, names=known)
    warnings += table.warnings
    if table.n_rows > MAX_RECORDINGS:
        raise InputError(f"{path} is past the limit of {MAX_RECORDINGS:,} recordings. Split it.")
    columns = _columns(table, known, [_SOURCES] if segments else [_SOURCES, _REFERENCES], warnings)
    known = (
        *known,
        *_subject_columns(table, columns),
        *(_table_columns(table, columns, warnings) if segments else ()),
    )
    for name, column in columns.items():
        if name == "subject" or name not in known:
            warnings += table.near_twins(column)
    numbers = {
        name: _numbers(table, columns[name], name) for name in _LARGEST if name in columns and name in known
    }
    lines: dict[str, int] = {}
    for row in range(table.n_rows):
        filled = {name: float(one[row]) for name, one in numbers.items() if not math.isnan(one[row])}
        recording = _recording(table, row, columns, known, filled)
        if (line := lines.setdefault(recording.name, recording.line)) != recording.line:
            raise InputError(
                f"{path}, lines {line} and {recording.line} are both {recording.name!r}. "
                "Remove one, or give each its own name in a `recording` column."
            )
        yield recording


def _columns(
    table: Table, known: Sequence[str], required: list[Sequence[str]], warnings: list[str]
) -> dict[str, int]:
    columns: dict[str, int] = {}
    for column, parts in enumerate(table.names):
        name = "_".join(parts)
        if name and columns.setdefault(name, column) != column:
            raise InputError(f"{table.path} has two columns named {name!r}. Rename or remove one.")
        if name not in known and (near := difflib.get_close_matches(name, known, n=1, cutoff=0.8)):
            warnings.append(f"{table.path}: took {table.label(column)} as a label. Did you mean {near[0]!r}?")
    for needed in required:
        if columns.keys().isdisjoint(needed):
            raise InputError(
                f"{table.path} needs a column named one of {', '.join(needed)}; it has {', '.join(columns)}."
            )
    return {name: column for name, column in columns.items() if name}


def _table_columns(table: Table, columns: dict[str, int], warnings: list[str]) -> list[str]:
    """`events` and `edits` stay labels, such as counts of them, unless a cell names a table."""

    def names_a_table(column: int) -> bool:
        cells = table.text(column)
        return any(cell.lower().endswith((*TABLE_SUFFIXES, *PACKED_TABLE_SUFFIXES)) for cell in cells)

    known = []
    for wanted in _TABLES:
        found = [name for name, column in columns.items() if wanted[:-1] in name and names_a_table(column)]
        if wanted in found:
            known.append(wanted)
        elif found:
            label = table.label(columns[found[0]])
            warnings.append(f"{table.path}: took {label} as a label. Did you mean {wanted!r}?")
    return known


def _recording(
    table: Table, row: int, columns: dict[str, int], known: Sequence[str], numbers: dict[str, float]
) -> Listed:
    manifest, line = Path(table.path), int(table.lines[row])
    cells = {name: text for name, column in columns.items() if (text := table.cell(row, column))}
    stated = numbers.get("format", FORMAT)
    check_format(int(stated) if stated % 1 == 0 else stated, FORMAT, manifest)
    source = cells.get("traces") or cells.get("video")
    if source is None:
        raise InputError(f"{manifest}, line {line} names no video or traces. Fill it in, or remove the line.")
    span = "-".join(f"{numbers[edge]:.10g}" if edge in numbers else "" for edge in _SEGMENT)
    name = cells.get("recording", source.replace("\\", "/") + ("" if span == "-" else f"@{span}"))
    files = ["beats", "ecg", "ppg", "rates", "timestamps", "regressors"]
    files += [name for name in _TABLES if name in known and not is_missing(cells.get(name, ""))]
    return Listed(
        name=name,
        subject=cells.get("subject", name),
        source=_locate(manifest.parent, source),
        reference_path=manifest,
        groups={column: cells.get(column, "") for column in columns if column not in known},
        line=line,
        files={column: _locate(manifest.parent, cells[column]) for column in files if column in cells},
        numbers=numbers,
        column=cells.get("reference_column"),
        chosen=_subject_in(table, row, {name: columns[name] for name in cells if name in known}),
        finds_offset=cells.get("offset_s", "").lower() == _AUTO,
    )


def _numbers(table: Table, column: int, name: str) -> np.ndarray:
    """`(row,)`, NaN where a cell is empty or asks for the offset to be found."""
    cells = table.text(column)
    is_given = np.array([name != "offset_s" or cell.lower() != _AUTO for cell in cells])
    for row in np.flatnonzero(is_given).tolist():
        value = to_number(cells[row])
        if value is None or math.isinf(value):
            other = f"write `{_AUTO}`, " * (name == "offset_s")
            raise table.error(row, column, f"is not a number. Correct it, {other}or leave it empty")
        if value <= 0 and name in ("fps", "reference_hz"):
            raise table.error(row, column, "must be above 0")
    values = np.full(len(cells), np.nan)
    values[is_given] = table.rows(is_given).numbers(column, largest=_LARGEST[name])
    return values


# The columns that say whom or what to measure in each recording.


def _subject_columns(table: Table, columns: Mapping[str, int]) -> list[str]:
    """A region's column stays a label, such as a `mask` of yes or no, unless a cell names a file or a box."""
    folder = Path(table.path).parent

    def is_region(name: str, text: str) -> bool:
        is_box = name == "roi" and (text == WHOLE_FRAME or box_in_text(text) is not None)
        is_folder = name == "mask" and bool(text) and _holds_pictures(_locate(folder, text))
        return is_box or is_folder or text.lower().endswith(_SUFFIXES)

    cells = {name: set(table.text(columns[name])) for name in _REGIONS if name in columns}
    return [_FACE, _TRACK, *(name for name, texts in cells.items() if any(is_region(name, x) for x in texts))]


def _subject_in(table: Table, row: int, filled: Mapping[str, int]) -> dict[str, Any]:
    """The arguments of `extract` that a row gives. `filled` are its filled columns, less labels."""
    chosen: dict[str, Any] = {}
    for name, column in filled.items():
        text = table.cell(row, column)
        if name in _REGIONS:
            box = (WHOLE_FRAME if text == WHOLE_FRAME else box_in_text(text)) if name == "roi" else None
            chosen[name] = box or _locate(Path(table.path).parent, text)
        elif name == _FACE:
            try:
                FaceChoice.of(text)
            except UsageError:
                raise table.error(row, column, "is not a face's number from 1, left, right or x y") from None
            chosen["face"] = text
        elif name == _TRACK:
            if (number := to_number(text)) is None or not (number >= 0 and number % 1 == 0):
                raise table.error(row, column, "is not the number of a video track, from 0")
            chosen["track"] = int(number)
    return chosen


def _holds_pictures(folder: Path) -> bool:
    try:
        return any(path.suffix.lower() in IMAGE_SUFFIXES for path in folder.iterdir())
    except (OSError, ValueError):
        return False


def _locate(folder: Path, text: str) -> Path:
    """A path from the manifest's folder, even if it was typed on Windows or its accents came from macOS."""
    plain = text.replace("\\", "/")
    paths = [folder / spelling for spelling in (text, plain, unicodedata.normalize("NFD", plain))]
    try:
        return next(filter(Path.exists, paths), paths[1])
    except OSError:  # reading it will say why
        return paths[1]
