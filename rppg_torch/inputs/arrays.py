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
from rppg_torch.inputs.limits import MAX_CELLS, MAX_SAMPLES

ZIP = b"PK\x03\x04"
MAX_UNPACKED_BYTES = 4 * 2**30

_MAX_CHANNELS = 4

_CHANNELS = ("red", "green", "blue")


def zip_members(path: PathLike) -> list[str]:
    """The names in a ZIP file; none if it is damaged, or is no such file."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.namelist()
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        return []


def holds_arrays(path: PathLike) -> bool:
    """Whether a file is one of NumPy's, whatever its name."""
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


def only_array(path: PathLike, what: str) -> tuple[str, tuple[int, ...]]:
    """The name and the shape of the array in a file that must hold just one, which messages call `what`."""
    first, *others = array_shapes(path).items()
    if others:
        raise InputError(f"{path} holds {len(others) + 1} arrays. Save the {what} alone.")
    return first


def stream_rows(path: Path, name: str) -> Iterator[np.ndarray]:
    """An array's rows, each read as it is needed. A mapped file would count against the memory."""
    stored = zipfile.Path(path, f"{name}.npy") if name else path
    with _reading(path), stored.open("rb") as file:
        (count, *shape), is_transposed, dtype = _header(file)
        if is_transposed:  # its rows are not stored one after another
            yield from load_array(path, name)
            return
        for _ in range(count):
            yield np.frombuffer(file.read(math.prod(shape) * dtype.itemsize), dtype).reshape(shape)


def is_frames(shape: tuple[int, ...]) -> bool:
    """Whether a shape is that of pictures. Colour means have an axis of channels in place of a side."""
    sides = [length for length in shape if length > _MAX_CHANNELS]
    return len(shape) >= 4 or len(sides) == 3


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    return read_header(file)


def _shape(file: IO[bytes], path: PathLike) -> tuple[int, ...]:
    shape, _, dtype = _header(file)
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


def read_columns(path: PathLike, warnings: list[str]) -> tuple[list[str], list[np.ndarray], list[str]]:
    """A file's arrays as a table: the columns' names, their values as `(row,)`, and lines of notes.

    The longest axis is the rows, and single numbers are notes. Frames are left out, so that their times can
    be read from the file that holds both.
    """
    shapes = {name: shape for name, shape in array_shapes(path).items() if not is_frames(shape)}
    n_rows = max((max(shape, default=1) for shape in shapes.values()), default=0)
    if not n_rows:
        raise InputError(f"{path} holds frames, not a table.")
    if n_rows > MAX_SAMPLES or sum(map(math.prod, shapes.values())) > MAX_CELLS:
        raise InputError(
            f"{path} is past the limit of {MAX_SAMPLES:,} rows or {MAX_CELLS:,} values. Split it."
        )
    columns: list[tuple[str, np.ndarray]] = []
    notes = []
    for name, shape in shapes.items():
        if math.prod(shape) == 1:
            notes.append(f"{name} = {load_array(path, name).item()}")
        if n_rows in (shape or (1,)):
            columns += _columns(name, np.atleast_1d(load_array(path, name)), n_rows, path)
        elif math.prod(shape) > 1:
            warnings.append(f"{path}: left out {name!r}, which does not have {n_rows} rows.")
    return [name for name, _ in columns], [_as_cells(values, path) for _, values in columns], notes


def _columns(name: str, array: np.ndarray, n_rows: int, path: PathLike) -> list[tuple[str, np.ndarray]]:
    name = "" if name.startswith("arr_") else name  # what `savez` calls an array that was given no name
    if array.dtype.names:
        return [one for field in array.dtype.names for one in _columns(field, array[field], n_rows, path)]
    by_time = np.moveaxis(array, array.shape.index(n_rows), -1)
    series = by_time.reshape(*(length for length in by_time.shape[:-1] if length > 1), n_rows)
    channels = _CHANNELS[::-1] if "bgr" in name.casefold() else _CHANNELS
    if series.ndim == 1:
        return [(name, series)]
    if series.ndim == 2:
        named = name and len(series) == 3
        return [(f"{name} {channels[i]}" if named else "", values) for i, values in enumerate(series)]
    if 3 not in series.shape[:2]:
        raise InputError(f"{path} has an array of shape {array.shape}, with no axis of 3 colours.")
    regions = series if series.shape[1] == 3 else series.swapaxes(0, 1)
    return [
        (f"{name} region {index} {channel}", values)
        for index, region in enumerate(regions)
        for channel, values in zip(channels, region, strict=True)
    ]


def _as_cells(values: np.ndarray, path: PathLike) -> np.ndarray:
    if values.dtype.kind in "biuf":
        return values.astype(np.float64)
    if values.dtype.kind not in "MU":
        raise InputError(f"{path} holds {values.dtype}. Save an array of real numbers.")
    return np.char.strip(values.astype(str)).astype(object)
