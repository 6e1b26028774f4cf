"""What is kept on disk between runs: the traces of each recording's candidates, and its reference.

An entry is keyed by the content of the recording's files, by the settings and by the code that made it.
"""

import hashlib
import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rppg_torch._files import PRIVATE_FILE, PRIVATE_FOLDER, PathLike, check_folder, unless_there, write_text
from rppg_torch._store import opened_arrays, write_arrays
from rppg_torch.config import Config
from rppg_torch.datasets.discovery import LAYOUTS
from rppg_torch.datasets.entries import Entry
from rppg_torch.datasets.keys import CODE, describe, digest
from rppg_torch.datasets.manifest import Listed
from rppg_torch.datasets.recording import Recording
from rppg_torch.datasets.reference import Reference
from rppg_torch.datasets.references.quality import Fault
from rppg_torch.errors import InputError, UsageError
from rppg_torch.estimator import Estimator
from rppg_torch.extraction.reading import find_candidates
from rppg_torch.face.regions.coordinates import WHOLE_FRAME, FixedBox, box_in_text, read_boxes
from rppg_torch.inputs.biosignals import wfdb_files
from rppg_torch.inputs.formats import kind_of
from rppg_torch.inputs.tables.devices import sidecars_of
from rppg_torch.traces import Traces

FORMAT = 1
_PLACES = {"roi", "landmarks", "face"}  # each says where the subject is, so one replaces another
_LONGEST_PLAIN = 4


