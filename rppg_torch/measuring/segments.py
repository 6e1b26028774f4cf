"""What a worker does for one recording of `measure`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rppg_torch.datasets import Recording, Reference
from rppg_torch.datasets.cache.entries import Cache
from rppg_torch.datasets.manifest import Listed
from rppg_torch.estimator import Estimator
from rppg_torch.inputs.events import read_events
from rppg_torch.measuring.results import Results
from rppg_torch.running.preparation import Preparation, Prepared
from rppg_torch.traces import Traces


class Segments(Preparation):
    """Extracts the part of each recording that its manifest asks for, and reads its events but no reference.

    `results` is given the pictures of each face that is extracted, if there are to be pages.
    """

    def __init__(
        self,
        recordings: Sequence[Recording],
        estimators: Mapping[str, Estimator],
        cache: Cache,
        subject: Mapping[str, Any],
        results: Results | None,
    ) -> None:
        super().__init__(recordings, estimators, cache, subject)
        self.on_pictures = None if results is None else results.keep_pictures

    def part(self, recording: Recording) -> dict[str, Any]:
        numbers = recording.numbers if isinstance(recording, Listed) else {}
        part = {"start": numbers.get("start_s"), "end": numbers.get("end_s")}
        return {name: value for name, value in part.items() if value is not None} | super().part(recording)

    def reference(self, recording: Recording, traces: Traces) -> Reference:
        return Reference()

    def _fill(self, prepared: Prepared) -> None:
        if path := events_of(recording := prepared.recording):  # first, so that a bad table costs no video
            stamps_s = recording.timeline().stamps_s
            prepared.events = read_events(path, prepared.warnings, stamps_s=stamps_s)
        super()._fill(prepared)


def events_of(recording: Recording) -> Path | None:
    return recording.files.get("events") if isinstance(recording, Listed) else None
