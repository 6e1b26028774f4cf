"""The folder `results`, in which each recording of a measurement has its `result.json` and its page."""

import re
import zipfile
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from rppg_torch._files import atomic_path, remove
from rppg_torch._outputs import in_the_way, is_free, is_own
from rppg_torch.datasets.cache.entries import digest, unless_there
from rppg_torch.traces import Traces

RESULTS = "results"
RESULT, PAGE = "result.json", "report.html"
FORMAT = 1

_FACES = ".faces"
_PICTURES = ("picture", "strip", "strip_time_s")
_LONGEST_NAME = 60  # characters, which at four bytes each still fit a file name


@dataclass(frozen=True)
class Results:
    """The `results` in `out`. It may also hold the user's own folders, such as those of `fit`."""

    out: Path

    def check(self, folders: Sequence[str]) -> None:
        """Raise if one of the recordings' folders holds what is not a measurement's."""
        for folder in (self.out / name for name in folders):
            foreign = [path for path in (folder / RESULT, folder / PAGE) if not is_free(path, "fit")]
            if foreign or _is_of_a_fit(folder):
                raise in_the_way(foreign[0] if foreign else folder, "measure")

    def files(self) -> Iterator[Path]:
        """Every result and page that a measurement has left."""
        for name in (RESULT, PAGE):
            for path in list(self.out.glob(f"{RESULTS}/*/{name}")):
                if not _is_of_a_fit(path.parent) and is_own(path, "fit"):
                    yield path

    def keep_only(self, files: Collection[str], pictures: Collection[str]) -> None:
        """Remove what other runs left, which must not pass for this one's, and their pictures of faces."""
        remove([path for path in self.files() if path.relative_to(self.out).as_posix() not in files])
        remove([path for path in self.out.glob(f"{RESULTS}/{_FACES}/*") if path.name not in pictures])
        for folder in self.out.glob(f"{RESULTS}/*"):
            with suppress(OSError):
                folder.rmdir()

    def holds_faces(self) -> bool:
        return any(self.out.glob(f"{RESULTS}/{_FACES}/*"))

    def checksum(self, name: str) -> int | None:
        """By which a resumed run knows that a file is still whole."""
        with suppress(OSError):
            return zlib.crc32((self.out / name).read_bytes())
        return None

    def keep_pictures(self, entry: Path, traces: Traces) -> None:
        """The cache takes no picture of a face, so those for a page wait here, under their entry's name."""
        arrays: dict[str, Any] = {
            name: x.numpy() for name in _PICTURES if (x := getattr(traces, name)) is not None
        }
        if arrays:
            path = self.out / RESULTS / _FACES / entry.name
            with unless_there(path), atomic_path(path) as scratch, scratch.open("wb") as file:
                np.savez(file, format=FORMAT, **arrays)

    def with_pictures(self, entry: Path, traces: Traces) -> Traces:
        """The traces of an entry of the cache, with any pictures that were kept for it."""
        with (
            suppress(OSError, EOFError, ValueError, zipfile.BadZipFile),
            np.load(self.out / RESULTS / _FACES / entry.name, allow_pickle=False) as stored,
        ):
            pictures: dict[str, Any] = {
                name: torch.from_numpy(stored[name]) for name in _PICTURES if name in stored
            }
            return replace(traces, **pictures)
        return traces


def folders_for(names: Sequence[str]) -> list[str]:
    """One for each recording. Whatever its name, that lies in `RESULTS` and is no other's."""
    paths, taken = [], set()
    for name in names:
        folder = re.sub(r"[^\w.@-]+", "_", name).strip(".")
        if not 0 < len(folder) <= _LONGEST_NAME or folder.casefold() in taken:
            folder = f"{folder[-_LONGEST_NAME + 9 :].strip('.')}-{digest(name)[:8]}"
        taken.add(folder.casefold())
        paths.append(f"{RESULTS}/{folder}")
    return paths


def _is_of_a_fit(folder: Path) -> bool:
    return is_own(folder / "rates.csv", "fit")
