"""The JSON file in which BIDS keeps the names, the rate and the start of a table that has no header."""

import json
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rppg_torch._files import PathLike
from rppg_torch.errors import InputError
from rppg_torch.inputs.tables.table import Table
from rppg_torch.inputs.text import read_text

_SUFFIXES = (".tsv.gz", ".tsv")
_CONTINUOUS = ("physio", "stim")
_LEVELS = 4  # the folders of the data type, the session, the subject and the dataset
_MAX_BYTES = 2**20


@dataclass(frozen=True)
class Sidecar:
    """`start_s` is the time of the first sample, from the start of the recording."""

    path: Path
    columns: list[str]
    rate_hz: float
    start_s: float

    @classmethod
    def of(cls, table: PathLike) -> "Sidecar | None":
        """`None` unless a table's JSON files name its columns. The nearest file's keys win."""
        stated: dict[str, Any] = {}
        for path in sidecars_of(Path(table)):
            stated |= _read(path)
        if "Columns" not in stated:
            return None
        columns, rate_hz = stated["Columns"], stated.get("SamplingFrequency")
        if not (columns and isinstance(columns, list) and all(isinstance(name, str) for name in columns)):
            raise InputError(f"{path}: `Columns` must be a list of names.")
        if (rate_hz := _number(path, "SamplingFrequency", rate_hz)) <= 0:
            raise InputError(f"{path}: `SamplingFrequency` must be above 0.")
        return cls(path, columns, rate_hz, _number(path, "StartTime", stated.get("StartTime", 0)))

    def added_to(self, table: Table) -> Table:
        """The table with a column of its times."""
        if table.n_columns != len(self.columns):
            raise InputError(
                f"{table.path} has {table.n_columns} columns, but {self.path} names {len(self.columns)}."
            )
        time_s = self.start_s + np.arange(len(table.cells)) / self.rate_hz
        cells = np.c_[table.cells, np.array(list(map(repr, time_s.tolist())), dtype=object)]
        lines = np.broadcast_to(table.lines[:, :1], cells.shape)
        return replace(table, header=[*self.columns, "timestamp_s"], cells=cells, lines=lines)


def sidecars_of(table: Path) -> list[Path]:
    """The JSON files that apply to a table, the farthest first.

    By BIDS's inheritance, `task-rest_physio.json` in a folder above serves `sub-01_task-rest_physio.tsv.gz`.
    """
    stem = next((table.name[: -len(end)] for end in _SUFFIXES if table.name.lower().endswith(end)), None)
    if stem is None:
        return []
    *entities, kind = stem.split("_")
    if kind not in _CONTINUOUS:
        is_packed = table.suffix.lower() == ".gz"
        return [path for path in [table.with_name(f"{stem}.json")] if is_packed and path.is_file()]
    return [
        path
        for folder in reversed(table.absolute().parents[:_LEVELS])
        for path in sorted(folder.glob(f"*{kind}.json"), key=lambda path: len(path.name))
        if set(path.stem.split("_")) <= {*entities, kind}
    ]


def _read(path: Path) -> dict[str, Any]:
    try:
        stated = json.loads(read_text(path, max_bytes=_MAX_BYTES))
    except (RecursionError, ValueError) as error:
        raise InputError(f"{path} is not valid JSON: {error}.") from None
    return stated if isinstance(stated, dict) else {}


def _number(path: Path, key: str, value: Any) -> float:
    try:
        if math.isfinite(number := float(value)):
            return number
    except (OverflowError, TypeError, ValueError):
        pass
    raise InputError(f"{path} must give `{key}` as a number; got {value!r:.40}.")
