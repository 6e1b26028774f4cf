"""Open the `.npy` and `.npz` files that NumPy saves. Nothing in them is ever unpickled."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from rppg_torch._files import PathLike
from rppg_torch.errors import InputError, RppgError
from rppg_torch.inputs.foreign import ZIP, zip_members

MAX_UNPACKED_BYTES = 4 * 2**30

_MAX_CHANNELS = 4


def holds_arrays(path: PathLike) -> bool:
    try:
        with Path(path).open("rb") as file:
            head = file.read(len(npy.MAGIC_PREFIX))
    except (OSError, ValueError):
        return False
    members = zip_members(path) if head.startswith(ZIP) else []
    return head == npy.MAGIC_PREFIX or (bool(members) and all(name.endswith(".npy") for name in members))


def holds_frames(path: PathLike) -> bool:
    """Whether a NumPy file is sound, and one of its arrays is frames."""
    try:
        return any(map(is_frames, array_shapes(path).values()))
    except InputError:
        return False


def array_shapes(path: PathLike) -> dict[str, tuple[int, ...]]:
    """Each array's shape, from its header alone. The array of a `.npy` file has the empty name."""
    with _reading(path), Path(path).open("rb") as file:
        if file.read(len(ZIP)) != ZIP:
            file.seek(0)
            return {"": _shape(file, path)}
        with zipfile.ZipFile(file) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{path} unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 30} GiB. "
                    "Save frames with numpy.save, whose files are read a frame at a time."
                )
            return {
                name.removesuffix(".npy"): _shape(archive.open(name), path) for name in archive.namelist()
            }


def load_array(path: PathLike, name: str) -> np.ndarray:
    """One of the arrays that `array_shapes` lists. That of a `.npy` file stays on the disk until used."""
    with _reading(path):
        if not name:
            return np.load(path, mmap_mode="r", allow_pickle=False)
        with np.load(path, allow_pickle=False) as stored:
            return stored[name]


def is_frames(shape: tuple[int, ...]) -> bool:
    """Whether a shape is that of pictures. Colour means have an axis of channels in place of a side."""
    sides = [length for length in shape if length > _MAX_CHANNELS]
    return len(shape) >= 4 or len(sides) == 3


def _shape(file: IO[bytes], path: PathLike) -> tuple[int, ...]:
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError(
            f"{path} holds pickled Python objects, which are never loaded. Save an array of numbers."
        )
    if not math.prod(shape):
        raise InputError(f"{path} holds an empty array.")
    return shape


@contextmanager
def _reading(path: PathLike) -> Iterator[None]:
    try:
        yield
    except RppgError:
        raise
    except Exception as error:  # NumPy parses a header as Python, so damage can raise almost anything
        raise InputError(f"{path} is a damaged NumPy file: {error!s:.200}") from None
