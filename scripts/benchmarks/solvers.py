"""Time the joint solve against decoding, and Ruben's exact solver against L-BFGS to the same cost.

python scripts/benchmarks/solvers.py clip.mp4 [--device cuda]
"""

import argparse
import timeit
from collections.abc import Callable
from dataclasses import replace

import av
import torch

import rppg_torch
from rppg_torch.model import JointModel, RubenModel


def best_s(work: Callable[[], object], repeats: int) -> float:
    return min(timeit.repeat(work, number=1, repeat=repeats))


def decode(path: str) -> None:
    with av.open(path) as container:
        for frame in container.decode(video=0):
            frame.to_ndarray(format="rgb24")


def solver(model: torch.nn.Module, traces: rppg_torch.Traces) -> Callable[[], torch.Tensor]:
    """A whole fit, which returns its cost by iteration on the CPU."""
    return lambda: model(traces.colour, traces.fps, valid=traces.valid, weight=traces.weight).total[0].cpu()


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("video")
parser.add_argument("--device", default="cpu")
arguments = parser.parse_args()

grid = rppg_torch.extract(arguments.video).to(arguments.device)
loop_s, joint_s = best_s(lambda: decode(arguments.video), 3), best_s(solver(JointModel(), grid), 5)
print(f"joint {joint_s:.3f} s, decoding loop {loop_s:.2f} s: {joint_s / loop_s:.1%} of it")

forehead = rppg_torch.extract(arguments.video, regions="forehead").to(arguments.device)
forehead = replace(forehead, colour=forehead.colour.double())  # float32 cannot tell the last digits apart
limits = {"exact": 10, "lbfgs": 200}
costs = {name: solver(RubenModel(solver=name, iterations=n), forehead)() for name, n in limits.items()}
for tolerance in (1e-4, 1e-5, 1e-6):
    needed = {name: int((cost > costs["exact"][-1] * (1 + tolerance)).sum()) for name, cost in costs.items()}
    if needed["lbfgs"] > limits["lbfgs"]:
        raise SystemExit(f"L-BFGS did not come within {tolerance:g} of the minimum.")
    exact_s, lbfgs_s = (
        best_s(solver(RubenModel(solver=s, iterations=n), forehead), 5) for s, n in needed.items()
    )
    print(
        f"ruben, {tolerance:g}: exact {exact_s:.3f} s, L-BFGS {lbfgs_s:.2f} s: {lbfgs_s / exact_s:.0f} times"
    )
