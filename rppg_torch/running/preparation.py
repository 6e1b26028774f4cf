"""Get recordings ready for their methods: candidates, reference and labels, which workers read ahead."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any

from torch.utils.data import Dataset

from rppg_torch.datasets import Recording, Reference
from rppg_torch.datasets.cache import Cache, subject_of
from rppg_torch.datasets.entries import Chosen, Entry
from rppg_torch.datasets.keys import digest
from rppg_torch.datasets.workers import in_workers
from rppg_torch.errors import RppgError, reason_for
from rppg_torch.estimator import Estimator
from rppg_torch.face.front_ends import name_of
from rppg_torch.inputs.edits import EditTable
from rppg_torch.inputs.events import Event
from rppg_torch.running.options import RunOptions
from rppg_torch.traces import Traces


@dataclass(eq=False)
class Prepared:
    """One recording, ready for its methods.

    Attributes:
        index: Its place in the dataset.
        entries: For each method, its candidates. Those with one front end share one object.
        chosen: For each method, its subject among them. The runner chooses, on the device.
        failures: Why a method cannot run on it; under the key `None`, why none can.
        events: Those of its table, which only `measure` reads.
        edits: Likewise, its corrections.
    """

    index: int
    recording: Recording
    labels: dict[str, str] = field(default_factory=dict)
    entries: dict[str, Entry] = field(default_factory=dict)
    chosen: dict[str, Chosen] = field(default_factory=dict)
    reference: Reference | None = None
    failures: dict[str | None, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    edits: EditTable | None = None

    @property
    def traces(self) -> dict[str, Traces]:
        """For each method that has a subject."""
        return {label: one.subject for label, one in self.chosen.items() if isinstance(one.subject, Traces)}

    @property
    def clock(self) -> Traces:
        """Traces with the recording's times, whether or not it shows a face."""
        if not self.chosen:
            return next(iter(self.entries.values())).clock
        return next(iter(self.traces.values()), None) or next(iter(self.chosen.values())).clock

    def digest(self) -> str:
        """A hash of all that was read for it, and of the code that read it."""
        entries = {label: entry.path.name for label, entry in self.entries.items()}
        regressors = (rows for entry in self.entries.values() for rows, _ in entry.regressed)
        names = self.recording.name, self.recording.subject, self.labels
        return digest(names, entries, self.events, self.edits, *vars(self.reference).values(), *regressors)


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
            return [
                thread.submit(lambda: self._loaded(next(prepared))) for _ in indices[first : first + size]
            ]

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
        part = self.part(recording)
        while labels:
            front_end = self._front_ends[labels[0]]
            sharing = [label for label in labels if self._front_ends[label] == front_end]
            labels = [label for label in labels if label not in sharing]
            try:
                entry = self.cache.fetch(recording, *front_end, **part)
            except RppgError as error:
                if not prepared.entries and not labels:
                    raise
                prepared.failures |= dict.fromkeys(sharing, str(error))
                continue
            if entry.was_pooled:  # no front end changes these, so all methods share them
                sharing, labels = sharing + labels, []
            self.keep_pictures(entry)
            entry = entry.without_pictures().with_regressors(recording, **part)
            prepared.entries |= dict.fromkeys(sharing, entry)
        prepared.labels = recording.labels()
        prepared.reference = self.reference(prepared)

    def take(self, prepared: Prepared, chosen: dict[str, Chosen]) -> None:
        """Give a recording its subjects, and their warnings."""
        expected, prepared.chosen = prepared.clock, chosen
        if _span_of(prepared.clock) != _span_of(expected):  # as in another video track
            prepared.reference = self.reference(prepared)
        assert prepared.reference is not None
        said = [*prepared.warnings, *(line for one in chosen.values() for line in one.warnings)]
        for label, traces in prepared.traces.items():
            if traces.regions not in (wanted := name_of(self._front_ends[label][0]), "table"):
                said.append(f"The traces were pooled as {traces.regions!r}, not {wanted!r}.")
        prepared.warnings = list(dict.fromkeys([*said, *prepared.reference.warnings]))

    def part(self, recording: Recording) -> dict[str, Any]:
        """The arguments of `extract` that say which of a recording's time and pixels are wanted."""
        return subject_of(recording.subject_options(), self._subject)

    def reference(self, prepared: Prepared) -> Reference:
        return self.cache.reference(prepared.recording, prepared.clock, **self.part(prepared.recording))

    def keep_pictures(self, entry: Entry) -> None:
        """Called in the worker, before an entry that was just extracted loses its pictures."""

    def with_pictures(self, entry: Entry) -> Entry:
        """An entry as the job is to get it."""
        return entry

    def _loaded(self, prepared: Prepared) -> Prepared:
        """With the candidates that a worker left in the cache."""
        try:
            loaded = {entry: self.with_pictures(entry.loaded()) for entry in set(prepared.entries.values())}
        except RppgError as error:
            return replace(prepared, failures={None: str(error)})
        return replace(prepared, entries={label: loaded[entry] for label, entry in prepared.entries.items()})


def _span_of(traces: Traces) -> tuple[float, float, float]:
    return traces.fps, traces.start_s, traces.duration_s
