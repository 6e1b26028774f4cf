"""COHFACE: compressed video, and the pulse in HDF5."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from rppg_torch.datasets.layouts.formats import as_text, open_hdf5
from rppg_torch.datasets.recording import VIDEO, Folder, Recording
from rppg_torch.datasets.reference import Reference
from rppg_torch.traces import Traces


class Cohface(Recording):
    """`<subject>/<session>/data.avi` with `data.hdf5`."""

    layout = "cohface"

    @classmethod
    def find(cls, folder: Folder) -> Iterator[Self]:
        if folder.matches(r"data\.hdf5") or (folder.path.name.isdigit() and folder.matches(f"data{VIDEO}")):
            yield cls(folder.label(), folder.path.parent.name, folder.video("data"), folder.pick("data.hdf5"))

    def labels(self) -> dict[str, str]:
        with open_hdf5(self.reference_path) as file:
            return self.groups | {"illumination": as_text(file.attrs.get("illumination", ""))}

    def reference(self, traces: Traces) -> Reference:
        with open_hdf5(self.reference_path) as file:
            time_s, ppg = np.ravel(file["time"]), np.ravel(file["pulse"])
            return Reference.from_ppg(time_s - time_s[0], ppg)
