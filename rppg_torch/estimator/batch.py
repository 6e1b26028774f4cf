"""Recordings of unlike lengths and frame rates as one padded batch, on one device."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rppg_torch.dsp.ragged import Ragged, Spans
from rppg_torch.model.inference import Inference
from rppg_torch.signals import Signals, on_host, sent_to, whole_clock, whole_fps
from rppg_torch.traces import Absence, Traces
from rppg_torch.vitals.confidence import Assessment, WindowTable
from rppg_torch.vitals.loops import loop_s

_PADDING_S = 4  # a recording is padded to a multiple of this
_MOST_PADDING = 8  # recordings whose lengths differ by more than this factor run apart
_SLACK_SAMPLES = 0.6  # by which a window may overrun the recording's end, and half of what it may lead


class Schedule(NamedTuple):
    """Which windows are read: those that start at multiples of `hop_s` or, with no hop, only the last."""

    window_s: float
    hop_s: float | None

    def over(self, traces: Traces) -> tuple[np.ndarray, float]:
        """The windows' starts on the traces' own clock, and their length. If none fits, all is one window."""
        start_s, duration_s = float(on_host(traces.time_s)[0]), traces.duration_s
        if self.hop_s is None:
            window_s = min(self.window_s, duration_s)
            return np.array([start_s + duration_s - window_s]), window_s
        slack_s = _SLACK_SAMPLES / traces.fps
        first = math.ceil((start_s - 2 * slack_s) / self.hop_s)
        last = math.floor((start_s + duration_s + slack_s - self.window_s) / self.hop_s)
        if last < first:
            return np.array([start_s]), duration_s
        return np.arange(max(first, 0), last + 1) * float(self.hop_s), self.window_s


class Batch:
    """Traces, padded with invalid samples. It keeps what they say whatever the method, for the next to use.

    Args:
        recordings: Traces with the same regions and channels, and one `whole_fps`.
        like: A tensor with the device and the dtype to work in.

    Attributes:
        signals: What a method takes. A recording that lacks a signal which others have gets zeros.
    """

    def __init__(self, recordings: Sequence[Traces], like: Tensor) -> None:
        self.recordings = list(recordings)
        self.signals = _signals_of(self.recordings, like)
        self._n_samples = np.array([[len(traces.time_s)] for traces in recordings])
        self._fps = np.array([[float(traces.fps)] for traces in recordings])
        self._assessments: dict[tuple[Inference, Schedule], Assessment] = {}
        self._tables: dict[tuple[Inference, Schedule], WindowTable] = {}

    def ragged(self, values: Tensor) -> Ragged:
        """`(batch, time)`, with each recording's own length and true frame rate."""
        return Ragged(values, self._n_samples, self._fps)

    def spans(self, schedule: Schedule) -> Spans:
        """The windows of every recording."""
        starts_s, lengths_s = zip(*map(schedule.over, self.recordings), strict=True)
        window = np.arange(max(map(len, starts_s)))
        from_first_s = [
            start_s.take(window, mode="clip") - on_host(traces.time_s)[0]
            for start_s, traces in zip(starts_s, self.recordings, strict=True)
        ]
        return Spans.of(np.array(from_first_s), np.array(lengths_s)[:, None], self._fps, self.signals.weight)

    def assessment(self, inference: Inference, schedule: Schedule) -> Assessment:
        """What an inference of this batch says of those windows."""
        key = inference, schedule
        if key not in self._assessments:
            self._assessments[key] = Assessment.of(self.signals, inference, self.spans(schedule))
        return self._assessments[key]

    def own_table(self, inference: Inference, schedule: Schedule) -> WindowTable:
        """Those windows with the inference's own rates, for which no method has to run."""
        if (key := (inference, schedule)) not in self._tables:
            assessment = self.assessment(inference, schedule)
            self._tables[key] = assessment.judge(assessment.count.within(inference.assumptions.band_bpm))
        return self._tables[key]

    @cached_property
    def loops_s(self) -> list[float | None]:
        """For each recording, the time after which it repeats itself, if it does."""
        return list(map(loop_s, self.recordings))


