"""Time a backward pass against its forward pass, and measure their memory at 10 and at 100 iterations.

python scripts/benchmarks/backward.py clip.mp4 [--seconds 30]

Gradients go to the colours and to every parameter. Times are the least CPU time of three runs on one thread.
`graph` is what autograd keeps between the passes, and `peak` how far they raise a fresh process's memory.
"""

import argparse
import multiprocessing
import resource
import sys
import time

import torch
from torch import Tensor

import rppg_torch
from rppg_torch.model import JointModel, RubenModel, State, Term

CASES = [
    (JointModel, "exact", False, None),
    *((JointModel, "exact", has_term, n) for has_term in (False, True) for n in (10, 100)),
    *((JointModel, "adam", True, n) for n in (10, 100)),
    *((RubenModel, "gradient", has_term, n) for has_term in (False, True) for n in (10, 100)),
]


class Smooth(Term):
    def value(self, state: State) -> Tensor:
        return (state.pulse.diff(n=2).square() + 1).sqrt().sum(-1)


def peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e6 / 1024
    )


def graph_mb(result: Tensor) -> float:
    nodes, waiting, sizes = set(), [result.grad_fn], {}
    while waiting:
        if (node := waiting.pop()) is None or node in nodes:
            continue
        nodes.add(node)
        waiting += [parent for parent, _ in node.next_functions]
        saved = [getattr(node, name) for name in dir(node) if name.startswith("_saved_")]
        for x in (*saved, *getattr(node, "saved_tensors", ())):
            if isinstance(x, Tensor):
                sizes[x.untyped_storage().data_ptr()] = x.untyped_storage().nbytes()
    return sum(sizes.values()) / 1e6


def measure(
    traces: rppg_torch.Traces, kind: type, solver: str, has_term: bool, iterations: int | None
) -> str:
    torch.set_num_threads(1)
    model = kind(solver=solver, iterations=iterations).learn()
    if has_term:
        model.cost["smooth"] = Smooth().learn()

    def loss(traces: rppg_torch.Traces) -> Tensor:
        colour = traces.colour.clone().requires_grad_()
        fit = model(colour, traces.fps, valid=traces.valid, weight=traces.weight, precision=traces.precision)
        return fit.pulse.square().mean()

    loss(
        rppg_torch.Traces.from_colour(traces.colour[:1, :, :120], fps=traces.fps)
    ).backward()  # loads the code
    idle_mb, forward_s, backward_s = peak_mb(), [], []
    for _ in range(3):
        started = time.process_time()
        value = loss(traces)
        forward_s.append(time.process_time() - started)
        value.backward()
        backward_s.append(time.process_time() - started - forward_s[-1])
    raised_mb = peak_mb() - idle_mb
    name = f"{kind.__name__}, {solver}{', a term' * has_term}"
    return (
        f"{name:30}{iterations or 'default':>10}{min(forward_s):10.2f}{min(backward_s):11.2f}"
        f"{min(backward_s) / min(forward_s):7.2f}{graph_mb(loss(traces)):10.1f}{raised_mb:9.0f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("input", help="a video, or its traces")
    parser.add_argument("--seconds", type=float, default=30)
    arguments = parser.parse_args()
    clip = rppg_torch.extract(arguments.input, end=arguments.seconds)
    print(f"{len(clip.colour)} regions, {clip.duration_s:.0f} s at {clip.fps:.0f} fps")
    print(f"{'':30}iterations forward s backward s  ratio  graph MB  peak MB")
    for case in CASES:
        with multiprocessing.get_context("spawn").Pool(1) as fresh:
            print(fresh.apply(measure, (clip, *case)), flush=True)
