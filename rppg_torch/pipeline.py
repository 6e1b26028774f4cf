"""`fit`: from any input to a `Result`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from rppg_torch._files import PathLike, write_text
from rppg_torch._outputs import FILES, Output
from rppg_torch.config import Config
from rppg_torch.errors import UsageError
from rppg_torch.estimator import Batches, Estimator, results_of
from rppg_torch.extraction import Progress
from rppg_torch.extraction.reading import find_candidates
from rppg_torch.face import FrontEnd
from rppg_torch.inputs.edits import read_edits
from rppg_torch.methods.own import put_back
from rppg_torch.result import Result
from rppg_torch.result.editing import with_table
from rppg_torch.result.spans import checked_trend
from rppg_torch.subjects import choose
from rppg_torch.vitals import reasons

__all__ = ["fit"]


def fit(
    source: Any,
    *,
    method: str | nn.Module | None = None,
    regions: str | FrontEnd | None = None,
    reader: str | None = None,
    config: Config | Mapping[str, Any] | PathLike | None = None,
    start: float | None = None,
    end: float | None = None,
    window: float | None = None,
    hop: float | None = None,
    band: tuple[float, float] | None = None,
    fps: float | None = None,
    timestamps: Any = None,
    roi: Any = None,
    mask: Any = None,
    landmarks: Any = None,
    face: Any = None,
    track: int | None = None,
    maps: int | tuple[int, int] | None = None,
    regressors: Any = None,
    trend: tuple[float, float] | None = None,
    edits: PathLike | None = None,
    faces: int = 1,
    device: str | torch.device = "cpu",
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Result:
    """Measure the pulse. An input with no trustworthy rate gives a result with a reason, not an error.

    Args:
        source: The path of a video, a folder of frames, a traces `.npz` or a text table of colour means;
            frames as an array; or `Traces`.
        method: A name, by default `joint`, a module that maps `(colour, fps=...)` to a pulse, or a
            `methods.VideoNetwork`.
        regions: The front end, by its name or as an object. By default the method's own.
        reader: The rate reader. By default the method's own.
        config: A `Config`, its keys and values, or its YAML file. The other arguments override it.
        start: Seconds to leave out at the start. Times still count from the input's first frame.
        end: The time at which to stop, in seconds.
        window: Seconds that each rate is read from, by default 10.
        hop: Seconds between windows, by default 1.
        band: The slowest and fastest rates to search, by default 40 and 220 bpm.
        fps: Frames a second, in place of the source's own times.
        timestamps: Each frame's time in seconds, as a file or an array, in place of the source's own.
        roi, mask, landmarks: Your own region, in place of a detected face. See `extract_faces`.
        face: Whom to measure: a number from 1 for the largest, `left`, `right`, or a point `(x, y)`. By
            default the largest face that has a pulse, or with no face, skin that has one.
        track: Which of a file's video tracks to read, from 0. By default the one with the person.
        maps: The cells a side, or `(rows, columns)`, of `FaceResult.maps`. By default the front end's own.
        regressors: Signals that explain noise, such as an accelerometer's: a `(signal, time)` array on the
            traces' clock, or the path of a table with its own times.
        trend: The length and the hop of the spans in `trends.csv`, by default 120 and 30 s.
        edits: A table of corrections to the beats, such as the report saves. See `FaceResult.with_beats`.
        faces: The most faces to measure.
        device: Where the method runs.
        out: A folder for `result.json`, `rates.csv`, `pulse.csv`, `trends.csv` and `report.html`.
        overwrite: Whether to replace files in the way that are not this command's own untouched output.
        progress: Called with the seconds of video read, and their total if it is known.

    Raises:
        InputError: The source cannot be read, or is past a limit.
        UsageError: An argument, or a combination of them, is not valid.
    """
    inputs = (source, config, timestamps, roi, mask, landmarks, regressors, edits)
    name, module = (method, None) if isinstance(method, str) else (None, method)
    named, own = (regions, None) if isinstance(regions, str) else (None, regions)
    config = Config.of(config).updated(
        method=name, regions=named, reader=reader, window_s=window, hop_s=hop, band_bpm=band
    )
    estimator, device = Estimator(config, module, own), usable_device(device)
    trend_s, corrections = checked_trend(trend), None if edits is None else read_edits(edits)
    output = None if out is None else Output("fit", out, FILES["fit"], inputs=inputs, overwrite=overwrite)
    tracks = find_candidates(
        source,
        regions=estimator.front_end,
        options=estimator.config.regions_options,
        faces=faces,
        face=face,
        roi=roi,
        mask=mask,
        landmarks=landmarks,
        track=track,
        maps=maps,
        fps=fps,
        timestamps=timestamps,
        start=start,
        end=end,
        regressors=regressors,
        progress=progress,
    )
    with put_back([estimator]):
        batches = Batches(estimator.to(device).anchor)
        found, judged, _ = choose(tracks, estimator.assumptions(), batches)
        measured = [results_of(estimator, [traces], batches)[0] for traces in judged]
    used = found.faces[0].regions if found.faces else estimator.regions
    wanted = config.regions if own is None else estimator.regions
    unused = f"The input is already pooled (as {used!r}), so the front end {wanted!r} was not used."
    warnings = found.warnings + ([unused] if wanted not in (None, used) else [])
    result = Result(
        method=estimator.config.method,
        duration_s=found.duration_s,
        faces=measured,
        reason=None if measured else reasons.NO_FACE,
        warnings=warnings + reasons.warnings_of(face.loop_s for face in measured),
        settings=estimator.settings | {"regions": used},
        provenance=found.faces[0].describe() if found.faces else {},
    ).with_trend(*trend_s)
    if corrections:
        result = with_table(result, corrections)
    if output:
        write_result(result, output, title=Path(source).name if isinstance(source, str | Path) else "")
    return result


def write_result(result: Result, output: Output, title: str) -> None:
    """Write its files and its report."""
    from rppg_torch.report import render_report

    page = render_report(result, title=title)
    with output.writing() as draft:
        write_text(draft / "report.html", page)
        result.save(draft)


def usable_device(device: str | torch.device) -> torch.device:
    """The device, or a `UsageError` that says why it cannot be used."""
    try:
        torch.zeros(1, device=device).cpu()
    except (AssertionError, ImportError, RuntimeError) as error:
        raise UsageError(
            f"The device {str(device)!r} cannot be used: {str(error).splitlines()[0]:.200}"
        ) from None
    return torch.device(device)
