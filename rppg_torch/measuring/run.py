"""`measure`: the heart rate of many recordings that have no reference."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn

from rppg_torch._files import PathLike, cleaning_up
from rppg_torch.config import Config
from rppg_torch.datasets import Recording
from rppg_torch.datasets.cache import Cache
from rppg_torch.datasets.discovery import paths_read, select
from rppg_torch.datasets.manifest import Listed
from rppg_torch.errors import UsageError
from rppg_torch.estimator import Estimator
from rppg_torch.extraction import Progress
from rppg_torch.face import FrontEnd
from rppg_torch.inputs.sources import check_timing
from rppg_torch.measuring.job import MeasurePreparation, Measuring
from rppg_torch.measuring.measurement import Measurement, is_measured
from rppg_torch.measuring.sources import Input, list_recordings
from rppg_torch.report.folders import FolderNames
from rppg_torch.result.spans import checked_trend
from rppg_torch.running.job import check_out
from rppg_torch.running.options import RunOptions, checked_subject


def measure(
    inputs: Input | Iterable[Input],
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    method: str | nn.Module | None = None,
    regions: str | FrontEnd | None = None,
    reader: str | None = None,
    config: Config | Mapping[str, Any] | PathLike | None = None,
    window: float | None = None,
    hop: float | None = None,
    band: tuple[float, float] | None = None,
    fps: float | None = None,
    roi: Any = None,
    mask: Any = None,
    landmarks: Any = None,
    face: Any = None,
    track: int | None = None,
    maps: int | tuple[int, int] | None = None,
    trend: tuple[float, float] | None = None,
    pages: bool | None = None,
    dataset: str | None = None,
    only: Mapping[str, Any] | None = None,
    cache: PathLike | None = None,
    workers: int | None = None,
    batch_size: int | None = None,
    accelerator: str | None = None,
    devices: int | None = None,
    nodes: int | None = None,
    progress: Progress | None = None,
) -> Measurement:
    """Measure one person in each of many recordings, each as `fit` would.

    A recording that cannot be read is named in the result's `failed`, and the rest are measured.

    Args:
        inputs: One or several of: a recording, a folder of them, or a manifest. A manifest's rows need no
            reference, and may have `start_s`, `end_s` and tables of `events` and `edits`.
        out: A folder for the tables, the overview and each `result.json`. A killed run resumes from it.
        overwrite: Whether to replace files in the way that are not this command's own untouched output.
        method, regions, reader, config, window, hop, band, maps, trend: As in `fit`.
        roi, mask, landmarks, face, track: As in `fit`, for each recording whose manifest does not say.
        fps: Frames a second, for each recording whose manifest gives neither `fps` nor `timestamps`.
        pages: Whether each recording gets a report of its own, which holds pictures of the face. By default
            it does if there is an `out`.
        dataset, only, cache, workers, batch_size, accelerator, devices, nodes: See `RunOptions`.
        progress: Called from another thread with the recordings done and their total.

    Returns:
        A row for each recording, and the way to its windows, beats and events.

    Raises:
        InputError: The inputs hold no recording.
        UsageError: An argument is not valid, or a file is in the way.
    """
    options = RunOptions.of(
        dataset=dataset,
        only=only,
        cache=cache,
        workers=workers,
        batch_size=batch_size,
        accelerator=accelerator,
        devices=devices,
        nodes=nodes,
    )
    config_file, pages = config, out is not None if pages is None else pages
    name, module = (method, None) if isinstance(method, str) else (None, method)
    named, own = (regions, None) if isinstance(regions, str) else (None, regions)
    config = Config.of(config).updated(
        method=name, regions=named, reader=reader, window_s=window, hop_s=hop, band_bpm=band
    )
    estimator, store = Estimator(config, module, own), Cache.at(options.cache)
    # Bad usage is refused once, rather than for each recording.
    check_timing(fps=fps, timestamps=None, start=None, end=None)
    estimators = {estimator.config.method: estimator}
    subject = checked_subject(
        estimators, roi=roi, mask=mask, landmarks=landmarks, face=face, track=track, maps=maps
    )
    trend_s = checked_trend(trend)
    check_out(out, options)

    warnings: list[str] = []
    given = [inputs] if isinstance(inputs, str | os.PathLike | Recording) else list(inputs)

    def is_output(path: Path) -> bool:
        return is_measured(path.resolve()) or path.resolve().is_relative_to(store.folder.resolve())

    found = list_recordings(given, dataset=options.dataset, is_output=is_output, warnings=warnings)
    recordings = select([_timed(recording, fps) for recording in found], options.only)
    read = [config_file, *subject.values(), *paths_read(found)]

    manifests = {one.reference_path: None for one in found if isinstance(one, Listed) and one.line}
    folders = [one for one in given if not isinstance(one, Recording) and Path(one).expanduser().is_dir()]
    names = FolderNames([*folders, *manifests], [one.name for one in recordings])

    def run(folder: Path) -> Measurement:
        job = Measuring(
            estimator,
            recordings,
            folder,
            warnings,
            resumable=module is None,
            pages=pages,
            trend_s=trend_s,
            names=names,
        )
        preparation = MeasurePreparation(
            recordings, estimators, store, subject, draft=job.draft if pages else None, out=folder
        )
        return job.run(preparation, options, out=folder, overwrite=overwrite, inputs=read, progress=progress)

    if out is not None:
        return run(Path(out).absolute())
    scratch = Path(tempfile.mkdtemp(prefix="rppg-torch-"))
    delete, measurement = partial(shutil.rmtree, scratch, ignore_errors=True), None
    with cleaning_up(lambda: measurement or delete()):
        measurement = run(scratch)
    weakref.finalize(measurement, delete)
    return measurement


def _timed(recording: Recording, fps: float | None) -> Recording:
    if fps is None:
        return recording
    if not isinstance(recording, Listed):
        raise UsageError("A dataset's layout gives its own frame times. Leave out fps.")
    return replace(recording, numbers={"fps": float(fps)} | recording.numbers)
