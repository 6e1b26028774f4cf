"""Take each part out of the inference in turn, and choose the regression's constants with runners left out.

    python scripts/calibration/study_ablation.py DATA --cache DIR

For each set it prints the share of windows within 5 bpm and, in brackets, the mean of log(1 + error in bpm),
which one lost recording cannot swamp.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
import torch
from labelled_cases import Case, Cases
from studies import errors_bpm, posterior_of, with_constants

from rppg_torch.model.inference import Assumptions
from rppg_torch.scoring.tables import markdown_rows

KINDS = ("faces", "moving", "foreheads", "colours", "running")
ABLATIONS = {
    "Nothing": {},
    "Regressors, the head and the room": {"regression": {"ridge": 1e9}},
    "Noise scales through time": {"noise": {"front_end_power": 0.0, "face_share": 0.0, "region_share": 0.0}},
    "Weights learnt from the clip's own pulse": {"adaptation": {"ridge": 1e6}},
    "The choice of shrinkage": {"noise": {"candidates": ((1.0, 2),)}},
    "Correlation between regions and channels": {
        "noise": {"candidates": ((1e3, 0),), "channel_independence": 1e3}
    },
    "Removal of the codec's pattern": {"noise": {"removes_gop_pattern": False}},
    "A fundamental weaker than its harmonic": {"shape": {"weakest_fundamental": 2.0}},
    "The usual pulse shape": {"shape": {"harmonic_size": 0.0}},
}
REGRESSIONS = [
    {"regression": {"frame_s": frame_s, "memory_s": memory_s, "ridge": ridge}}
    for frame_s, memory_s, ridge in itertools.product(
        (0.8, 1.2, 2.0), (2.0, 3.0, 5.0), (0.003, 0.01, 0.03, 0.1)
    )
]


@torch.no_grad()
def errors_with(cases: list[Case], constants: dict) -> list[np.ndarray]:
    assumptions = with_constants(Assumptions(), **constants)
    return [errors_bpm(case, posterior_of(case.traces, assumptions)) for case in cases]


def describe(cases: list[Case], errors: list[np.ndarray], kind: str) -> str:
    pooled = np.concatenate([e for case, e in zip(cases, errors, strict=True) if case.kind == kind])
    return f"{100 * (pooled <= 5).mean():.0f} % ({np.log1p(pooled).mean():.2f})"


def leave_runners_out(cases: list[Case]) -> str:
    """Score each runner with the regression that did best on all the others."""
    errors = list(zip(*(errors_with(cases, constants) for constants in REGRESSIONS), strict=True))
    loss = np.array([[np.log1p(e).mean() for e in row] for row in errors])
    chosen = [np.delete(loss, runner, 0).mean(0).argmin() for runner in range(len(cases))]
    left_out = [row[index] for row, index in zip(errors, chosen, strict=True)]
    return f"{describe(cases, left_out, 'running')}; MAE {np.concatenate(left_out).mean():.2f} bpm"


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("data", type=Path)
parser.add_argument("--cache", type=Path, required=True, help="a folder for the extracted traces")
arguments = parser.parse_args()
source = Cases(arguments.data, arguments.cache)
people = [case for case in (*source.real(), *source.moving(), *source.running()) if case.kind in KINDS]
people = [case for case in people if len(case.windows()[0])]
rows = []
for name, constants in ABLATIONS.items():
    errors = errors_with(people, constants)
    rows.append([name, *(describe(people, errors, kind) for kind in KINDS)])
print(markdown_rows(["Taken out", *KINDS], rows))
runners = [case for case in people if case.kind == "running"]
print("Running, with the regression chosen on other runners:", leave_runners_out(runners))
