"""Face crops, which are kept on disk: at 72 pixels a side, an hour of them takes 1.7 GB."""

import struct
import tempfile
import weakref
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from rppg_torch.errors import InputError, UsageError

_NPY = np.lib.format
_ZIP_HEADER = struct.Struct("<26xHH")  # it ends with the lengths of the name and the extra field that follow


class CropFile:
    """Equal uint8 pictures in a temporary file, which has no name and goes when nothing refers to it."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, self.count = shape, 0
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def append(self, picture: np.ndarray) -> int:
        """Add a picture, and return its index."""
        try:
            picture.tofile(self._file)
        except OSError as error:
            raise UsageError(
                f"Cannot keep the face crops in {tempfile.gettempdir()} ({error}). "
                "Set TMPDIR to a folder with more room."
            ) from None
        self.count += 1
        return self.count - 1

    def read(self, index: int | slice) -> np.ndarray:
        """A copy of some pictures. The file is mapped anew each time, so that none stays in memory."""
        return np.array(np.memmap(self._file, np.uint8, "r", shape=(self.count, *self.shape))[index])


@dataclass(frozen=True, eq=False)
class Crops:
    """`(time, size, size, channel)` uint8 RGB or grey. A slice reads nothing; `np.asarray` reads all."""

    _file: CropFile
    _span: range

    @classmethod
    def of(cls, pictures: Iterable[np.ndarray]) -> "Crops":
        """Store `(size, size, channel)` pictures, one at a time."""
        file = None
        for picture in pictures:
            file = file or CropFile(picture.shape)
            if picture.dtype != np.uint8 or picture.shape != file.shape or not _is_square(picture.shape):
                raise UsageError(
                    "Crops must be uint8 and all of one shape, (size, size, 1 or 3); "
                    f"got {picture.dtype} {picture.shape}."
                )
            file.append(picture)
        return cls(file, range(file.count)) if file else cls(CropFile((1, 1, 1)), range(0))

    @classmethod
    def load(cls, stream: IO[bytes]) -> "Crops":
        """Read the `.npy` format, one picture at a time. Raises a `ValueError` if it holds no crops."""
        _NPY.read_magic(stream)
        (count, *shape), is_transposed, dtype = _NPY.read_array_header_1_0(stream)
        if dtype != np.uint8 or is_transposed or not _is_square(tuple(shape)):
            raise ValueError(f"its crops are {dtype} {(count, *shape)}")
        n_bytes = int(np.prod(shape))
        return cls.of(np.frombuffer(stream.read(n_bytes), np.uint8).reshape(shape) for _ in range(count))

    def save(self, stream: IO[bytes]) -> None:
        """Write the `.npy` format, one picture at a time."""
        _NPY.write_array_header_1_0(stream, {"descr": "|u1", "fortran_order": False, "shape": self.shape})
        for picture in self:
            stream.write(picture.tobytes())

    @property
    def shape(self) -> tuple[int, ...]:
        """`(time, size, size, channel)`."""
        return (len(self), *self._file.shape)

    def __len__(self) -> int:
        return len(self._span)

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self._file.read, self._span)

    def __getitem__(self, index: int | slice) -> Any:
        """One picture as an array, or a slice as `Crops`."""
        span = self._span[index]
        return replace(self, _span=span) if isinstance(span, range) else self._file.read(span)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(list(self), dtype or np.uint8).reshape(self.shape)

    def __reduce__(self) -> tuple[Any, ...]:
        return Crops.of, (np.asarray(self),)


@dataclass(frozen=True)
class StoredCrops:
    """One face's crops, read in place from a traces file of this package, which does not compress."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    checksum: int

    @classmethod
    def of(cls, path: Path, face: int) -> "StoredCrops":
        with zipfile.ZipFile(path) as archive, path.open("rb") as file:
            member = archive.getinfo(f"face{face}_crops.npy")
            file.seek(member.header_offset)
            file.seek(sum(_ZIP_HEADER.unpack(file.read(_ZIP_HEADER.size))), 1)
            _NPY.read_magic(file)
            (_, *shape), _, _ = _NPY.read_array_header_1_0(file)
            return cls(path, file.tell(), tuple(shape), member.CRC)

    def read(self, first: int, count: int) -> np.ndarray:
        """`(count, size, size, channel)`."""
        n_bytes = int(np.prod(self.shape))
        try:
            pixels = np.fromfile(self.path, np.uint8, count * n_bytes, offset=self.offset + first * n_bytes)
            return pixels.reshape(count, *self.shape)
        except (OSError, ValueError):
            raise InputError(f"{self.path} has left the cache while in use. Run the program again.") from None


def as_clip(pictures: Tensor, size: int, dtype: torch.dtype) -> Tensor:
    """uint8 `(time, side, side, channel)` as a network takes it: `(3, time, size, size)`, from 0 to 255."""
    clip = pictures.permute(3, 0, 1, 2).to(dtype)
    if clip.shape[-1] != size:
        clip = interpolate(clip, size, mode="bilinear", antialias=True)
    return clip.expand(3, -1, -1, -1).contiguous()


def _is_square(shape: tuple[int, ...]) -> bool:
    return len(shape) == 3 and shape[0] == shape[1] > 0 and shape[2] in (1, 3)
