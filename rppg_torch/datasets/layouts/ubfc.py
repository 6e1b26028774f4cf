"""UBFC-rPPG in both of its layouts, and UBFC-Phys."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from rppg_torch.datasets.layouts.formats import read_columns
from rppg_torch.datasets.recording import VIDEO, Folder, Recording
from rppg_torch.datasets.reference import Reference
from rppg_torch.datasets.references.columns import PPG
from rppg_torch.datasets.references.series import read_series
from rppg_torch.datasets.span import whole_span
from rppg_torch.traces import Traces

_WRIST_HZ = 64
_TASKS = {"1": "rest", "2": "speech", "3": "arithmetic"}
_CUSTOMARILY_EXCLUDED = {
    "1": "3 8 9 26 28 30 31 32 33 40 52 53 54 56",
    "2": "1 4 6 8 9 11 12 13 14 19 21 22 25 26 27 28 31 32 33 35 38 39 41 42 45 47 48 52 53 55",
    "3": "5 8 9 10 13 14 17 22 25 26 28 30 32 33 35 37 40 47 48 49 50 52 53",
}


class UbfcRppg(Recording):
    """`vid.avi`, with `gtdump.xmp` (the first part) or `ground_truth.txt` (the second)."""

    layout = "ubfc-rppg"

    @classmethod
    def find(cls, folder: Folder) -> Iterator[Self]:
        if folder.matches(rf"vid{VIDEO}|ground_truth\.txt|gtdump\.xmp"):
            truth = folder.pick("ground_truth.txt", r"gtdump\.xmp")
            part = "1" if truth.suffix.lower() == ".xmp" else "2"
            yield cls(folder.label(), folder.path.name, folder.video("vid"), truth, {"part": part})

    def reference(self, traces: Traces) -> Reference:
        if self.groups["part"] == "1":
            time_ms, ppg = read_columns(self.reference_path, 0, 3)
            return Reference.from_ppg(time_ms / 1000, ppg)
        ppg, time_s = read_columns(self.reference_path, 0, 2)
        # There is one value a frame. The row of times is irregular, and serves only if that no longer holds.
        fps, end_s = whole_span(self, traces)
        per_frame = abs(len(ppg) / (fps * end_s) - 1) < 0.02
        return Reference.from_ppg(np.arange(len(ppg)) / fps if per_frame else time_s - time_s[0], ppg)


class UbfcPhys(Recording):
    """`vid_s1_T1.avi` with `bvp_s1_T1.csv`. The label `customary` marks the usual 101 videos as `kept`."""

    layout = "ubfc-phys"

    @classmethod
    def find(cls, folder: Folder) -> Iterator[Self]:
        found = folder.matches(rf"vid_s(\d+)_T(\d){VIDEO}") + folder.matches(r"bvp_s(\d+)_T(\d)\.csv")
        for subject, task in dict.fromkeys(match.groups() for match in found):
            key = f"s{subject}_T{task}"
            excluded = subject in _CUSTOMARILY_EXCLUDED.get(task, "").split()
            groups = {"task": _TASKS.get(task, task), "customary": "excluded" if excluded else "kept"}
            yield cls(
                folder.label(key),
                f"s{subject}",
                folder.video(f"vid_{key}"),
                folder.pick(f"bvp_{key}.csv"),
                groups,
            )

    def reference(self, traces: Traces) -> Reference:
        times, ppg = read_series(self.reference_path, PPG, rate_hz=_WRIST_HZ)
        return Reference.from_ppg(times.time_s, ppg)
