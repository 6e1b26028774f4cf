"""A `state_dict` as a file of plain arrays, which is read without unpickling anything."""

import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rppg_torch._batch import on_host
from rppg_torch._files import PathLike, atomic_path, check_format
from rppg_torch.errors import InputError
from rppg_torch.traces import MAX_STORED_BYTES

FORMAT = 1

_PREFIX = "weights."


def save_weights(path: PathLike, state_dict: Mapping[str, Tensor]) -> None:
    arrays: dict[str, Any] = {_PREFIX + name: on_host(value) for name, value in state_dict.items()}
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez(file, format=FORMAT, **arrays)


def load_weights(path: PathLike) -> dict[str, Tensor]:
    """What `train(method=..., out=path)` wrote, for `load_state_dict` of a method that is built alike."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_STORED_BYTES:
                raise InputError(f"{path} unpacks to more than the limit of {MAX_STORED_BYTES >> 30} GiB.")
        with np.load(path, allow_pickle=False) as stored:
            if not (names := [name for name in stored if name.startswith(_PREFIX)]):
                raise ValueError("it holds no weights.")
            check_format(stored["format"].item() if "format" in stored else None, FORMAT, path)
            return {name.removeprefix(_PREFIX): torch.from_numpy(stored[name]) for name in names}
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, MemoryError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged, or was not written by `train`: {error}") from None
