"""`evaluate`: score methods on a dataset."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rppg_torch._files import PathLike
from rppg_torch.datasets import Recording
from rppg_torch.datasets.cache import Cache
from rppg_torch.datasets.discovery import all_under, paths_read, select
from rppg_torch.datasets.keys import digest
from rppg_torch.estimator import Estimator
from rppg_torch.extraction import Progress
from rppg_torch.face import FrontEnd
from rppg_torch.running.options import checked_subject, shown
from rppg_torch.running.preparation import Preparation
from rppg_torch.scoring.job import Scoring
from rppg_torch.scoring.settings import Methods, Settings
from rppg_torch.scoring.summary import Evaluation


def evaluate(
    root: PathLike | Sequence[Recording],
    *,
    methods: Methods | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    config: PathLike | None = None,
    dataset: str | None = None,
    only: Mapping[str, Any] | None = None,
    protocol: str | None = None,
    regions: str | FrontEnd | None = None,
    reader: str | None = None,
    window: float | None = None,
    hop: float | None = None,
    band: tuple[float, float] | None = None,
    tolerance: float | None = None,
    roi: Any = None,
    mask: Any = None,
    landmarks: Any = None,
    face: Any = None,
    track: int | None = None,
    cache: PathLike | None = None,
    workers: int | None = None,
    batch_size: int | None = None,
    accelerator: str | None = None,
    devices: int | None = None,
    nodes: int | None = None,
    progress: Progress | None = None,
) -> Evaluation:
    """Score methods against a dataset's contact references.

    A recording that cannot be read is named in the result's `failed`, and the rest are scored.

    Args:
        root: A dataset's folder, a manifest, or a list of recordings.
        methods: Names, config files, `Config`s, or modules called as `method(colour, fps=...)`: a list
            of them, or a mapping from labels to them. By default `joint`.
        out: A folder for the summary, tables and report. A killed run resumes from it.
        overwrite: Whether to replace files in the way that are not this command's own untouched output.
        config: A YAML file of settings, which the other arguments replace.
        protocol: `beats`, the default, or `toolbox`.
        regions: One front end for every method, by its name or as an object.
        reader: One rate reader for every method.
        window: Seconds. By default 10, or under `toolbox` the whole recording.
        hop: Seconds between windows; by default 1.
        band: The lowest and highest rate in bpm.
        tolerance: In bpm, for the time within tolerance; by default 5.
        roi, mask, landmarks, face, track: As in `fit`, for each recording whose manifest does not say.
        dataset, only, cache, workers, batch_size, accelerator, devices, nodes: See `RunOptions`.
        progress: Called from another thread with the recordings done and their total.

    Returns:
        Each method's metrics with their intervals, and the comparisons between methods.

    Raises:
        InputError: There is no dataset at `root`.
        UsageError: An argument is not valid, or a file is in the way.
    """
    named, own = (regions, None) if isinstance(regions, str) else (None, regions)
    given = {"methods": methods, "protocol": protocol, "regions": named, "reader": reader}
    scoring = {"window_s": window, "hop_s": hop, "band_bpm": band, "tolerance_bpm": tolerance}
    reading = {"dataset": dataset, "only": only, "cache": cache, "workers": workers}
    machine = {"batch_size": batch_size, "accelerator": accelerator, "devices": devices, "nodes": nodes}
    settings = Settings.load(config, {**given, **scoring, **reading, **machine})
    estimators = settings.estimators(own)
    subject = checked_subject(estimators, roi=roi, mask=mask, landmarks=landmarks, face=face, track=track)
    warnings: list[str] = []
    found = all_under(root, settings.dataset, warnings)
    preparation = Preparation(select(found, settings.only), estimators, Cache.at(settings.cache), subject)
    job = Scoring(estimators, settings, _describe(root, settings, estimators, subject), warnings)
    inputs = [config, *subject.values(), *paths_read(found)]
    evaluation = job.run(
        preparation, settings, out=out, overwrite=overwrite, inputs=inputs, progress=progress
    )
    return evaluation if out is None else replace(evaluation, folder=Path(out).absolute())


def _describe(
    root: Any, settings: Settings, estimators: Mapping[str, Estimator], subject: Mapping[str, Any]
) -> dict[str, Any]:
    """All that the scores depend on but the recordings, a hash of that, and which recordings they were."""
    methods = {label: estimator.settings for label, estimator in estimators.items()}
    scoring = {
        "protocol": settings.protocol,
        "window_s": settings.length_s,
        "hop_s": settings.length_s and settings.step_s,
        "band_bpm": list(settings.scored_band_bpm),
        "tolerance_bpm": settings.tolerance_bpm,
        "methods": methods,
        **shown(subject),
    }
    place = str(Path(root).resolve()) if isinstance(root, str | os.PathLike) else None
    return {
        "id": digest(scoring)[:12],
        "root": place,
        "dataset": settings.dataset,
        "only": settings.wanted,
        **scoring,
    }
