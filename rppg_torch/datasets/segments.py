"""`Segments`: stretches of traces with their reference beats, in batches that a model takes as they are."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from rppg_torch._files import PathLike
from rppg_torch._store import opened_arrays
from rppg_torch.config import SHORTEST_S, Config
from rppg_torch.datasets.cache import Cache, subject_of
from rppg_torch.datasets.entries import NoFace
from rppg_torch.datasets.keys import digest
from rppg_torch.datasets.pieces import Cut, Pieces
from rppg_torch.datasets.recording import Recording
from rppg_torch.datasets.reference import MAX_INTERVAL_S, Reference
from rppg_torch.datasets.references.quality import meets
from rppg_torch.dsp.checks import check_range
from rppg_torch.errors import InputError, RppgError, UsageError
from rppg_torch.estimator import Estimator
from rppg_torch.extraction import Progress
from rppg_torch.traces import Traces, faces_in

_LEAST_SEEN = 0.5  # of a segment
_LONGEST_S = 3600.0
_STEP_S = 0.25  # in which a device's rates are summed to beats
_WHEN_ABSENT = {"precision": 1.0, "compression": 1.0}  # for an item that lacks what others have; otherwise 0


class Segment(TypedDict):
    """One item. In a batch from `Segments.collate`, tensors gain a first axis, and the rest become lists.

    Attributes:
        inputs: The keywords of a model or a method, as from `Traces.inputs`.
        beats_s: `(beat,)`, the reference's beats in seconds from the segment's first sample. A NaN stands
            between two that may not be neighbours.
        start_s: The time of that sample, from the recording's first frame.
        recording: Its name.
        subject: The person.
    """

    inputs: dict[str, Any]
    beats_s: Tensor
    start_s: float
    recording: str
    subject: str


@dataclass(frozen=True, eq=False)
class _Stretches(Cut):
    """Where a subject's traces are in the cache, what they have beyond that, and all of their beats."""

    path: Path
    number: int
    own: dict[str, np.ndarray]
    length: int
    beats_s: np.ndarray

    def traces(self) -> Traces:
        with opened_arrays(self.path, "rppg-torch") as stored:
            [traces] = faces_in(stored, slice(self.number, self.number + 1))
        own: dict[str, Any] = {name: torch.tensor(values) for name, values in self.own.items()}
        return replace(traces, **own)


class Segments(Pieces[Segment, _Stretches]):
    """Every stretch of `seconds` in which the subject was seen for half of the time or more.

    Making it extracts each recording into the cache, where `evaluate` finds it too, and chooses its subject
    as `fit` does. An item is then read from there, so a `DataLoader` may have any number of workers.

    A recording with no reference gives segments with no beats. If its reference is a device's rates, the
    beats are spaced by those, so their phase means nothing.

    Args:
        root: A dataset's folder, a manifest, or a list of recordings.
        seconds: The length of a segment, from 4. A shorter recording is one segment.
        cache, dataset, only, workers: As in `evaluate`. These workers only extract.
        hop: The seconds from one segment's start to the next. By default they do not overlap.
        config: As in `fit`. It gives the front end, and the band and the model that choose the subject.
        needs_beats: Whether a recording whose reference cannot be read is left out, and named in `failed`.
        progress: Called with the recordings done and their total.

    Attributes:
        subjects: The person of each item, by which to split them.
        failed: The recordings that gave no segment, each with its `reason`.
        warnings: What was skipped or assumed in the others.

    Raises:
        InputError: No recording gives a segment.
    """

    def __init__(
        self,
        root: PathLike | Sequence[Recording],
        seconds: float = 15,
        cache: PathLike | None = None,
        *,
        hop: float | None = None,
        config: Config | Mapping[str, Any] | PathLike | None = None,
        needs_beats: bool = False,
        dataset: str | None = None,
        only: Mapping[str, Any] | None = None,
        workers: int | None = None,
        progress: Progress | None = None,
    ) -> None:
        check_range("seconds", seconds, SHORTEST_S, _LONGEST_S)
        check_range("hop", hop, 1e-3, _LONGEST_S)
        check_range("workers", workers, 0, 256)
        config, store = Estimator(Config.of(config)).config, Cache.at(cache)
        store.create()
        cut = partial(
            _cut, cache=store, config=config, seconds=seconds, hop_s=hop or seconds, needs_beats=needs_beats
        )
        super().__init__(root, cut, "segment", dataset=dataset, only=only, workers=workers, progress=progress)

    def __getitem__(self, index: int) -> Segment:
        cut, number = self._find(index)
        traces = cut.traces()
        start_s = float(traces.time_s[cut.starts[number]])
        traces = traces.segment(start_s, start_s + (cut.length - 0.5) / traces.fps)
        inside = np.flatnonzero((cut.beats_s >= start_s) & (cut.beats_s <= start_s + traces.duration_s))
        beats_s = cut.beats_s[inside[0] : inside[-1] + 1] if len(inside) else np.zeros(0)
        return Segment(
            inputs=traces.inputs(),
            beats_s=torch.tensor(beats_s - start_s, dtype=torch.float32),
            start_s=start_s,
            recording=cut.name,
            subject=cut.subject,
        )

    @staticmethod
    def collate(items: Sequence[Segment]) -> dict[str, Any]:
        """One batch of items of any lengths and frame rates: give it to a `DataLoader` as `collate_fn`.

        Returns:
            The keys of an item. `inputs` holds only tensors: `fps` is `(batch,)`, and samples and regions
            that an item lacks are not `valid`. `beats_s` is `(batch, beat)`, padded with NaN.

        Raises:
            UsageError: Some items are grey and others in colour.
        """
        inputs = [item["inputs"] for item in items]
        if len({one["colour"].shape[1] for one in inputs}) > 1:
            raise UsageError("Grey and colour recordings cannot share a batch. Make `Segments` of each kind.")
        n_regions, _, n_samples = np.max([one["colour"].shape for one in inputs], 0).tolist()
        padded = {"fps": torch.tensor([one["fps"] for one in inputs], dtype=torch.float64)}
        for name in dict.fromkeys(name for one in inputs for name in one if name != "fps"):
            given = {row: one[name] for row, one in enumerate(inputs) if name in one}
            shape = [max(sizes) for sizes in zip(*(x.shape for x in given.values()), strict=True)]
            shape[1:] = [*shape[1:-1], n_samples] if len(shape) > 1 else []
            shape = [n_regions, n_samples] if name == "precision" else shape
            dtype = torch.bool if name == "valid" else torch.float32
            padded[name] = torch.full((len(items), *shape), _WHEN_ABSENT.get(name, 0), dtype=dtype)
            for row, values in given.items():
                padded[name][row][tuple(map(slice, values.shape))] = values
        return {
            "inputs": padded,
            "beats_s": pad_sequence([item["beats_s"] for item in items], True, math.nan),
            **{name: [item[name] for item in items] for name in ("start_s", "recording", "subject")},
        }

    def _digest(self) -> str:
        """A hash of every segment's traces and beats."""
        parts = (
            (cut.path.name, cut.number, cut.starts, cut.beats_s, *cut.own.values()) for cut in self._cuts
        )
        return digest(*(part for group in parts for part in group))


