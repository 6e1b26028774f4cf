"""Fit a model to one segment of a video, and look inside the fit.

python scripts/fit_segment.py clip.mp4 --start 5 --end 25 [--model ruben]
"""

import argparse

import torch

import rppg_torch
from rppg_torch.model import JointModel, RubenModel

MODELS = {"joint": (JointModel, "grid"), "ruben": (RubenModel, "forehead")}

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("video")
parser.add_argument("--start", type=float)
parser.add_argument("--end", type=float)
parser.add_argument("--model", choices=MODELS, default="joint")
parser.add_argument("--solver", default="exact")
arguments = parser.parse_args()

model, regions = MODELS[arguments.model]
traces = rppg_torch.extract(arguments.video, regions=regions, start=arguments.start, end=arguments.end)
fit = model(solver=arguments.solver)(**traces.inputs())

print(f"{'term':12}{'first':>12}{'last':>12}")
for name, values in (fit.history | {"total": fit.total}).items():
    print(f"{name:12}{values[0, 0]:12.1f}{values[0, -1]:12.1f}")
print("heaviest regions:", fit.region_weights[0].topk(5).indices.tolist())
print("motion noise:", tuple(fit.motion_noise.shape), "predictor:", tuple(fit.predictor.shape))

if arguments.model == "joint":
    rate_bpm = fit.rate_bpm(0, traces.duration_s)
else:  # Ruben's model has no posterior, so a reader takes the rate from its waveform
    reader = rppg_torch.vitals.readers.create("phase")
    rate_bpm = reader(fit.pulse, traces.fps, start_s=torch.zeros(1), window_s=traces.duration_s)
print(f"mean rate, not checked for trust: {rate_bpm.item():.1f} bpm")
