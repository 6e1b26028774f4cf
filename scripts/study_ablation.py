"""Take each part out of the inference in turn, and choose its constants with subjects left out.

    python scripts/study_ablation.py DATA --cache DIR [--leave-out]

For each set it prints the share of windows within 5 bpm and, in brackets, the mean of log(1 + error in bpm),
which one lost recording cannot swamp. The parts have no switches, so this script patches their constants.
"""

import argparse
import itertools
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from labelled_cases import Case, Cases

from rppg_torch._batch import Batch
from rppg_torch.evaluation.tables import markdown_rows
from rppg_torch.model.joint.inference import infer_traces
from rppg_torch.model.posterior import Heart
from rppg_torch.signals import BAND_BPM
from rppg_torch.vitals.readers.phase import Count

KINDS = ("faces", "moving", "foreheads", "colours")
NOISE, LIKELIHOOD = "model.combination.noise", "model.posterior.likelihood"
RIDGE = "model.combination.adaptation._RIDGE"
ABLATIONS = {
    "Nothing": {},
    "Noise scales through time": {
        f"{NOISE}.{x}": 0.0 for x in ("_FRONT_END_POWER", "_FACE_SHARE", "_REGION_SHARE")
    },
    "Weights learnt from the clip's own pulse": {RIDGE: 1e6},
    "The choice of shrinkage": {f"{NOISE}._CAUTIONS": ((1.0, 2), (1.0, 2))},
    "Correlation between regions and channels": {
        f"{NOISE}._CAUTIONS": ((1e3, 0),) * 2,
        f"{NOISE}._CHANNEL_INDEPENDENCE": 1e3,
    },
    "Removal of the codec's pattern": {"dsp.comb._CLEAR": np.inf},
    "A fundamental weaker than its harmonic": {f"{LIKELIHOOD}._WEAKEST_FUNDAMENTAL": 2.0},
    "The usual pulse shape": {f"{LIKELIHOOD}._USUAL_HARMONIC": 0j},
}
HEARTS = [
    Heart(jitter_cycles=jitter_cycles, wander=wander, surges=surges, jumps=jumps)
    for jitter_cycles, wander, surges, jumps in itertools.product(
        (0.04, 0.055, 0.08), (0.008, 0.014, 0.024), (0.0, 0.04), (0.0, 0.06)
    )
]
RIDGES = (0.4, 0.8, 1.5, 3.0, 6.0, 1e6)


@torch.no_grad()
def errors_bpm(case: Case, heart: Heart | None) -> np.ndarray:
    starts_s, window_s, truth_bpm = case.windows()
    batch = Batch.of([case.traces], torch.zeros(()))
    stretch, posterior = batch.stretch[:, None], infer_traces(batch.signals, BAND_BPM, heart).posterior
    count = Count.of(posterior, torch.tensor(starts_s).float() * stretch, window_s * stretch, 1.1 * window_s)
    return np.abs((count.rate_bpm * stretch)[0].numpy() - truth_bpm)


def describe(cases: list[Case], errors: list[np.ndarray]) -> list[str]:
    pooled = [
        np.concatenate([e for case, e in zip(cases, errors, strict=True) if case.kind == kind])
        for kind in KINDS
    ]
    return [f"{100 * (e <= 5).mean():.0f} % ({np.log1p(e).mean():.2f})" for e in pooled]


def errors_with(cases: list[Case], constants: dict, heart: Heart | None = None) -> list[np.ndarray]:
    with ExitStack() as stack:
        for name, value in constants.items():
            stack.enter_context(patch(f"rppg_torch.{name}", value))
        return [errors_bpm(case, heart) for case in cases]


def leave_subjects_out(cases: list[Case], settings: list[tuple[dict, Heart | None]]) -> list[str]:
    """Score each subject with the constants and the prior that did best on all the others."""
    errors = list(zip(*(errors_with(cases, *setting) for setting in settings), strict=True))
    loss = np.array([[np.log1p(e).mean() for e in row] for row in errors])
    subjects = np.array([case.subject for case in cases])
    chosen = [loss[subjects != subject].mean(0).argmin() for subject in subjects]
    print("Chosen most often:", *settings[np.bincount(chosen).argmax()])
    return describe(cases, [row[index] for row, index in zip(errors, chosen, strict=True)])


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("data", type=Path)
parser.add_argument("--cache", type=Path, required=True, help="a folder for the extracted traces")
parser.add_argument(
    "--leave-out", action="store_true", help="also choose the prior and the ridge, by subject"
)
arguments = parser.parse_args()
source = Cases(arguments.data, arguments.cache)
people = [case for case in (*source.real(), *source.moving(6)) if case.kind in KINDS]
people = [case for case in people if len(case.windows()[0])]
rows = [[name, *describe(people, errors_with(people, constants))] for name, constants in ABLATIONS.items()]
if arguments.leave_out:
    choices = {"prior": [({}, heart) for heart in HEARTS], "ridge": [({RIDGE: x}, None) for x in RIDGES]}
    for name, settings in choices.items():
        rows.append(
            [f"Nothing, with the {name} chosen on other subjects", *leave_subjects_out(people, settings)]
        )
print(markdown_rows(["Taken out", *KINDS], rows))
