"""List the recordings that `measure` is given: files, folders and manifests."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

from rppg_torch._files import PathLike
from rppg_torch.datasets import Recording, find_recordings
from rppg_torch.datasets.discovery import folders_under
from rppg_torch.datasets.manifest import Listed, read_manifest
from rppg_torch.datasets.recording import Folder
from rppg_torch.errors import InputError, UsageError
from rppg_torch.inputs.formats import IMAGE_SUFFIXES, TABLE_SUFFIXES, VIDEO_SUFFIXES, kind_of, read_text
from rppg_torch.inputs.tables import read_table

Input = PathLike | Recording

_RECORDED = (*VIDEO_SUFFIXES, ".npz")
_LEAST_FRAMES = 10  # fewer pictures are thumbnails or plots, rather than a recording
_MOST_NAMED = 5


def list_recordings(
    inputs: Sequence[Input], *, dataset: str | None, is_output: Callable[[Path], bool], warnings: list[str]
) -> list[Recording]:
    """Every recording of the inputs, in order and each with a name of its own.

    Args:
        inputs: Recordings, manifests, and folders that are searched.
        dataset: The layout of the folders, if they are a public dataset.
        is_output: Whether a file in a folder is one that such a run writes, and so no recording.
        warnings: Gains a line for whatever was skipped.
    """
    if not inputs or not all(isinstance(one, str | os.PathLike | Recording) and one != "" for one in inputs):
        raise UsageError("Give at least one path of a recording, a folder of them or a manifest.")
    if not any(isinstance(one, Recording) or os.path.lexists(Path(one).expanduser()) for one in inputs):
        raise InputError(f"{inputs[0]} does not exist.")
    found: list[tuple[Path, Recording]] = []
    for given in inputs:
        if isinstance(given, Recording):
            found.append((given.source.parent, given))
            continue
        path = Path(os.path.abspath(Path(given).expanduser()))  # noqa: PTH100 (`..` goes, and links stay)
        listed = _recordings_of(path, dataset, is_output, warnings)
        found += [(path if path.is_dir() else path.parent, recording) for recording in listed]
    return _named_apart(found, warnings)


def _recordings_of(
    path: Path, dataset: str | None, is_output: Callable[[Path], bool], warnings: list[str]
) -> list[Recording]:
    if dataset not in (None, Listed.layout):
        return find_recordings(path, dataset=dataset, warnings=warnings)
    if not path.is_dir():
        is_manifest = dataset or _is_manifest(path)
        return [*read_manifest(path, warnings, segments=True)] if is_manifest else [_one(path.name, path)]
    manifest = next((file for file in path.glob("*") if file.name.lower() == "manifest.csv"), None)
    if manifest or dataset:
        return list(read_manifest(manifest or path / "manifest.csv", warnings, segments=True))
    return _search(path, folders_under(path, warnings), is_output, warnings)


def _search(
    root: Path, folders: Iterable[Folder], is_output: Callable[[Path], bool], warnings: list[str]
) -> list[Recording]:
    """Videos, traces and folders of frames; or only if there are none, tables of colour means.

    A table beside a video is more likely to be its reference or its frame times.
    """
    recordings: list[Recording] = []
    others: list[Recording] = []
    for folder in folders:
        files = [_one(folder.label(name), folder.path / name) for name in folder.entries]
        files = [one for one in files if not one.source.is_dir() and not is_output(one.source)]
        videos = [one for one in files if _has_suffix(one, _RECORDED)]
        if not videos and sum(_has_suffix(one, IMAGE_SUFFIXES) for one in files) >= _LEAST_FRAMES:
            recordings.append(_one(folder.label(), folder.path))
        else:
            recordings += videos
            others += [one for one in files if not _has_suffix(one, _RECORDED)]
    if not recordings:
        recordings = [one for one in others if _has_suffix(one, TABLE_SUFFIXES)]
        others = [one for one in others if not _has_suffix(one, TABLE_SUFFIXES)]
    if not recordings:
        raise InputError(f"{root} holds no video, folder of frames, traces, table or manifest.csv.")
    if others:
        names = ", ".join(one.name for one in others[:_MOST_NAMED])
        more = f" and {len(others) - _MOST_NAMED} more" if len(others) > _MOST_NAMED else ""
        warnings.append(f"Skipped in {root}, as not videos: {names}{more}.")
    return recordings


def _one(name: str, source: Path) -> Recording:
    return Listed(name=name, subject=name, source=source, reference_path=source)


def _has_suffix(recording: Recording, suffixes: Sequence[str]) -> bool:
    return recording.source.suffix.lower() in suffixes


def _is_manifest(path: Path) -> bool:
    """Whether a file is a table that names recordings, rather than one of colour means."""
    last_line = ""
    with suppress(InputError):
        if kind_of(path) != "table":
            return False
        last_line = read_text(path).rstrip().rpartition("\n")[2].lower()
        if {("video",), ("traces",)}.intersection(read_table(path, names=("video", "traces")).names):
            return True
    # Reading a faulty one as a manifest says what is wrong with it.
    return any(suffix in last_line for suffix in _RECORDED) and not last_line.startswith("#")


def _named_apart(found: list[tuple[Path, Recording]], warnings: list[str]) -> list[Recording]:
    """Where inputs share a name, as `a/vid.avi` and `b/vid.avi` do, it gains the folders that differ."""
    counts = Counter(recording.name for _, recording in found)
    places = [folder.absolute().parts for folder, recording in found if counts[recording.name] > 1]
    common = len(list(takewhile(lambda names: len(set(names)) == 1, zip(*places, strict=False))))
    named: dict[str, Recording] = {}
    for folder, one in found:
        if counts[one.name] > 1:
            name = "/".join([*folder.absolute().parts[common:], one.name])
            one = replace(one, name=name, subject=name if one.subject == one.name else one.subject)
        if (first := named.setdefault(one.name, one)) is one:
            continue
        if first != one:
            raise InputError(f"Two recordings are called {one.name!r}. Rename one in a `recording` column.")
        warnings.append(f"{one.name} was given twice, and is measured once.")
    return list(named.values())
