"""Write the tables and the overview of a measurement."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rppg_torch._files import write_csv, write_text
from rppg_torch._version import __version__
from rppg_torch.evaluation.measuring.measurement import ADDED_COLUMNS, COLUMNS, FORMAT, Measurement
from rppg_torch.evaluation.running.checkpoint import Checkpoint
from rppg_torch.result import ADDED_COLUMNS_OF, COLUMNS_OF

FILES = ("recordings.csv", "windows.csv", "report.html", "summary.json")
RESULTS = "results"
"""The folder, beside `FILES`, that holds each recording's own."""


def write_outputs(folder: Path, measurement: Measurement, outcomes: Checkpoint) -> None:
    """Write each file atomically, and `summary.json` last."""
    from rppg_torch.evaluation.measuring.overview import render_overview  # it loads Matplotlib

    labels = outcomes.labels()
    provenance = {"method": measurement.settings["method"], "version": __version__, "format": FORMAT}
    write_csv(
        folder / "recordings.csv",
        [*COLUMNS, *(f"label_{name}" for name in labels), *provenance, *ADDED_COLUMNS],
        (
            [*_recording_cells(row, labels), *provenance.values(), *map(row.get, ADDED_COLUMNS)]
            for row in measurement.recordings
        ),
    )
    write_csv(
        folder / "windows.csv",
        ["recording", "subject", *COLUMNS_OF["windows"], *provenance, *ADDED_COLUMNS_OF["windows"]],
        _window_rows(outcomes, list(provenance.values())),
    )
    write_text(folder / "report.html", render_overview(measurement, outcomes))
    write_text(folder / "summary.json", measurement.to_json() + "\n")


def _recording_cells(row: dict[str, Any], labels: list[str]) -> list[Any]:
    plain = row | {"warnings": " ".join(row["warnings"])}
    return [*map(plain.get, COLUMNS), *map(row["labels"].get, labels)]


def _window_rows(outcomes: Checkpoint, provenance: list[Any]) -> Iterator[list[Any]]:
    for outcome in outcomes:
        for found in outcome.results.values():
            for window in found["windows"]:
                first, added = (map(window.get, names["windows"]) for names in (COLUMNS_OF, ADDED_COLUMNS_OF))
                yield [outcome.recording, outcome.subject, *first, *provenance, *added]
