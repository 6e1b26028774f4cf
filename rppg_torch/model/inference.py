"""Stages 1 to 3 in turn: from traces to the posterior over phase and rate, before any waveform is fitted."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from rppg_torch.model.beats.search import BeatModel
from rppg_torch.model.beats.weighing import with_single_beats
from rppg_torch.model.colour import CodecLoss, expected_colour
from rppg_torch.model.combination import Adaptation, Combination, Noise, NoiseModel, adapt, measure_noise
from rppg_torch.model.likelihood import PulseShape
from rppg_torch.model.observation import Observation, observe
from rppg_torch.model.posterior import HiddenChain, Posterior
from rppg_torch.model.prior import Heart, Prior, RateTerm
from rppg_torch.model.regression import Regression
from rppg_torch.model.tunable import Scalar
from rppg_torch.signals import BAND_BPM, Signals

SHRINKAGE = 4.0

_CLEAR_LOG_ODDS = 3.0  # covariances whose odds differ by less are blended, so that the answer has no jump
# What one in twenty reaches of the calibration's simulated talkers with no pulse; and the edge's width.
_NOISE_LOG_ODDS, _NOISE_SPREAD = 20.0, 3.0
_LONG_S = 600  # beyond this, one candidate at a time is work enough, and needs a third of the memory


@dataclass(frozen=True)
class Constants:
    """Those of each stage. In `scripts/calibration`, `fit_constants.py` and `study_ablation.py` vary them."""

    regression: Regression = field(default_factory=Regression)
    noise: NoiseModel = field(default_factory=NoiseModel)
    adaptation: Adaptation = field(default_factory=Adaptation)
    shape: PulseShape = field(default_factory=PulseShape)
    beats: BeatModel = field(default_factory=BeatModel)
    codec: CodecLoss = field(default_factory=CodecLoss)


@dataclass(frozen=True, eq=False)
class Assumptions:
    """What a model's cost and heart say to the stages before the descent.

    Attributes:
        band_bpm: The rates that are searched.
        heart: How the phase and the rate move.
        rate_terms: The cost's terms on the rate.
        shrinkage: Of the noise's covariance.
        gain_freedom: How far the adaptation may move the gains, as a multiple of the usual.
        colour_freedom: Likewise, the colour.
        constants: All else.
        model: The one that holds them, if any.
    """

    band_bpm: tuple[float, float] = BAND_BPM
    heart: Heart = field(default_factory=Heart)
    rate_terms: tuple[RateTerm, ...] = ()
    shrinkage: Scalar = SHRINKAGE
    gain_freedom: Scalar = 1.0
    colour_freedom: Scalar = 1.0
    constants: Constants = field(default_factory=Constants)
    model: Hashable = None

    @property
    def key(self) -> Hashable:
        """Assumptions with equal keys give the same inference. Those that hold code go by their model."""
        heart = *self.heart.values().values(), self.heart.upsets, self.heart.free_spread
        numbers = *heart, self.shrinkage, self.gain_freedom, self.colour_freedom
        has_tensors = any(isinstance(number, Tensor) for number in numbers)
        has_code = type(self.heart) is not Heart or bool(self.rate_terms)
        return tuple(self.band_bpm), self.constants, self.model if has_tensors or has_code else numbers


@dataclass(frozen=True, eq=False)
class Inference:
    """What a batch of traces says before any waveform is fitted.

    No moment's weights are fitted to that moment. So the posterior's odds for a pulse are evidence that no
    fit has shaped.

    Attributes:
        assumptions: What was assumed.
        observation: The traces on the model's clock.
        noise: Their noise.
        skin: `(batch, region)`, the gain that each region is expected to have.
        colour: `(batch, channel)`, the signature that the pulse is expected to have.
        combination: The one signal that the regions make, and their weights in it.
        posterior: Of that signal.
    """

    assumptions: Assumptions
    observation: Observation
    noise: Noise
    skin: Tensor
    colour: Tensor
    combination: Combination
    posterior: Posterior

    def again(self, gain: Tensor, signature: Tensor) -> "Inference":
        """The inference from the same noise, for other gains and another colour."""
        prior, seen = self.posterior.prior, self.observation.seen
        combination = _combine(self.noise, gain, signature, seen, prior, self.assumptions)
        posterior = _posterior_of(combination, seen, prior, self.assumptions)
        return replace(self, combination=combination, posterior=posterior)


def infer_traces(signals: Signals, assumptions: Assumptions) -> Inference:
    """What the signals say under these assumptions. If they keep their inferences, it is worked out once."""
    kept = signals._inferences if signals.keeps_inferences else {}
    if (key := assumptions.key) not in kept:
        kept[key] = _infer(signals, assumptions)
    return kept[key]


def _infer(signals: Signals, assumptions: Assumptions) -> Inference:
    """Observe, weigh the noise, combine the regions, and infer the phase and the rate."""
    band_bpm, constants = assumptions.band_bpm, assumptions.constants
    observation = observe(
        signals, band_bpm, constants.regression, removes_gop_pattern=constants.noise.removes_gop_pattern
    )
    seen = observation.seen
    prior = Prior.of(
        seen, observation.fps, band_bpm, assumptions.heart, assumptions.rate_terms, signals.stretch
    )
    skin = (signals.weight + 1e-12) ** constants.noise.skin_power * (observation.visible.sum(-1) + 1e-3)
    skin = skin / skin.amax(-1, keepdim=True)
    n_seen = (skin * observation.visible.sum(-1)).sum(-1, keepdim=True) + 1e-6
    activity = (skin[..., None] * observation.values.square().sum(-1)).sum(1) / n_seen
    colour = expected_colour(signals, activity, constants.codec)
    candidates = measure_noise(observation, skin, colour, assumptions.shrinkage, constants.noise)
    noise = _blend(candidates, skin, colour, seen, prior, assumptions)
    combination = _combine(noise, skin, colour, seen, prior, assumptions)
    posterior = _posterior_of(combination, seen, prior, assumptions)
    return Inference(assumptions, observation, noise, skin, colour, combination, posterior)


def _blend(
    candidates: list[Noise],
    gain: Tensor,
    signature: Tensor,
    seen: Tensor,
    prior: Prior,
    assumptions: Assumptions,
) -> Noise:
    """Less shrinkage cancels more of the motion, and more of the pulse too. The odds for a pulse decide."""
    if len(candidates) == 1:
        return candidates[0]
    at_once = 1 if seen.shape[-1] > _LONG_S * prior.grid.fps else len(candidates)
    seen, prior = seen.repeat(at_once, 1), prior.repeated(at_once)
    combinations = [one.combine(gain, signature) for one in candidates]
    changes = torch.cat([one.changes for one in combinations]).split(len(seen))
    precision = torch.cat([one.precision for one in combinations]).split(len(seen))
    chains = (
        HiddenChain.of(*signal, seen, prior, assumptions.constants.shape)
        for signal in zip(changes, precision, strict=True)
    )
    log_odds = torch.cat(list(map(HiddenChain.log_total, chains))).view(len(candidates), -1, 1, 1)
    inverses = torch.stack([one.inverse_covariance for one in candidates])
    blended = ((log_odds / _CLEAR_LOG_ODDS).softmax(0) * inverses).sum(0)
    return replace(candidates[0], inverse_covariance=blended)


def _combine(
    noise: Noise, gain: Tensor, signature: Tensor, seen: Tensor, prior: Prior, assumptions: Assumptions
) -> Combination:
    """The maximum ratio combination for these gains and this colour, adapted to the clip's own pulse."""
    first = noise.combine(gain, signature)
    if gain.shape[-1] == signature.shape[-1] == 1:  # there is nothing to weigh
        return first
    slope, log_odds = _chain_of(first, seen, prior, assumptions).expected_slope()
    freedom = assumptions.gain_freedom, assumptions.colour_freedom
    pilot, settings = slope * (seen > 0), assumptions.constants.adaptation
    adapted = adapt(first, pilot, noise, gain, signature, prior.grid.fps, freedom, settings)
    # Weights may sharpen a rhythm, but there is nothing to learn from a pilot that noise could have given.
    return first.towards(adapted, ((log_odds[:, None] - _NOISE_LOG_ODDS) / _NOISE_SPREAD).sigmoid())


def _posterior_of(
    combination: Combination, seen: Tensor, prior: Prior, assumptions: Assumptions
) -> Posterior:
    oscillator = _chain_of(combination, seen, prior, assumptions).posterior()
    return with_single_beats(oscillator, seen, assumptions.heart, assumptions.constants.beats)


def _chain_of(combination: Combination, seen: Tensor, prior: Prior, assumptions: Assumptions) -> HiddenChain:
    return HiddenChain.of(
        combination.changes, combination.precision, seen, prior, assumptions.constants.shape
    )
