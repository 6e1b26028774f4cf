"""Add a term of your own to the joint model. It needs only a value: autograd minimises it with the rest.

python scripts/custom_cost_term.py clip.mp4
"""

import argparse

from torch import Tensor

import rppg_torch
from rppg_torch.model import JointState, Term


class SteadyHeight(Term):
    """The beats of the fundamental should all be equally high."""

    def value(self, state: JointState) -> Tensor:
        power = state.oscillators[:, 0].square().sum(-1)
        return (power - power.mean(-1, keepdim=True)).square().sum(-1)


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("video")
traces = rppg_torch.extract(parser.parse_args().video)

method = rppg_torch.methods.Joint()
method.model.cost["steady height"] = SteadyHeight(weight=20.0)
[face] = rppg_torch.fit(traces, method=method).faces

history = face.diagnostics.history["steady height"]
print(f"The new term fell from {history[0]:.1f} to {history[-1]:.1f}.")
print(face.reason or f"{face.rate_bpm:.1f} bpm")
