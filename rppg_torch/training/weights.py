"""A `state_dict` as a file of plain arrays, which is read without unpickling anything."""

import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rppg_torch._files import PathLike, atomic_path, check_format
from rppg_torch.errors import InputError
from rppg_torch.signals import on_host
from rppg_torch.traces import MAX_STORED_BYTES

FORMAT = 1
WEIGHTS = "weights."


def save_weights(path: PathLike, state_dict: Mapping[str, Tensor]) -> None:
    write_arrays(path, {WEIGHTS: state_dict})


def load_weights(path: PathLike) -> dict[str, Tensor]:
    """What `train(method=..., out=path)` wrote, for `load_state_dict` of a method that is built alike."""
    return tensors_under(WEIGHTS, read_arrays(path))


def put_weights(method: nn.Module, weights: Mapping[str, Tensor], path: PathLike) -> None:
    """Load the weights that were read from `path`."""
    try:
        method.load_state_dict(weights)
    except RuntimeError as error:
        cause = " ".join(str(error).split("\n", 1)[-1].split())
        raise InputError(f"The weights in {path} are of another method: {cause:.300}") from None


def write_arrays(path: PathLike, by_prefix: Mapping[str, Mapping[str, Tensor]], **notes: Any) -> None:
    arrays: dict[str, Any] = {
        prefix + name: on_host(value) for prefix, part in by_prefix.items() for name, value in part.items()
    }
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez(file, format=FORMAT, **arrays, **notes)


def read_arrays(path: PathLike) -> dict[str, np.ndarray]:
    """All that a file with weights holds."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_STORED_BYTES:
                raise InputError(f"{path} unpacks to more than the limit of {MAX_STORED_BYTES >> 30} GiB.")
        with np.load(path, allow_pickle=False) as stored:
            if not (names := [name for name in stored if name.startswith(WEIGHTS)]):
                raise ValueError("it holds no weights.")
            check_format(stored["format"].item() if "format" in stored else None, FORMAT, path)
            arrays = dict(stored)
            if any(np.asarray(arrays[name]).dtype.kind not in "biufc" for name in names):
                raise ValueError("its weights are not numbers.")
            return arrays
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, MemoryError, TypeError, ValueError) as error:
        is_torchs = Path(path).suffix in (".pt", ".pth", ".ckpt")
        hint = " Load a file of torch.save in your own code." * is_torchs
        raise InputError(f"{path} is damaged, or was not written by `train`: {error}{hint}") from None


def tensors_under(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, Tensor]:
    return {
        name.removeprefix(prefix): torch.from_numpy(x)
        for name, x in arrays.items()
        if name.startswith(prefix)
    }
