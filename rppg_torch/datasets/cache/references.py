"""References in the cache. Parsing a contact signal and finding its beats is most of a run's host work."""

import json
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from rppg_torch._files import atomic_path
from rppg_torch.config import Config
from rppg_torch.datasets.cache.entries import FORMAT, Cache, digest, private_entry
from rppg_torch.datasets.cache.keys import CODE
from rppg_torch.datasets.discovery import LAYOUTS
from rppg_torch.datasets.manifest import Listed
from rppg_torch.datasets.recording import Recording
from rppg_torch.datasets.reference import Reference
from rppg_torch.datasets.references.quality import Fault
from rppg_torch.errors import InputError
from rppg_torch.estimator import Estimator
from rppg_torch.traces import Traces


def judged_reference(
    cache: Cache, recording: Recording, traces: Traces, part: Mapping[str, Any]
) -> Reference:
    """The reference to score or to train against. `part` is what `traces` were fetched with."""
    if seeks_offset(recording):  # by the default fit's traces, so that no choice of methods changes it
        default = Estimator(Config())
        traces = cache.fetch(recording, default.front_end, default.config.regions_options, **part).traces
    return fetch_reference(cache, recording, traces).judged()


def fetch_reference(cache: Cache, recording: Recording, traces: Traces) -> Reference:
    """`recording.reference(traces)`, which is read again only if something that it depends on has changed."""
    path = _entry(cache, recording, traces)
    if path is None:
        return recording.reference(traces)
    with suppress(OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile):
        return _load(path)
    reference = recording.reference(traces)
    with private_entry(path):
        _save(path, reference)
    return reference


def seeks_offset(recording: Recording) -> bool:
    return isinstance(recording, Listed) and recording.finds_offset


def _entry(cache: Cache, recording: Recording, traces: Traces) -> Path | None:
    """`None` for a user's own layout, which may read anything, or if a file is missing."""
    if type(recording) not in (Listed, *LAYOUTS.values()):
        return None
    named = recording.files.values() if isinstance(recording, Listed) else ()
    try:
        contents = [cache.content(path) for path in (recording.source, recording.reference_path, *named)]
    except InputError:
        return None
    clock = [recording.fps(), traces.fps, traces.start_s, traces.duration_s]
    pulse = [traces.colour.numpy()] * seeks_offset(recording)
    key = digest(CODE, recording.layout, vars(recording), contents, recording.timestamps(), clock, *pulse)
    return cache.folder / "references" / f"{key}.npz"


def _save(path: Path, reference: Reference) -> None:
    arrays: dict[str, Any] = {name: x for name, x in vars(reference).items() if isinstance(x, np.ndarray)}
    notes = {name: value for name, value in vars(reference).items() if name not in arrays}
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez(file, format=FORMAT, notes=json.dumps(notes), **arrays)


def _load(path: Path) -> Reference:
    with np.load(path, allow_pickle=False) as stored:
        arrays = {name: stored[name] for name in stored if name != "format"}
    notes = json.loads(str(arrays.pop("notes")))
    notes |= {"warnings": tuple(notes["warnings"]), "faults": tuple(Fault(*one) for one in notes["faults"])}
    return Reference(**arrays, **notes)
