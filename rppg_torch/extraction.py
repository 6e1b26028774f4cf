"""From any input to `Traces`: the video stage of `fit`."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rppg_torch.errors import NoFaceError, UsageError
from rppg_torch.face import Recorder
from rppg_torch.inputs.kinds import kind_of
from rppg_torch.inputs.sources import Frames, check_timing, load_timestamps, open_frames
from rppg_torch.signals import full_precision
from rppg_torch.traces import Absence, Traces, load_traces

__all__ = ["Extraction", "extract", "extract_faces"]

Progress = Callable[[float, float | None], None]

_UPRIGHT = math.cos(math.radians(65))
_MUCH = 0.2  # of the time that a face is seen


@dataclass(frozen=True, eq=False)
class Extraction:
    """The traces of every face in one input.

    Attributes:
        faces: Largest first, by usable skin summed over the frames. Each spans the whole analysed range, and
            is invalid while its face is away.
        duration_s: The length of that range.
        warnings: What was skipped or assumed while reading.
    """

    faces: list[Traces]
    duration_s: float
    warnings: list[str]


@full_precision()
def extract_faces(
    source: Any,
    *,
    regions: str = "changes",
    options: Mapping[str, Any] | None = None,
    faces: int = 1,
    roi: Sequence[float] | None = None,
    fps: float | None = None,
    timestamps: Any = None,
    start: float | None = None,
    end: float | None = None,
    regressors: Any = None,
    progress: Progress | None = None,
) -> Extraction:
    """Find the faces of an input, and pool the colours of their regions.

    Args:
        source: The path of a video, a folder of frames, a traces `.npz`, a NumPy file or a table of
            colour means; `Traces`; frames as a `(time, height, width[, 3])` array or tensor of uint8, uint16
            or floats from 0 to 1; or an iterable of such frames, or of `(frame, time_s)` pairs.
        regions: Name of the front end. Traces and tables keep the regions that they have.
        options: The front end's options.
        faces: The most faces to return.
        roi: A fixed `(x, y, width, height)` in pixels to pool in place of a face.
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
    recorder = Recorder(regions, options=options, faces=faces, roi=roi)
    regressed = _regressing(regressors, source, timestamps)
    pooled = _already_pooled(source, fps, timestamps)
    if pooled is not None:
        if roi is not None:
            raise UsageError("roi needs pixels, and this input holds only colour means.")
        cut = _segment([_as_measured(face) for face in pooled[:faces]], start, end)
        cut = replace(cut, warnings=cut.warnings + _left_out(len(pooled[faces:]), faces))
        return regressed(cut, pooled[0].start_s if pooled and (start or end) else None)
    with open_frames(source, fps=fps, timestamps=timestamps, start=start, end=end) as frames:
        duration_s = _record(frames, recorder, progress)
    warnings = frames.warnings + _left_out(recorder.n_left_out(), faces)
    found = recorder.traces()
    if found and roi is None:
        warnings += _turned(found[0])
    if found:
        warnings += _frozen(found[0])
    if found and not found[0].valid.any():
        warnings.append(f"The {regions} front end found no usable region. Try --regions grid.")
    found = [replace(face, warnings=tuple(warnings)) for face in found]
    extraction = Extraction(found, found[0].duration_s if found else duration_s, warnings)
    return regressed(extraction, 0.0 if start or end else None)


def extract(
    source: Any,
    *,
    regions: str = "changes",
    options: Mapping[str, Any] | None = None,
    roi: Sequence[float] | None = None,
    fps: float | None = None,
    timestamps: Any = None,
    start: float | None = None,
    end: float | None = None,
    regressors: Any = None,
    progress: Progress | None = None,
) -> Traces:
    """The traces of the largest face. The arguments are those of `extract_faces`.

    Raises:
        NoFaceError: The input shows no face.
    """
    timing = {"fps": fps, "timestamps": timestamps, "start": start, "end": end}
    found = extract_faces(
        source, regions=regions, options=options, roi=roi, regressors=regressors, progress=progress, **timing
    )
    if not found.faces:
        raise NoFaceError("No face was found. Use more light or a closer view, or give a region with roi.")
    return found.faces[0]


