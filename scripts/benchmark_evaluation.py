"""CPU time and peak memory of `evaluate` on 100 and on 1,000 cached recordings, each in a fresh process.

python scripts/benchmark_evaluation.py [--method pos] [--sizes 100 1000]
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import rppg_torch
from rppg_torch.datasets import find_recordings

FPS, DURATION_S, N_REGIONS = 30, 60, 16


def write_dataset(folder: Path, size: int) -> None:
    """One minute of traces and of contact PPG for each recording. No two are alike."""
    generator = np.random.default_rng(0)
    time_s = np.arange(FPS * DURATION_S) / FPS
    rows = ["traces,ppg,reference_hz,subject"]
    for index in range(size):
        pulse = np.cos(2 * np.pi * generator.uniform(0.9, 2.0) * time_s)
        colour = (
            120 - np.outer([0.2, 0.5, 0.3], pulse) + generator.normal(0, 0.5, (N_REGIONS, 3, len(time_s)))
        )
        rppg_torch.Traces.from_colour(colour.astype(np.float32), fps=FPS).save(folder / f"{index}.npz")
        np.savetxt(folder / f"{index}.txt", pulse, "%.4f")
        rows.append(f"{index}.npz,{index}.txt,{FPS},{index // 4}")
    (folder / "manifest.csv").write_text("\n".join(rows))


def measure(folder: Path, size: int, method: str, accelerator: str) -> tuple[float, float, int]:
    """CPU seconds after a warm-up that does the imports, peak MiB, and the recordings that the cache held."""
    recordings = find_recordings(folder)[:size]
    options = {
        "methods": method,
        "out": folder / "out",
        "cache": folder / "cache",
        "accelerator": accelerator,
    }
    rppg_torch.evaluate(recordings[:1], workers=0, **options)
    start = time.process_time()
    result = rppg_torch.evaluate(recordings, workers=0, **options)
    elapsed_s = time.process_time() - start
    if result.failed:
        raise RuntimeError(result.failed[0])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return elapsed_s, peak / (2**20 if sys.platform == "darwin" else 2**10), result.run["cached"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="pos")
    parser.add_argument("--sizes", type=int, nargs=2, default=[100, 1000])
    parser.add_argument("--device", default="cpu", help="cpu, cuda or mps")
    arguments = parser.parse_args()
    small, large = sorted(arguments.sizes)

    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as scratch,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
    ):
        write_dataset(Path(scratch), large)
        _, *runs = (  # the first fills the cache
            pool.submit(measure, Path(scratch), size, arguments.method, arguments.device).result()
            for size in (large, small, large)
        )
        for size, (elapsed_s, peak_mib, n_cached) in zip((small, large), runs, strict=True):
            print(f"{size:6} recordings, {n_cached} cached: {elapsed_s:6.1f} CPU s, peak {peak_mib:.0f} MiB")
    time_ratio, memory_ratio, _ = np.divide(runs[1], runs[0])
    print(f"{large / small:g} times the work: {time_ratio:.1f} times the time, {memory_ratio:.2f} the memory")


if __name__ == "__main__":
    main()
