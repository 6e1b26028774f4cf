"""The joint model: one cost for the pulse, the motion, the regions, the colour and the rate."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from rppg_torch.dsp.checks import check_band, check_range, given_spans
from rppg_torch.errors import UsageError
from rppg_torch.model.combination import Combination
from rppg_torch.model.cost import Cost, Energy, GaussianLikelihood, Markov, SelfPrediction, Term
from rppg_torch.model.count import counted_rate_bpm
from rppg_torch.model.descent import BlockSteps, phase_lead, start_along
from rppg_torch.model.fitting import Fit, History, Model
from rppg_torch.model.frame_rates import Fits
from rppg_torch.model.inference import SHRINKAGE, Assumptions, Constants, Inference, infer_traces
from rppg_torch.model.observation import restore_clock
from rppg_torch.model.posterior import Posterior
from rppg_torch.model.prior import Heart, RateTerm
from rppg_torch.model.solvers import Optimiser
from rppg_torch.model.tunable import Derived, Scalar, with_attributes
from rppg_torch.model.waveform import GainPrior, JointState, NoisePrior, RatePrior, SignaturePrior
from rppg_torch.signals import BAND_BPM, Estimate, Signals, full_precision, whole_fps

_SHORTEST_S = 1.0
_COHERENCE_S, _WANDER_BPM, _WHITE_NOISE, _GAIN_SPREAD, _COLOUR_SPREAD = 4.0, 2.5, 0.1, 1.0, 0.03
_MARKOV_WEIGHT = 0.5  # that of a Gaussian's log density
_MOST_LOOSENESS = 60.0  # times the heart's usual jitter or wander. By then nothing of the prior is left
_MOST_FREEDOM = 10.0  # times the adaptation's usual. With more, its regression would be singular


@dataclass(frozen=True, eq=False)
class JointInference:
    """What `JointModel.infer` finds: the posterior that the heart rate is read from, and no waveform.

    Attributes:
        posterior: Over phase and rate, on the input's clock.
        inference: Not public: the first stages, from before any waveform was fitted.
        combination: Not public: the signal that gave the posterior.
        shown: Not public: `(batch, time)`, a signal that is flat wherever there is nothing to count.
    """

    inference: Inference
    posterior: Posterior
    combination: Combination
    shown: Tensor

    @property
    def region_weights(self) -> Tensor:
        """`(batch, region)`, each region's share of the pulse in the signal that gave the rate."""
        return self.combination.region_weights

    @full_precision()
    def rate_bpm(self, start_s: Tensor | ArrayLike, window_s: float = 10.0) -> Tensor:
        """The mean heart rate of each window: the `candidate_bpm` of `rppg_torch.fit`, with gradients.

        Args:
            start_s: The windows' starts, from the first sample: a number, `(window,)` or `(batch, window)`.
            window_s: The length of every window.

        Returns:
            `(batch, window)`, NaN where a window reaches beyond the input, or has no data that change. It
            lies within the band, unless clear single beats were counted below it.
        """
        stretch = np.array(self.posterior.grid.stretch)[:, None]
        fps = self.posterior.fps * self.inference.observation.factor * stretch
        spans = given_spans(start_s, window_s, fps, self.shown)
        rate_bpm = counted_rate_bpm(self.posterior, self.shown, spans)
        return torch.where(spans.are_within(self.shown.shape[-1]), rate_bpm, torch.nan)


@dataclass(frozen=True, eq=False)
class JointFit(JointInference, Fit[JointState]):
    """A `Fit` with the `posterior` and the `rate_bpm` of a `JointInference`, which every term has moved."""

    def to_estimate(self, fps: float) -> Estimate:
        return replace(super().to_estimate(fps), inference=self.inference, posterior=self.posterior)


