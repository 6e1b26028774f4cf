"""Write the tables and the overview of a measurement."""

from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any

from rppg_torch._files import write_csv, write_text
from rppg_torch._version import __version__
from rppg_torch.evaluation.measuring.measurement import COLUMNS, FORMAT, Measurement
from rppg_torch.evaluation.running.checkpoint import Checkpoint
from rppg_torch.result import Window

FILES = ("recordings.csv", "windows.csv", "report.html", "summary.json")
RESULTS = "results"
"""The folder, beside `FILES`, that holds each recording's own."""

_WINDOW_COLUMNS = [item.name for item in fields(Window)]


def write_outputs(folder: Path, measurement: Measurement, outcomes: Checkpoint) -> None:
    """Write each file atomically, and `summary.json` last."""
    from rppg_torch.evaluation.measuring.overview import render_overview  # it loads Matplotlib

    labels = outcomes.labels()
    provenance = {"method": measurement.settings["method"], "version": __version__, "format": FORMAT}
    write_csv(
        folder / "recordings.csv",
        [*COLUMNS, *(f"label_{name}" for name in labels), *provenance],
        ([*_recording_cells(row, labels), *provenance.values()] for row in measurement.recordings),
    )
    write_csv(
        folder / "windows.csv",
        ["recording", "subject", *_WINDOW_COLUMNS, *provenance],
        ([*cells, *provenance.values()] for cells in _window_cells(outcomes)),
    )
    write_text(folder / "report.html", render_overview(measurement, outcomes))
    write_text(folder / "summary.json", measurement.to_json() + "\n")


def _recording_cells(row: dict[str, Any], labels: list[str]) -> list[Any]:
    plain = row | {"warnings": " ".join(row["warnings"])}
    return [*map(plain.get, COLUMNS), *map(row["labels"].get, labels)]


def _window_cells(outcomes: Checkpoint) -> Iterator[list[Any]]:
    for outcome in outcomes:
        for found in outcome.results.values():
            for window in found["windows"]:
                yield [outcome.recording, outcome.subject, *map(window.get, _WINDOW_COLUMNS)]
