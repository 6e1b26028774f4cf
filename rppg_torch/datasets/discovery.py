"""Find the recordings of a dataset, and choose those that a run takes."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rppg_torch._files import PathLike
from rppg_torch._options import check_name
from rppg_torch.datasets.layouts import (
    LAYOUTS,
)
from rppg_torch.datasets.manifest import Listed, read_manifest
from rppg_torch.datasets.recording import Folder, Recording
from rppg_torch.errors import InputError, RppgError, UsageError

MAX_DEPTH = 6


def find_recordings(
    root: PathLike, *, dataset: str | None = None, warnings: list[str] | None = None
) -> list[Recording]:
    """List a dataset's recordings, in natural order.

    Args:
        root: A folder, or a manifest. A folder that holds `manifest.csv` is read by that alone.
        dataset: A name in `LAYOUTS`, or `manifest`. By default every layout is looked for.
        warnings: Gains a line for whatever was skipped or assumed.
    """
    warnings = [] if warnings is None else warnings
    path = Path(root).expanduser().absolute()
    if dataset is not None:
        check_name(dataset, [*LAYOUTS, Listed.layout], "dataset")
    if not path.exists():
        raise InputError(f"{root} does not exist.")
    if not path.is_dir():
        return list(read_manifest(path, warnings))
    path = path.resolve()  # names such as `..` say nothing about the subject
    manifest = _open(path, "").pick("manifest.csv")
    if dataset == Listed.layout or (dataset is None and manifest.exists()):
        return list(read_manifest(manifest, warnings))
    kinds = [LAYOUTS[dataset]] if dataset else LAYOUTS.values()
    folders = folders_under(path, warnings)
    found = [recording for folder in folders for kind in kinds for recording in kind.find(folder)]
    if not found:
        raise InputError(
            f"{root} holds no recording in the layout of {', '.join(kind.layout for kind in kinds)}. "
            "For your own recordings, add a manifest.csv with the columns `video` and `ppg`."
        )
    return _told_apart(found) if len({recording.layout for recording in found}) > 1 else found


def folders_under(root: Path, warnings: list[str]) -> Iterator[Folder]:
    """`root`, and then the folders in it, to a depth of `MAX_DEPTH`. Hidden ones are left out."""
    return _walk(root, "", set(), warnings)


def _open(path: Path, name: str) -> Folder:
    try:
        entries = [entry.name for entry in path.iterdir() if not entry.name.startswith((".", "__MACOSX"))]
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    return Folder(
        path, name, sorted(entries, key=lambda entry: re.sub(r"\d+", lambda n: n[0].zfill(20), entry))
    )


def _walk(path: Path, name: str, above: set[Path], warnings: list[str]) -> Iterator[Folder]:
    """Follow links, but not back into a folder that is being walked."""
    try:
        folder = _open(path, name)
    except InputError as error:
        warnings.append(f"{error} It was skipped.")
        return
    yield folder
    above = above | {path.resolve()}
    for entry in folder.entries if len(above) <= MAX_DEPTH else ():
        if os.path.isdir(path / entry) and (path / entry).resolve() not in above:  # noqa: PTH112 (never raises)
            yield from _walk(path / entry, folder.label(entry), above, warnings)


def _told_apart(recordings: list[Recording]) -> list[Recording]:
    """Two datasets may both have a subject 1."""
    return [
        replace(one, subject=f"{one.layout}/{one.subject}", groups={"dataset": one.layout, **one.groups})
        for one in recordings
    ]


# The recordings that a run takes.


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
