"""`find_candidates`: read an input, and pool the colours of everything in it that may have a pulse."""

import math
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

from rppg_torch.errors import RppgError, UsageError
from rppg_torch.extraction.pooled import already_pooled, check_needs_no_pixels, pooled_candidates
from rppg_torch.extraction.provenance import noting, options_of
from rppg_torch.extraction.records import Candidates
from rppg_torch.face import FrontEnd
from rppg_torch.face.candidates import Candidate, CandidateRecorder
from rppg_torch.inputs.formats import kind_of
from rppg_torch.inputs.in_step import OnePass, Timeline
from rppg_torch.inputs.masks import is_read_once
from rppg_torch.inputs.sources import check_timing, open_frames
from rppg_torch.inputs.video.decoder import count_tracks
from rppg_torch.traces import Absence, Traces

Progress = Callable[[float, float | None], None]
"""Called with how much is done, and with the total if it is known."""

MAX_TRACKS = 8
"""Of a file's video tracks, only so many are tried. `track` reaches any."""

_UPRIGHT = math.cos(math.radians(65))
_MUCH = 0.2  # of the time that a face is seen


def find_candidates(
    source: Any,
    *,
    regions: str | FrontEnd = "changes",
    options: Mapping[str, Any] | None = None,
    faces: int = 1,
    face: Any = None,
    roi: Any = None,
    mask: Any = None,
    landmarks: Any = None,
    track: int | None = None,
    maps: int | tuple[int, int] | None = None,
    fps: float | None = None,
    timestamps: Any = None,
    start: float | None = None,
    end: float | None = None,
    regressors: Any = None,
    progress: Progress | None = None,
) -> Iterator[Candidates]:
    """The candidates of each video track in turn. A track is read only when it is asked for.

    The arguments are those of `extract_faces`.
    """
    check_timing(fps=fps, timestamps=timestamps, start=start, end=end)
    check_track(track)
    region, clock = {"roi": roi, "mask": mask, "landmarks": landmarks}, {"fps": fps, "timestamps": timestamps}
    new_recorder = partial(
        CandidateRecorder, regions, options=options, faces=faces, face=face, maps=maps, **region
    )
    recorder, source = new_recorder(), OnePass.if_needed(source)  # bad options are refused before any reading
    add_regressors = _regressing(regressors, source, **clock, track=track, end=end)

    if (pooled := already_pooled(source, fps, timestamps)) is not None:
        check_needs_no_pixels(pooled, maps, **region, track=track)
        is_timed = bool(pooled) and pooled[0].regions == "table"  # other traces carry their own clock
        found = pooled_candidates(pooled, faces=faces, face=face, start=start, end=end)
        yield found.changed(partial(noting, face=face, **(clock if is_timed else {}))).changed(add_regressors)
        return

    n_tracks = _count_tracks(source) if track is None else 1
    if n_tracks > 1 and is_read_once(mask):
        raise UsageError(f"{source} has {n_tracks} video tracks. Say with track which one the masks are for.")
    given = {"face": face, "track": track, **region, **clock, "start": start or None, "end": end}
    note = partial(noting, options=options_of(regions, options), **given)
    numbers, errors = [track or 0] if n_tracks == 1 else range(min(n_tracks, MAX_TRACKS)), []
    for number in numbers:
        recorder = recorder if number == numbers[0] else new_recorder()
        try:
            duration_s, warnings = _record(source, number, recorder, progress, **clock, start=start, end=end)
            found = _recorded(
                recorder, duration_s, warnings, faces, all(one is None for one in region.values())
            )
        except RppgError as error:
            errors.append(error)
            if len(errors) == len(numbers):
                raise errors[0] from None
            found = Candidates(warnings=[f"Skipped video track {number}: {error}"], is_readable=False)
        yield replace(found, track=number, n_tracks=n_tracks).changed(note).changed(add_regressors)


