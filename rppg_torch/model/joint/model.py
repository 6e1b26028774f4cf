"""The joint model's cost, and its minimisation."""

from dataclasses import dataclass
from types import MappingProxyType

import torch

from rppg_torch.dsp.checks import check_band, check_range
from rppg_torch.errors import UsageError
from rppg_torch.model.cost.terms import Energy, GaussianLikelihood, Markov, SelfPrediction
from rppg_torch.model.joint.inference import SHRINKAGE, Inference, infer_combined, infer_traces
from rppg_torch.model.observation.colours import restore_clock
from rppg_torch.model.posterior import Heart, Posterior
from rppg_torch.model.solvers.descent import Optimiser
from rppg_torch.model.solvers.fitting import Fit, Model
from rppg_torch.model.tunable import Derived, Scalar
from rppg_torch.model.waveform.priors import GainPrior, NoisePrior, RatePrior, SignaturePrior
from rppg_torch.model.waveform.start import start_along
from rppg_torch.model.waveform.state import JointState
from rppg_torch.model.waveform.steps import Steps
from rppg_torch.signals import BAND_BPM, Estimate, Signals, full_precision

_SHORTEST_S = 1.0
_COHERENCE_S, _WANDER_BPM = 4.0, 2.5


@dataclass(frozen=True, eq=False, kw_only=True)
class JointEstimate(Estimate):
    """An estimate that hands on what was inferred, so that nothing is inferred twice.

    Attributes:
        inference: From before the fit.
        posterior: The one that the pulse follows, or `None` if a changed cost may have moved it.
    """

    inference: Inference
    posterior: Posterior | None


@dataclass(frozen=True, eq=False)
class JointFit(Fit[JointState]):
    """A fit, with the two fields that `JointEstimate` adds."""

    inference: Inference
    posterior: Posterior | None

    def to_estimate(self, fps: float) -> JointEstimate:
        return JointEstimate(
            **vars(super().to_estimate(fps)), inference=self.inference, posterior=self.posterior
        )


class JointModel(Model[JointState]):
    """`J = likelihood + markov + prediction + energy + priors`; `docs/model.md` gives the equations.

    The numbers from `coherence_s` to `shrinkage` are attributes, which the terms' weights follow. Each may be
    a tensor or an `nn.Parameter`, and `learn` makes them parameters that stay positive.

    Args:
        band_bpm: The rates that are searched.
        coherence_s: How long the pulse keeps its amplitude and phase.
        wander_bpm: How far the rate moves in a second.
        white_noise: The variance of the white noise over that of a step of the motion.
        gain_spread: How far a region's gain strays from its share of skin, as a fraction.
        colour_spread: How far the pulse's colour strays from that of blood, on unit vectors.
        shrinkage: Imagined samples of independent noise, for each region and channel.
        searches: Times that the posterior is inferred. After the first, it is from fitted gains and colour.
        solver: `exact` for block steps; or `lbfgs`, `adam` or a function that makes a torch optimiser.
        iterations: Of the descent. By default 4 for `exact`, and for an optimiser, until it converges.
    """

    HYPERPARAMETERS = (
        "coherence_s",
        "wander_bpm",
        "white_noise",
        "gain_spread",
        "colour_spread",
        "shrinkage",
    )
    _ITERATIONS = MappingProxyType({"exact": 4})
    _OPTIMISER_ITERATIONS = 10

    def __init__(
        self,
        *,
        band_bpm: tuple[float, float] = BAND_BPM,
        coherence_s: Scalar = _COHERENCE_S,
        wander_bpm: Scalar = _WANDER_BPM,
        white_noise: Scalar = 0.1,
        gain_spread: Scalar = 1.0,
        colour_spread: Scalar = 0.03,
        shrinkage: Scalar = SHRINKAGE,
        searches: int = 1,
        solver: str | Optimiser = "exact",
        iterations: int | None = None,
    ) -> None:
        check_band(band_bpm)
        check_range("searches", searches, 1, 100)
        terms = {
            "likelihood": GaussianLikelihood(Derived(self, "white_noise", power=-1)),
            "markov": Markov(0.5),
            "prediction": SelfPrediction(Derived(self, "coherence_s", factor=0.5)),
            "energy": Energy(Derived(self, "coherence_s", factor=0.5, power=-1)),
            "rate": RatePrior(Derived(self, "wander_bpm", power=-2)),
            "gain": GainPrior(Derived(self, "gain_spread", power=-2)),
            "signature": SignaturePrior(Derived(self, "colour_spread", power=-2)),
            "noise": NoisePrior(Derived(self, "shrinkage")),
        }
        super().__init__(terms, solver, iterations)
        self.coherence_s, self.wander_bpm, self.white_noise = coherence_s, wander_bpm, white_noise
        self.gain_spread, self.colour_spread, self.shrinkage = gain_spread, colour_spread, shrinkage
        self.band_bpm, self.searches = band_bpm, searches

    @full_precision()
    def fit(self, signals: Signals, *, previous: JointState | None = None) -> JointFit:
        """Fit a batch, starting from the gains and colour of any `previous` fit of the same regions."""
        check_band(self.band_bpm, signals.fps)
        if signals.colour.shape[-1] < _SHORTEST_S * signals.fps:
            raise UsageError(f"The joint model needs at least {_SHORTEST_S:g} s of samples.")
        inference = infer_traces(signals, self.band_bpm, self._heart, self._weights["noise"])
        state, steps, posterior = self._start(inference, previous)
        state, history, converged = self._minimise(
            state.with_motion(), steps.alternate, steps.preconditioner, steps.by_term
        )
        pulse = restore_clock(state.pulse, inference.observation.factor, signals.colour.shape[-1])
        pulse = torch.where(signals.seen, pulse, 0.0)
        return JointFit(
            pulse, state, history, inference, posterior if self._is_own_cost else None, converged=converged
        )

    @property
    def _heart(self) -> Heart:
        """The posterior's prior follows the weights of the terms that say the same of the waveform."""
        usual, weights = Heart(), self._weights
        # Both are one at the defaults, which lets other methods share this inference.
        jitter = ((_COHERENCE_S + 1e-3) / (2 * weights["prediction"] + 1e-3)) ** 0.5
        wander = ((_WANDER_BPM**-2 + 1e-6) / (weights["rate"] + 1e-6)) ** 0.5
        return Heart(jitter_cycles=usual.jitter_cycles * jitter, wander=usual.wander * wander)

    def _start(
        self, inference: Inference, previous: JointState | None
    ) -> tuple[JointState, Steps, Posterior]:
        posterior, observation = inference.posterior, inference.observation
        loading = (
            (inference.skin, inference.colour) if previous is None else (previous.gain, previous.signature)
        )
        for remaining in reversed(range(self.searches)):
            state, noise = start_along(posterior, inference, *loading, self.band_bpm)
            steps = Steps(self._own_terms, noise)
            state = steps.fit_pulse(state)
            if remaining:
                state = steps.fit_loading(state)
                loading = state.gain, state.signature
                posterior = infer_combined(observation, noise, *loading, self.band_bpm, self._heart)
        return state, steps, posterior
