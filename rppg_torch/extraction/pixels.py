"""The traces of an input that holds pixels, from the video track and the subject that have a pulse."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

from rppg_torch.errors import RppgError, UsageError
from rppg_torch.extraction import notes
from rppg_torch.extraction.choosing import Subject, bare_part, stand_in
from rppg_torch.extraction.provenance import noting
from rppg_torch.extraction.record import Extraction, Progress, with_warnings
from rppg_torch.face.candidates import Candidate, CandidateRecorder
from rppg_torch.inputs.formats import kind_of
from rppg_torch.inputs.in_step import Timeline
from rppg_torch.inputs.sources import Frames, open_frames
from rppg_torch.inputs.video.decoder import count_tracks

MAX_TRACKS = 8
"""Of a file's video tracks, only so many are tried. `track` reaches any."""

_GREY_LEVELS = 1.0  # channels that differ by less hold no colour


@dataclass(frozen=True, eq=False)
class Reading:
    """How to read an input.

    Attributes:
        source: As in `extract_faces`.
        timing: The arguments of `open_frames`.
        new_recorder: Makes the recorder of each track after the first.
        n_faces: The most faces to return.
        finds_faces: False if the user gave the region.
    """

    source: Any
    timing: Mapping[str, Any]
    new_recorder: Callable[[], CandidateRecorder]
    n_faces: int
    finds_faces: bool
    progress: Progress | None

    def of_best_track(self, recorder: CandidateRecorder, n_tracks: int) -> Extraction:
        """Try the tracks in turn, until one shows a face with a pulse in colour.

        Failing that, a pulse counts first, then a face, and then colour, which depth and infrared lack.
        """
        found: dict[int, Extraction] = {}
        merit: dict[int, tuple[bool, bool, bool]] = {}
        errors: dict[int, RppgError] = {}
        for track in range(min(n_tracks, MAX_TRACKS)):
            try:
                found[track], subject = self.of_track(self.new_recorder() if track else recorder, track)
            except RppgError as error:
                errors[track] = error
                continue
            merit[track] = _merit(subject)
            if all(merit[track]):
                break
        if not found:
            raise errors[0]
        track = max(merit, key=merit.__getitem__)
        skipped = [f"Skipped video track {one}: {error}" for one, error in errors.items()]
        return with_warnings(
            found[track], notes.track_used(track, n_tracks, has_pulse=merit[track][0]) + skipped
        )

    def of_track(self, recorder: CandidateRecorder, track: int) -> tuple[Extraction, Subject | None]:
        """The traces, and what the first of them are of."""
        clock = {name: self.timing[name] for name in ("fps", "timestamps", "end")}
        timeline = Timeline(self.source, **clock, track=track)
        with open_frames(self.source, **self.timing, track=track, numbered=recorder.counts_frames) as frames:
            recorder.check_length((frames.duration_s or 0) * frames.fps)
            recorder.begin(timeline)
            duration_s = self._record(frames, recorder)
        warnings = frames.warnings + recorder.finish(timeline)
        subjects, of_choice = self._choose(recorder)
        if not subjects:
            return Extraction([], duration_s, warnings), None
        first = subjects[0]
        warnings += of_choice + notes.covered(subjects)
        if self.finds_faces and first.candidate.kind == "face":
            warnings += notes.turned(first.traces)
        warnings += notes.frozen(first.traces) + notes.unusable(first.traces)
        kind = first.candidate.kind if self.finds_faces else None
        faces = [noting(subject.traces, subject=kind) for subject in subjects]
        found = Extraction(faces, faces[0].duration_s, [], first.known_life.default_fit)
        return with_warnings(found, warnings), first

    def _choose(self, recorder: CandidateRecorder) -> tuple[list[Subject], list[str]]:
        """What to return, and the warnings about the rest."""
        subject_of = bare_part if self.finds_faces else Subject
        faces = [subject_of(Candidate(traces, "face")) for traces in recorder.traces()]
        if self.n_faces == 1 or not faces:
            largest = next(iter(faces), None)
            if other := stand_in(largest, recorder.other_faces(), recorder.other_skin()):
                return [other], notes.stood_in(other.candidate, for_face=bool(faces))
        return faces, notes.left_out(recorder.n_left_out(), self.n_faces)

    def _record(self, frames: Frames, recorder: CandidateRecorder) -> float:
        """Push every frame, and return the seconds that they last."""
        first_s, done_s = None, 0.0
        for count, frame in enumerate(frames):
            recorder.push(frame)
            first_s = frame.time_s if first_s is None else first_s
            elapsed_s = frame.time_s - first_s
            done_s = elapsed_s + (elapsed_s / count if count else 1 / frames.fps)
            if self.progress:
                self.progress(done_s, frames.duration_s and max(frames.duration_s, done_s))
        return done_s


def tracks_of(source: Any) -> int:
    """How many video tracks an input has. Frames that are not in a video file count as one."""
    is_video = isinstance(source, str | os.PathLike) and kind_of(Path(source)) == "video"
    return count_tracks(Path(source)) if is_video else 1


def check_track(track: Any) -> None:
    if track is not None and (isinstance(track, bool) or not isinstance(track, Integral) or int(track) < 0):
        raise UsageError(
            f"track must be a whole number, from 0 for a file's first video track; got {track!r:.40}."
        )


def _merit(subject: Subject | None) -> tuple[bool, bool, bool]:
    """Whether a track shows a pulse, a face and colour."""
    if subject is None:
        return False, False, False
    level = subject.traces.colour.mean(-1)
    has_colour = bool((level.amax(1) - level.amin(1)).max() >= _GREY_LEVELS)
    return subject.life.is_clear, subject.candidate.kind == "face", has_colour
