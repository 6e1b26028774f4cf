"""Choose the recordings that a run takes."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from rppg_torch._files import PathLike
from rppg_torch._options import check_name
from rppg_torch.datasets.discovery import find_recordings
from rppg_torch.datasets.recording import Recording
from rppg_torch.errors import RppgError, UsageError


def all_under(
    root: PathLike | Sequence[Recording], dataset: str | None, warnings: list[str]
) -> list[Recording]:
    """The recordings of a dataset, a manifest or a list."""
    if isinstance(root, str | os.PathLike):
        return find_recordings(root, dataset=dataset, warnings=warnings)
    recordings = list(root)
    if not recordings or not all(isinstance(recording, Recording) for recording in recordings):
        raise UsageError("Give a dataset's folder, a manifest, or a list of `datasets.Recording`.")
    return recordings


def paths_read(recordings: Iterable[Recording]) -> Iterator[PathLike]:
    """Every file that the recordings name."""
    for recording in recordings:
        for value in vars(recording).values():
            parts = value.values() if isinstance(value, dict) else [value]
            yield from (part for part in parts if isinstance(part, os.PathLike))


def wanted_labels(only: Mapping[str, Any]) -> dict[str, list[str]]:
    """`only`, with every value as a list of text."""
    return {
        column: list(map(str, values if isinstance(values, list | tuple | set) else [values]))
        for column, values in only.items()
    }


def select(recordings: list[Recording], only: Mapping[str, Any]) -> list[Recording]:
    """Those whose labels are among the wanted ones."""
    if not (wanted := wanted_labels(only)):
        return recordings
    labels = list(map(_labels, recordings))
    readable = list(filter(None, labels))
    for column, values in wanted.items() if readable else ():
        check_name(column, dict.fromkeys(name for found in readable for name in found), "label")
        for value in values:
            check_name(value, dict.fromkeys(found[column] for found in readable if column in found), column)
    kept = [
        recording
        for recording, found in zip(recordings, labels, strict=True)
        if found is None or all(found.get(column) in values for column, values in wanted.items())
    ]
    if not kept:
        raise UsageError(f"No recording has all of the labels {wanted}.")
    return kept


def _labels(recording: Recording) -> dict[str, str] | None:
    """`None` if they cannot be read. Such a recording is kept, so that it is named as failed."""
    try:
        return {"recording": recording.name, "subject": recording.subject, **recording.labels()}
    except RppgError:
        return None
