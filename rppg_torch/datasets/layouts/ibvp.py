"""iBVP: BMP frames, and an ear PPG with a quality label for each sample."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from rppg_torch.datasets.recording import Folder, Recording
from rppg_torch.datasets.reference import Reference
from rppg_torch.inputs.tables import read_table
from rppg_torch.inputs.video.folder import FrameFolder
from rppg_torch.traces import Traces

_FPS = 30.0
_POOR_QUALITY = 0.3
_TASKS = {"a": "rest", "b": "easy arithmetic", "c": "hard arithmetic", "d": "head movement"}


class Ibvp(Recording):
    """`p01_a_rgb/` with `p01_a_bvp.csv`. Samples of poor quality are masked, so the rest keep their times."""

    layout = "ibvp"

    @classmethod
    def find(cls, folder: Folder) -> Iterator[Self]:
        found = folder.matches(r"(p\d+)_([a-z])_(?:rgb|bvp\.csv)")
        for subject, task in dict.fromkeys(match.groups() for match in found):
            key = f"{subject}_{task}"
            name = folder.label("" if key == folder.path.name else key)
            groups = {"task": _TASKS.get(task, task)}
            yield cls(name, subject, folder.pick(f"{key}_rgb"), folder.pick(f"{key}_bvp.csv"), groups)

    def timestamps(self) -> np.ndarray:
        """Frames go with the PPG by their order, whatever times their names hold."""
        return np.arange(len(FrameFolder(self.source))) / _FPS

    def reference(self, traces: Traces) -> Reference:
        table = read_table(self.reference_path)
        ppg, quality = table.numbers(table.find("bvp") or 0), table.find("sq_2")
        if quality is not None:
            ppg[table.numbers(quality) <= _POOR_QUALITY] = np.nan
        return Reference.from_ppg(np.arange(len(ppg)) / _FPS, ppg)
