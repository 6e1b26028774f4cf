"""`Clips`: aligned face crops with their contact pulse, for any training loop."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor

from rppg_torch._crops import StoredCrops, as_clip
from rppg_torch._files import PathLike
from rppg_torch.datasets.cache import Cache, subject_of
from rppg_torch.datasets.entries import NoFace
from rppg_torch.datasets.keys import digest
from rppg_torch.datasets.pieces import Cut, Pieces
from rppg_torch.datasets.recording import Recording
from rppg_torch.dsp.checks import check_range
from rppg_torch.errors import InputError, UsageError
from rppg_torch.extraction import Progress
from rppg_torch.methods.network import VideoNetwork, check_crops, runs_of

_WORTH_TELLING_S = 1.0


class Clip(TypedDict):
    """One item, which torch's `DataLoader` batches key by key.

    Attributes:
        crops: `(3, frames, size, size)`, float32 RGB from 0 to 255.
        pulse: `(frames,)`, the contact PPG at those frames' times, with a mean of 0 and a variance of 1.
        rate_bpm: The reference's mean beat rate over the clip; NaN if it has none, as with under two beats.
        fps: Frames a second.
        start_s: The time of the clip's first frame, from the recording's first.
        recording: Its name.
        subject: The person.
    """

    crops: Tensor
    pulse: Tensor
    rate_bpm: float
    fps: float
    start_s: float
    recording: str
    subject: str


@dataclass(frozen=True, eq=False)
class _Labelled(Cut):
    """One recording's clips. `pulse` is `(time,)`, and `rates_bpm` is `(clip,)`."""

    crops: StoredCrops
    fps: float
    start_s: float
    pulse: np.ndarray
    rates_bpm: np.ndarray


class Clips(Pieces[Clip, _Labelled]):
    """Every stretch of `frames` frames in which the face was seen and the contact PPG is sound.

    Making it extracts each recording's crops into the cache, where `evaluate` finds them too. An item is then
    read from there, so memory holds no crops, and a `DataLoader` may have any number of workers.

    Args:
        root: A dataset's folder, a manifest, or a list of recordings.
        frames: The length of a clip, at the video's own frame rate.
        size: The side of a crop in pixels.
        cache, dataset, only, workers: As in `evaluate`. These workers only extract.
        hop: The frames from one clip's start to the next. By default they do not overlap.
        span: The side of a crop in face widths.
        progress: Called with the recordings done and their total.

    Attributes:
        subjects: The person of each item, by which to split them.
        failed: The recordings that gave no clip, each with its `reason`.
        warnings: What was skipped or assumed in the others.

    Raises:
        InputError: No recording gives a clip.
    """

    def __init__(
        self,
        root: PathLike | Sequence[Recording],
        frames: int = 128,
        size: int = 72,
        cache: PathLike | None = None,
        *,
        hop: int | None = None,
        span: float = 1.5,
        dataset: str | None = None,
        only: Mapping[str, Any] | None = None,
        workers: int | None = None,
        progress: Progress | None = None,
    ) -> None:
        hop = frames if hop is None else hop
        check_crops(size, frames, span)
        if not isinstance(hop, int | np.integer) or hop < 1:
            raise UsageError(f"hop must be a whole number of frames, from 1; got {hop!r:.40}.")
        check_range("workers", workers, 0, 256)
        self.frames, self.size, store = int(frames), int(size), Cache.at(cache)
        store.create()
        options = {"size": self.size, "span": span}
        cut = partial(_cut, cache=store, options=options, frames=self.frames, hop=int(hop))
        super().__init__(root, cut, "clip", dataset=dataset, only=only, workers=workers, progress=progress)

    def __getitem__(self, index: int) -> Clip:
        cut, number = self._find(index)
        start = int(cut.starts[number])
        pulse = cut.pulse[start : start + self.frames]
        return Clip(
            crops=as_clip(torch.from_numpy(cut.crops.read(start, self.frames)), self.size, torch.float32),
            pulse=torch.from_numpy((pulse - pulse.mean()) / (pulse.std() or 1)).float(),
            rate_bpm=float(cut.rates_bpm[number]),
            fps=cut.fps,
            start_s=cut.start_s + start / cut.fps,
            recording=cut.name,
            subject=cut.subject,
        )

    def _digest(self) -> str:
        """A hash of every clip's pictures and labels."""
        parts = ((cut.crops.checksum, cut.fps, cut.pulse, cut.starts, cut.rates_bpm) for cut in self._cuts)
        return digest(*(part for group in parts for part in group))


def _cut(recording: Recording, cache: Cache, options: dict[str, Any], frames: int, hop: int) -> _Labelled:
    part = subject_of(recording.subject_options(), {})
    entry = cache.fetch(recording, VideoNetwork.regions, options, **part)
    traces, number, notes = entry.with_regressors(recording, **part).choose()
    if isinstance(traces, NoFace) or number is None:
        raise InputError("No face was found.")
    if traces.crops is None:
        raise InputError("It holds colour means, and no pictures.")
    reference = cache.reference(recording, traces, **part)
    if not len(reference.ppg):
        raise InputError("Its reference has no contact PPG, which is the label.")
    time_s = traces.time_s.numpy()
    pulse = reference.waveform_at(time_s)
    is_usable = traces.seen.numpy() & np.isfinite(pulse)
    runs = runs_of(is_usable)
    starts = np.array([at for run in runs for at in range(run.start, run.stop - frames + 1, hop)])
    if not len(starts):
        longest = max((run.stop - run.start for run in runs), default=0)
        raise InputError(
            f"Its longest stretch with a face and a sound PPG has {longest} frames, and a clip needs "
            f"{frames}."
        )
    notes = [*notes, *reference.warnings]
    if (lost_s := (~is_usable).sum() / traces.fps) >= _WORTH_TELLING_S:
        notes.append(f"{lost_s:.0f} s with no face or no sound PPG are in no clip.")
    rates_bpm = reference.rate_between(time_s[starts], time_s[starts + frames - 1])
    known = recording.name, recording.subject, starts, notes
    return _Labelled(*known, StoredCrops.of(entry.path, number), traces.fps, traces.start_s, pulse, rates_bpm)
