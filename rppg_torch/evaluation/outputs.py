"""Write an evaluation's files, streaming from the ledger."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rppg_torch._files import write_csv, write_text
from rppg_torch.evaluation.ledger import Entry, Ledger
from rppg_torch.evaluation.protocols import WINDOW_COLUMNS
from rppg_torch.evaluation.report import render_report
from rppg_torch.evaluation.summary import COUNTS, FORMAT, METRICS, Evaluation, figures
from rppg_torch.evaluation.tables import latex_table, markdown_table

_IDENTITY = ("recording", "subject", "method")
_PROVENANCE = ("regions", "reader", "protocol", "settings_id", "version", "format")
_FIGURES = (*METRICS, *COUNTS[1:])


def write_outputs(folder: Path, evaluation: Evaluation, ledger: Ledger) -> None:
    """Write each file atomically, and `summary.json` last."""
    labels = list(dict.fromkeys(column for entry in ledger for column in entry.labels))
    write_csv(
        folder / "windows.csv",
        [*_IDENTITY, *WINDOW_COLUMNS, *_PROVENANCE],
        (row for entry in ledger for row in _window_rows(entry, evaluation)),
    )
    write_csv(
        folder / "recordings.csv",
        [*_IDENTITY, *_FIGURES, "failure", "warnings", *(f"label_{name}" for name in labels), *_PROVENANCE],
        (row for entry in ledger for row in _recording_rows(entry, evaluation, labels)),
    )
    write_text(folder / "table.md", markdown_table(evaluation))
    write_text(folder / "table.tex", latex_table(evaluation))
    write_text(folder / "report.html", render_report(evaluation, ledger))
    write_text(folder / "summary.json", evaluation.to_json() + "\n")


def _window_rows(entry: Entry, evaluation: Evaluation) -> Iterator[list[Any]]:
    for method, found in entry.scores.items():
        provenance = _provenance(evaluation, method)
        for window in zip(*(found["windows"][name] for name in WINDOW_COLUMNS), strict=True):
            yield [entry.recording, entry.subject, method, *window, *provenance]


def _recording_rows(entry: Entry, evaluation: Evaluation, labels: list[str]) -> Iterator[list[Any]]:
    for method in evaluation.methods:
        found = figures(entry.scores[method]["tally"] if method in entry.scores else {})
        reasons = [failure["reason"] for failure in entry.failures if failure.get("method", method) == method]
        yield [
            *(entry.recording, entry.subject, method),
            *(found[name] for name in _FIGURES),
            *(" ".join(reasons), " ".join(entry.warnings)),
            *map(entry.labels.get, labels),
            *_provenance(evaluation, method),
        ]


def _provenance(evaluation: Evaluation, method: str) -> list[Any]:
    settings, config = evaluation.settings, evaluation.settings["methods"][method]
    reader = "toolbox" if settings["protocol"] == "toolbox" else config["reader"]
    return [
        config["regions"],
        reader,
        settings["protocol"],
        settings["id"],
        evaluation.versions["rppg-torch"],
        FORMAT,
    ]
