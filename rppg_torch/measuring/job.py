"""The job of `measure`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch

from rppg_torch._files import write_text
from rppg_torch.datasets import Recording
from rppg_torch.datasets.cache.entries import NO_FACE, digest
from rppg_torch.errors import reason_for
from rppg_torch.estimator import Estimator, results_of
from rppg_torch.measuring.beats import beat_rows
from rppg_torch.measuring.events import EventCutter, blank_row, overrun_warnings
from rppg_torch.measuring.measurement import ADDED_COLUMNS, COLUMNS, Measurement
from rppg_torch.measuring.outputs import write_outputs
from rppg_torch.measuring.overview import methods_paragraph
from rppg_torch.measuring.results import PAGE, RESULT, Results, folders_for
from rppg_torch.measuring.rows import blank_cells, recording_cells
from rppg_torch.measuring.segments import events_of
from rppg_torch.report.fit_report import render_recording
from rppg_torch.report.folders import FolderNames
from rppg_torch.result import FaceResult, Result
from rppg_torch.running.checkpoint import Checkpoint, Outcome, RunLog
from rppg_torch.running.job import Batch, Job
from rppg_torch.running.preparation import Prepared
from rppg_torch.running.run import draft_of, versions
from rppg_torch.traces import Traces
from rppg_torch.vitals import reasons


class Measuring(Job[Measurement]):
    """Writes each recording's `result.json` and page as soon as they are known, and the tables at the end.

    Args:
        estimator: The method and its reader.
        recordings: All of the run's.
        folder: Where the files go.
        warnings: Those of listing the recordings.
        resumable: False for a user's module, which may have been edited since a killed run.
        pages: Whether each recording gets a report of its own.
        names: Keeps the names of outside folders from the pages, and so from their links.
    """

    command = "measure"

    def __init__(
        self,
        estimator: Estimator,
        recordings: Sequence[Recording],
        folder: Path,
        warnings: list[str],
        *,
        resumable: bool,
        pages: bool,
        names: FolderNames,
    ) -> None:
        self.label, self.settings = estimator.config.method, estimator.settings
        fingerprint = digest(self.settings, pages) if resumable else None
        super().__init__({self.label: estimator}, fingerprint, warnings)
        self.earlier, self.results = Results(folder), Results(draft_of(folder, self.command))
        self.pages, self.names = pages, names
        self.sources = [str(recording.source) for recording in recordings]
        self.folders = folders_for([names.hide(recording.name) for recording in recordings])
        self.has_events = any(map(events_of, recordings))
        own = (RESULT, PAGE) if pages else (RESULT,)
        self.more_files = tuple(f"{one}/{name}" for one in self.folders for name in own)
        self.more_files += ("events.csv",) * self.has_events

    def process(self, batch: Batch, device: torch.device) -> None:
        for item in (item for item in batch if self.pages and item.traces):
            entry, traces = item.paths[self.label], item.traces[self.label]
            if (pictured := self.results.with_pictures(entry, traces)) is traces:
                pictured = self.earlier.with_pictures(entry, traces)
                self.results.keep_pictures(entry, pictured)
            item.traces[self.label] = pictured
        faces = self.estimate(self.label, batch, results_of)
        for item, outcome in batch.items():
            if not outcome.failures:
                self._record(item, outcome, faces.get(item))

    def note_failure(self, item: Prepared, outcome: Outcome) -> None:
        """Its events keep their rows, so that a study's design stays whole."""
        outcome.events = [blank_row(one, "failed", outcome.failure_of(self.label)) for one in item.events]

    def is_done(self, item: Prepared, earlier: Outcome) -> bool:
        files = {} if earlier.failures else earlier.results[self.label].get("files", {})
        return f"{self.folders[item.index]}/{RESULT}" in files and all(
            self.results.checksum(name) == checksum for name, checksum in files.items()
        )

    def summarise(self, outcomes: Checkpoint) -> Measurement:
        log, rows = RunLog(list(self.warnings)), []
        for outcome, source in zip(outcomes, self.sources, strict=True):
            log.add(outcome)
            failure = outcome.failure_of(self.label)
            found = blank_cells("failed", failure) if failure else outcome.results[self.label]["row"]
            known = {"recording": outcome.recording, "subject": outcome.subject, "source": source}
            rows.append(
                dict.fromkeys(COLUMNS + ADDED_COLUMNS)
                | known
                | found
                | {"warnings": outcome.warnings, "labels": outcome.labels}
            )
        failed = [{"recording": one["recording"], "reason": one["reason"]} for one in log.failed]
        paragraph = methods_paragraph(self.estimators[self.label], outcomes, versions())
        return Measurement(
            rows, failed, log.warnings, self.settings, versions(), log.counts, self.earlier.out, paragraph
        )

    def write(self, summary: Measurement, outcomes: Checkpoint, folder: Path) -> None:
        files = {row[name] for row in summary.recordings for name in ("result", "report")}
        self.results.keep_only(
            files, {found["pictures"] for one in outcomes for found in one.results.values()}
        )
        write_outputs(
            folder, replace(summary, folder=folder), outcomes, self.names, has_events=self.has_events
        )

    def _record(self, item: Prepared, outcome: Outcome, face: FaceResult | None) -> None:
        traces, folder = item.traces[self.label], self.folders[item.index]
        span_s = round(traces.start_s, 6), round(traces.start_s + traces.duration_s, 6)
        result = self._result(traces, face)
        try:
            outcome.events = list(
                map(
                    EventCutter(span_s, face, face._beats if face and face.rate_bpm else None).row,
                    item.events,
                )
            )
            texts = {f"{folder}/{RESULT}": result.to_json() + "\n"}
            if self.pages:
                texts[f"{folder}/{PAGE}"] = self._page(result, outcome)
        except Exception as error:
            outcome.fail(reason_for(error), self.label)
            return
        for name, text in texts.items():
            write_text(self.results.out / name, text)
        outcome.warnings = [warning for warning in outcome.warnings if warning != NO_FACE]
        outcome.warnings += reasons.warnings_of(one.loop_s for one in result.faces) + overrun_warnings(
            outcome.events
        )
        paths = {"result": f"{folder}/{RESULT}", "report": f"{folder}/{PAGE}" if self.pages else None}
        outcome.results[self.label] = {
            "row": {**recording_cells(face), "start_s": span_s[0], "end_s": span_s[1], **paths},
            "windows": [vars(window) for window in face.windows] if face else [],
            "beats": beat_rows(face) if face else [],
            "files": {name: self.results.checksum(name) for name in texts},
            "pictures": item.paths[self.label].name if self.pages else None,
        }

    def _page(self, result: Result, outcome: Outcome) -> str:
        return render_recording(
            result, self.names, title=outcome.recording, overview=f"../../{PAGE}", events=outcome.events
        )

    def _result(self, traces: Traces, face: FaceResult | None) -> Result:
        faces = [face] if face else []
        return Result(
            method=self.label,
            duration_s=traces.duration_s,
            faces=faces,
            reason=None if face else reasons.NO_FACE,
            warnings=[warning for warning in traces.warnings if warning != NO_FACE]
            + reasons.warnings_of(one.loop_s for one in faces),
            settings=self.settings | ({"regions": traces.regions} if face else {}),
            provenance=traces.describe() if face else {},
        )
