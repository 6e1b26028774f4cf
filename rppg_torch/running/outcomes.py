"""Each recording's outcome as a file of its own, while a run lasts.

This is how processes pool their work, how a killed run resumes, and why memory does not grow.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, get_args

from rppg_torch._files import remove, write_csv, write_text
from rppg_torch.errors import InputError

Origin = Literal["extracted", "cached", "resumed", "unreadable"]


@dataclass
class Outcome:
    """All that is kept of one recording.

    Attributes:
        failures: Each with its `reason`, and its `method` unless the whole recording failed.
        results: For each method, what the job made of it.
        fingerprint: A hash of all that the results depend on; `None` if they must not be reused.
        origin: The earliest stage that this run had to do.
        process: The rank that did it.
        used: For the methods paragraph: `Traces.describe` of each subject.
        events: A row of `events.csv` for each of its events.
        offset_s: What was added to its reference's times, if the manifest gave or asked for it.
        is_offset_found: Whether it asked.
        reference_kind: What an evaluation took the true rates from.
    """

    recording: str
    subject: str
    labels: dict[str, str]
    warnings: list[str]
    failures: list[dict[str, str]] = field(default_factory=list)
    results: dict[str, dict[str, Any]] = field(default_factory=dict)
    fingerprint: str | None = None
    origin: Origin = "cached"
    process: int = 0
    used: list[dict[str, Any]] = field(default_factory=list)
    events: list[dict[str, Any]] = field(default_factory=list)
    offset_s: float | None = None
    is_offset_found: bool = False
    reference_kind: str | None = None

    def fail(self, reason: str, method: str | None = None) -> None:
        """Note that a method failed or, with none named, that the whole recording did."""
        if method is None:
            self.failures, self.results, self.origin = [{"reason": reason}], {}, "unreadable"
        else:
            self.failures.append({"method": method, "reason": reason})

    @property
    def succeeded(self) -> list[str]:
        """The methods that gave a result."""
        return [method for method in self.results if not self.failure_of(method)]

    def failure_of(self, method: str) -> str:
        """Why a method has no result; empty if it did not fail."""
        return " ".join(one["reason"] for one in self.failures if one.get("method", method) == method)


@dataclass
class RunLog:
    """What a run's summary says of the run itself.

    Attributes:
        warnings: What was skipped or assumed.
        failed: Each with its `recording` and `reason`, and its `method` if only that one failed.
        counts: How many recordings had each origin, and how many each of the `processes` took. Any
            offsets that were found are in `offsets_s`, by recording.
    """

    warnings: list[str]
    failed: list[dict[str, str]] = field(default_factory=list)
    counts: dict[str, Any] = field(
        default_factory=lambda: {**dict.fromkeys(get_args(Origin), 0), "processes": []}
    )

    def add(self, outcome: Outcome) -> None:
        self.warnings += [f"{outcome.recording}: {warning}" for warning in outcome.warnings]
        self.failed += [{"recording": outcome.recording, **failure} for failure in outcome.failures]
        self.counts[outcome.origin] += 1
        if outcome.is_offset_found:
            self.counts.setdefault("offsets_s", {})[outcome.recording] = outcome.offset_s
        processes = self.counts["processes"]
        processes += [0] * (outcome.process + 1 - len(processes))
        processes[outcome.process] += 1


@dataclass(frozen=True)
class Outcomes:
    """The outcomes of `size` recordings, in a folder that every process can reach."""

    folder: Path
    size: int

    def write(self, index: int, outcome: Outcome) -> None:
        write_text(self.folder / f"{index}.json", json.dumps(vars(outcome)))

    def discard(self, indices: Iterable[int]) -> None:
        remove(self.folder / f"{index}.json" for index in indices)

    def read(self, index: int) -> Outcome | None:
        try:
            return Outcome(**json.loads((self.folder / f"{index}.json").read_bytes()))
        except (OSError, TypeError, ValueError):
            return None

    def count(self) -> int:
        return min(self.size, sum(1 for _ in self.folder.glob("[0-9]*.json")))

    def label_columns(self) -> list[str]:
        """One for every label that some recording has."""
        return list(dict.fromkeys(f"label_{name}" for outcome in self for name in outcome.labels))

    def write_table(
        self, path: Path, columns: Sequence[str], rows_of: Callable[[Outcome], Iterable[Mapping[str, Any]]]
    ) -> None:
        """Write those columns of each recording's rows, to which its name, subject and labels are added."""

        def rows() -> Iterator[list[Any]]:
            for outcome in self:
                shared = {"recording": outcome.recording, "subject": outcome.subject}
                shared |= {f"label_{name}": value for name, value in outcome.labels.items()}
                yield from (list(map({**shared, **row}.get, columns)) for row in rows_of(outcome))

        write_csv(path, columns, rows())

    def __iter__(self) -> Iterator[Outcome]:
        for index in range(self.size):
            if (outcome := self.read(index)) is None:
                raise InputError(
                    f"{self.folder} lacks a recording's results. Every node must see this folder."
                )
            yield outcome
