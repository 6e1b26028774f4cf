"""What the pages of `fit` and `measure` cost, and whether a study's memory grows with its recordings.

    python scripts/benchmarks/study.py [VIDEO ...] [--memory]

For each video, or else a simulated minute, it prints the processor time of `fit` of its traces with and
without the report, and of `measure` of eight cached copies with and without their pages. Each is the median
of warm runs on one thread. `--memory` adds the peak memory of fresh processes that measure 20 and 200 traces.
"""

import argparse
import multiprocessing
import resource
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median

import cv2
import torch

import rppg_torch
from rppg_torch import simulate

N_REPEATS, N_RECORDINGS = 5, 8


def compare(title: str, bare: Callable[[], object], full: Callable[[], object]) -> None:
    def time_s(run: Callable[[], object]) -> float:
        start_s = time.process_time()
        run()
        return time.process_time() - start_s

    _, *pairs_s = [(time_s(bare), time_s(full)) for _ in range(1 + N_REPEATS)]
    bare_s, full_s = map(median, zip(*pairs_s, strict=True))
    print(f"  {title}: {bare_s:.3f} s without, {full_s:.3f} s with, {full_s / bare_s:.2f} times")


def write_study(folder: Path, traces: rppg_torch.Traces, size: int) -> Path:
    """A manifest of traces that differ a little, with two events each."""
    folder.mkdir()
    half_s = traces.duration_s / 2
    (folder / "events.csv").write_text(
        f"onset,duration,trial_type\n0,{half_s},rest\n{half_s},{half_s},task\n"
    )
    for index in range(size):
        replace(traces, colour=traces.colour + index / size).save(folder / f"{index}.npz")
    rows = "".join(f"{index}.npz,events.csv\n" for index in range(size))
    (folder / "manifest.csv").write_text(f"traces,events\n{rows}")
    return folder


def measure(study: Path, *, pages: bool) -> None:
    torch.set_num_threads(1)
    shutil.rmtree(study / "out", ignore_errors=True)
    found = rppg_torch.measure(study, out=study / "out", cache=study / "cache", pages=pages, workers=0)
    if found.failed:
        raise RuntimeError(found.failed[0])


def peak_mib(study: Path) -> float:
    measure(study, pages=True)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("videos", nargs="*", type=Path)
    parser.add_argument("--memory", action="store_true")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        if not (videos := arguments.videos):
            simulate.write_clip(scratch / "simulated.mp4", simulate.Scene(duration_s=60))
        extracted = [(video, rppg_torch.extract(video)) for video in videos or [scratch / "simulated.mp4"]]
        for size in (
            20,
            200,
        ) * arguments.memory:  # first, since on Linux a child starts with its parent's peak
            study = write_study(scratch / f"memory-{size}", extracted[0][1].segment(0, 20), size)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                print(
                    f"Peak memory for {size} recordings: {process.submit(peak_mib, study).result():.0f} MiB"
                )
        for index, (video, traces) in enumerate(extracted):
            print(f"{video.name}, {traces.duration_s:.0f} s")
            study = write_study(scratch / str(index), traces, N_RECORDINGS)
            fit = partial(rppg_torch.fit, study / "0.npz")
            compare("fit of traces, and its report and files", fit, partial(fit, out=study / "fit"))
            runs = (partial(measure, study, pages=pages) for pages in (False, True))
            compare("measure of cached traces, and its pages", *runs)


if __name__ == "__main__":
    main()
