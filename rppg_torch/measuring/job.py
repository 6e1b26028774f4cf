"""The job of `measure`: read and fit each recording, write its own files, and at the end write the tables."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from rppg_torch._files import remove, unless_there, write_text
from rppg_torch._store import opened_arrays, write_arrays
from rppg_torch._version import __version__
from rppg_torch.datasets import Recording, Reference
from rppg_torch.datasets.entries import PICTURES, Entry
from rppg_torch.datasets.keys import digest
from rppg_torch.datasets.manifest import Listed
from rppg_torch.errors import InputError, reason_for
from rppg_torch.estimator import Batches, Estimator, results_of
from rppg_torch.inputs.edits import read_edits
from rppg_torch.inputs.events import read_events
from rppg_torch.measuring import rows
from rppg_torch.measuring.measurement import (
    ADDED_COLUMNS,
    COLUMNS,
    FACES,
    FORMAT,
    PAGE,
    RESULT,
    RESULTS,
    Measurement,
    folders_for,
)
from rppg_torch.measuring.overview import methods_paragraph, write_overview
from rppg_torch.report.fit_report import render_recording
from rppg_torch.report.folders import FolderNames
from rppg_torch.report.page import PLOTLY
from rppg_torch.result import ADDED_COLUMNS_OF, COLUMNS_OF, FaceResult, Result, spans
from rppg_torch.result.editing import with_table
from rppg_torch.running.job import Due, Job, draft_of, versions
from rppg_torch.running.outcomes import Outcome, Outcomes, RunLog
from rppg_torch.running.preparation import Preparation, Prepared
from rppg_torch.traces import Traces
from rppg_torch.vitals import reasons


class MeasurePreparation(Preparation):
    """Extracts the part of each recording that its manifest asks for, and reads its events and edits.

    Args:
        draft: The cache takes no picture of a face, so those for the pages wait in this folder, if any.
        out: Where the last run may have left some.
    """

    def __init__(self, *arguments: Any, draft: Path | None, out: Path) -> None:
        super().__init__(*arguments)
        self._draft, self._out = draft, out

    def fill(self, prepared: Prepared) -> None:
        recording = prepared.recording  # its tables come first, so that a bad one costs no video
        if path := _table_of(recording, "events"):
            prepared.events = read_events(path, prepared.warnings, stamps_s=recording.timeline().stamps_s)
        if path := _table_of(recording, "edits"):
            prepared.edits = read_edits(path)
            prepared.warnings += prepared.edits.warnings
        super().fill(prepared)

    def part(self, recording: Recording) -> dict[str, Any]:
        numbers = recording.numbers if isinstance(recording, Listed) else {}
        part = {"start": numbers.get("start_s"), "end": numbers.get("end_s")}
        return {name: value for name, value in part.items() if value is not None} | super().part(recording)

    def reference(self, prepared: Prepared) -> Reference:
        return Reference()

    def keep_pictures(self, entry: Entry) -> None:
        """Those of every candidate. In the end only the subject's stay."""
        for number, candidate in enumerate(entry.candidates) if self._draft else ():
            self._keep(_pictures_name(entry, number), candidate.traces)

    def with_pictures(self, entry: Entry) -> Entry:
        """With those that this run, or else the last one into its folder, has kept."""

        def pictured(number: int, traces: Traces) -> Traces:
            name = _pictures_name(entry, number)
            for folder in (self._draft, self._out) if self._draft else ():
                with suppress(InputError), opened_arrays(folder / name, "measure") as stored:
                    kept: dict[str, Any] = {x: torch.from_numpy(stored[x]) for x in PICTURES if x in stored}
                    traces = replace(traces, **kept)
                    if folder == self._out:
                        self._keep(name, traces)
                    break
            return traces

        return entry.changed(pictured)

    def _keep(self, name: str, traces: Traces) -> None:
        pictures = {part: x for part in PICTURES if (x := getattr(traces, part)) is not None}
        if pictures and self._draft:
            with unless_there(self._draft / name):
                write_arrays(self._draft / name, pictures)


