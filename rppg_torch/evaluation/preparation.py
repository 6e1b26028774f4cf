"""What a worker does for one recording: extract its traces, and read its reference and its labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from torch.utils.data import Dataset

from rppg_torch.config import Config
from rppg_torch.datasets import Recording, Reference
from rppg_torch.errors import RppgError
from rppg_torch.evaluation.cache import Cache


@dataclass(eq=False)
class Prepared:
    """One recording, ready for its methods. It names traces rather than holds them, so it is small to send.

    Attributes:
        index: Its place in the dataset.
        traces: For each method, its entry in the cache.
        reference: `None` if the recording cannot be scored at all.
        failures: Why a method cannot run on it; under the key `None`, why none can.
        extracted: Whether any frame had to be read.
    """

    index: int
    recording: Recording
    labels: dict[str, str] = field(default_factory=dict)
    traces: dict[str, Path] = field(default_factory=dict)
    reference: Reference | None = None
    failures: dict[str | None, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    extracted: bool = False


class Preparation(Dataset[Prepared]):
    """Recordings as a torch dataset. Getting one never raises: what went wrong travels with it."""

    def __init__(self, recordings: Sequence[Recording], configs: Mapping[str, Config], cache: Cache) -> None:
        self.recordings, self.cache = recordings, cache
        self._front_ends = {
            label: (str(one.regions), dict(one.regions_options)) for label, one in configs.items()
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

    def _fill(self, prepared: Prepared) -> None:
        recording, traces = prepared.recording, None
        labels = list(self._front_ends)
        while labels:  # each front end once, however many methods share it
            front_end = self._front_ends[labels[0]]
            sharing = [label for label in labels if self._front_ends[label] == front_end]
            labels = [label for label in labels if label not in sharing]
            try:
                path, traces, extracted = self.cache.fetch(recording, *front_end)
            except RppgError as error:
                if traces is None and not labels:
                    raise
                prepared.failures |= dict.fromkeys(sharing, str(error))
                continue
            prepared.traces |= dict.fromkeys(sharing, path)
            prepared.extracted |= extracted
            prepared.warnings += traces.warnings
            if traces.regions not in (front_end[0], "table"):
                prepared.warnings.append(
                    f"The traces were pooled as {traces.regions!r}, not {front_end[0]!r}."
                )
        assert traces is not None
        prepared.labels = recording.labels()
        prepared.reference = recording.reference(traces)
        prepared.warnings = list(dict.fromkeys([*prepared.warnings, *prepared.reference.warnings]))


def reason_for(error: Exception) -> str:
    """One recording's or one method's fault must not end a run of days, even if it is a bug."""
    return str(error) if isinstance(error, RppgError) else f"{type(error).__name__}: {error!s:.300}"
