"""Count the simulated clips with no pulse that get a rate all the same.

python scripts/calibration/study_silence.py [--clips 120] [--first-seed 1000] [--portraits a.jpg b.jpg]
"""

import argparse
import tempfile
from collections import defaultdict
from pathlib import Path

from labelled_cases import photograph

import rppg_torch
from rppg_torch import simulate

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--clips", type=int, default=120)
parser.add_argument("--first-seed", type=int, default=1000)
parser.add_argument("--portraits", nargs="*", default=[], help="faces to use beside the default one")
arguments = parser.parse_args()

fooled = defaultdict(list)
with tempfile.TemporaryDirectory() as folder:
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.clips):
        kind, scene = photograph(seed, arguments.portraits)
        simulate.write_clip(Path(folder, "clip.mkv"), scene)
        rate_bpm = rppg_torch.fit(Path(folder, "clip.mkv")).rate_bpm
        fooled[kind].append(rate_bpm is not None)
        if rate_bpm is not None:
            print(f"Seed {seed} ({kind}) got {rate_bpm:.0f} bpm.", flush=True)
for kind, outcomes in fooled.items():
    print(f"{kind}: {sum(outcomes)} of {len(outcomes)} got a rate")
