"""The traces of an input that is already pooled: a table of colour means, a traces file, or `Traces`."""

import os
from pathlib import Path
from typing import Any

from rppg_torch.errors import UsageError
from rppg_torch.extraction.records import Candidates
from rppg_torch.face.candidates import Candidate
from rppg_torch.face.front_ends.changes import MapGrid
from rppg_torch.face.identity.choice import FaceChoice
from rppg_torch.inputs.formats import kind_of
from rppg_torch.inputs.sources import load_timestamps
from rppg_torch.traces import Traces, load_traces


def already_pooled(source: Any, fps: float | None, timestamps: Any) -> list[Traces] | None:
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
    from rppg_torch.inputs.tables.colour import without_filled

    return without_filled(traces)


def pooled_candidates(
    stored: list[Traces], *, faces: int, face: Any, start: float | None, end: float | None
) -> Candidates:
    """The faces and the time that were asked for."""
    if not stored:
        return Candidates()
    if face is not None:
        stored = [stored[FaceChoice.of(face).index(len(stored))]]
    cut = [_as_measured(one).segment(start, end) for one in stored]
    if not cut[0].duration_s:
        first_s, last_s = stored[0].start_s, stored[0].start_s + stored[0].duration_s
        raise UsageError(
            f"No sample lies between start and end: the input spans {first_s:g} to {last_s:g} s."
        )
    found = [Candidate(one, "face") for one in cut]
    rivals = found[1:] if faces == 1 else []
    return Candidates(found[:faces], rivals, cut[0].duration_s, list(cut[0].warnings), len(found[faces:]))


def check_needs_no_pixels(stored: list[Traces], maps: Any, **given: Any) -> None:
    """Raise if any of the `given` arguments is set, or `maps` asks for cells that were not stored."""
    if maps is not None:
        grid = MapGrid.of(maps)
        shapes = [None if one.map_green is None else one.map_green.shape[:2] for one in stored]
        given["maps"] = None if all(shape == (grid.rows, grid.columns) for shape in shapes) else maps
    if name := next((name for name, value in given.items() if value is not None), None):
        raise UsageError(f"{name} needs pixels, and this input holds only colour means.")
