"""Score `joint` and `pos` on simulated dark skin, low light, talking and a ladder of bit rates.

    python scripts/benchmarks/conditions.py FOLDER [--subjects 4]

The clips are written to FOLDER unless they are there already.
"""

import argparse
from pathlib import Path

from rppg_torch import Config, evaluate, simulate
from rppg_torch.scoring.tables import markdown_rows

CONDITIONS = {
    "clean": {"codec": "lossless"},
    "dark skin": {"melanin": 0.9},
    "low light": {"light": 0.2, "noise": 3.0},
    "talking": {"talking": 1.0, "motion": 0.03},
    "bursts of motion": {"burst": 0.1, "burst_every_s": 6.0, "pulse_amplitude": 0.004},
    "exposure steps": {"exposure_step": 0.15, "exposure_every_s": 3.0},
    "flicker": {"flicker": 0.005},
    "strong harmonic": {"rate_bpm": 50, "second_harmonic": 1.4},
    **{f"{kbps} kbps": {"bit_rate_kbps": kbps, "key_interval_s": 2.0} for kbps in (400, 150, 60, 25)},
}
COLUMNS = {
    ("pos", "mae_bpm"): "pos MAE, bpm",
    ("joint", "mae_bpm"): "joint MAE, bpm",
    ("joint", "coverage"): "Reported",
    ("joint", "reported_off_by_10"): "Of those, 10 bpm off",
    ("joint", "beat_interval_rmse_ms"): "Beat interval RMSE, ms",
}

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("folder", type=Path)
parser.add_argument("--subjects", type=int, default=4)
arguments = parser.parse_args()
if not (arguments.folder / "manifest.csv").exists():
    scene = simulate.Scene(duration_s=24, motion=0.01, variability_ms=20)
    simulate.write_dataset(
        arguments.folder, scene, subjects=arguments.subjects, conditions=CONDITIONS, melanin=[0]
    )

methods = {"joint": "joint", "pos": Config(method="pos", reader="phase")}
groups = evaluate(arguments.folder, methods=methods).groups["condition"]
figures = {name: [groups[name][method][metric] for method, metric in COLUMNS] for name in CONDITIONS}
rows = ([name, *("-" if x is None else f"{x:.2f}" for x in row)] for name, row in figures.items())
print(markdown_rows(["Condition", *COLUMNS.values()], rows))
