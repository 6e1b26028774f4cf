"""LGI-PPGI: frame times and an untimed PPG, both in XML."""

from collections.abc import Iterator
from pathlib import Path
from typing import Self

import numpy as np

from rppg_torch.datasets.layouts.formats import read_xml, reading
from rppg_torch.datasets.recording import VIDEO, Folder, Recording
from rppg_torch.datasets.reference import Reference
from rppg_torch.datasets.span import whole_span
from rppg_torch.errors import InputError
from rppg_torch.traces import Traces

_VIDEO_STEM = "cv_camera_sensor_stream_handler"
_TIMES = "cv_camera_sensor_timer_stream_handler.xml"
_PULSE = "cms50_stream_handler.xml"
_PPG_HZ = 60


class LgiPpgi(Recording):
    """`<name>_<activity>/`. The PPG usually outlasts the video; as in pyVHR, the two end together."""

    layout = "lgi-ppgi"

    @classmethod
    def find(cls, folder: Folder) -> Iterator[Self]:
        if folder.matches(f"{_VIDEO_STEM}{VIDEO}|{_PULSE}"):
            subject, _, activity = folder.path.name.partition("_")
            yield cls(
                folder.label(),
                subject,
                folder.video(_VIDEO_STEM),
                folder.pick(_PULSE),
                {"activity": activity},
            )

    def timestamps(self) -> np.ndarray | None:
        path = self.source.with_name(_TIMES)
        return _values(path, "value1") / 1000 if path.exists() else None

    def reference(self, traces: Traces) -> Reference:
        ppg = _values(self.reference_path, "value2")
        return Reference.from_ppg(whole_span(self, traces).end_s + np.arange(-len(ppg), 0) / _PPG_HZ, ppg)


def _values(path: Path, tag: str) -> np.ndarray:
    """Only the root's grandchildren are values: a record may itself be named `value1` or `value2`."""
    with reading(path):
        values = np.array([float(element.text or "nan") for element in read_xml(path).iterfind(f"*/{tag}")])
    if not len(values):
        raise InputError(f"{path} holds no {tag} records.")
    return values
