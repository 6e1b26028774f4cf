"""Recordings of unlike lengths as one masked batch, on one device."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.signals import Signals, sent_to
from rppg_torch.traces import Traces

_PADDING_S = 4
_ROUNDED_UP_FPS = 8  # below this, rounding down could put the band out of reach


@dataclass(frozen=True, eq=False)
class Batch:
    """Traces, padded with invalid samples. All are taken to run at one whole number of frames a second.

    Attributes:
        signals: What a method takes. A recording that lacks a signal which others have gets zeros.
        stretch: `(batch,)`, the true frame rate over `signals.fps`. A true time times this is one of the
            batch, and a rate of the batch times this is a true one.
        key_frames: `(batch, time)`, one at each key frame but the first frame.
    """

    signals: Signals
    stretch: Tensor
    key_frames: Tensor

    @classmethod
    def of(cls, recordings: Sequence[Traces], like: Tensor) -> "Batch":
        """Stack recordings that share their regions and `nominal_fps`, with the device and dtype of `like`.

        NumPy does the work for each recording, so the device sees one transfer for each field.
        """
        fps, n_samples = nominal_fps(recordings[0]), max(map(padded_length, recordings))
        dtype = np.float64 if like.dtype == torch.float64 else np.float32

        def stacked(name: str, *shape: int, absent: float = 0.0) -> Tensor:
            table = np.full((len(recordings), *shape), absent, dtype)
            for row, traces in zip(table, recordings, strict=True):
                if (value := getattr(traces, name)) is not None:
                    row[tuple(map(slice, value.shape))] = on_host(value)
            return moved(table)

        def moved(array: np.ndarray) -> Tensor:
            return sent_to(torch.from_numpy(array.astype(dtype, copy=False)), like.device)

        def beside(name: str) -> Tensor | None:
            n_rows = max(0 if (rows := getattr(one, name)) is None else len(rows) for one in recordings)
            return stacked(name, n_rows, n_samples) if n_rows else None

        n_regions, n_channels = recordings[0].colour.shape[:2]
        stretch = tuple(one.fps / fps for one in recordings)
        has_precision = any(one.precision is not None for one in recordings)
        compression = np.array(
            [1.0 if one.compression is None else on_host(one.compression) for one in recordings]
        )
        signals = Signals.of(
            stacked("colour", n_regions, n_channels, n_samples),
            fps,
            valid=stacked("valid", n_regions, n_samples),
            weight=stacked("weight", n_regions),
            precision=stacked("precision", n_regions, n_samples, absent=1.0) if has_precision else None,
            **{name: beside(name) for name in ("regressors", "motion", "surroundings")},
            compression=moved(compression),
        )
        return cls(
            signals=replace(signals, stretch=stretch),
            stretch=moved(np.array(stretch)),
            key_frames=moved(np.stack([_key_frames(one, n_samples) for one in recordings])),
        )


@dataclass(frozen=True, eq=False)
class Spans:
    """The windows of a batch, on its clock. A recording with fewer than the others repeats its last.

    Attributes:
        start_s: `(batch, window)`, from the first sample.
        window_s: `(batch, 1)`.
        longest_s: The largest of those.
    """

    start_s: Tensor
    window_s: Tensor
    longest_s: float

    def total(self, x: Tensor, fps: float) -> Tensor:
        """The number of true samples of `(batch, time)` in each window."""
        edges = (torch.stack([self.start_s, self.start_s + self.window_s]) * fps).round().long()
        return pad(x.cumsum(-1), (1, 0))[None].take_along_dim(edges.clamp(0, x.shape[-1]), -1).diff(dim=0)[0]


def nominal_fps(traces: Traces) -> int:
    return whole_fps(traces.fps)


def whole_fps(fps: float) -> int:
    return round(fps) if fps >= _ROUNDED_UP_FPS else math.ceil(fps - 1e-3) or 1


def padded_length(traces: Traces) -> int:
    """The samples of a recording alone, rounded up to a multiple of four seconds."""
    unit = _PADDING_S * nominal_fps(traces)
    return -(-len(traces.time_s) // unit) * unit


def on_host(x: Tensor) -> np.ndarray:
    """As NumPy holds it, which is in float32 for a dtype that it lacks."""
    return (x.float() if x.dtype == torch.bfloat16 else x).numpy(force=True)


def _key_frames(traces: Traces, n_samples: int) -> np.ndarray:
    marks = np.zeros(n_samples)
    if traces.key_frames_s is not None:
        index = np.rint((on_host(traces.key_frames_s) - on_host(traces.time_s)[0]) * traces.fps).astype(int)
        marks[index[(index > 0) & (index < len(traces.time_s))]] = 1
    return marks
