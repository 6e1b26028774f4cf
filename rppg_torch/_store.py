"""Named arrays in an `.npz` file: traces, weights, checkpoints and cache entries. Nothing is pickled."""

import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rppg_torch._crops import Crops
from rppg_torch._files import PathLike, atomic_path, check_format
from rppg_torch.errors import InputError

FORMAT = 1
MAX_STORED_BYTES = 8 * 2**30

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, MemoryError, TypeError, ValueError)


def write_arrays(path: PathLike, arrays: Mapping[str, Any]) -> None:
    """Write arrays, tensors, text or crops atomically and uncompressed. A `None` is left out."""
    with atomic_path(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for name, value in {"format": FORMAT, **arrays}.items():
            if value is None:
                continue
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                if isinstance(value, Crops):
                    value.save(member)
                else:
                    np.lib.format.write_array(member, _as_array(value), allow_pickle=False)


@contextmanager
def opened_arrays(path: PathLike, writer: str) -> Iterator[Any]:
    """Yield NumPy's mapping of a file's arrays. Any sign of damage within the block becomes an `InputError`.

    Args:
        path: The file.
        writer: The command that should have written it, for that error.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(map(_bytes_to_unpack, archive.infolist())) > MAX_STORED_BYTES:
                raise InputError(f"{path} unpacks to more than the limit of {MAX_STORED_BYTES >> 30} GiB.")
        with np.load(path, allow_pickle=False) as stored:
            if "format" not in stored:
                raise ValueError("it has no format number.")
            check_format(stored["format"].item(), FORMAT, path)
            yield stored
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged, or was not written by `{writer}`: {error}") from None


def _as_array(value: Any) -> np.ndarray:
    if not isinstance(value, Tensor):
        return np.asarray(value)
    return (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)


def _bytes_to_unpack(member: zipfile.ZipInfo) -> int:
    """Crops go from disk to disk, so they count only if they are compressed."""
    is_copied = member.filename.endswith("_crops.npy") and member.compress_type == zipfile.ZIP_STORED
    return 0 if is_copied else member.file_size
