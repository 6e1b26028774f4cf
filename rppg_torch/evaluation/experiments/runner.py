"""The table of experiments, and their results as Markdown."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from rppg_torch._files import PathLike
from rppg_torch._options import check_name
from rppg_torch.datasets import find_recordings
from rppg_torch.errors import RppgError
from rppg_torch.evaluation.experiments._base import Experiment
from rppg_torch.evaluation.experiments.clips import Clip
from rppg_torch.evaluation.experiments.combining import COMBINING
from rppg_torch.evaluation.experiments.compensation import COMPENSATION
from rppg_torch.evaluation.experiments.kalman import KALMAN
from rppg_torch.evaluation.experiments.pooling import POOLING
from rppg_torch.evaluation.experiments.tracking import TRACKING
from rppg_torch.scoring.tables import markdown_rows

EXPERIMENTS = {
    "pooling": POOLING,
    "combining": COMBINING,
    "kalman": KALMAN,
    "compensation": COMPENSATION,
    "tracking": TRACKING,
}


def run_experiments(
    names: Sequence[str] = tuple(EXPERIMENTS),
    *,
    dataset: PathLike | None = None,
    skipped: Callable[[str], None] = print,
) -> Iterator[str]:
    """Run experiments on simulated clips, and on a real dataset if one is given.

    Args:
        names: Keys of `EXPERIMENTS`.
        dataset: A folder in any layout that `evaluate` reads.
        skipped: Told the name of each clip that an experiment could not use, and why.

    Yields:
        Each experiment's table in Markdown, as soon as it is done.
    """
    for name in names:
        check_name(name, EXPERIMENTS, "experiment")
    real = [] if dataset is None else [Clip.recorded(recording) for recording in find_recordings(dataset)]
    for experiment in (EXPERIMENTS[name] for name in names):
        rows = [
            [f"Simulated: {label}", *_figures(experiment, map(Clip.simulated, scenes), skipped), paper]
            for label, scenes, paper in experiment.conditions
        ]
        if real:
            rows.append(["Dataset", *_figures(experiment, real, skipped), experiment.paper])
        header = ["Data", "Clips", *experiment.columns, "Paper"]
        yield f"## {experiment.title}\n\n{markdown_rows(header, rows)}\n"


def _figures(experiment: Experiment, clips: Iterable[Clip], skipped: Callable[[str], None]) -> list[str]:
    """The number of clips that were measured, and the mean of each figure."""
    measured = []
    for clip in clips:
        try:
            figures = experiment.measure(clip)
        except RppgError as error:
            skipped(f"{experiment.title}: skipped {clip.name}. {error}")
            continue
        if np.isfinite(figures).all():
            measured.append(figures)
        else:
            skipped(f"{experiment.title}: skipped {clip.name}. A figure is undefined on it.")
    if not measured:
        return ["0", *["-"] * len(experiment.columns)]
    return [str(len(measured)), *(f"{mean:.3g}" for mean in np.mean(measured, axis=0))]