class Batches:
    """Gives each recording its place in a batch, and keeps it. So none is padded or inferred a second time.

    Args:
        like: A tensor with the device and the dtype to work in.
    """

    def __init__(self, like: Tensor) -> None:
        self.like = like
        self._places: dict[Traces, tuple[Batch, int]] = {}

    def places(self, recordings: Sequence[Traces]) -> list[tuple[Batch, int]]:
        """Each recording's batch and its row in that. Those that are new are batched together."""
        for group in _groups_of(traces for traces in dict.fromkeys(recordings) if traces not in self._places):
            batch = Batch(group, self.like)
            self._places |= {traces: (batch, row) for row, traces in enumerate(group)}
        return [self._places[traces] for traces in recordings]

    def forget(self, traces: Traces) -> None:
        """Let go of a recording's batch, unless others share it."""
        if traces in self._places and len(self._places[traces][0].recordings) == 1:
            del self._places[traces]


def _groups_of(recordings: Iterable[Traces]) -> Iterator[list[Traces]]:
    """Those that can share a batch, and are about as long."""
    alike: dict[Hashable, list[list[Traces]]] = defaultdict(list)
    for traces in sorted(recordings, key=_padded_length):
        groups = alike[whole_fps(traces.fps), *traces.colour.shape[:2]]
        if not groups or _padded_length(traces) > _MOST_PADDING * _padded_length(groups[-1][0]):
            groups.append([])
        groups[-1].append(traces)
    return (group for groups in alike.values() for group in groups)


def _padded_length(traces: Traces) -> int:
    unit = _PADDING_S * whole_fps(traces.fps)
    return math.ceil(len(traces.time_s) / unit) * unit


def _signals_of(recordings: Sequence[Traces], like: Tensor) -> Signals:
    """NumPy does the work for each recording, so the device sees one transfer for each field."""
    lengths, dtype = (
        tuple(map(_padded_length, recordings)),
        np.float64 if like.dtype == torch.float64 else np.float32,
    )
    (n_regions, n_channels, _), n_samples = recordings[0].colour.shape, max(lengths)

    def moved(array: np.ndarray) -> Tensor:
        return sent_to(torch.from_numpy(array.astype(dtype, copy=False)), like.device)

    def stacked(name: str, *shape: int, absent: float = 0.0) -> Tensor:
        table = np.full((len(recordings), *shape), absent, dtype)
        for row, traces in enumerate(recordings):
            if (value := getattr(traces, name)) is not None:
                filled: Any = (row, *map(slice, value.shape))
                table[filled] = on_host(value)
        return moved(table)

    def beside(name: str) -> Tensor | None:
        n_rows = max(0 if (rows := getattr(one, name)) is None else len(rows) for one in recordings)
        return stacked(name, n_rows, n_samples) if n_rows else None

    fps, stretch = whole_clock([traces.fps for traces in recordings])
    has_precision = any(traces.precision is not None for traces in recordings)
    signals = Signals.of(
        stacked("colour", n_regions, n_channels, n_samples),
        fps,
        valid=stacked("valid", n_regions, n_samples),
        weight=stacked("weight", n_regions),
        precision=stacked("precision", n_regions, n_samples, absent=1.0) if has_precision else None,
        regressors=beside("regressors"),
        motion=beside("motion"),
        surroundings=beside("surroundings"),
        compression=stacked("compression", absent=1.0),
    )
    return replace(
        signals,
        stretch=stretch,
        key_frames=moved(np.stack([_key_frames(traces, n_samples) for traces in recordings])),
        frozen=stacked("absence", n_samples) == Absence.FROZEN,
        crops=tuple(traces.crops for traces in recordings),
        lengths=lengths,
        keeps_inferences=True,
    )


def _key_frames(traces: Traces, n_samples: int) -> np.ndarray:
    marks = np.zeros(n_samples)
    if traces.key_frames_s is not None:
        index = np.rint((on_host(traces.key_frames_s) - on_host(traces.time_s)[0]) * traces.fps).astype(int)
        marks[index[(index > 0) & (index < len(traces.time_s))]] = 1
    return marks
