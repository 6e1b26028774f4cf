"""Open the binary and structured files that datasets come in, with errors that name the file."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any
from xml.etree import ElementTree

import numpy as np

from rppg_torch.errors import InputError, RppgError
from rppg_torch.inputs.tables import read_table


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever another library raises at a missing or damaged file into an `InputError`."""
    if not path.exists():
        raise InputError(f"{path} is missing.")
    try:
        yield
    except RppgError:
        raise
    except Exception as error:
        raise InputError(f"{path} is damaged, or not in the dataset's format: {error!r:.200}") from None


def optional(name: str) -> ModuleType:
    """Import a reader that belongs to the `datasets` extra."""
    try:
        return import_module(name)
    except ImportError:
        raise InputError(f'This dataset needs {name}. Install it with: pip install "{name}"') from None


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    with reading(path), optional("h5py").File(path, "r") as file:
        yield file


def read_xml(path: Path) -> ElementTree.Element:
    with reading(path):
        return ElementTree.parse(path).getroot()


def read_columns(path: Path, *columns: int) -> list[np.ndarray]:
    """Columns of a text table whose layout the dataset fixes."""
    table = read_table(path)
    if table.n_columns <= max(columns):
        raise InputError(f"{path} has {table.n_columns} of the {max(columns) + 1} series that it should.")
    return [table.numbers(column) for column in columns]


def as_text(value: Any) -> str:
    """A label that MATLAB or HDF5 wrapped in an array, or stored as bytes or as a float."""
    item = np.asarray(value).ravel().tolist()[0] if np.size(value) else ""
    if isinstance(item, bytes):
        return item.decode(errors="replace").strip()
    return f"{item:g}" if isinstance(item, float) else str(item).strip()