def check_track(track: Any) -> None:
    if track is not None and (isinstance(track, bool) or not isinstance(track, Integral) or int(track) < 0):
        raise UsageError(
            f"track must be a whole number, from 0 for a file's first video track; got {track!r:.40}."
        )


def _count_tracks(source: Any) -> int:
    """Frames that are not in a video file count as one track."""
    is_video = isinstance(source, str | os.PathLike) and kind_of(Path(source)) == "video"
    return max(1, count_tracks(Path(source))) if is_video else 1


def _regressing(given: Any, source: Any, **timing: Any) -> Callable[[Traces], Traces]:
    """Adds any regressors to traces. They are read now, so a bad table is refused before any frame is."""
    if given is None:
        return lambda traces: traces
    from rppg_torch.inputs.regressors import Regressors  # it loads SciPy

    return partial(Regressors.of(given).added_to, timeline=Timeline(source, **timing))


def _record(
    source: Any,
    track: int,
    recorder: CandidateRecorder,
    progress: Progress | None,
    *,
    start: float | None,
    **clock: Any,
) -> tuple[float, list[str]]:
    """Push every frame of a track. Returns the seconds that they last, and the warnings."""
    timeline, first_s, done_s = Timeline(source, **clock, track=track), None, 0.0
    with open_frames(source, **clock, start=start, track=track, numbered=recorder.counts_frames) as frames:
        recorder.check_length((frames.duration_s or 0) * frames.fps)
        recorder.begin(timeline)
        for count, frame in enumerate(frames):
            recorder.push(frame)
            first_s = frame.time_s if first_s is None else first_s
            elapsed_s = frame.time_s - first_s
            done_s = elapsed_s + (elapsed_s / count if count else 1 / frames.fps)
            if progress:
                progress(done_s, frames.duration_s and max(frames.duration_s, done_s))
    return done_s, frames.warnings + recorder.finish(timeline)


def _recorded(
    recorder: CandidateRecorder, duration_s: float, warnings: list[str], n_faces: int, were_detected: bool
) -> Candidates:
    """What a recorder holds after the last frame. `were_detected` is false if the user gave the region."""

    def described(candidate: Candidate) -> Candidate:
        traces, is_face = candidate.traces, were_detected and candidate.kind == "face"
        own = [*(_if_turned(traces) if is_face else []), *_if_frozen(traces), *_if_unusable(traces)]
        traces = noting(traces, subject=candidate.kind if were_detected else None)
        return candidate._replace(traces=replace(traces, warnings=(*warnings, *own)))

    faces = [Candidate(traces, "face") for traces in recorder.traces()]
    rivals = [*recorder.other_faces(), *recorder.other_skin()] if n_faces == 1 or not faces else []
    return Candidates(
        faces=list(map(described, faces)),
        rivals=list(map(described, rivals)),
        duration_s=duration_s,
        warnings=warnings,
        n_left_out=recorder.n_left_out(),
        may_be_covered=were_detected,
    )


def _if_turned(face: Traces) -> list[str]:
    """A warning if the face is on its side or upside down."""
    if face.motion is None or not face.seen.any():
        return []
    upright = face.motion[2, face.seen].cos()
    tilts = upright[upright < _UPRIGHT]
    if len(tilts) < _MUCH * len(upright):
        return []
    how = "upside down" if tilts.median() < -math.sqrt(0.5) else "sideways"
    return [f"The face is {how} in the picture, and was measured so. The video may lack a rotation tag."]


def _if_frozen(face: Traces) -> list[str]:
    """A warning if the picture stood still."""
    frozen_s = 0.0 if face.absence is None else int((face.absence == Absence.FROZEN).sum()) / face.fps
    return [f"The picture was frozen for {frozen_s:.1f} s, which was left out."] if frozen_s >= 1 else []


def _if_unusable(face: Traces) -> list[str]:
    """A warning if the front end pooled nothing."""
    return (
        []
        if face.valid.any()
        else [f"The {face.regions} front end found no usable region. Try --regions grid."]
    )