class Measuring(Job[Measurement]):
    """Writes each recording's `result.json` and page as soon as they are known, and the tables at the end.

    Args:
        estimator: The method and its reader.
        recordings: All of the run's.
        out: Where the files go once the run has ended.
        warnings: Those of listing the recordings.
        resumable: False for a user's module, which may have been edited since a killed run.
        pages: Whether each recording gets a report of its own.
        trend_s: The length and the hop of the spans in `trends.csv`.
        names: Keeps the names of outside folders from the pages, and so from their links.
    """

    command = "measure"

    def __init__(
        self,
        estimator: Estimator,
        recordings: Sequence[Recording],
        out: Path,
        warnings: list[str],
        *,
        resumable: bool,
        pages: bool,
        trend_s: tuple[float, float],
        names: FolderNames,
    ) -> None:
        self.label, self.settings = estimator.config.method, estimator.settings
        super().__init__(
            {self.label: estimator}, digest(self.settings, pages, trend_s) if resumable else None, warnings
        )
        self.out, self.draft, self.pages, self.names = out, draft_of(out, self.command), pages, names
        self.trend_s = trend_s
        self.sources = [str(recording.source) for recording in recordings]
        self.folders = folders_for([names.hide(recording.name) for recording in recordings])
        own = (RESULT, PAGE) if pages else (RESULT,)
        self.more_files = tuple(f"{folder}/{name}" for folder in self.folders for name in own)
        self.more_files += (PLOTLY,) * pages
        self.more_files += ("events.csv",) * any(_table_of(one, "events") for one in recordings)

    def process(self, due: Due, batches: Batches) -> None:
        faces = self.estimate(self.label, due, results_of, batches)
        for item, outcome in due.items():
            if not outcome.failures:
                self._record(item, outcome, faces.get(item))

    def note_failure(self, item: Prepared, outcome: Outcome) -> None:
        """Its events keep their rows, so that a study's design stays whole."""
        outcome.events = [
            spans.blank_row(one, "failed", outcome.failure_of(self.label)) for one in item.events
        ]

    def is_done(self, item: Prepared, earlier: Outcome) -> bool:
        checksums = {} if earlier.failures else earlier.results[self.label]["files"]
        has_result = f"{self.folders[item.index]}/{RESULT}" in checksums
        return has_result and checksums == {name: _checksum(self.draft / name) for name in checksums}

    def summarise(self, outcomes: Outcomes) -> Measurement:
        log, recordings = RunLog(list(self.warnings)), []
        for outcome, source in zip(outcomes, self.sources, strict=True):
            log.add(outcome)
            known = {"recording": outcome.recording, "subject": outcome.subject, "source": source}
            more = {"warnings": outcome.warnings, "labels": outcome.labels}
            failure = outcome.failure_of(self.label)
            found = spans.blank_cells("failed", failure) if failure else outcome.results[self.label]["row"]
            recordings.append(dict.fromkeys(COLUMNS + ADDED_COLUMNS) | known | found | more)
        failed = [{"recording": one["recording"], "reason": one["reason"]} for one in log.failed]
        paragraph = methods_paragraph(self.estimators[self.label], outcomes, versions(), self.trend_s)
        return Measurement(
            recordings, failed, log.warnings, self.settings, versions(), log.counts, self.out, paragraph
        )

    def write(self, summary: Measurement, outcomes: Outcomes, folder: Path) -> None:
        """A killed run with other recordings or settings may have left more files, which go first."""
        results = (found for outcome in outcomes for found in outcome.results.values())
        kept = {folder / name for found in results for name in (*found["files"], *found["pictures"])}
        remove(set(folder.glob(f"{RESULTS}/*/*")) - kept)
        self._write_tables(summary, outcomes, folder)
        write_overview(replace(summary, folder=folder), outcomes, self.names, pages=self.pages)
        write_text(folder / "summary.json", summary.to_json() + "\n")

    def _record(self, item: Prepared, outcome: Outcome, face: FaceResult | None) -> None:
        """Write a recording's own files, and put its rows into its outcome."""
        subject, number, warnings = item.chosen[self.label]
        span_s = round(subject.start_s, 6), round(subject.start_s + subject.duration_s, 6)
        looped = reasons.warnings_of([face.loop_s] if face else [])
        result = Result(
            method=self.label,
            duration_s=subject.duration_s,
            faces=[face] if face else [],
            reason=None if face else reasons.NO_FACE,
            warnings=[*warnings, *looped],
            settings=self.settings | ({"regions": subject.regions} if isinstance(subject, Traces) else {}),
            provenance=subject.describe() if isinstance(subject, Traces) else {},
        ).with_trend(*self.trend_s)
        folder = self.folders[item.index]
        result_name, page_name = f"{folder}/{RESULT}", f"{folder}/{PAGE}" if self.pages else None
        try:
            result = with_table(result, item.edits) if item.edits else result
            face = result.faces[0] if face else None
            outcome.events, trends = rows.event_rows(item.events, face, span_s), face._trends if face else []
            texts = {result_name: result.to_json() + "\n"}
            if page_name:
                texts[page_name] = render_recording(
                    result,
                    self.names,
                    title=outcome.recording,
                    study="../..",
                    events=outcome.events,
                )
        except Exception as error:
            outcome.fail(reason_for(error), self.label)
            return
        for name, text in texts.items():
            write_text(self.draft / name, text)
        outcome.warnings += looped + spans.overrun_warnings(outcome.events)
        places = {"start_s": span_s[0], "end_s": span_s[1], "result": result_name, "report": page_name}
        outcome.results[self.label] = {
            "row": rows.recording_cells(face) | places,
            "windows": [vars(window) for window in face.windows] if face else [],
            "beats": rows.beat_rows(face) if face else [],
            "trends": trends,
            "files": {name: _checksum(self.draft / name) for name in texts},
            "pictures": [_pictures_name(item.entries[self.label], number)] * self.pages,
        }

    def _write_tables(self, summary: Measurement, outcomes: Outcomes, folder: Path) -> None:
        """A column keeps its place from release to release, so a new one stands last."""
        provenance = {"method": self.settings["method"], "version": __version__, "format": FORMAT}
        identity, labels, recordings = (
            ("recording", "subject"),
            outcomes.label_columns(),
            iter(summary.recordings),
        )
        own = _own_columns(outcomes, {*identity, *spans.COLUMNS, *spans.ADDED_COLUMNS, *labels, *provenance})

        def rows_of(table: str, outcome: Outcome) -> Iterator[dict[str, Any]]:
            found = outcome.results.get(self.label, {}).get(table, ())
            if table == "recordings":
                found = [next(recordings) | {"warnings": " ".join(outcome.warnings)}]
            elif table == "beats":
                found = (dict(zip(rows.BEAT_COLUMNS, cells, strict=True)) for cells in found)
            elif table == "events":
                found = (row | {own[name]: x for name, x in row["columns"].items()} for row in outcome.events)
            return (row | provenance for row in found)

        tables = {
            "recordings": [*COLUMNS, *labels, *provenance, *ADDED_COLUMNS],
            "windows": [
                *identity,
                *COLUMNS_OF["windows"],
                *provenance,
                *ADDED_COLUMNS_OF["windows"],
                *labels,
            ],
            "beats": [*identity, *rows.BEAT_COLUMNS, *labels, *provenance],
            "events": [*identity, *spans.COLUMNS, *own.values(), *labels, *provenance, *spans.ADDED_COLUMNS],
            "trends": [*identity, *spans.COLUMNS, *labels, *provenance, *spans.ADDED_COLUMNS],
        }
        for table, columns in tables.items():
            if table != "events" or "events.csv" in self.more_files:
                outcomes.write_table(folder / f"{table}.csv", columns, partial(rows_of, table))


def _own_columns(outcomes: Outcomes, ours: set[str]) -> Mapping[str, str]:
    """The user's columns of events, each with a name that is not mistaken for one of the table's own."""
    names = {name: name for outcome in outcomes for row in outcome.events for name in row["columns"]}
    for name in names.keys() & ours:
        while names[name] in ours or names[name] in names:
            names[name] = f"event_{names[name]}"
    return names


def _table_of(recording: Recording, column: str) -> Path | None:
    return recording.files.get(column) if isinstance(recording, Listed) else None


def _pictures_name(entry: Entry, number: int | None) -> str:
    return f"{FACES}/{entry.path.stem}-{number}.npz"


def _checksum(path: Path) -> int | None:
    """By which a resumed run knows that a file is still whole."""
    return zlib.crc32(path.read_bytes()) if path.is_file() else None
