"""PURE: PNG frames named by their time, and the oximeter's samples in JSON."""

import json
import re
from collections.abc import Iterator
from typing import Self

import numpy as np

from rppg_torch.datasets.layouts.formats import reading
from rppg_torch.datasets.recording import Folder, Recording
from rppg_torch.datasets.reference import Reference
from rppg_torch.errors import InputError
from rppg_torch.inputs.text import read_text
from rppg_torch.traces import Traces

_SESSION = r"(\d\d)-(\d\d)"
_FRAME = re.compile(r"Image(\d+)\.png", re.IGNORECASE)
_TASKS = {
    "01": "steady",
    "02": "talking",
    "03": "slow translation",
    "04": "fast translation",
    "05": "small rotation",
    "06": "medium rotation",
}


class Pure(Recording):
    """`01-01.json`, beside the folder of frames or among them."""

    layout = "pure"

    @classmethod
    def find(cls, folder: Folder) -> Iterator[Self]:
        sessions = [match[0][:5] for match in folder.matches(rf"{_SESSION}\.json")]
        own = folder.path.name
        holds_frames = re.fullmatch(_SESSION, own) and folder.matches(_FRAME.pattern)
        if holds_frames and not sessions and not folder.path.with_suffix(".json").exists():
            sessions = [own]  # its JSON is missing, and it will be named for that
        for session in sessions:
            subject, task = session.split("-")
            yield cls(
                folder.label("" if session == own else session),
                subject,
                folder.path if holds_frames else folder.path / session,
                folder.pick(f"{session}.json"),
                {"task": _TASKS.get(task, task)},
            )

    def timestamps(self) -> np.ndarray:
        stamps_ns = self._stamps_ns()
        return (stamps_ns - stamps_ns[0]) / 1e9

    def reference(self, traces: Traces) -> Reference:
        with reading(self.reference_path):
            samples = json.loads(read_text(self.reference_path))["/FullPackage"]
            time_ns = np.array([sample["Timestamp"] for sample in samples], dtype=np.int64)
            ppg = np.array([sample["Value"]["waveform"] for sample in samples], dtype=float)
        return Reference.from_ppg((time_ns - self._stamps_ns()[0]) / 1e9, ppg)

    def _stamps_ns(self) -> np.ndarray:
        with reading(self.source):
            stamps_ns = [
                int(match[1]) for path in self.source.iterdir() if (match := _FRAME.fullmatch(path.name))
            ]
        if not stamps_ns:
            raise InputError(f"{self.source} holds no frames.")
        return np.sort(np.array(stamps_ns, dtype=np.int64))
