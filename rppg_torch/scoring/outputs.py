"""Write an evaluation's files, streaming from the checkpoint."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rppg_torch._files import write_csv, write_text
from rppg_torch.running.checkpoint import Checkpoint, Outcome
from rppg_torch.scoring.protocols import ADDED_WINDOW_COLUMNS, WINDOW_COLUMNS
from rppg_torch.scoring.report import render_report
from rppg_torch.scoring.summary import (
    COUNTS,
    FORMAT,
    PULSE_METRICS,
    VARIABILITY_METRICS,
    Evaluation,
    figures,
    reader_of,
)
from rppg_torch.scoring.tables import latex_table, markdown_table
from rppg_torch.scoring.truth import VARIABILITY_COLUMNS

_IDENTITY = ("recording", "subject", "method")
_PROVENANCE = ("regions", "reader", "protocol", "settings_id", "version", "format")
_FIGURES = (*PULSE_METRICS, *COUNTS[1:])


def write_outputs(folder: Path, evaluation: Evaluation, outcomes: Checkpoint) -> None:
    """Write each file atomically, and `summary.json` last. Newer columns follow the older ones."""
    labels = outcomes.labels()
    write_csv(
        folder / "windows.csv",
        [*_IDENTITY, *WINDOW_COLUMNS, *_PROVENANCE, *ADDED_WINDOW_COLUMNS],
        (row for outcome in outcomes for row in _window_rows(outcome, evaluation)),
    )
    write_csv(
        folder / "recordings.csv",
        [
            *_IDENTITY,
            *_FIGURES,
            "failure",
            "warnings",
            *(f"label_{name}" for name in labels),
            *_PROVENANCE,
            *VARIABILITY_METRICS,
            *VARIABILITY_COLUMNS,
            "offset_s",
            "one_reader_mae_bpm",
        ],
        (row for outcome in outcomes for row in _recording_rows(outcome, evaluation, labels)),
    )
    write_text(folder / "table.md", markdown_table(evaluation))
    write_text(folder / "table.tex", latex_table(evaluation))
    write_text(folder / "report.html", render_report(evaluation, outcomes))
    write_text(folder / "summary.json", evaluation.to_json() + "\n")


def _window_rows(outcome: Outcome, evaluation: Evaluation) -> Iterator[list[Any]]:
    for method, found in outcome.results.items():
        provenance = _provenance(evaluation, method)
        first, added = (
            zip(*map(found["windows"].get, names), strict=True)
            for names in (WINDOW_COLUMNS, ADDED_WINDOW_COLUMNS)
        )
        for window, more in zip(first, added, strict=True):
            yield [outcome.recording, outcome.subject, method, *window, *provenance, *more]


def _recording_rows(outcome: Outcome, evaluation: Evaluation, labels: list[str]) -> Iterator[list[Any]]:
    for method, overall in evaluation.methods.items():
        is_scored = method in outcome.results and overall["recordings"]
        found = figures(outcome.results[method]["sums"] if is_scored else {})
        own = (
            outcome.results[method]["variability"]
            if is_scored
            else {"variability_reason": outcome.failure_of(method)}
        )
        yield [
            *(outcome.recording, outcome.subject, method),
            *(found[name] for name in _FIGURES),
            *(outcome.failure_of(method), " ".join(outcome.warnings)),
            *map(outcome.labels.get, labels),
            *_provenance(evaluation, method),
            *(found[name] for name in VARIABILITY_METRICS),
            *map(own.get, VARIABILITY_COLUMNS),
            outcome.offset_s,
            figures(outcome.results[method].get("one_reader") or outcome.results[method]["sums"])["mae_bpm"]
            if is_scored and evaluation.one_reader
            else None,
        ]


def _provenance(evaluation: Evaluation, method: str) -> list[Any]:
    settings, config = evaluation.settings, evaluation.settings["methods"][method]
    return [
        config["regions"],
        reader_of(settings, method),
        settings["protocol"],
        settings["id"],
        evaluation.versions["rppg-torch"],
        FORMAT,
    ]
