"""The joint model's cost, and its minimisation."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from rppg_torch._options import check_name
from rppg_torch.dsp.checks import check_band, check_range
from rppg_torch.errors import UsageError
from rppg_torch.model.fitting import OPTIMISERS, Fit, Model, Optimiser, follow, optimise
from rppg_torch.model.joint.observation import Observation, observe, restore_clock
from rppg_torch.model.joint.priors import GainPrior, NoisePrior, RatePrior, SignaturePrior
from rppg_torch.model.joint.start import blank_state, first_noise, search_rate
from rppg_torch.model.joint.state import JointState
from rppg_torch.model.joint.steps import Steps
from rppg_torch.model.terms import Energy, GaussianLikelihood, Markov, Scalar, SelfPrediction
from rppg_torch.signals import BAND_BPM, Signals

_EXACT_ITERATIONS = 4
_OPTIMISER_ITERATIONS = 10
_SHORTEST_S = 1.0


class JointModel(Model[JointState]):
    """`J = likelihood + markov + prediction + energy + priors`; `docs/model.md` gives the equations.

    Each of the numbers from `coherence_s` to `shrinkage` may be a tensor that requires a gradient. The terms'
    weights are derived from them here, so build the model anew for each step of learning.

    Args:
        band_bpm: The rates that are searched.
        coherence_s: How long the pulse keeps its amplitude and phase.
        wander_bpm: How far the rate moves in a second.
        white_noise: The variance of the white noise over that of a step of the motion.
        gain_spread: How far a region's gain strays from its share of skin, as a fraction.
        colour_spread: How far the pulse's colour strays from that of blood, on unit vectors.
        shrinkage: Imagined samples of independent noise, for each region and channel.
        searches: Passes that look for the rate over the whole band, before the descent.
        solver: `exact` for block steps; or `lbfgs`, `adam` or a function that makes a torch optimiser.
        iterations: Of the descent. By default 4 for `exact`, and 10 for an optimiser.
    """

    def __init__(
        self,
        *,
        band_bpm: tuple[float, float] = BAND_BPM,
        coherence_s: Scalar = 2.0,
        wander_bpm: Scalar = 2.5,
        white_noise: Scalar = 0.1,
        gain_spread: Scalar = 1.0,
        colour_spread: Scalar = 0.03,
        shrinkage: Scalar = 4.0,
        searches: int = 3,
        solver: str | Optimiser = "exact",
        iterations: int | None = None,
    ) -> None:
        check_band(band_bpm)
        check_range("searches", searches, 1, 100)
        check_range("iterations", iterations, 1, 100_000)
        if isinstance(solver, str):
            check_name(solver, ["exact", *OPTIMISERS], "solver")
        terms = {
            "likelihood": GaussianLikelihood(1 / white_noise),
            "markov": Markov(0.5),
            "prediction": SelfPrediction(coherence_s / 2),
            "energy": Energy(1 / (2 * coherence_s)),
            "rate": RatePrior(wander_bpm**-2),
            "gain": GainPrior(gain_spread**-2),
            "signature": SignaturePrior(colour_spread**-2),
            "noise": NoisePrior(shrinkage),
        }
        super().__init__(terms)
        self.band_bpm, self.searches, self.solver, self.iterations = band_bpm, searches, solver, iterations

    def fit(self, signals: Signals, *, previous: JointState | None = None) -> Fit[JointState]:
        """Fit a batch. From the loading of a `previous` fit of the same regions, one search is enough."""
        check_band(self.band_bpm, signals.fps)
        if signals.colour.shape[-1] < _SHORTEST_S * signals.fps:
            raise UsageError(f"The joint model needs at least {_SHORTEST_S:g} s of samples.")
        observation = observe(signals, self.band_bpm)
        state, history = follow(self.cost, self._solve(blank_state(observation, signals.weight), previous))
        pulse = restore_clock(state.pulse, observation.factor, signals.colour.shape[-1])
        return Fit(torch.where(signals.seen, pulse, 0.0), state, history)

    def _solve(self, state: JointState, previous: JointState | None) -> Iterator[JointState]:
        steps = Steps(self._own_terms, state)
        if previous is not None:
            state = replace(state, gain=previous.gain, signature=previous.signature)
        state = first_noise(state, steps)
        for index in range(self.searches if previous is None else 1):
            if index:
                state = steps.fit_noise(steps.fit_loading(state))
            state = steps.fit_pulse(search_rate(state, steps, self.band_bpm))
        start = steps.settle_motion(state)
        if self.solver != "exact":
            return optimise(self.cost, start, self.solver, self.iterations or _OPTIMISER_ITERATIONS)
        states = _alternate(start, steps, self.iterations or _EXACT_ITERATIONS)
        return (
            states
            if self._is_own_cost
            else optimise(self.cost, [*states][-1], "lbfgs", _OPTIMISER_ITERATIONS)
        )


def blind_combination(observation: Observation, weight: Tensor) -> Tensor:
    """`(batch, time)`, the regions as the default model combines them before it knows any rate."""
    state = blank_state(observation, weight)
    steps = Steps(JointModel()._own_terms, state)
    return steps.combine(first_noise(state, steps))[0]


def _alternate(state: JointState, steps: Steps, iterations: int) -> Iterator[JointState]:
    yield state
    for _ in range(iterations):
        state = steps.fit_noise(steps.fit_loading(steps.fit_rate(state)))
        state = steps.settle_motion(steps.fit_pulse(state))
        yield state
