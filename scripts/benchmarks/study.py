"""What the pages of `measure` cost, and whether its memory grows with the number of recordings.

    python scripts/benchmarks/study.py [VIDEO ...]

It prints the CPU time of a first pass over each video, with and without its page, after two simulated
clips. It also prints the peak memory of fresh processes that measure 20 and 200 traces with events and pages.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median

import cv2
import numpy as np
import torch

import rppg_torch
from rppg_torch import simulate

N_REPEATS = 3


def first_pass_s(source: Path, *, pages: bool) -> float:
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    with tempfile.TemporaryDirectory() as scratch:
        start_s = time.process_time()
        found = rppg_torch.measure(
            source, out=f"{scratch}/out", cache=f"{scratch}/cache", pages=pages, workers=0
        )
        if found.failed:
            raise RuntimeError(found.failed[0])
        return time.process_time() - start_s


def peak_mib(folder: Path, size: int) -> float:
    traces = rppg_torch.Traces.load(folder / "clip.npz")
    (folder / "events.csv").write_text("onset,duration,trial_type\n0,10,rest\n10,10,task\n")
    for index in range(size):
        rppg_torch.Traces(**vars(traces) | {"colour": traces.colour + np.float32(index / size)}).save(
            folder / f"{index}.npz"
        )
    rows = "".join(f"{index}.npz,events.csv\n" for index in range(size))
    (folder / "manifest.csv").write_text(f"traces,events\n{rows}")
    first_pass_s(folder, pages=True)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        clips = {Path(scratch, f"{seconds} s.mp4"): seconds for seconds in (10, 20)}
        for path, seconds in clips.items():
            simulate.write_clip(path, simulate.Scene(duration_s=seconds))
        rppg_torch.extract(path).save(Path(scratch, "clip.npz"))
        for size in (20, 200):  # first, since on Linux a child starts with its parent's peak
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                peak = process.submit(peak_mib, Path(scratch), size).result()
            print(f"Peak memory for {size} recordings: {peak:.0f} MiB")
        first_pass_s(path, pages=True)  # the imports
        for video in [*clips, *map(Path, sys.argv[1:])]:
            pairs_s = [
                [first_pass_s(video, pages=pages) for pages in (False, True)] for _ in range(N_REPEATS)
            ]
            bare_s, full_s = map(median, zip(*pairs_s, strict=True))
            print(
                f"{video.name}: {bare_s:.2f} s, and {full_s:.2f} s with its page: {full_s / bare_s:.2f} times"
            )


if __name__ == "__main__":
    main()
