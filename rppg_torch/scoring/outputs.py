"""Write an evaluation's files, streaming from the outcomes."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from rppg_torch._files import write_text
from rppg_torch.running.outcomes import Outcome, Outcomes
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


def write_outputs(folder: Path, evaluation: Evaluation, outcomes: Outcomes) -> None:
    """A column keeps its place from release to release, so a new one stands last."""
    columns = [*_IDENTITY, *WINDOW_COLUMNS, *_PROVENANCE, *ADDED_WINDOW_COLUMNS]
    outcomes.write_table(folder / "windows.csv", columns, partial(_window_rows, evaluation))
    columns = [*_IDENTITY, *_FIGURES, "failure", "warnings", *outcomes.label_columns(), *_PROVENANCE]
    columns += [*VARIABILITY_METRICS, *VARIABILITY_COLUMNS, "offset_s", "one_reader_mae_bpm"]
    outcomes.write_table(folder / "recordings.csv", columns, partial(_recording_rows, evaluation))
    write_text(folder / "table.md", markdown_table(evaluation))
    write_text(folder / "table.tex", latex_table(evaluation))
    write_text(folder / "report.html", render_report(evaluation, outcomes))
    write_text(folder / "summary.json", evaluation.to_json() + "\n")


def _window_rows(evaluation: Evaluation, outcome: Outcome) -> Iterator[dict[str, Any]]:
    for method, found in outcome.results.items():
        provenance, windows = _provenance(evaluation, method), found["windows"]
        for cells in zip(*windows.values(), strict=True):
            yield provenance | dict(zip(windows, cells, strict=True))


def _recording_rows(evaluation: Evaluation, outcome: Outcome) -> Iterator[dict[str, Any]]:
    for method, overall in evaluation.methods.items():
        failure, found = outcome.failure_of(method), outcome.results.get(method)
        row = {"failure": failure, "warnings": " ".join(outcome.warnings), "offset_s": outcome.offset_s}
        if found and overall["recordings"]:
            row |= figures(found["sums"]) | found["variability"]
            if evaluation.one_reader:
                row["one_reader_mae_bpm"] = figures(found.get("one_reader") or found["sums"])["mae_bpm"]
        else:
            row |= figures({}) | {"variability_reason": failure}
        yield row | _provenance(evaluation, method)


def _provenance(evaluation: Evaluation, method: str) -> dict[str, Any]:
    settings = evaluation.settings
    return {
        "method": method,
        "regions": settings["methods"][method]["regions"],
        "reader": reader_of(settings, method),
        "protocol": settings["protocol"],
        "settings_id": settings["id"],
        "version": evaluation.versions["rppg-torch"],
        "format": FORMAT,
    }
