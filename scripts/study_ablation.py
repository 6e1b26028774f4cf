"""Take each part out of the joint model in turn, and choose its constants with subjects left out.

    python scripts/study_ablation.py DATA/ubfc-rppg [MORE DATASETS] [--leave-out]

Prints, for each dataset, the mean absolute error in bpm and, given a contact PPG, the waveform's SNR.
Some parts have no switch, so this script patches their constants.
"""

import argparse
import csv
import tempfile
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import numpy as np

from rppg_torch import Config, evaluate
from rppg_torch.evaluation.tables import markdown_rows

# Each is the method's options, and the constants to patch.
ABLATIONS = {
    "Nothing": ({}, {}),
    "Repeated searches": ({"searches": 1, "iterations": 1}, {}),
    "Sparing any pulse in the first covariance": ({}, {"model.joint.start._ANY_PULSE_PASSES": 0}),
    "Fitted gains": ({"gain_spread": 0.001}, {}),
    "Shrinkage": ({"shrinkage": 0.01}, {}),
    "Correlation between regions and channels": ({"shrinkage": 1000}, {}),
    "Shared light in the noise prior": ({}, {"model.joint.start._SHARED": 0.0}),
    "Weights for bursts": ({}, {"model.joint.observation._BURST_SHARE": 0.0}),
    "Removal of the codec's pattern": ({}, {"dsp.comb._CLEAR": np.inf}),
    "The noise floor's slope": ({}, {"dsp.spectrogram._SLOPE_RANGE": 1e-6}),
    "Harmonics in the search": ({}, {"dsp.tracking._HARMONICS_WEIGHT": 0.0}),
    "The prior on usual rates": ({}, {"dsp.tracking._USUAL_WEIGHT": 0.0}),
    "The reader's lead": ({}, {"vitals.phase._LEAD_CYCLES": 0.0}),
}
CANDIDATES = [
    ({"coherence_s": coherence_s, "white_noise": white_noise}, {"vitals.phase._LEAD_CYCLES": lead})
    for coherence_s in (1, 2, 4)
    for white_noise in (0.1, 0.3)
    for lead in (0.0, 0.08, 0.15, 0.2)
]


def score(root: str, options: dict, constants: dict) -> tuple[dict[str, np.ndarray], float | None]:
    """Each subject's absolute errors, in which no candidate is 50 bpm off; and the waveform's SNR in dB."""
    with ExitStack() as stack:
        for name, value in constants.items():
            stack.enter_context(patch(f"rppg_torch.{name}", value))
        out = stack.enter_context(tempfile.TemporaryDirectory())
        result = evaluate(root, methods={"joint": Config(method_options=options)}, out=out, workers=0)
        errors: dict[str, list[float]] = {}
        for row in csv.DictReader(Path(out, "windows.csv").read_text().splitlines()):
            if row["reference_bpm"]:
                error_bpm = abs(float(row["candidate_bpm"] or "nan") - float(row["reference_bpm"]))
                errors.setdefault(row["subject"], []).append(np.nan_to_num(error_bpm, nan=50.0))
    return {name: np.array(row) for name, row in errors.items()}, result.methods["joint"]["waveform_snr_db"]


def describe(errors: dict[str, np.ndarray], snr_db: float | None = None) -> str:
    mae = f"{np.concatenate(list(errors.values())).mean():.2f}"
    return mae if snr_db is None else f"{mae} ({snr_db:.1f} dB)"


def leave_subjects_out(root: str) -> None:
    """Score each subject with the candidate that did best on all the others."""
    scores = [score(root, *candidate)[0] for candidate in CANDIDATES]
    held_out = {}
    for subject in scores[0]:
        best = np.argmin([sum(e.sum() for name, e in each.items() if name != subject) for each in scores])
        held_out[subject] = scores[best][subject]
        print(f"Without {subject}: {CANDIDATES[best]}")
    print("Held out:", describe(held_out), "\nCandidates:", ", ".join(map(describe, scores)))


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("datasets", nargs="+")
parser.add_argument("--leave-out", action="store_true", help="choose constants, on the first dataset")
arguments = parser.parse_args()
if arguments.leave_out:
    leave_subjects_out(arguments.datasets[0])
else:
    rows = (
        [name, *(describe(*score(root, *change)) for root in arguments.datasets)]
        for name, change in ABLATIONS.items()
    )
    print(markdown_rows(["Taken out", *(Path(root).stem for root in arguments.datasets)], rows))
