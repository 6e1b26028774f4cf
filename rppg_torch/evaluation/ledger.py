"""Each recording's scores as a file of its own, while a run lasts.

This is how processes pool their work, how a killed run resumes, and why memory does not grow.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from rppg_torch._files import to_json, write_text
from rppg_torch.errors import InputError

FORMAT = 1


@dataclass
class Entry:
    """All that is kept of one recording.

    Attributes:
        scores: For each method, what `protocols.score` returned.
        failures: Each with its `reason`, and its `method` unless the whole recording failed.
        stamp: A hash of all that the scores depend on; `None` if they must not be reused.
        origin: The earliest stage that this run had to do.
        process: The rank that did it.
    """

    recording: str
    subject: str
    labels: dict[str, str]
    warnings: list[str]
    failures: list[dict[str, str]] = field(default_factory=list)
    scores: dict[str, dict[str, Any]] = field(default_factory=dict)
    stamp: str | None = None
    origin: Literal["extracted", "cached", "resumed", "unreadable"] = "cached"
    process: int = 0
    format: int = FORMAT


@dataclass(frozen=True)
class Ledger:
    """The entries of `size` recordings, in a folder that every process can reach."""

    folder: Path
    size: int

    def write(self, index: int, entry: Entry) -> None:
        write_text(self.folder / f"{index}.json", to_json(vars(entry)))

    def read(self, index: int) -> Entry | None:
        try:
            return Entry(**json.loads((self.folder / f"{index}.json").read_bytes()))
        except (OSError, TypeError, ValueError):
            return None

    def count(self) -> int:
        return min(self.size, sum(1 for _ in self.folder.glob("[0-9]*.json")))

    def __iter__(self) -> Iterator[Entry]:
        for index in range(self.size):
            if (entry := self.read(index)) is None:
                raise InputError(
                    f"{self.folder} lacks a recording's scores. Every node must see this folder."
                )
            yield entry
