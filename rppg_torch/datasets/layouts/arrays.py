"""MMPD and SCAMPS, which keep each recording's frames and pulse in one MATLAB file."""

from collections.abc import Iterator
from typing import Self

import numpy as np
from scipy.io import loadmat

from rppg_torch.datasets.layouts.formats import as_text, open_hdf5, reading
from rppg_torch.datasets.recording import Folder, Recording
from rppg_torch.datasets.reference import Reference
from rppg_torch.inputs.video.arrays import as_pictures
from rppg_torch.traces import Traces

_FPS = 30.0
_MMPD_LABELS = ("light", "motion", "skin_color", "gender", "exercise", "glasser", "hair_cover", "makeup")
_BLOCK_FRAMES = 150


class Mmpd(Recording):
    """`p<subject>_<take>.mat`. Labels are kept as the file spells them, known or not."""

    layout = "mmpd"

    @classmethod
    def find(cls, folder: Folder) -> Iterator[Self]:
        for match in folder.matches(r"((p\d+)_\d+)\.mat"):
            yield cls(folder.label(match[1]), match[2], folder.path / match[0], folder.path / match[0])

    def fps(self) -> float:
        return _FPS

    def frames(self) -> Iterator[np.ndarray]:
        with reading(self.source):
            video = loadmat(self.source, variable_names=["video"])["video"]  # this format loads only whole
        yield from map(np.ascontiguousarray, video)

    def labels(self) -> dict[str, str]:
        with reading(self.source):
            stored = loadmat(self.source, variable_names=_MMPD_LABELS)
            return self.groups | {name: as_text(stored[name]) for name in _MMPD_LABELS if name in stored}

    def reference(self, traces: Traces) -> Reference:
        with reading(self.source):
            ppg = loadmat(self.source, variable_names=["GT_ppg"])["GT_ppg"].ravel()
        return Reference.from_ppg(np.arange(len(ppg)) / _FPS, ppg)


class Scamps(Recording):
    """`P000001.mat`, which is HDF5 with every axis reversed. Each clip is its own subject."""

    layout = "scamps"

    @classmethod
    def find(cls, folder: Folder) -> Iterator[Self]:
        for match in folder.matches(r"(P\d{6})\.mat"):
            yield cls(folder.label(match[1]), match[1], folder.path / match[0], folder.path / match[0])

    def fps(self) -> float:
        return _FPS

    def frames(self) -> Iterator[np.ndarray]:
        """The whole picture, with its surroundings; or the centre crop, in copies that keep only that."""
        with open_hdf5(self.source) as file:
            video = file["RawFrames" if "RawFrames" in file else "Xsub"]
            for first in range(0, video.shape[-1], _BLOCK_FRAMES):
                yield from as_pictures(video[..., first : first + _BLOCK_FRAMES].T, self.source)

    def reference(self, traces: Traces) -> Reference:
        with open_hdf5(self.source) as file:
            ppg = np.ravel(file["d_ppg"])
        return Reference.from_ppg(np.arange(len(ppg)) / _FPS, ppg)