@dataclass(frozen=True)
class Cache:
    """A folder that any number of processes may share: every file in it appears whole, or not at all."""

    folder: Path

    @classmethod
    def at(cls, folder: PathLike | None) -> "Cache":
        """The cache in `folder`, or else in the user's own cache folder."""
        if folder is None:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "rppg-torch")
        return cls(Path(folder).expanduser().absolute() / f"format-{FORMAT}")

    def create(self) -> None:
        """Make the folder, for its owner alone. Raises now, before any long work, if it cannot be written."""
        check_folder(self.folder)
        root = self.folder.parent
        try:
            self.folder.mkdir(PRIVATE_FOLDER, parents=True, exist_ok=True)
            self.folder.chmod(PRIVATE_FOLDER)
            if list(root.iterdir()) == [self.folder]:  # a folder with other files is the user's to set
                with suppress(PermissionError):
                    root.chmod(PRIVATE_FOLDER)
        except OSError as error:
            raise UsageError(
                f"Cannot make {self.folder} private: {error.strerror}. Choose a cache of your own."
            ) from None

    def fetch(self, recording: Recording, regions: Any, options: Mapping[str, Any], **part: Any) -> Entry:
        """A recording's entry, which is extracted if it is missing or damaged.

        `regions` is a front end's name or a user's object, and `part` holds more arguments of `extract`.
        """
        video = video_of(recording)
        frames = video["source"]
        # Several recordings may take their frames from one array file.
        decoder = None if isinstance(frames, Path) else (self._key_of(type(recording)), recording.name)
        content = self.content(frames if isinstance(frames, Path) else recording.source)
        was_pooled = isinstance(frames, Path) and kind_of(frames) in ("traces", "table")
        key = digest(
            *(CODE, content, decoder, video["fps"], video["timestamps"], self._key_of(regions)),
            {name: self._key_of(_as_file(value) or value) for name, value in options.items()},
            {name: self._key_of(value) for name, value in part.items()},
        )
        entry = Entry(self.folder / "traces" / f"{key}.npz", part.get("start", 0.0), was_pooled)
        with suppress(InputError):
            return entry.loaded()
        tracks = tuple(find_candidates(**video, regions=regions, options=options, **part))
        entry = replace(entry, tracks=tracks, extracted=True)
        if not entry.candidates and not any(track.duration_s for track in tracks):
            raise InputError("The traces file holds no face.")
        with _private(entry.path):
            entry.save()
        return entry

    def reference(self, recording: Recording, traces: Traces, **part: Any) -> Reference:
        """The judged reference of a recording. `part` is what `traces` were fetched with."""
        usual = None
        if seeks_offset(recording):  # by the default fit's traces, so that no choice of methods changes it
            default = Estimator(Config())
            usual = self.fetch(recording, default.front_end, default.config.regions_options, **part)
        clock = [usual.path.name] if usual else [traces.fps, traces.start_s, traces.duration_s]
        if path := self._path_of_reference(recording, clock):
            with suppress(InputError):
                return _load_reference(path).judged()
        # Parsing it and finding its beats is most of a run's work on the host.
        reference = recording.reference(usual.choose().clock if usual else traces)
        if path:
            with _private(path):
                _save_reference(path, reference)
        return reference.judged()

    def content(self, source: Path) -> str:
        """A hash of every byte of a file or a folder, remembered for as long as no file's status changes."""
        try:
            is_folder = kind_of(source) == "folder"
            files = (
                sorted(filter(Path.is_file, source.iterdir()))
                if is_folder
                else [source, *sidecars_of(source), *wfdb_files(source)]
            )
            status = [
                (file.name, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for file in files for s in [file.stat()]
            ]
            names = [file.name for file in files] if is_folder else None  # they order the frames
            memo = self.folder / "hashes" / digest(source.resolve(), status)
            return _remembered(memo, lambda: digest(names, [_hash_file(file) for file in files]))
        except OSError as error:
            raise InputError(f"Cannot read {error.filename or source}: {error.strerror}.") from None

    def _key_of(self, value: Any) -> Any:
        """Names, numbers and short lists of them stand as they are."""
        parts = value if isinstance(value, list) and len(value) <= _LONGEST_PLAIN else [value]
        is_plain = all(type(one) in (str, int, float) for one in parts)
        return value if is_plain else describe(value, self.content)

    def _path_of_reference(self, recording: Recording, clock: list[Any]) -> Path | None:
        """`None` for a user's own layout, which may read anything, or if a file is missing."""
        if type(recording) not in (Listed, *LAYOUTS.values()):
            return None
        named = recording.files.values() if isinstance(recording, Listed) else ()
        try:
            contents = [self.content(path) for path in (recording.source, recording.reference_path, *named)]
        except InputError:
            return None
        key = digest(
            CODE, recording.layout, vars(recording), contents, recording.timestamps(), recording.fps(), clock
        )
        return self.folder / "references" / f"{key}.npz"


def video_of(recording: Recording) -> dict[str, Any]:
    """The `source`, `fps` and `timestamps` that `extract` takes. Frame times win over a frame rate."""
    timestamps = recording.timestamps()
    fps = recording.fps() if timestamps is None else None
    return {"source": recording.frames(), "fps": fps, "timestamps": timestamps}


def seeks_offset(recording: Recording) -> bool:
    return isinstance(recording, Listed) and recording.finds_offset


def subject_of(own: Mapping[str, Any], for_all: Mapping[str, Any]) -> dict[str, Any]:
    """What a recording says of itself replaces what was given for all."""
    replaced = (_PLACES if _PLACES & own.keys() else set()) | ({"mask"} if "face" in own else set())
    replaced |= {"face"} if "mask" in own else set()
    merged = {name: value for name, value in for_all.items() if name not in replaced} | dict(own)
    return {name: _usual_form(name, value) for name, value in merged.items()}


def _usual_form(name: str, value: Any) -> Any:
    """Paths as `Path`, and a fixed box as four floats, so that all of its spellings share an entry."""
    if name == "roi" and isinstance(value, str):
        value = box_in_text(value) or value
    if name in ("roi", "mask", "landmarks") and isinstance(value, str | os.PathLike):
        return value if name == "roi" and value == WHOLE_FRAME else Path(value).expanduser().absolute()
    if name == "roi":
        with suppress(UsageError):
            if isinstance(fixed := read_boxes(value), FixedBox):
                is_one_pixel = fixed.box == (0, 0, 1, 1) and not fixed.is_fraction
                return np.array(fixed.box, int if is_one_pixel else float).tolist()
    return value


def _as_file(option: Any) -> Path | None:
    return Path(option) if isinstance(option, str | Path) and Path(option).is_file() else None


def _hash_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _save_reference(path: Path, reference: Reference) -> None:
    arrays = {name: value for name, value in vars(reference).items() if isinstance(value, np.ndarray)}
    notes = {name: value for name, value in vars(reference).items() if name not in arrays}
    write_arrays(path, {"notes": json.dumps(notes), **arrays})


def _load_reference(path: Path) -> Reference:
    with opened_arrays(path, "rppg-torch") as stored:
        notes = json.loads(str(stored["notes"]))
        notes |= {"warnings": tuple(notes["warnings"]), "faults": tuple(Fault(*x) for x in notes["faults"])}
        return Reference(
            **{name: stored[name] for name in stored if name not in ("format", "notes")}, **notes
        )


@contextmanager
def _private(path: Path) -> Iterator[None]:
    """Around the writing of a file in the cache, which only its owner may then read."""
    with suppress(OSError):  # the writing says why
        path.parent.mkdir(PRIVATE_FOLDER, parents=True, exist_ok=True)
    with unless_there(path):
        yield
        path.chmod(PRIVATE_FILE)


def _remembered(path: Path, compute: Callable[[], str]) -> str:
    """A word that is stored with a hash of it and of the file's name, so that no damage passes for it."""
    with suppress(OSError):
        word, _, check = path.read_text(errors="replace").partition(" ")
        if check == digest(FORMAT, path.name, word):
            return word
    word = compute()
    with _private(path):
        write_text(path, f"{word} {digest(FORMAT, path.name, word)}")
    return word
