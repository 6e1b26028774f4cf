"""Learn a small neural prior on the pulse, as a term of the cost, and score it on subjects left out.

python scripts/learn_prior.py DATA/ubfc-rppg [--loss rate] [--out prior.npz]
"""

import argparse

import numpy as np
import torch
from torch import Tensor, nn

import rppg_torch
from rppg_torch.methods import Joint
from rppg_torch.model import JointState, Term

METRICS = ("mae_bpm", "waveform_snr_db", "beat_interval_rmse_ms")


class NeuralPrior(Term):
    """The squared output of a network that sees about a second of the pulse at a time.

    The square bounds it below and `Tanh` keeps it smooth, so the cost has a minimum to differentiate.
    """

    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Conv1d(1, 8, 11), nn.Tanh(), nn.Conv1d(8, 4, 1))

    def value(self, state: JointState) -> Tensor:
        relative = state.pulse[:, None] / state.amplitude[:, :1]
        return self.network(relative).square().sum((1, 2)) / 2


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("dataset")
parser.add_argument("--loss", default="waveform", help="waveform or rate")
parser.add_argument("--steps", type=int, default=30)
parser.add_argument("--seed", type=int, default=0, help="fixes the network's start and the split")
parser.add_argument("--cache")
parser.add_argument("--out", help="an .npz file for the weights")
arguments = vars(parser.parse_args())
dataset = arguments.pop("dataset")

torch.manual_seed(arguments["seed"])
method = Joint()
method.model.cost["neural prior"] = NeuralPrior()
training = rppg_torch.train(dataset, method=method, held_out=0.5, learning_rate=0.03, **arguments)
first, *_, last = np.array_split(training.losses, 4)
print(f"The training loss went from {first.mean():.3f} to {last.mean():.3f}.")

compared = {"no prior": Joint(), "untrained": method, "trained": training.method}
print(f"\n{'left out':12}{'':12}" + "".join(f"{name:>24}" for name in METRICS))
changes = []
for subject in training.held_out_subjects:
    found = rppg_torch.evaluate(
        dataset, methods=compared, only={"subject": subject}, cache=arguments["cache"]
    )
    for label, scores in found.methods.items():
        cells = ("-" if scores[name] is None else f"{scores[name]:.2f}" for name in METRICS)
        print(f"{subject:12}{label:12}" + "".join(f"{cell:>24}" for cell in cells))
    rows = [[found.methods[label][name] for name in METRICS] for label in ("no prior", "trained")]
    changes.append(np.diff(np.array(rows, dtype=float), axis=0)[0])
if len(changes) > 1:
    means, errors = np.mean(changes, 0), np.std(changes, 0, ddof=1) / len(changes) ** 0.5
    cells = (f"{mean:+.2f} ± {error:.2f}" for mean, error in zip(means, errors, strict=True))
    print(f"{'trained less no prior':24}" + "".join(f"{cell:>24}" for cell in cells))
for failure in training.failed:
    print("Not used: {recording}: {reason}".format(**failure))
