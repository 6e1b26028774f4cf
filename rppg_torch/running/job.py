"""`Job`: what a command makes of each batch of recordings, and of all of them in the end."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import ClassVar, Generic, TypeVar

import torch

from rppg_torch.datasets.cache.entries import NO_FACE
from rppg_torch.errors import reason_for
from rppg_torch.estimator import Estimator
from rppg_torch.running.checkpoint import Checkpoint, Outcome
from rppg_torch.running.preparation import Prepared
from rppg_torch.traces import Traces

Summary = TypeVar("Summary")
Found = TypeVar("Found")
Batch = Mapping[Prepared, Outcome]


class Job(ABC, Generic[Summary]):
    """Every process gets a copy, so what is to last goes into the outcomes.

    Args:
        estimators: By label.
        fingerprint: A hash of the settings. With `None`, no outcome of a killed run is reused.
        warnings: Those of the run as a whole, such as of listing its recordings.

    Attributes:
        command: The one whose files it writes.
        more_files: Those that it may write beside the command's usual ones.
    """

    command: ClassVar[str]
    more_files: tuple[str, ...] = ()

    def __init__(
        self, estimators: Mapping[str, Estimator], fingerprint: str | None, warnings: list[str]
    ) -> None:
        self.estimators, self.fingerprint, self.warnings = dict(estimators), fingerprint, warnings

    @abstractmethod
    def process(self, batch: Batch, device: torch.device) -> None:
        """Fill in each recording's outcome."""

    @abstractmethod
    def summarise(self, outcomes: Checkpoint) -> Summary:
        """Pool the outcomes of all processes."""

    @abstractmethod
    def write(self, summary: Summary, outcomes: Checkpoint, folder: Path) -> None:
        """Write the run's files into the draft of its output. Only the first process does."""

    def note_failure(self, item: Prepared, outcome: Outcome) -> None:
        """Add to the outcome of a recording that failed, at whatever stage."""

    def is_done(self, item: Prepared, earlier: Outcome) -> bool:
        """Whether a killed run with the same inputs left nothing to do for a recording."""
        return not earlier.failures

    def estimate(
        self, label: str, batch: Batch, run: Callable[[Estimator, list[Traces]], list[Found]]
    ) -> dict[Prepared, Found]:
        """What `run` makes of each recording with a face. Where the method fails, the outcome says why."""
        found: dict[Prepared, Found] = {}
        pending = [
            [item for item in batch if (one := item.traces.get(label)) and NO_FACE not in one.warnings]
        ]
        while pending:
            items = pending.pop()
            try:
                found.update(
                    zip(items, run(self.estimators[label], [one.traces[label] for one in items]), strict=True)
                )
            except Exception as error:
                if len(items) == 1:
                    batch[items[0]].fail(reason_for(error), label)
                else:  # halves isolate the recording at fault, and need less of the device's memory
                    pending += [items[::2], items[1::2]]
        return found
