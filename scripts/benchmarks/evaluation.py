"""How well `evaluate` batches, on simulated traces that are already in its cache.

    python scripts/benchmarks/evaluation.py [--release COMMIT] [--device cpu]

It prints the torch operations for 8 and for 64 recordings, the time, beside that of any `--release`, the
share of that time that a device would take over, and the peak memory for 64 and for 512 recordings. Each
figure comes from a fresh process with one torch thread, after a warm-up that does the imports.
"""

import argparse
import io
import json
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import cycle, islice
from pathlib import Path

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import rppg_torch

ROOT = Path(__file__).parents[2]
METHODS = "joint,pos,chrom"
N_RECORDINGS, N_REGIONS, FPS = 64, 64, 30


class Counting(TorchDispatchMode):
    """Counts this thread's torch operations: the device's. Those of the loading thread stay on the host."""

    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.count += 1
        return operation(*args, **(kwargs or {}))


def write_dataset(folder: Path, durations_s: np.ndarray) -> None:
    """Traces with noise and drifting light, and a contact PPG, for each recording. No two are alike."""
    generator, rows = np.random.default_rng(0), ["traces,ppg,reference_hz,subject"]
    folder.mkdir()
    for index, duration_s in enumerate(durations_s):
        time_s = np.arange(round(duration_s * FPS)) / FPS
        pulse = np.cos(2 * np.pi * generator.uniform(0.9, 2.0) * time_s + np.sin(0.3 * time_s))
        light = 1 + 1e-4 * generator.normal(size=len(time_s)).cumsum()
        colour = (np.c_[[150, 110, 90]] - np.outer([0.1, 0.25, 0.15], pulse)) * light
        colour = colour + generator.normal(0, 0.5, (N_REGIONS, *colour.shape))
        rppg_torch.Traces.from_colour(colour.astype(np.float32), fps=FPS).save(folder / f"{index}.npz")
        np.savetxt(folder / f"{index}.txt", pulse, "%.4f")
        rows.append(f"{index}.npz,{index}.txt,{FPS},{index // 4}")
    (folder / "manifest.csv").write_text("\n".join(rows))


def measure(what: str, folder: str, size: int, **options) -> dict[str, float]:
    """Evaluate `size` recordings, taking the dataset's over again if it has fewer."""
    torch.set_num_threads(1)
    listed = rppg_torch.datasets.find_recordings(folder)
    options |= {"workers": 0}
    fill_cache(listed[:size], options)
    rppg_torch.evaluate(listed[:1], **options)

    def run() -> None:
        found = rppg_torch.evaluate(list(islice(cycle(listed), size)), **options)
        if found.failed or found.run["cached"] != size:
            raise RuntimeError(f"Not all were scored from the cache: {found.run} {found.failed[:1]}")

    return {"cost": cost, "operations": operations, "share": share}[what](run)


def cost(run: Callable[[], None]) -> dict[str, float]:
    wall_s, cpu_s = time.perf_counter(), time.process_time()
    run()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return {"Wall": time.perf_counter() - wall_s, "CPU": time.process_time() - cpu_s, "peak_mib": peak}


def operations(run: Callable[[], None]) -> dict[str, float]:
    with Counting() as counting:
        run()
    return {"count": counting.count}


def share(run: Callable[[], None]) -> dict[str, float]:
    """The share of all threads' CPU time that this one spends inside torch operations.

    Python's time between two operations counts as the host's, and so does some of the profiler's own.
    """
    with torch.autograd.profiler.profile() as profile:
        thread_s = time.thread_time()
        spent = cost(run)
        thread_s = time.thread_time() - thread_s
    events = (event for event in profile.kineto_results.events() if event.name().startswith("aten::"))
    inside_ns = reached_ns = 0
    for start_ns, end_ns in sorted((one.start_ns(), one.start_ns() + one.duration_ns()) for one in events):
        inside_ns += max(0, end_ns - max(start_ns, reached_ns))  # operations call one another
        reached_ns = max(reached_ns, end_ns)
    return {"share": inside_ns / 1e9 / spent["Wall"] * thread_s / spent["CPU"]}


def fill_cache(recordings: list, options: dict) -> None:
    """Extract with each method's front end. The traces pass through a method that fails at once."""
    front_ends = {rppg_torch.methods.METHODS[name].regions for name in options["methods"].split(",")}
    for regions in front_ends:
        rppg_torch.evaluate(
            recordings, **options | {"methods": torch.nn.Module(), "regions": regions, "hop": 60}
        )


def in_fresh_process(what: str, package: Path = ROOT, **arguments) -> dict[str, float]:
    command = [sys.executable, __file__, "--measure", json.dumps({"what": what, **arguments}, default=str)]
    environment = os.environ | {"PYTHONPATH": str(package)}
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def tree_of(release: str, scratch: Path) -> Path:
    """A folder as it is, or a commit of this repository unpacked."""
    if Path(release).is_dir():
        return Path(release).absolute()
    archive = subprocess.run(["git", "archive", release], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(scratch / "release", filter="data")
    return scratch / "release"


def compare(scratch: Path, release: str | None, device: str) -> None:
    minutes, unlike = scratch / "minutes", scratch / "unlike"
    write_dataset(minutes, np.full(N_RECORDINGS, 60))
    write_dataset(unlike, np.random.default_rng(0).uniform(20, 60, N_RECORDINGS))
    run = partial(in_fresh_process, cache=scratch / "cache", accelerator=device, methods=METHODS)

    few, many = (run("operations", folder=unlike, size=size, batch_size=size)["count"] for size in (8, 64))
    print(f"Operations in one batch of unlike lengths: {few} for 8, {many} for 64: {many / few:.2f} times")

    now = run("cost", folder=minutes, size=N_RECORDINGS)
    print(f"{METHODS} on 64 minutes: {now['Wall']:.1f} s, and {now['CPU']:.1f} s of CPU")
    if release:
        earlier = {"package": tree_of(release, scratch), "cache": scratch / "earlier"}
        then = run("cost", folder=minutes, size=N_RECORDINGS, **earlier)
        print(f"At {release}: {then['Wall']:.1f} s, and {then['CPU']:.1f} s of CPU")
    if device == "cpu":
        print("Inside torch operations: {share:.0%}".format(**run("share", folder=minutes, size=64)))

    small, large = (run("cost", folder=minutes, size=size, methods="pos")["peak_mib"] for size in (64, 512))
    print(f"Peak memory of pos: {small:.0f} MiB for 64 recordings, {large:.0f} MiB for 512")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--release", help="a commit, or a folder that holds rppg_torch")
    parser.add_argument("--device", default="cpu", help="cpu, cuda or mps")
    parser.add_argument("--measure", type=json.loads, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        print(json.dumps(measure(**arguments.measure)))
        return
    with tempfile.TemporaryDirectory() as scratch:
        compare(Path(scratch), arguments.release, arguments.device)


if __name__ == "__main__":
    main()
