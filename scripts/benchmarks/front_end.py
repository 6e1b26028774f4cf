"""Run the loop of docs/learning.md on a real dataset, and score it on each subject while they are left out.

python scripts/benchmarks/front_end.py DATA/ubfc-rppg [--cache CACHE] [--folds 4] [--epochs 8]
"""

import argparse
import re
from pathlib import Path

import numpy as np
import torch

import rppg_torch
from rppg_torch import datasets

TUTORIAL = Path(__file__).parents[2] / "docs/learning.md"
SEGMENT_S = 15
SCORES = ("mae_bpm", "waveform_snr_db", "log_evidence")


def scores_of(
    method: torch.nn.Module, recordings: list[datasets.Recording], cache: Path | None
) -> list[float]:
    """Those of `evaluate` on one subject's whole recordings, and the mean evidence of their segments."""
    found = rppg_torch.evaluate(recordings, methods={"it": method}, cache=cache).methods["it"]
    segments = datasets.Segments(recordings, SEGMENT_S, cache)
    with torch.no_grad():
        evidence = [
            method.model.infer(**segments[index]["inputs"]).posterior.log_evidence.item()
            for index in range(len(segments))
        ]
    return [found["mae_bpm"], found["waveform_snr_db"], np.mean(evidence)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("root", type=Path)
    parser.add_argument("--cache", type=Path)
    parser.add_argument("--folds", type=int, default=4)
    parser.add_argument("--epochs", type=int, default=8)
    arguments, tutorial = parser.parse_args(), {}
    exec(re.search(r"```python\n(.*?)```", TUTORIAL.read_text(), re.DOTALL)[1], tutorial)
    recordings = datasets.find_recordings(arguments.root)
    subjects, rows = sorted({one.subject for one in recordings}), []
    for fold in range(arguments.folds):
        left_out = subjects[fold :: arguments.folds]
        torch.manual_seed(fold)
        learning = [one for one in recordings if one.subject not in left_out]
        learnt = tutorial["learn"](datasets.Segments(learning, SEGMENT_S, arguments.cache), arguments.epochs)
        for subject in left_out:
            own = [one for one in recordings if one.subject == subject]
            rows.append(
                [scores_of(method, own, arguments.cache) for method in (rppg_torch.methods.Joint(), learnt)]
            )
            print(subject, *np.round(rows[-1], 2), flush=True)
    for name, usual, learnt in zip(SCORES, *np.transpose(rows, (1, 2, 0)), strict=True):
        change = learnt - usual
        standard_error = change.std(ddof=1) / len(change) ** 0.5  # over subjects
        print(
            f"{name}: {usual.mean():.2f} -> {learnt.mean():.2f}, {change.mean():+.2f} ± {standard_error:.2f}"
        )
        print(f"  higher for {(change > 0).sum()} of {len(change)} subjects")
