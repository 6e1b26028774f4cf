"""What a worker does for one recording: extract its traces, and read its reference and its labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch.utils.data import Dataset

from rppg_torch.datasets import Recording, Reference
from rppg_torch.datasets.cache.entries import NO_FACE, Cache, OnPictures
from rppg_torch.datasets.cache.part import subject_of
from rppg_torch.datasets.cache.references import judged_reference
from rppg_torch.errors import RppgError, reason_for
from rppg_torch.estimator import Estimator
from rppg_torch.face.front_ends import name_of
from rppg_torch.inputs.events import Event
from rppg_torch.inputs.regressors import Regressors
from rppg_torch.traces import Traces


@dataclass(eq=False)
class Prepared:
    """One recording, ready for its methods.

    Attributes:
        index: Its place in the dataset.
        paths: For each method, its entry in the cache.
        traces: For each method, what that entry holds. Methods with one front end share one object.
        regressors: For each entry, the recording's regressors on its clock. The cache does not hold them.
        failures: Why a method cannot run on it; under the key `None`, why none can.
        extracted: Whether any frame had to be read.
        used: For the methods paragraph: `Traces.describe` of each entry that has a face.
        events: Those of its table, which only `measure` reads.
    """

    index: int
    recording: Recording
    labels: dict[str, str] = field(default_factory=dict)
    paths: dict[str, Path] = field(default_factory=dict)
    traces: dict[str, Traces] = field(default_factory=dict)
    regressors: dict[Path, np.ndarray] = field(default_factory=dict)
    reference: Reference | None = None
    failures: dict[str | None, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    extracted: bool = False
    used: list[dict[str, Any]] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)

    def __getstate__(self) -> dict[str, Any]:
        """A worker sends no traces: they would pass through shared memory, which containers keep small."""
        return vars(self) | {"traces": {}}

    def loaded(self) -> Self:
        """Itself, with the traces that a worker left in the cache."""
        if not self.traces:
            try:
                stored = {path: Traces.load(path) for path in set(self.paths.values())}
                for path, rows in self.regressors.items():
                    stored[path] = replace(stored[path], regressors=torch.from_numpy(rows))
                self.traces = {label: stored[path] for label, path in self.paths.items()}
            except RppgError as error:
                self.failures = {None: str(error)}
        return self


class Preparation(Dataset[Prepared]):
    """Recordings as a torch dataset. Getting one never raises: what went wrong travels with it."""

    on_pictures: OnPictures | None = None

    def __init__(
        self,
        recordings: Sequence[Recording],
        estimators: Mapping[str, Estimator],
        cache: Cache,
        subject: Mapping[str, Any] | None = None,
    ) -> None:
        self.recordings, self.cache, self._subject = recordings, cache, dict(subject or {})
        self._front_ends = {
            label: (one.front_end, dict(one.config.regions_options)) for label, one in estimators.items()
        }

    def __len__(self) -> int:
        return len(self.recordings)

    def __getitem__(self, index: int) -> Prepared:
        recording = self.recordings[index]
        prepared = Prepared(index, recording, recording.groups)
        try:
            self._fill(prepared)
        except Exception as error:
            prepared.failures = {None: reason_for(error)}
        return prepared

    def part(self, recording: Recording) -> dict[str, Any]:
        """The arguments of `extract` that say which of a recording's time and pixels are wanted."""
        return subject_of(recording.subject_options(), self._subject)

    def reference(self, recording: Recording, traces: Traces) -> Reference:
        return judged_reference(self.cache, recording, traces, self.part(recording))

    def _fill(self, prepared: Prepared) -> None:
        recording, labels = prepared.recording, list(self._front_ends)
        regressors = None if (given := recording.regressors()) is None else Regressors.of(given)
        while labels:  # each front end once, however many methods share it
            regions, options = front_end = self._front_ends[labels[0]]
            sharing = [label for label in labels if self._front_ends[label] == front_end]
            labels = [label for label in labels if label not in sharing]
            try:
                entry = self.cache.fetch(
                    recording, regions, options, self.on_pictures, **self.part(recording)
                )
            except RppgError as error:
                if not prepared.traces and not labels:
                    raise
                prepared.failures |= dict.fromkeys(sharing, str(error))
                continue
            traces = entry.traces
            if regressors and NO_FACE not in traces.warnings:
                traces = regressors.added_to(traces, recording.timeline(**self.part(recording)))
                assert traces.regressors is not None
                prepared.regressors[entry.path] = traces.regressors.numpy()
            if entry.was_pooled:  # no front end changes these, so all methods share them
                sharing, labels = sharing + labels, []
            prepared.paths |= dict.fromkeys(sharing, entry.path)
            prepared.traces |= dict.fromkeys(sharing, traces)
            prepared.extracted |= entry.extracted
            prepared.used += [traces.describe()] * (NO_FACE not in traces.warnings)
            prepared.warnings += traces.warnings
            for wanted in (name_of(self._front_ends[label][0]) for label in sharing):
                if traces.regions not in (wanted, "table"):
                    prepared.warnings.append(f"The traces were pooled as {traces.regions!r}, not {wanted!r}.")
        prepared.labels = recording.labels()
        prepared.reference = self.reference(recording, traces)
        prepared.warnings = list(dict.fromkeys([*prepared.warnings, *prepared.reference.warnings]))
