"""MCD-rPPG: an index of videos, each with its frame times and one PPG value a frame."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from rppg_torch.datasets.layouts.formats import read_columns
from rppg_torch.datasets.recording import Folder, Recording
from rppg_torch.datasets.reference import Reference
from rppg_torch.errors import InputError
from rppg_torch.inputs.tables import read_table
from rppg_torch.inputs.tables.frame_times import read_timestamps
from rppg_torch.inputs.video.decoder import open_video
from rppg_torch.traces import Traces

_GROUPS = ("step", "camera", "view")
_COLUMNS = ("patient_id", "video", "meta", "ppg_sync")
_MAX_SURPLUS_ROWS = 63


@dataclass(frozen=True)
class McdRppg(Recording):
    """One row of `db.csv`. Its `pulse` column is a separate spot reading, and is not used."""

    layout = "mcd-rppg"

    times_path: Path = Path()

    @classmethod
    def find(cls, folder: Folder) -> Iterator[Self]:
        if not (folder.matches(r"db\.csv") and folder.matches("ppg_sync|meta")):
            return
        table = read_table(folder.pick("db.csv"), names=_COLUMNS)
        names = ["_".join(name) for name in table.names]
        if absent := [name for name in _COLUMNS if name not in names]:
            raise InputError(f"{table.path} has no column {absent[0]!r}.")
        for cells in zip(*table.columns, strict=True):
            row = dict(zip(names, cells, strict=True))
            video, times, ppg = (folder.path / row[name] for name in ("video", "meta", "ppg_sync"))
            groups = {name: row[name] for name in _GROUPS if name in row}
            yield cls(folder.label(video.stem), row["patient_id"], video, ppg, groups, times)

    def timestamps(self) -> np.ndarray:
        """The recorder logs a few more times than it saves frames, so that surplus is no fault."""
        time_s = read_timestamps(self.times_path)
        with open_video(self.source) as video:
            return (
                time_s[: video.n_frames] if 0 < video.n_frames >= len(time_s) - _MAX_SURPLUS_ROWS else time_s
            )

    def reference(self, traces: Traces) -> Reference:
        (ppg,), time_s = read_columns(self.reference_path, 0), self.timestamps()
        return Reference.from_ppg(time_s[: len(ppg)], ppg[: len(time_s)])
