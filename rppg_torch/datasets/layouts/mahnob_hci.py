"""MAHNOB-HCI: an ECG in a BioSemi file that starts before the video."""

import re
from collections.abc import Iterator
from typing import Self

import numpy as np

from rppg_torch.datasets.layouts.formats import optional, read_xml, reading
from rppg_torch.datasets.recording import VIDEO, Folder, Recording
from rppg_torch.datasets.reference import Reference
from rppg_torch.errors import InputError
from rppg_torch.traces import Traces

_COLOUR_VIDEO = f".*C1 trigger.*{VIDEO}"
_LEAD = "EXG3"
_TRIGGER_BITS = 0xFFFF  # the higher bits of Status report the amplifier's own state
_TRIALS = {r"_S_Trial\d+_emotion": "emotion", r"_N_Trial\d+_emotion": "neutral", "_tagging": "tagging"}


class MahnobHci(Recording):
    """`Sessions/<id>/`, with `session.xml`, a `.bdf` file and the colour camera's video.

    The label `trial` is `emotion` for the stimulus trials, which are the usual benchmark.
    """

    layout = "mahnob-hci"

    @classmethod
    def find(cls, folder: Folder) -> Iterator[Self]:
        found = folder.matches(r"Part_(\d+)_.*\.bdf") + folder.matches(rf"P(\d+)-Rec{_COLOUR_VIDEO}")
        if found:
            video, signals = (
                folder.pick("C1 trigger.avi", _COLOUR_VIDEO),
                folder.pick("emotion.bdf", r".*\.bdf"),
            )
            yield cls(folder.label(), f"P{found[0][1]}", video, signals, {"trial": _trial(signals.name)})

    def fps(self) -> float:
        path = self.source.with_name("session.xml")
        with reading(path):
            return float(read_xml(path).attrib["vidRate"])

    def reference(self, traces: Traces) -> Reference:
        """The video starts at the first marker."""
        path = self.reference_path
        with reading(path), optional("pyedflib").EdfReader(str(path)) as file:
            lead, status = map(file.getSignalLabels().index, (_LEAD, "Status"))
            markers = np.flatnonzero(file.readSignal(status, digital=True) & _TRIGGER_BITS)
            if not len(markers):
                raise InputError(f"{path} has no marker in its Status channel to show when the video starts.")
            ecg = file.readSignal(lead)
            time_s = np.arange(len(ecg)) / file.getSampleFrequency(lead)
            return Reference.from_ecg(time_s - markers[0] / file.getSampleFrequency(status), ecg)


def _trial(name: str) -> str:
    return next((kind for mark, kind in _TRIALS.items() if re.search(mark, name, re.IGNORECASE)), "unknown")
