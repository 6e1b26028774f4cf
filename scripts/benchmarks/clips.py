"""The speed and the memory of `datasets.Clips`, for a small dataset and for one ten times its size.

    python scripts/benchmarks/clips.py

The recordings are traces with random crops, so that no video is decoded. Needs a Unix.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
from torch.utils.data import DataLoader, RandomSampler

from rppg_torch import Traces, datasets
from rppg_torch.traces import Crops

FPS, N_FRAMES, SIZE = 30, 900, 72
N_RECORDINGS = (10, 100)
N_READ = 2000  # clips, from either dataset


def write_dataset(folder: Path) -> None:
    random, rows = np.random.default_rng(0), ["traces,ppg,reference_hz"]
    np.savetxt(folder / "ppg.txt", np.sin(2 * np.pi * 1.2 * np.arange(N_FRAMES + 1) / FPS), "%.4f")
    for index in range(max(N_RECORDINGS)):
        traces = Traces.from_colour(random.normal(100, 1, (3, N_FRAMES)), fps=FPS)
        crops = Crops.of(random.integers(256, size=(N_FRAMES, SIZE, SIZE, 3), dtype=np.uint8))
        replace(traces, crops=crops, regions="crop").save(folder / f"{index}.npz")
        rows.append(f"{index}.npz,ppg.txt,{FPS}")
    (folder / "manifest.csv").write_text("\n".join(rows))


def read_clips(folder: Path, n_recordings: int) -> str:
    recordings = datasets.find_recordings(folder / "manifest.csv")[:n_recordings]
    clips, start_s = datasets.Clips(recordings, cache=folder / "cache", workers=0), time.perf_counter()
    loader = DataLoader(clips, batch_size=4, sampler=RandomSampler(clips, num_samples=N_READ))
    n_clips = sum(len(batch["crops"]) for batch in loader)
    rate = n_clips / (time.perf_counter() - start_s)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return f"{n_recordings} recordings of 30 s: {rate:.0f} clips a second, and a peak of {peak:.0f} MiB"


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        write_dataset(Path(scratch))
        for n_recordings in N_RECORDINGS:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                print(fresh.submit(read_clips, Path(scratch), n_recordings).result())


if __name__ == "__main__":
    main()