class JointModel(Model[JointState]):
    """Observe, combine, infer the posterior over phase and rate, and descend to the waveform.

    The heart rate is always the posterior's, and the cost feeds it. `docs/model.md` gives the equations, and
    says which term acts on which stage.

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
        heart: The prior of the phase and the rate. It is an attribute too, with its own `learn`.
        searches: Times that the posterior is inferred. After the first, it is from fitted gains and colour.
        solver: `exact` for block steps; or `lbfgs`, `adam` or a function that makes a torch optimiser.
        iterations: Of the descent. By default 4 for `exact`, and for an optimiser, until it converges.
        before: Your own module, such as a learnt front end, which every batch passes first. It is called with
            the keywords of the model, each with one batch axis, and returns a dictionary of those that it
            changes: say `weight` for each region, `precision` for each region and frame, or a new `colour`.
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
        white_noise: Scalar = _WHITE_NOISE,
        gain_spread: Scalar = _GAIN_SPREAD,
        colour_spread: Scalar = _COLOUR_SPREAD,
        shrinkage: Scalar = SHRINKAGE,
        heart: Heart | None = None,
        searches: int = 1,
        solver: str | Optimiser = "exact",
        iterations: int | None = None,
        before: nn.Module | None = None,
    ) -> None:
        check_band(band_bpm)
        check_range("searches", searches, 1, 100)
        terms = {
            "likelihood": GaussianLikelihood(Derived(self, "white_noise", power=-1)),
            "markov": Markov(_MARKOV_WEIGHT),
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
        self.band_bpm, self.searches, self.before = band_bpm, searches, before
        self.heart, self.constants = Heart() if heart is None else heart, Constants()

    if TYPE_CHECKING:

        def __call__(self, *args: Any, **kwargs: Any) -> JointFit: ...

    @full_precision()
    def fit(self, signals: Signals) -> JointFit:
        """Fit a batch."""
        signals, first, stretch = self._first_stages(signals)
        last, start, steps = self._search(first, stretch)
        state, history, converged, lead_cycles = self._descend(start, steps, first.observation.seen)

        posterior = last.posterior.faster(stretch)
        if lead_cycles is not None:
            posterior = posterior.advanced(lead_cycles)
        pulse = restore_clock(state.pulse, first.observation.factor, signals.colour.shape[-1])
        pulse = torch.where(signals.seen, pulse, 0.0)
        found = first, posterior, last.combination, pulse
        return JointFit(pulse, state, history, *found, fps=signals.fps, converged=converged)

    def infer(self, colour: Tensor, fps: float | Tensor, **beside: Tensor | None) -> JointInference | Fits:
        """The stages before the descent alone, for the arguments of the model itself.

        With the usual cost, the posterior is that of the whole fit. It lacks only the shift of phase by
        `white_noise`, and by terms on the waveform that were changed: see `descent_moves_posterior`.
        """
        return self._by_frame_rate(self._infer, colour, fps, beside)

    @property
    def descent_moves_posterior(self) -> bool:
        """Whether the cost has been changed in a way that `infer` does not see."""
        usual = {name: term for name, term in self._usual_terms().items() if name not in self._deleted_priors}
        return {name: term for name, term in self.cost.items() if not isinstance(term, RateTerm)} != usual

    def clock(self, fps: float) -> float:
        return whole_fps(fps)

    def assumptions(self) -> Assumptions:
        """What the cost says to the stages before the descent. Every factor is one at the defaults."""
        if not isinstance(self.heart, Heart):
            raise UsageError(f"heart must be a model.Heart; got {type(self.heart).__name__}.")
        self.heart.check()
        weights = self._weights | dict.fromkeys(self._deleted_priors, 0.0)
        jitter = _looseness(weights["prediction"], 0.5 * _COHERENCE_S, _MOST_LOOSENESS)
        wander = _looseness(weights["rate"], _WANDER_BPM**-2, _MOST_LOOSENESS)
        scaled = {"jitter_cycles": jitter * self.heart.jitter_cycles, "wander": wander * self.heart.wander}
        return Assumptions(
            band_bpm=self.band_bpm,
            heart=with_attributes(self.heart, **scaled),
            rate_terms=tuple(term for term in self.cost.values() if isinstance(term, RateTerm)),
            shrinkage=weights["noise"],
            gain_freedom=_looseness(weights["gain"], _GAIN_SPREAD**-2, _MOST_FREEDOM),
            colour_freedom=_looseness(weights["signature"], _COLOUR_SPREAD**-2, _MOST_FREEDOM),
            constants=self.constants,
            model=self,
        )

    @full_precision()
    def _infer(self, signals: Signals) -> JointInference:
        signals, first, stretch = self._first_stages(signals)
        last = first if self.searches == 1 else self._search(first, stretch)[0]
        shown = (signals.colour.detach().sum(2) * signals.weight.detach()[..., None]).sum(1)
        return JointInference(first, last.posterior.faster(stretch), last.combination, shown)

    def _first_stages(self, signals: Signals) -> tuple[Signals, Inference, float]:
        """What `before` makes of the signals, their inference, and their frame rate over the one it took."""
        check_band(self.band_bpm, signals.fps)
        if signals.colour.shape[-1] < _SHORTEST_S * signals.fps:
            raise UsageError(f"The joint model needs at least {_SHORTEST_S:g} s of samples.")
        if self.before is not None:
            signals = signals.changed(self.before(**signals.inputs()))
        whole = signals.at_whole_fps()
        return signals, infer_traces(whole, self.assumptions()), signals.fps / whole.fps

    def _search(self, inference: Inference, stretch: float) -> tuple[Inference, JointState, BlockSteps]:
        """The last inference, the state along its posterior, and the steps that start from there."""
        loading = inference.weights.skin, inference.weights.colour
        for remaining in reversed(range(self.searches)):
            posterior, observation = inference.posterior.faster(stretch), inference.observation
            state, noise = start_along(
                posterior,
                inference.combination,
                observation,
                inference.weights.noise,
                inference.weights.skin,
                loading,
            )
            steps = BlockSteps(self._own_terms, noise)
            if remaining:
                state = steps.fit_loading(steps.fit_pulse(state))
                loading = state.gain, state.signature
                inference = inference.again(*loading)
        return inference, state, steps

    def _descend(
        self, start: JointState, steps: BlockSteps, seen: Tensor
    ) -> tuple[JointState, History, Tensor | None, Tensor | None]:
        """Minimise the cost, as `_minimise` does; and find the cycles by which that moves the phase.

        The posterior stands for the *usual* cost. Any other moves its phase by as much as the two minimisers
        differ, which is nothing for a term of zero.
        """
        cost = Cost({name: term for name, term in self.cost.items() if not isinstance(term, RateTerm)})
        is_own, usual_steps = self._is_own(cost), replace(steps, terms=self._usual_terms())
        usual_cost = Cost(
            {name: term for name, term in usual_steps.terms.items() if name not in self._deleted_priors}
        )

        def from_the_start(cost: Cost, steps: BlockSteps) -> tuple[JointState, History, Tensor | None]:
            first = steps.fit_pulse(start).with_motion()
            return self._minimise(
                cost, first, steps.alternate, steps.preconditioner, is_own=is_own, own_cost=steps.by_term
            )

        if not self.descent_moves_posterior:
            state, history, converged = from_the_start(cost, steps)
            return state, self._with_rate_terms(history, state), converged, None
        usual = from_the_start(usual_cost, usual_steps)[0]
        if is_own:
            state, history, converged = from_the_start(cost, steps)
        else:
            # Starting from the usual minimum, a small change of the cost ends in the same valley.
            has_new_weights = usual_steps.terms != steps.terms  # only then can the exact steps move it
            solver = steps.alternate if has_new_weights else _stay
            state, history, converged = self._minimise(
                cost, usual, solver, steps.preconditioner, is_own=False
            )
        lead_cycles = phase_lead(state, usual, seen, state.posterior.grid)
        return state, self._with_rate_terms(history, state), converged, lead_cycles

    @property
    def _deleted_priors(self) -> list[str]:
        """The posterior takes these as having a weight of zero."""
        return [name for name in ("prediction", "rate", "gain", "signature") if name not in self.cost]

    def _usual_terms(self) -> dict[str, Term]:
        """The model's own terms, with the usual weights for the three that `assumptions` does not read.

        The posterior measures the noise and the pulse's size for itself.
        """
        terms, energy = dict(self._own_terms), self._own_terms["energy"]
        for name, usual in {"likelihood": _WHITE_NOISE**-1, "markov": _MARKOV_WEIGHT}.items():
            if isinstance(terms[name].weight, Tensor) or terms[name].weight != usual:
                terms[name] = type(terms[name])(usual)
        if terms["markov"].transition is not None:
            terms["markov"] = Markov(_MARKOV_WEIGHT)
        if not isinstance(energy._modules.get("weight"), Derived):
            terms["energy"] = Energy(0.5 / self.coherence_s)
        return terms

    def _with_rate_terms(self, history: History, state: JointState) -> History:
        """The history of the whole cost. A term on the rate stays as the posterior left it."""
        shape = next(iter(history.values())).shape
        with torch.no_grad():
            return {
                name: history[name] if name in history else term(state)[:, None].expand(shape)
                for name, term in self.cost.items()
            }


def _stay(state: JointState, iterations: int) -> Iterator[JointState]:
    """A solver that takes no step."""
    yield state


def _looseness(weight: Scalar, usual_weight: float, most: float) -> Scalar:
    """The spread of a Gaussian term over its usual spread. As its weight goes to zero, it nears `most`."""
    floor = most**-2
    return (1 + (1 - floor) * (weight / usual_weight - 1)) ** -0.5
