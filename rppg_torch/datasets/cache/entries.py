"""Traces on disk, keyed by the content of a recording and the settings that extracted them."""

import hashlib
import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rppg_torch._files import PRIVATE_FILE, PRIVATE_FOLDER, PathLike, check_folder, write_text
from rppg_torch.datasets.cache.keys import CODE, describe
from rppg_torch.datasets.recording import Recording
from rppg_torch.errors import InputError, UsageError
from rppg_torch.inputs.formats import kind_of
from rppg_torch.inputs.tables.devices import sidecars_of
from rppg_torch.subjects import extract_faces
from rppg_torch.traces import Traces

FORMAT = 1

NO_FACE = "No face was found, so every window counts as missed."
"""The last warning of an entry that only keeps the length of a recording."""

OnPictures = Callable[[Path, Traces], None]

_LONGEST_PLAIN = 4
_NO_FACE_FPS = 30.0


def digest(*parts: Any) -> str:
    """A short hash of arrays and of whatever JSON can hold."""
    total = hashlib.sha256()
    for part in parts:
        text = (
            part.tobytes()
            if isinstance(part, np.ndarray)
            else json.dumps(part, sort_keys=True, default=str).encode()
        )
        total.update(hashlib.sha256(text).digest())
    return total.hexdigest()[:32]


class Entry(NamedTuple):
    """The traces of a recording's subject, where they are kept, and how they were come by.

    `was_pooled` says that the recording is a table or a traces file, and holds no pixels.
    """

    path: Path
    traces: Traces
    was_pooled: bool
    extracted: bool = False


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

    def fetch(
        self,
        recording: Recording,
        regions: Any,
        options: Mapping[str, Any],
        on_pictures: OnPictures | None = None,
        **part: Any,
    ) -> Entry:
        """A recording's entry, which is extracted if it is missing or damaged.

        `regions` is a front end's name or a user's object, and `part` holds more arguments of `extract`.
        `on_pictures` gets the path of a new entry and its traces, while they still have their pictures.
        """
        frames, fps, timestamps = video_of(recording).values()
        # Several recordings may take their frames from one array file.
        decoder = None if isinstance(frames, Path) else (self._key_of(type(recording)), recording.name)
        chosen = {name: self._key_of(_as_file(value) or value) for name, value in options.items()}
        content = self.content(frames if isinstance(frames, Path) else recording.source)
        was_pooled = isinstance(frames, Path) and kind_of(frames) in ("traces", "table")
        inputs = (content, decoder, fps, timestamps, self._key_of(regions), chosen)
        path = self._entry(CODE, *inputs, {name: self._key_of(value) for name, value in part.items()})
        with suppress(InputError):
            return Entry(path, Traces.load(path), was_pooled)
        found = extract_faces(
            frames, regions=regions, options=options, fps=fps, timestamps=timestamps, **part
        )
        if on_pictures and found.faces:
            on_pictures(path, found.faces[0])
        # No picture of anyone's face is left in a cache.
        traces = (
            replace(found.faces[0], picture=None, strip=None, strip_time_s=None)
            if found.faces
            else _unseen(part.get("start", 0.0), found.duration_s, found.warnings)
        )
        with private_entry(path):
            traces.save(path)
        return Entry(path, traces, was_pooled, extracted=True)

    def _key_of(self, value: Any) -> Any:
        """Names, numbers and short lists of them stand as they are."""
        parts = value if isinstance(value, list) and len(value) <= _LONGEST_PLAIN else [value]
        is_plain = all(type(one) in (str, int, float) for one in parts)
        return value if is_plain else describe(value, self.content)

    def _entry(self, *key: Any) -> Path:
        return self.folder / "traces" / f"{digest(*key)}.npz"

    def content(self, source: Path) -> str:
        """A hash of every byte of a file or a folder, remembered for as long as no file's status changes."""
        try:
            is_folder = kind_of(source) == "folder"
            files = (
                sorted(filter(Path.is_file, source.iterdir()))
                if is_folder
                else [source, *sidecars_of(source)]
            )
            status = [
                (file.name, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for file in files for s in [file.stat()]
            ]
            names = [file.name for file in files] if is_folder else None  # they order the frames
            memo = self.folder / "hashes" / digest(source.resolve(), status)
            return remembered(memo, lambda: digest(names, [_hash_file(file) for file in files]))
        except OSError as error:
            raise InputError(f"Cannot read {error.filename or source}: {error.strerror}.") from None


@contextmanager
def unless_there(path: Path) -> Iterator[None]:
    """Let the writing of an entry fail if another worker has written it, and on Windows may hold it open."""
    try:
        yield
    except UsageError:
        if not path.is_file():
            raise


@contextmanager
def private_entry(path: Path) -> Iterator[None]:
    """Around the writing of a file in the cache, which only its owner may then read."""
    with suppress(OSError):  # the writing says why
        path.parent.mkdir(PRIVATE_FOLDER, parents=True, exist_ok=True)
    with unless_there(path):
        yield
        path.chmod(PRIVATE_FILE)


def remembered(path: Path, compute: Callable[[], str]) -> str:
    """A word that is stored with a hash of it and of the file's name, so that no damage passes for it."""
    with suppress(OSError):
        word, _, check = path.read_text(errors="replace").partition(" ")
        if check == digest(FORMAT, path.name, word):
            return word
    word = compute()
    with private_entry(path):
        write_text(path, f"{word} {digest(FORMAT, path.name, word)}")
    return word


def video_of(recording: Recording) -> dict[str, Any]:
    """The `source`, `fps` and `timestamps` that `extract` takes. Frame times win over a frame rate."""
    timestamps = recording.timestamps()
    fps = recording.fps() if timestamps is None else None
    return {"source": recording.frames(), "fps": fps, "timestamps": timestamps}


def _as_file(option: Any) -> Path | None:
    return Path(option) if isinstance(option, str | Path) and Path(option).is_file() else None


def _hash_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _unseen(start_s: float, duration_s: float, warnings: list[str]) -> Traces:
    """Traces with no valid sample, which keep the span of a recording that shows no face."""
    if not duration_s:
        raise InputError("The traces file holds no face.")
    colour = np.full((1, max(1, round(duration_s * _NO_FACE_FPS))), np.nan, dtype=np.float32)
    traces = Traces.from_colour(colour, fps=_NO_FACE_FPS)
    return replace(traces, time_s=traces.time_s + start_s, warnings=(*warnings, NO_FACE))
