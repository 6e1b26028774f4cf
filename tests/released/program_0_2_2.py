"""A user's program, written against release 0.2.2 and run among its samples. Never edit it to make it pass.

It uses what that release added, and checks no figure that a better model would change.
"""

import torch
from torch import nn

import rppg_torch
from rppg_torch import methods
from rppg_torch.evaluation import load_weights
from rppg_torch.model import JointModel, Markov, RubenModel, Term
from rppg_torch.signals import Signals


class NearRate(Term):
    def __init__(self, weight):
        super().__init__(weight)
        self.centre_bpm = nn.Parameter(torch.tensor(72.0))

    def value(self, state):
        return (60 * state.rate_hz - self.centre_bpm).square().mean(-1)


class Halved(methods.Joint):
    def estimate(self, signals):
        estimate = super().estimate(signals)
        return type(estimate)(**vars(estimate) | {"pulse": estimate.pulse / 2})


class MeanGreen(nn.Module):
    def forward(self, crops):
        return -crops[:, 1].mean((-2, -1))


def change_the_cost(traces):
    method = methods.Joint(coherence_s=torch.tensor(3.0), searches=2)
    method.model.cost["rate"].weight = 0.5
    method.model.cost["markov"] = Markov(0.5, transition=0.99 * torch.eye(4))
    method.model.cost["near 72"] = NearRate(10.0).learn()
    method.model.learn("wander_bpm", "shrinkage")
    known = {"valid": traces.valid, "weight": traces.weight, "precision": traces.precision}
    method(traces.colour, traces.fps, **known).square().mean().backward()
    assert method.model.cost["near 72"].centre_bpm.grad.isfinite()
    assert "near 72" in rppg_torch.fit(traces, method=method, window=5).faces[0].diagnostics.history
    assert len(rppg_torch.fit(traces, method=Halved(), window=5).faces[0].windows) == 2

    signals = Signals(traces.colour[None], traces.fps, traces.valid[None], traces.weight[None], None)
    first = JointModel().fit(signals)
    again = JointModel(iterations=30).fit(signals, previous=first.state)
    assert first.converged is None and again.converged.shape == (1,)
    assert again.state.region_weights.shape == again.region_weights.shape == (1, 4)
    assert again.to_estimate(traces.fps).pulse.shape == (1, 60)
    assert RubenModel().learn()(traces.colour, traces.fps).pulse.requires_grad


def train_and_measure():
    method = methods.Joint()
    method.model.cost["near 72"] = NearRate(1.0)
    training = rppg_torch.train("dataset", method=method, out="mine.npz", steps=1, cache="cache", workers=0)
    method.load_state_dict(load_weights("mine.npz"))
    assert set(training.hyperparameters) == set(methods.Joint.HYPERPARAMETERS)
    measured = rppg_torch.measure("dataset", method=training.method, window=5, cache="cache", workers=0)
    assert not measured.failed and len(measured.result("table").faces[0].windows) == 2


def run_a_network():
    network = methods.VideoNetwork(MeanGreen(), size=16, frames=32)
    assert rppg_torch.fit("dataset/clip.mp4", method=network, window=5).faces[0].pulse.value.shape == (60,)


if __name__ == "__main__":
    change_the_cost(rppg_torch.Traces.load("traces.npz"))
    train_and_measure()
    run_a_network()
