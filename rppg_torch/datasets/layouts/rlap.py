"""RLAP, and anything else from its recorder, PhysRecorder: frames and PPG on one Unix clock."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from rppg_torch.datasets.recording import VIDEO, Folder, Recording
from rppg_torch.datasets.reference import Reference
from rppg_torch.datasets.references.columns import PPG
from rppg_torch.datasets.references.series import read_series
from rppg_torch.inputs.tables.frame_times import read_frame_times
from rppg_torch.traces import Traces

_TIMES = "frames_timestamp.csv"
_LEAST_COMPRESSED_FIRST = ("pictures_.*", f"video_RAW.*{VIDEO}", f"video_.*MJPG{VIDEO}", f"video_.*{VIDEO}")


class Rlap(Recording):
    """`p001/<task>/`, with `BVP.csv`, `frames_timestamp.csv` and the frames in up to three forms."""

    layout = "rlap"

    @classmethod
    def find(cls, folder: Folder) -> Iterator[Self]:
        if folder.matches(rf"{_TIMES}|video_(?:ZIP|RAW)_.*{VIDEO}"):
            source = folder.pick("pictures_ZIP_RAW_RGB", *_LEAST_COMPRESSED_FIRST)
            groups = {"task": folder.path.name}
            yield cls(folder.label(), folder.path.parent.name, source, folder.pick("BVP.csv"), groups)

    def timestamps(self) -> np.ndarray:
        return read_frame_times(self.source.with_name(_TIMES))

    def reference(self, traces: Traces) -> Reference:
        times, ppg = read_series(self.reference_path, PPG)
        return Reference.from_ppg(times.time_s - self.timestamps()[0], ppg)