def _cut(
    recording: Recording, cache: Cache, config: Config, seconds: float, hop_s: float, needs_beats: bool
) -> _Stretches:
    part, estimator = subject_of(recording.subject_options(), {}), Estimator(config)
    entry = cache.fetch(recording, estimator.front_end, config.regions_options, **part)
    traces, number, notes = entry.with_regressors(recording, **part).choose(estimator.assumptions())
    if isinstance(traces, NoFace) or number is None:
        raise InputError("No face was found.")
    if traces.duration_s < SHORTEST_S:
        raise InputError(f"It lasts {traces.duration_s:.1f} s, and a segment needs {SHORTEST_S:g}.")
    length = min(round(seconds * traces.fps), len(traces.time_s))
    starts = np.arange(0, len(traces.time_s) - length + 1, max(1, round(hop_s * traces.fps)))
    n_seen = np.r_[0, traces.seen.numpy().cumsum()]
    starts = starts[n_seen[starts + length] - n_seen[starts] >= _LEAST_SEEN * length]
    if not len(starts):
        raise InputError("Its subject is seen for less than half of every segment.")
    try:
        reference = cache.reference(recording, traces, **part)
    except RppgError as error:
        if needs_beats:
            raise
        reference = Reference(warnings=(f"Its segments have no beats. {error}",))
    own = {name: x.numpy() for name in ("weight", "regressors") if (x := getattr(traces, name)) is not None}
    known = recording.name, recording.subject, starts, [*notes, *reference.warnings]
    return _Stretches(*known, entry.path, number, own, length, _beats_of(reference, traces))


def _beats_of(reference: Reference, traces: Traces) -> np.ndarray:
    """The times of the beats, with a NaN in each interval that is not to be trusted."""
    beats_s = reference.beats_s
    if len(beats_s) < 2:
        edges_s = traces.start_s + np.arange(0, traces.duration_s + _STEP_S, _STEP_S)
        rates_bpm = reference.rate_between(edges_s[:-1], edges_s[1:])
        count = np.r_[0, np.nancumsum(rates_bpm * _STEP_S / 60)]
        beats_s = np.interp(np.arange(0.5, count[-1]), count, edges_s)
        unknown_s = np.c_[edges_s[:-1], edges_s[1:]][np.isnan(rates_bpm)].tolist()
    else:
        unknown_s = [*reference.gaps_s.tolist(), *(fault[:2] for fault in reference.faults)]
    is_broken = meets(beats_s[:-1], beats_s[1:], unknown_s) | (np.diff(beats_s) > MAX_INTERVAL_S)
    return np.insert(beats_s, np.flatnonzero(is_broken) + 1, np.nan)
