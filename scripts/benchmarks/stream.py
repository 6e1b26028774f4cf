"""Replay a dataset through `Stream`, and score each reading against the beats of the preceding 10 s.

python scripts/benchmarks/stream.py DATA/ubfc-rppg [--method kalman]
"""

import argparse
import time

import numpy as np

from rppg_torch import Stream, extract
from rppg_torch.datasets import find_recordings
from rppg_torch.datasets.cache import video_of
from rppg_torch.evaluation.metrics import rate_metrics
from rppg_torch.inputs.sources import open_frames

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("dataset")
parser.add_argument("--method", default="joint")
arguments = parser.parse_args()

first_s, rows, video_s, busy_s = [], [], 0.0, 0.0
for recording in find_recordings(arguments.dataset):
    stream, readings = Stream(arguments.method), []
    with open_frames(**video_of(recording)) as frames:
        for frame in frames:
            rgb = frame.rgb().clip(0, 255).round().astype(np.uint8)  # as a camera would give it
            start = time.perf_counter()
            reading = stream.push(rgb, frame.time_s)
            busy_s += time.perf_counter() - start
            readings.append((reading.time_s, reading.candidate_bpm, reading.rate_bpm))
    time_s, candidate_bpm, rate_bpm = np.array(readings, dtype=float).T
    video_s += time_s[-1]
    first_s.append(time_s[np.isfinite(rate_bpm)].min(initial=np.inf))
    clock = extract(**video_of(recording), regions="box", roi=(0, 0, 16, 16))  # some layouts need its length
    reference_bpm = recording.reference(clock).rate_between(time_s - 10, time_s)
    rows.append(
        np.stack([reference_bpm, candidate_bpm, rate_bpm])[:, (time_s >= 10) & np.isfinite(reference_bpm)]
    )

reference_bpm, candidate_bpm, rate_bpm = np.concatenate(rows, 1)
reported = np.isfinite(rate_bpm)
print(f"First rate: median {np.median(first_s):.1f} s; each {np.round(first_s, 1).tolist()}")
print(f"MAE of every candidate: {rate_metrics(reference_bpm, candidate_bpm)['mae_bpm']:.2f} bpm")
print(f"MAE of the {reported.mean():.0%} reported: {abs(rate_bpm - reference_bpm)[reported].mean():.2f} bpm")
print(f"Speed: {video_s / busy_s:.1f} times real time")