def _regressing(given: Any, source: Any, timestamps: Any) -> Callable[[Extraction, float | None], Extraction]:
    """Adds any regressors to an extraction, given the `whole_from_s` of `Regressors.added_to`.

    They are read now, so that a bad table is refused before any frame is.
    """
    if given is None:
        return lambda found, whole_from_s: found
    from rppg_torch.inputs.regressors import Regressors, stamps_of  # it loads SciPy

    regressors, stamps_s = Regressors.of(given), stamps_of(source, timestamps)

    def added(found: Extraction, whole_from_s: float | None) -> Extraction:
        faces = [regressors.added_to(face, stamps_s, whole_from_s) for face in found.faces]
        new = faces[0].warnings[len(found.faces[0].warnings) :] if faces else ()
        return Extraction(faces, found.duration_s, [*found.warnings, *new])

    return added


def _already_pooled(source: Any, fps: float | None, timestamps: Any) -> list[Traces] | None:
    """The traces that `source` holds, or `None` when it holds pixels."""
    if isinstance(source, str) and not source:
        raise UsageError("The input's path is empty.")
    kind = kind_of(Path(source)) if isinstance(source, str | os.PathLike) else None
    if kind == "table":
        from rppg_torch.inputs.tables.colour import read_colour_table

        is_array = timestamps is not None and not isinstance(timestamps, str | os.PathLike)
        timestamps = load_timestamps(timestamps) if is_array else timestamps
        return [read_colour_table(source, fps=fps, timestamps=timestamps)]
    if kind != "traces" and not isinstance(source, Traces):
        return None
    stored = [source] if isinstance(source, Traces) else load_traces(source)
    if timestamps is not None or (fps and any(abs(face.fps / fps - 1) > 1e-3 for face in stored)):
        raise UsageError("Traces carry their own clock. Give fps or timestamps when they are extracted.")
    return stored


def _as_measured(traces: Traces) -> Traces:
    """A front end marks its own gaps, but a user's table may have had them filled."""
    if traces.regions != "table":
        return traces
    from rppg_torch.inputs.tables.filled import without_filled

    return without_filled(traces)


def _left_out(n_others: int, faces: int) -> list[str]:
    """The warning, if one is due, that there are more faces than were asked for."""
    if not n_others:
        return []
    others = "1 more face was" if n_others == 1 else f"{n_others} more faces were"
    return [f"{others} seen and left out. `rppg-torch fit --faces {faces + n_others}` measures all."]


def _turned(face: Traces) -> list[str]:
    """The warning, if one is due, that the face is on its side or upside down."""
    if face.motion is None or not face.seen.any():
        return []
    upright = face.motion[2, face.seen].cos()
    turned = upright[upright < _UPRIGHT]
    if len(turned) < _MUCH * len(upright):
        return []
    how = "upside down" if turned.median() < -math.sqrt(0.5) else "sideways"
    return [f"The face is {how} in the picture, and was measured so. The video may lack a rotation tag."]


def _frozen(face: Traces) -> list[str]:
    """The warning, if one is due, that the picture stood still."""
    frozen_s = 0.0 if face.absence is None else int((face.absence == Absence.FROZEN).sum()) / face.fps
    return [f"The picture was frozen for {frozen_s:.1f} s, which was left out."] if frozen_s >= 1 else []


def _segment(faces: list[Traces], start: float | None, end: float | None) -> Extraction:
    if not faces:
        return Extraction([], 0.0, [])
    cut = [face.segment(start, end) for face in faces]
    if not cut[0].duration_s:
        first_s, last_s = faces[0].start_s, faces[0].start_s + faces[0].duration_s
        raise UsageError(
            f"No sample lies between start and end: the input spans {first_s:g} to {last_s:g} s."
        )
    return Extraction(cut, cut[0].duration_s, list(cut[0].warnings))


def _record(frames: Frames, recorder: Recorder, progress: Progress | None) -> float:
    """Push every frame, and return the seconds that they last."""
    first_s, done_s = None, 0.0
    for count, frame in enumerate(frames):
        recorder.push(frame)
        first_s = frame.time_s if first_s is None else first_s
        elapsed_s = frame.time_s - first_s
        done_s = elapsed_s + (elapsed_s / count if count else 1 / frames.fps)
        if progress:
            progress(done_s, frames.duration_s and max(frames.duration_s, done_s))
    return done_s
