"""Read arrays that NumPy saved as a `Table`, so that they mean what the same columns of text would."""

import math

import numpy as np

from rppg_torch._files import PathLike
from rppg_torch.errors import InputError
from rppg_torch.inputs.arrays import array_shapes, is_frames, load_array
from rppg_torch.inputs.limits import MAX_CELLS, MAX_SAMPLES
from rppg_torch.inputs.tables.table import Table

_CHANNELS = ("red", "green", "blue")


def read_saved_arrays(path: PathLike) -> Table:
    """The longest axis is the rows. Arrays of that length are columns, and single numbers are notes.

    Frames are left out, so that their times can be read from the file that holds both.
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
    notes, warnings = [], []
    for name, shape in shapes.items():
        if math.prod(shape) == 1:
            notes.append(f"{name} = {load_array(path, name).item()}")
        if n_rows in (shape or (1,)):
            columns += _columns(name, np.atleast_1d(load_array(path, name)), n_rows, path)
        elif math.prod(shape) > 1:
            warnings.append(f"{path}: left out {name!r}, which does not have {n_rows} rows.")
    cells = np.array([_as_text(values, path) for _, values in columns], dtype=object).T
    header = [name for name, _ in columns]
    lines = np.broadcast_to(np.arange(1, n_rows + 1)[:, None], cells.shape)
    return Table(path, header if any(header) else None, cells, lines, [], warnings, notes)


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


def _as_text(values: np.ndarray, path: PathLike) -> list[str]:
    if values.dtype.kind in "biuf":  # in exponent form, no number can be mistaken for grouped thousands
        return [f"{value:.16e}" for value in values.astype(np.float64).tolist()]
    if values.dtype.kind not in "MU":
        raise InputError(f"{path} holds {values.dtype}. Save an array of real numbers.")
    return values.astype(str).tolist()
