"""Repeat the experiments of the four papers, and print our figures beside theirs, as Markdown.

python scripts/experiments.py [--dataset DATA/ubfc-rppg] [--only combining kalman]
"""

import argparse
import sys
from collections.abc import Iterable, Sequence

import numpy as np
from papers.combining import COMBINING
from papers.compensation import COMPENSATION
from papers.experiment import Clip, Experiment
from papers.kalman import KALMAN
from papers.pooling import POOLING
from papers.tracking import TRACKING

from rppg_torch import RppgError
from rppg_torch.datasets import find_recordings
from rppg_torch.scoring.tables import markdown_rows

EXPERIMENTS = {
    "pooling": POOLING,
    "combining": COMBINING,
    "kalman": KALMAN,
    "compensation": COMPENSATION,
    "tracking": TRACKING,
}


def table(experiment: Experiment, real: Sequence[Clip]) -> str:
    """A row for each simulated condition, and one for any real clips."""
    rows = [
        [f"Simulated: {label}", *figures_of(experiment, map(Clip.simulated, scenes)), paper]
        for label, scenes, paper in experiment.conditions
    ]
    if real:
        rows.append(["Dataset", *figures_of(experiment, real), experiment.paper])
    header = ["Data", "Clips", *experiment.columns, "Paper"]
    return f"## {experiment.title}\n\n{markdown_rows(header, rows)}\n"


def figures_of(experiment: Experiment, clips: Iterable[Clip]) -> list[str]:
    """The number of clips that were measured, and the mean of each figure."""
    measured = []
    for clip in clips:
        try:
            figures = experiment.measure(clip)
        except RppgError as error:
            print(f"{experiment.title}: skipped {clip.name}. {error}", file=sys.stderr)
            continue
        if np.isfinite(figures).all():
            measured.append(figures)
        else:
            print(f"{experiment.title}: skipped {clip.name}. A figure is undefined on it.", file=sys.stderr)
    if not measured:
        return ["0", *["-"] * len(experiment.columns)]
    return [str(len(measured)), *(f"{mean:.3g}" for mean in np.mean(measured, axis=0))]


def main(words: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--dataset", help="a folder of real recordings, measured beside the simulated ones")
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    arguments = parser.parse_args(words)
    try:
        real = list(map(Clip.recorded, find_recordings(arguments.dataset))) if arguments.dataset else []
        for name in arguments.only:
            print(table(EXPERIMENTS[name], real), flush=True)
    except RppgError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
