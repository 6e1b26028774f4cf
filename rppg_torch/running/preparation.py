"""Get recordings ready for their methods: traces, reference and labels, which workers read ahead."""

import pickle
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch.utils.data import Dataset

from rppg_torch.datasets import Recording, Reference
from rppg_torch.datasets.cache import PICTURES, Cache, Entry, NoFace, subject_of
from rppg_torch.datasets.keys import digest
from rppg_torch.datasets.workers import in_workers
from rppg_torch.errors import RppgError, reason_for
from rppg_torch.estimator import Batch, Estimator
from rppg_torch.face.front_ends import name_of
from rppg_torch.inputs.edits import EditTable
from rppg_torch.inputs.events import Event
from rppg_torch.inputs.regressors import Regressors
from rppg_torch.running.options import RunOptions
from rppg_torch.traces import Traces


@dataclass(eq=False)
class Prepared:
    """One recording, ready for its methods.

    Attributes:
        index: Its place in the dataset.
        paths: For each method, its entry in the cache.
        traces: For each method whose front end found a subject. Those with one front end share one object.
        no_face: For each of the other methods.
        regressors: For each entry, the recording's regressors on its clock. The cache does not hold them.
        failures: Why a method cannot run on it; under the key `None`, why none can.
        extracted: Whether any frame had to be read.
        was_pooled: Whether it is a table or a traces file, and holds no pixels.
        used: For the methods paragraph: `Traces.describe` of each entry that has a subject.
        events: Those of its table, which only `measure` reads.
        edits: Likewise, its corrections.
        inferred: What choosing its subject has just inferred, which only `measure` keeps.
    """

    index: int
    recording: Recording
    labels: dict[str, str] = field(default_factory=dict)
    paths: dict[str, Path] = field(default_factory=dict)
    traces: dict[str, Traces] = field(default_factory=dict)
    no_face: dict[str, NoFace] = field(default_factory=dict)
    regressors: dict[Path, np.ndarray] = field(default_factory=dict)
    reference: Reference | None = None
    failures: dict[str | None, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    extracted: bool = False
    was_pooled: bool = False
    used: list[dict[str, Any]] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    edits: EditTable | None = None
    inferred: Batch | None = None

    @property
    def clock(self) -> Traces:
        """Traces with the recording's times, whether or not it shows a face."""
        return next(iter(self.traces.values()), None) or next(iter(self.no_face.values())).clock()

    def digest(self) -> str:
        """A hash of all that was read for it, and of the code that read it."""
        entries = {label: path.name for label, path in self.paths.items()}
        names = self.recording.name, self.recording.subject, self.labels
        return digest(
            names, entries, self.events, self.edits, *vars(self.reference).values(), *self.regressors.values()
        )

    def unloaded(self) -> Self:
        return replace(self, traces={})

    def loaded(self) -> Self:
        """With the traces that it left in the cache."""
        paths = {label: path for label, path in self.paths.items() if label not in self.no_face}
        if self.traces or not paths:
            return self
        try:
            stored = {path: Traces.load(path) for path in set(paths.values())}
        except RppgError as error:
            return replace(self, failures={None: str(error)})
        for path, rows in self.regressors.items():
            stored[path] = replace(stored[path], regressors=torch.from_numpy(rows))
        return replace(self, traces={label: stored[path] for label, path in paths.items()})

    def __getstate__(self) -> dict[str, Any]:
        """A worker sends no tensor as such: torch would use shared memory, which containers keep small."""
        has_crops = any(traces.crops is not None for traces in self.traces.values())  # too large to send
        return vars(self) | {"traces": {}, "inferred": pickle.dumps(None if has_crops else self.inferred)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, inferred=pickle.loads(state["inferred"]))


class Preparation(Dataset[Prepared]):
    """Recordings as a torch dataset. Getting one never raises: what went wrong travels with it.

    Args:
        recordings: All of the run's.
        estimators: By label.
        cache: Where their traces are kept.
        subject: The arguments of `extract` for each recording that does not give its own.
    """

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
            self.fill(prepared)
        except Exception as error:
            prepared.failures = {None: reason_for(error)}
        return prepared

    def in_batches(self, indices: Sequence[int], options: RunOptions) -> Iterator[list[Prepared]]:
        """Those at `indices`, in order. Memory holds the batch that was yielded and the next one."""
        prepared, size = (
            iter(in_workers(self, indices, options.workers, devices=options.devices)),
            options.batch_size,
        )
        thread = ThreadPoolExecutor(1, thread_name_prefix="rppg-load")

        def request(first: int) -> list[Future[Prepared]]:
            return [thread.submit(lambda: next(prepared).loaded()) for _ in indices[first : first + size]]

        try:
            coming = request(0)
            for first in range(0, len(indices), size):
                batch = [future.result() for future in coming]
                coming = request(first + size)
                yield batch
        finally:
            thread.shutdown(wait=False, cancel_futures=True)  # Ctrl-C must not wait for a video to be read

    def fill(self, prepared: Prepared) -> None:
        """Read a recording with each front end once, however many methods share it."""
        recording, labels = prepared.recording, list(self._front_ends)
        regressors = None if (given := recording.regressors()) is None else Regressors.of(given)
        while labels:
            front_end = self._front_ends[labels[0]]
            sharing = [label for label in labels if self._front_ends[label] == front_end]
            labels = [label for label in labels if label not in sharing]
            try:
                entry = self.cache.fetch(recording, *front_end, **self.part(recording))
            except RppgError as error:
                if not prepared.paths and not labels:
                    raise
                prepared.failures |= dict.fromkeys(sharing, str(error))
                continue
            if entry.was_pooled:  # no front end changes these, so all methods share them
                sharing, labels = sharing + labels, []
            self.add(prepared, entry, sharing, regressors)
        prepared.labels = recording.labels()
        prepared.reference = self.reference(prepared)
        prepared.warnings = list(dict.fromkeys([*prepared.warnings, *prepared.reference.warnings]))

    def part(self, recording: Recording) -> dict[str, Any]:
        """The arguments of `extract` that say which of a recording's time and pixels are wanted."""
        return subject_of(recording.subject_options(), self._subject)

    def reference(self, prepared: Prepared) -> Reference:
        return self.cache.reference(prepared.recording, prepared.clock, **self.part(prepared.recording))

    def add(self, prepared: Prepared, entry: Entry, labels: list[str], regressors: Regressors | None) -> None:
        """Give an entry to the methods with these labels."""
        prepared.paths |= dict.fromkeys(labels, entry.path)
        prepared.extracted, prepared.was_pooled = prepared.extracted or entry.extracted, entry.was_pooled
        prepared.warnings += entry.subject.warnings
        if isinstance(entry.subject, NoFace):
            prepared.no_face |= dict.fromkeys(labels, entry.subject)
            return
        traces = replace(entry.subject, **dict.fromkeys(PICTURES))  # type: ignore[arg-type]
        if regressors:
            traces = regressors.added_to(traces, prepared.recording.timeline(**self.part(prepared.recording)))
            assert traces.regressors is not None
            prepared.regressors[entry.path] = traces.regressors.numpy()
        prepared.traces |= dict.fromkeys(labels, traces)
        prepared.used.append(traces.describe())
        for wanted in (name_of(self._front_ends[label][0]) for label in labels):
            if traces.regions not in (wanted, "table"):
                prepared.warnings.append(f"The traces were pooled as {traces.regions!r}, not {wanted!r}.")
