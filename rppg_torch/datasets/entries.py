"""An entry of the cache: all that could be a recording's subject. Whoever reads it chooses among them."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from rppg_torch._store import opened_arrays, write_arrays
from rppg_torch.datasets.recording import Recording
from rppg_torch.estimator import Batches
from rppg_torch.extraction.records import Candidates
from rppg_torch.face.candidates import Candidate
from rppg_torch.inputs.regressors import Regressors
from rppg_torch.model.inference import Assumptions
from rppg_torch.subjects import choose
from rppg_torch.traces import Traces, arrays_of, faces_in

PICTURES = ("picture", "strip", "strip_time_s")
"""The parts of `Traces` that show a face, and that the cache leaves out."""

_CLOCK_FPS = 30.0


class NoFace(NamedTuple):
    """A recording that was read, and shows no face and no other skin with a pulse."""

    start_s: float
    duration_s: float

    def clock(self) -> Traces:
        """Its span as empty traces, since a layout reads its reference by the times of some traces."""
        colour = np.full((1, max(1, round(self.duration_s * _CLOCK_FPS))), np.nan, dtype=np.float32)
        traces = Traces.from_colour(colour, fps=_CLOCK_FPS)
        return replace(traces, time_s=traces.time_s + self.start_s)


class Chosen(NamedTuple):
    """An entry's subject.

    Attributes:
        subject: The traces as they were judged, by which `Batches` knows them.
        number: Their place among the entry's `candidates`, if there are any.
        warnings: Those of reading, and those that say who was chosen.
    """

    subject: Traces | NoFace
    number: int | None
    warnings: list[str]

    @property
    def clock(self) -> Traces:
        return self.subject.clock() if isinstance(self.subject, NoFace) else self.subject


@dataclass(frozen=True, eq=False)
class Entry:
    """What one front end makes of a recording. No estimator has a say in it, so it serves them all.

    Attributes:
        path: Where it is kept.
        start_s: Where the part that was read begins.
        was_pooled: Whether the recording is a table or a traces file, and holds no pixels.
        tracks: The candidates of each video track. They have their `PICTURES` only if just `extracted`.
        extracted: Whether the recording had to be read.
        regressed: Each candidate's regressors, and its warnings with theirs. The file does not hold these.
    """

    path: Path
    start_s: float
    was_pooled: bool
    tracks: tuple[Candidates, ...] = ()
    extracted: bool = False
    regressed: tuple[tuple[np.ndarray, tuple[str, ...]], ...] = ()

    @property
    def candidates(self) -> list[Candidate]:
        """Those of every track, in the order of the file."""
        return [one for track in self.tracks for one in (*track.faces, *track.rivals)]

    @property
    def first_face(self) -> Traces | None:
        """The subject, unless another candidate outscores it."""
        return next((track.faces[0].traces for track in self.tracks if track.faces), None)

    @property
    def clock(self) -> Traces:
        """Traces with the times that the subject is likeliest to have."""
        return self.first_face or next((one.traces for one in self.candidates), None) or self._nobody.clock()

    def choose(self, assumptions: Assumptions | None = None, batches: Batches | None = None) -> Chosen:
        """The subject that `fit` would measure under these assumptions, or else the default ones."""
        choice = choose(self.tracks, assumptions or Assumptions(), batches or Batches(torch.zeros(())))
        found = choice.extraction
        if not found.faces:
            return Chosen(NoFace(self.start_s, found.duration_s), None, found.warnings)
        return Chosen(choice.judged[0], self.candidates.index(choice.candidates[0]), found.warnings)

    def changed(self, change: Callable[[int, Traces], Traces]) -> Self:
        """With a change made to every candidate's traces, which is also told the candidate's number."""
        new = {one.traces: change(number, one.traces) for number, one in enumerate(self.candidates)}
        return replace(self, tracks=tuple(track.changed(new.__getitem__) for track in self.tracks))

    def with_regressors(self, recording: Recording, **part: Any) -> Self:
        """With the recording's own, if it has any. `part` is what the entry was fetched with."""
        if (given := recording.regressors()) is None:
            return self
        regressors, timeline = Regressors.of(given), recording.timeline(**part)
        entry = self.changed(lambda _, traces: regressors.added_to(traces, timeline))
        regressed = ((np.asarray(one.traces.regressors), one.traces.warnings) for one in entry.candidates)
        return replace(entry, regressed=tuple(regressed))

    def without_pictures(self) -> Self:
        return self.changed(lambda _, traces: replace(traces, **dict.fromkeys(PICTURES)))  # type: ignore[arg-type]

    def save(self) -> None:
        """Write a traces file of the candidates, with a note of each track."""

        def noted(candidates: list[Candidate]) -> list[Any]:
            return [(kind, None if at is None else (at.real, at.imag)) for _, kind, at in candidates]

        notes = [vars(one) | {"faces": noted(one.faces), "rivals": noted(one.rivals)} for one in self.tracks]
        arrays = arrays_of([one.traces for one in self.without_pictures().candidates])
        write_arrays(self.path, {**arrays, "tracks": json.dumps(notes, default=float)})

    def loaded(self) -> Self:
        """With its tracks, from its file if it has none. A lost or damaged one is an `InputError`."""
        if self.tracks:
            return self
        with opened_arrays(self.path, "rppg-torch") as stored:
            faces = faces_in(stored)
            for number, (rows, warnings) in enumerate(self.regressed):
                faces[number] = replace(faces[number], regressors=torch.from_numpy(rows), warnings=warnings)

            def taken(noted: list[Any]) -> list[Candidate]:
                return [Candidate(faces.pop(0), kind, at and complex(*at)) for kind, at in noted]

            tracks = [
                Candidates(**notes | {"faces": taken(notes["faces"]), "rivals": taken(notes["rivals"])})
                for notes in json.loads(str(stored["tracks"]))
            ]
        return replace(self, tracks=tuple(tracks))

    def __getstate__(self) -> dict[str, Any]:
        """A worker sends no tensor: torch would use shared memory, which containers keep small."""
        return vars(self) | {"tracks": ()}

    @property
    def _nobody(self) -> NoFace:
        return NoFace(self.start_s, max(track.duration_s for track in self.tracks))
