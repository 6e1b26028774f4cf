"""The job of `measure`."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from statistics import fmean
from typing import Any

import torch

from rppg_torch._files import write_text
from rppg_torch._version import __version__
from rppg_torch.datasets import Recording, Reference
from rppg_torch.datasets.manifest import Listed
from rppg_torch.estimator import Estimator
from rppg_torch.evaluation.measuring.measurement import ADDED_COLUMNS, COLUMNS, Measurement
from rppg_torch.evaluation.measuring.outputs import RESULTS, write_outputs
from rppg_torch.evaluation.running.cache import NO_FACE, digest
from rppg_torch.evaluation.running.checkpoint import Checkpoint, Outcome, RunLog
from rppg_torch.evaluation.running.job import Batch, Job
from rppg_torch.evaluation.running.preparation import Preparation, Prepared
from rppg_torch.evaluation.running.run import versions
from rppg_torch.result import FaceResult, Result
from rppg_torch.traces import Traces
from rppg_torch.vitals import reasons

LEAST_COVERAGE = 0.5
"""A recording is doubtful unless at least this share of its windows have a trusted rate."""

_VARIABILITY = ("sdnn_ms", "rmssd_ms", "lf_hf", "pnn50_percent", "lf_ms2", "hf_ms2", "n_left_out")
_LONGEST_NAME = 60  # characters, which at four bytes each still fit a file name


class Segments(Preparation):
    """Extracts the part of each recording that its manifest asks for, and reads no reference."""

    def part(self, recording: Recording) -> dict[str, Any]:
        numbers = recording.numbers if isinstance(recording, Listed) else {}
        part = {"start": numbers.get("start_s"), "end": numbers.get("end_s")}
        return {name: value for name, value in part.items() if value is not None} | super().part(recording)

    def reference(self, recording: Recording, traces: Traces) -> Reference:
        return Reference()


class Measuring(Job[Measurement]):
    """Writes each recording's `result.json` as soon as it is known, and the tables at the end.

    Args:
        estimator: The method and its reader.
        recordings: All of the run's.
        folder: Where the files go.
        warnings: Those of listing the recordings.
        resumable: False for a user's module, which may have been edited since a killed run.
    """

    def __init__(
        self,
        estimator: Estimator,
        recordings: Sequence[Recording],
        folder: Path,
        warnings: list[str],
        *,
        resumable: bool,
    ) -> None:
        self.label, self.settings = estimator.config.method, estimator.config.to_dict()
        super().__init__({self.label: estimator}, digest(self.settings, __version__) if resumable else None)
        self.folder, self.warnings = folder, warnings
        self.sources = [str(recording.source) for recording in recordings]
        self.paths = _result_paths([recording.name for recording in recordings])

    def process(self, batch: Batch, device: torch.device) -> None:
        faces = self.estimate(self.label, batch)
        for item, outcome in batch.items():
            if outcome.failures:
                continue
            traces, face, path = item.traces[self.label], faces.get(item), self.paths[item.index]
            write_text(self.folder / path, self._result(traces, face).to_json() + "\n")
            outcome.warnings = [warning for warning in outcome.warnings if warning != NO_FACE]
            outcome.warnings += reasons.warnings_of([face] if face else [])
            span = {
                "start_s": round(traces.start_s, 6),
                "end_s": round(traces.start_s + traces.duration_s, 6),
            }
            outcome.results[self.label] = {
                "row": {**_describe(face), **span, "result": path},
                "windows": [vars(window) for window in face.windows] if face else [],
            }

    def is_done(self, item: Prepared, earlier: Outcome) -> bool:
        path = self.paths[item.index]
        is_same = not earlier.failures and earlier.results[self.label]["row"]["result"] == path
        return is_same and (self.folder / path).is_file()

    def summarise(self, outcomes: Checkpoint) -> Measurement:
        log, rows = RunLog(list(self.warnings)), []
        for outcome, source in zip(outcomes, self.sources, strict=True):
            log.add(outcome)
            failure = outcome.failure_of(self.label)
            found = _blank("failed", failure) if failure else outcome.results[self.label]["row"]
            known = {"recording": outcome.recording, "subject": outcome.subject, "source": source}
            rows.append(
                dict.fromkeys(COLUMNS + ADDED_COLUMNS)
                | known
                | found
                | {"warnings": outcome.warnings, "labels": outcome.labels}
            )
        failed = [{"recording": one["recording"], "reason": one["reason"]} for one in log.failed]
        return Measurement(rows, failed, log.warnings, self.settings, versions(), log.counts, self.folder)

    def write(self, summary: Measurement, outcomes: Checkpoint, folder: Path) -> None:
        for row, path in zip(summary.recordings, self.paths, strict=True):
            if row["result"] is None:  # an earlier run's result must not pass for this one's
                with suppress(OSError):
                    (folder / path).unlink()
        write_outputs(folder, summary, outcomes)

    def _result(self, traces: Traces, face: FaceResult | None) -> Result:
        faces = [face] if face else []
        return Result(
            method=self.label,
            duration_s=traces.duration_s,
            faces=faces,
            reason=None if face else reasons.NO_FACE,
            warnings=[warning for warning in traces.warnings if warning != NO_FACE]
            + reasons.warnings_of(faces),
            settings=self.settings | ({"regions": traces.regions} if face else {}),
        )


def _describe(face: FaceResult | None) -> dict[str, Any]:
    """The columns of `recordings.csv` that come from a recording's result."""
    if face is None:
        return _blank("no_rate", reasons.NO_FACE) | {"coverage": 0.0, "windows": 0}
    withheld = [window.reason for window in face.windows if window.rate_bpm is None]
    coverage = 1 - len(withheld) / len(face.windows) if face.windows else 0.0
    status, reason, variability = "ok", None, face.variability
    if face.rate_bpm is None:
        status, reason = "no_rate", face.reason
    elif coverage < LEAST_COVERAGE:
        status, reason = "doubtful", Counter(withheld).most_common(1)[0][0]
    return {
        "status": status,
        "reason": reason,
        "rate_bpm": face.rate_bpm,
        "coverage": coverage,
        "windows": len(face.windows),
        "irregular": fmean(window.irregular for window in face.windows) if face.windows else None,
        **{name: getattr(variability, name) for name in _VARIABILITY},
        **variability._interval_columns(),
        "variability_reason": variability.reason,
        "breathing_per_min": face.breathing_per_min,
        "breathing_reason": face.breathing_reason,
    }


def _blank(status: str, reason: str) -> dict[str, Any]:
    """The row of a recording that gave nothing. One reason stands for every measure."""
    return {"status": status} | dict.fromkeys(("reason", "variability_reason", "breathing_reason"), reason)


def _result_paths(names: Sequence[str]) -> list[str]:
    """A folder for each recording. Whatever its name, that lies in `RESULTS` and is no other's."""
    paths, taken = [], set()
    for name in names:
        folder = re.sub(r"[^\w.@-]+", "_", name).strip(".")
        if not 0 < len(folder) <= _LONGEST_NAME or folder.casefold() in taken:
            folder = f"{folder[-_LONGEST_NAME + 9 :].strip('.')}-{digest(name)[:8]}"
        taken.add(folder.casefold())
        paths.append(f"{RESULTS}/{folder}/result.json")
    return paths
