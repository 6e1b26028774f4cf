"""`extract_faces` and `extract`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from rppg_torch.errors import NoFaceError, UsageError
from rppg_torch.extraction.pixels import Reading, check_track, tracks_of
from rppg_torch.extraction.pooled import already_pooled, check_needs_no_pixels, chosen_part
from rppg_torch.extraction.provenance import noting, options_of
from rppg_torch.extraction.record import Extraction, Progress
from rppg_torch.face import FrontEnd
from rppg_torch.face.candidates import CandidateRecorder
from rppg_torch.inputs.in_step import OnePass, Timeline
from rppg_torch.inputs.masks import is_read_once
from rppg_torch.inputs.sources import check_timing
from rppg_torch.signals import full_precision
from rppg_torch.traces import Traces


@full_precision()
def extract_faces(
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
) -> Extraction:
    """Find the faces of an input, and pool the colours of their regions.

    If one face is asked for and the largest has no pulse, another that has one takes its place. With no face,
    so does bare skin that has a pulse. A warning says so.

    Args:
        source: The path of a video, a folder of frames, a traces `.npz`, a NumPy file or a table of
            colour means; `Traces`; frames as a `(time, height, width[, 3])` array or tensor of uint8, uint16
            or floats from 0 to 1; or an iterable of such frames, or of `(frame, time_s)` pairs.
        regions: A front end, by its name or as an object. Traces and tables keep the regions that they have.
        options: The front end's options.
        faces: The most faces to return.
        face: Whom to measure: a number from 1 for the largest, `left`, `right`, or a point `(x, y)`.
        roi: What to pool in place of a face: `(x, y, width, height)` in pixels or in fractions of the frame;
            `(time, 4)` or a table of one for each frame; or `frame` for all of it.
        mask: Which pixels are skin: `(height, width)`; `(time, height, width)` or an iterable with one for
            each frame; or the path of a picture, a NumPy file, a folder of pictures or a video.
        landmarks: Another tool's points, `(time, point, 2)` or a table of them, in place of our tracking.
        track: Which of a file's video tracks to read, from 0. By default the one with the person.
        maps: Also pool this many cells a side, or `(rows, columns)`, for finer maps of the pulse.
        fps: Frames a second, in place of the source's own times.
        timestamps: Each frame's time in seconds, as a file or an array, in place of the source's own.
        start: Seconds to leave out at the start. Times still count from the input's first frame.
        end: The time at which to stop, in seconds.
        regressors: Signals that explain noise: a `(signal, time)` array on the traces' clock, or the path of
            a table with its own times. They are kept in `Traces.regressors`.
        progress: Called with the seconds read, and their total if it is known.

    Raises:
        InputError: The source cannot be read, or is past a limit.
        UsageError: An argument is not valid.
    """
    check_timing(fps=fps, timestamps=timestamps, start=start, end=end)
    check_track(track)
    region = {"roi": roi, "mask": mask, "landmarks": landmarks}
    new_recorder = partial(
        CandidateRecorder, regions, options=options, faces=faces, face=face, maps=maps, **region
    )
    recorder = new_recorder()
    source = OnePass.if_needed(source)
    regressed = _regressing(regressors, source, fps=fps, timestamps=timestamps, track=track, end=end)
    if (pooled := already_pooled(source, fps, timestamps)) is not None:
        check_needs_no_pixels(pooled, maps, **region, track=track)
        found = chosen_part(pooled, faces=faces, face=face, start=start, end=end)
        is_timed = bool(pooled) and pooled[0].regions == "table"  # other traces carry their own clock
        found = _noted(found, face=face, **({"fps": fps, "timestamps": timestamps} if is_timed else {}))
        return regressed(found)
    timing = {"fps": fps, "timestamps": timestamps, "start": start, "end": end}
    finds_faces = all(value is None for value in region.values())
    reading = Reading(source, timing, new_recorder, faces, finds_faces, progress)
    if track is not None or (n_tracks := tracks_of(source)) < 2:
        found, _ = reading.of_track(recorder, track or 0)
    elif is_read_once(mask):
        raise UsageError(f"{source} has {n_tracks} video tracks. Say with track which one the masks are for.")
    else:
        found = reading.of_best_track(recorder, n_tracks)
    timing["start"] = start or None
    found = _noted(found, options=options_of(regions, options), face=face, track=track, **region, **timing)
    return regressed(found)


def extract(
    source: Any,
    *,
    regions: str | FrontEnd = "changes",
    options: Mapping[str, Any] | None = None,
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
) -> Traces:
    """The traces of the one subject that `extract_faces` finds, whose arguments these are.

    Raises:
        NoFaceError: The input shows no face, and no other skin with a pulse.
    """
    found = extract_faces(**locals())
    if not found.faces:
        raise NoFaceError(
            "No face was found, and no skin with a pulse. Use more light or a closer view, or give a region "
            "with roi."
        )
    return found.faces[0]


def _noted(found: Extraction, **arguments: Any) -> Extraction:
    return replace(found, faces=[noting(face, **arguments) for face in found.faces])


def _regressing(given: Any, source: Any, **timing: Any) -> Callable[[Extraction], Extraction]:
    """Adds any regressors to an extraction.

    They are read now, so that a bad table is refused before any frame is.
    """
    if given is None:
        return lambda found: found
    from rppg_torch.inputs.regressors import Regressors  # it loads SciPy

    regressors, timeline = Regressors.of(given), Timeline(source, **timing)

    def added(found: Extraction) -> Extraction:
        faces = [regressors.added_to(face, timeline) for face in found.faces]
        new = faces[0].warnings[len(found.faces[0].warnings) :] if faces else ()
        return Extraction(faces, found.duration_s, [*found.warnings, *new])

    return added
