"""VIPL-HR: four cameras with unreliable frame rates, and an untimed PPG."""

import re
from collections.abc import Iterator
from typing import Self

import numpy as np

from rppg_torch.datasets.recording import VIDEO, Folder, Recording
from rppg_torch.datasets.reference import Reference
from rppg_torch.datasets.references.columns import PPG
from rppg_torch.datasets.references.series import read_series
from rppg_torch.datasets.span import whole_span
from rppg_torch.inputs.tables.frame_times import read_timestamps
from rppg_torch.traces import Traces

_PPG_HZ = 60
_PHONE, _PHONE_FPS = "source2", 30.0
_MAX_STRETCH = 0.1


class ViplHr(Recording):
    """`p<subject>/v<scenario>/source<camera>/video.avi` with `wave.csv`, and `time.txt` for two cameras."""

    layout = "vipl-hr"

    @classmethod
    def find(cls, folder: Folder) -> Iterator[Self]:
        camera, scenario = folder.path.name, folder.path.parent
        if re.fullmatch(r"source\d", camera) and folder.matches(rf"video{VIDEO}|wave\.csv"):
            groups = {"scenario": scenario.name.partition("-")[0], "camera": camera}  # v1-2 repeats v1
            yield cls(
                folder.label(), scenario.parent.name, folder.video("video"), folder.pick("wave.csv"), groups
            )

    def timestamps(self) -> np.ndarray | None:
        path = self.source.with_name("time.txt")
        return read_timestamps(path) if path.exists() else None

    def fps(self) -> float | None:
        return _PHONE_FPS if self.groups["camera"] == _PHONE and self.timestamps() is None else None

    def reference(self, traces: Traces) -> Reference:
        """The PPG is spread over the video, unless the video's true length shows that one was cut short."""
        times, ppg = read_series(self.reference_path, PPG, rate_hz=_PPG_HZ)
        stretch = whole_span(self, traces).end_s * _PPG_HZ / len(ppg)
        cut_short = abs(stretch - 1) > _MAX_STRETCH and self.timestamps() is not None
        return Reference.from_ppg(times.time_s * (1 if cut_short else stretch), ppg)
