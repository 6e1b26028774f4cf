"""Write the tables and the overview of a measurement, streaming from the checkpoint."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rppg_torch._files import write_csv, write_text
from rppg_torch._version import __version__
from rppg_torch.measuring import beats, events
from rppg_torch.measuring.measurement import ADDED_COLUMNS, COLUMNS, FORMAT, Measurement
from rppg_torch.measuring.overview import render_overview
from rppg_torch.report.folders import FolderNames
from rppg_torch.result import ADDED_COLUMNS_OF, COLUMNS_OF
from rppg_torch.running.checkpoint import Checkpoint, Outcome

_IDENTITY = ("recording", "subject")

Rows = Iterator[list[Any]]


def write_outputs(
    folder: Path, measurement: Measurement, outcomes: Checkpoint, names: FolderNames, *, has_events: bool
) -> None:
    """Write each file atomically, and `summary.json` last."""
    provenance = {"method": measurement.settings["method"], "version": __version__, "format": FORMAT}
    tables = _Tables(outcomes, outcomes.labels(), provenance)
    files = {
        "recordings": tables.recordings(measurement),
        "windows": tables.windows(),
        "beats": tables.beats(),
    }
    for name, rows in (files | ({"events": tables.events()} if has_events else {})).items():
        write_csv(folder / f"{name}.csv", next(rows), rows)
    write_text(folder / "report.html", render_overview(measurement, outcomes, names))
    write_text(folder / "summary.json", measurement.to_json() + "\n")


@dataclass(frozen=True)
class _Tables:
    """Each method yields a header and then the rows. Columns that came later stand last."""

    outcomes: Checkpoint
    labels: list[str]
    provenance: dict[str, Any]

    def recordings(self, measurement: Measurement) -> Rows:
        yield [*COLUMNS, *self._label_names, *self.provenance, *ADDED_COLUMNS]
        for row in measurement.recordings:
            first = map((row | {"warnings": " ".join(row["warnings"])}).get, COLUMNS)
            labels = map(row["labels"].get, self.labels)
            yield [*first, *labels, *self.provenance.values(), *map(row.get, ADDED_COLUMNS)]

    def windows(self) -> Rows:
        first, added = COLUMNS_OF["windows"], ADDED_COLUMNS_OF["windows"]
        yield [*_IDENTITY, *first, *self.provenance, *added, *self._label_names]
        for outcome, window in self._each("windows"):
            cells = *map(window.get, first), *self.provenance.values(), *map(window.get, added)
            yield [outcome.recording, outcome.subject, *cells, *map(outcome.labels.get, self.labels)]

    def beats(self) -> Rows:
        yield [*_IDENTITY, *beats.COLUMNS, *self._label_names, *self.provenance]
        yield from (self._labelled(outcome, cells) for outcome, cells in self._each("beats"))

    def events(self) -> Rows:
        own = list(
            dict.fromkeys(name for one in self.outcomes for row in one.events for name in row["columns"])
        )
        ours = {*_IDENTITY, *events.COLUMNS, *self._label_names, *self.provenance}
        names = [_apart(name, ours | set(own)) if name in ours else name for name in own]
        yield [*_IDENTITY, *events.COLUMNS, *names, *self._label_names, *self.provenance]
        for outcome in self.outcomes:
            for row in outcome.events:
                yield self._labelled(outcome, [*map(row.get, events.COLUMNS), *map(row["columns"].get, own)])

    @property
    def _label_names(self) -> list[str]:
        return [f"label_{name}" for name in self.labels]

    def _each(self, kind: str) -> Iterator[tuple[Outcome, Any]]:
        return ((one, row) for one in self.outcomes for found in one.results.values() for row in found[kind])

    def _labelled(self, outcome: Outcome, cells: list[Any]) -> list[Any]:
        labels = map(outcome.labels.get, self.labels)
        return [outcome.recording, outcome.subject, *cells, *labels, *self.provenance.values()]


def _apart(name: str, taken: set[str]) -> str:
    """A user's column of events, renamed so that it is not mistaken for one of the table's own."""
    while name in taken:
        name = f"event_{name}"
    return name
