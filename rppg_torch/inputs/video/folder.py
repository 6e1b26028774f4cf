"""Read a folder of pictures as the frames of a video."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np

from rppg_torch.errors import InputError

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".webp", ".pgm", ".ppm")
_NUMBER = re.compile(r"[0-9]+")


class FrameFolder:
    """The pictures of a folder that are named alike, in the order of the numbers in their names.

    Attributes:
        paths: The frames' files.
    """

    def __init__(self, folder: Path) -> None:
        try:
            files = [path for path in folder.iterdir() if path.is_file() and not path.name.startswith(".")]
        except OSError as error:
            raise InputError(f"Cannot read {folder}: {error.strerror}.") from None
        images = sorted(path for path in files if path.suffix.lower() in IMAGE_SUFFIXES)
        if not images:
            raise InputError(f"{folder} holds no frames ({', '.join(IMAGE_SUFFIXES)}). Is it a dataset?")
        [(pattern, count)] = Counter(map(_pattern, images)).most_common(1)
        self.paths = sorted((path for path in images if count == 1 or _pattern(path) == pattern), key=_order)
        self._folder = folder
        self._strays = sorted(set(files) - set(self.paths))
        self._unreadable: list[Path] = []

    def pictures(self) -> Iterator[np.ndarray | None]:
        """Yield each frame as RGB or grey, or `None` for one that is damaged or of another size."""
        shape = None
        for path in self.paths:
            picture = _read(path)
            if picture is not None and picture.shape[:2] == (shape := shape or picture.shape[:2]):
                yield picture
            else:
                self._unreadable.append(path)
                yield None
        if shape is None:
            raise InputError(f"None of the {len(self.paths)} pictures in {self._folder} can be read.")

    @property
    def warnings(self) -> list[str]:
        """What was skipped in the frames read so far."""
        skipped = {"not named like the frames": self._strays, "damaged or of another size": self._unreadable}
        return [f"Skipped as {why}: {_names(paths)}." for why, paths in skipped.items() if paths]


def _pattern(path: Path) -> str:
    return _NUMBER.sub("#", path.stem.lower())


def _order(path: Path) -> tuple[str, list[int], str]:
    return _pattern(path), [int(number) for number in _NUMBER.findall(path.stem)], path.name


def _read(path: Path) -> np.ndarray | None:
    try:
        picture = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_ANYCOLOR | cv2.IMREAD_ANYDEPTH)
    except (OSError, cv2.error):
        return None
    return picture[..., 2::-1] if picture is not None and picture.ndim == 3 else picture


def _names(paths: list[Path], most: int = 5) -> str:
    more = f" and {len(paths) - most} more" if len(paths) > most else ""
    return ", ".join(path.name for path in paths[:most]) + more
