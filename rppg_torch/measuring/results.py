"""The folder `results`, in which each recording of a measurement has its `result.json` and its page."""

import re
import zipfile
import zlib
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from rppg_torch._files import atomic_path, remove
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
    """The `results` in `out`, which is a finished measurement or the draft of one."""

    out: Path

    def keep_only(self, files: Collection[str], pictures: Collection[str]) -> None:
        """Remove from a draft what a killed run with other recordings or settings has left."""
        kept = {*files, *(f"{RESULTS}/{_FACES}/{name}" for name in pictures)}
        found = list(self.out.glob(f"{RESULTS}/*/*"))
        remove(path for path in found if path.relative_to(self.out).as_posix() not in kept)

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
