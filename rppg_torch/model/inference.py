"""Stages 1 to 3 in turn: from traces to the posterior over phase and rate, before any waveform is fitted."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from rppg_torch.dsp.windows import sum_in_steps
from rppg_torch.model.accounts import RhythmOdds, Tiling, Weights, follow, weigh
from rppg_torch.model.beats.search import BeatModel
from rppg_torch.model.beats.weighing import with_single_beats
from rppg_torch.model.colour import chroma_kept, is_transmitted, possible_colours, skin_level
from rppg_torch.model.combination import Adaptation, Combination, NoiseModel
from rppg_torch.model.likelihood import PulseShape
from rppg_torch.model.observation import Colours, Observation, observe
from rppg_torch.model.posterior import HiddenChain, Posterior
from rppg_torch.model.prior import Heart, Prior, RateTerm
from rppg_torch.model.regression import Regression
from rppg_torch.model.tunable import Scalar
from rppg_torch.signals import BAND_BPM, Signals

SHRINKAGE = 4.0


@dataclass(frozen=True)
class Constants:
    """Those of each stage. In `scripts/calibration`, `fit_constants.py` and `study_ablation.py` vary them."""

    regression: Regression = field(default_factory=Regression)
    noise: NoiseModel = field(default_factory=NoiseModel)
    adaptation: Adaptation = field(default_factory=Adaptation)
    shape: PulseShape = field(default_factory=PulseShape)
    beats: BeatModel = field(default_factory=BeatModel)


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
        weights: Their noise, gains and colour, over the whole of each recording.
        combination: The one signal that the regions make, and their weights in it.
        posterior: Of that signal.
    """

    assumptions: Assumptions
    observation: Observation
    weights: Weights
    combination: Combination
    posterior: Posterior

    def again(self, gain: Tensor, signature: Tensor) -> "Inference":
        """The inference from the same noise, for other gains and another colour."""
        weights, prior = replace(self.weights, skin=gain, colour=signature), self.posterior.prior
        combination, posterior = _combine(
            weights, {}, gain.new_zeros(()), self.observation.seen, prior, self.assumptions
        )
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
    seen, heart, terms = observation.seen, assumptions.heart, assumptions.rate_terms
    prior = Prior.of(seen, observation.fps, band_bpm, heart, terms, signals.stretch)
    judge, level, kept = RhythmOdds(prior, constants.shape), skin_level(signals), chroma_kept(signals)

    def weights_of(observed: Colours) -> Weights:
        n_blocks = len(observed.seen) // len(seen)
        weight, its_level, its_kept = (
            x.repeat_interleave(n_blocks, 0) for x in (signals.weight, level, kept)
        )
        colours = possible_colours(its_level, its_kept, _activity(observed, weight))
        return weigh(observed, weight, colours, assumptions.shrinkage, constants.noise, judge)

    whole = weights_of(observation)
    tiled = {tiling: weights_of(tiling.blocks_of(observation)) for tiling in Tiling.all_for(observation)}
    # A fingertip's pulse is far above the noise, so a block that leaves less has only cancelled more of it.
    may_change = 1 - is_transmitted(level)
    combination, posterior = _combine(whole, tiled, may_change, seen, prior, assumptions)
    return Inference(assumptions, observation, whole, combination, posterior)


def _activity(observation: Colours, weight: Tensor) -> Tensor:
    """`(batch, channel)`, the skin's variance within the band."""
    n_seen = (weight * observation.visible.sum(-1)).sum(-1, keepdim=True) + 1e-6
    return (weight[..., None] * observation.values.square().sum(-1)).sum(1) / n_seen


def _combine(
    whole: Weights,
    tiled: Mapping[Tiling, Weights],
    may_change: Tensor,
    seen: Tensor,
    prior: Prior,
    assumptions: Assumptions,
) -> tuple[Combination, Posterior]:
    """One signal from the weights of the whole and of any blocks, adapted to its pulse; and its posterior."""
    constants, grid = assumptions.constants, prior.grid

    def chain_of(signal: Combination) -> HiddenChain:
        return HiddenChain.of(signal.changes, signal.precision, seen, prior, constants.shape)

    def followed(of_whole: Combination, of_blocks: list[Combination]) -> tuple[Combination, Tensor]:
        joined = [
            Combination(
                tiling.joined(one.changes, seen), tiling.joined(one.precision, seen), of_whole.response
            )
            for tiling, one in zip(tiled, of_blocks, strict=True)
        ]
        return follow([of_whole, *joined], seen, may_change, RhythmOdds(prior, constants.shape))

    combination, share = followed(whole.combination(), [one.combination() for one in tiled.values()])
    if whole.skin.shape[-1] * whole.colour.shape[-1] > 1:  # one grey region has no weights to adapt
        slope, log_odds = chain_of(combination).expected_slope()
        each = (log_odds / (sum_in_steps(seen, grid.hop) + 1e-6)).repeat_interleave(grid.hop, -1)
        pilot, by_change = slope * (seen > 0), each[:, : seen.shape[-1]] * seen
        how = grid.fps, (assumptions.gain_freedom, assumptions.colour_freedom), constants.adaptation
        combination, share = followed(
            whole.adapted(pilot, by_change, *how),
            [one.adapted(tiling.cut(pilot), tiling.cut(by_change), *how) for tiling, one in tiled.items()],
        )
    posterior = with_single_beats(chain_of(combination).posterior(), seen, assumptions.heart, constants.beats)
    prices = torch.stack([whole.price, *(tiling.joined(one.price, seen) for tiling, one in tiled.items())])
    price = sum_in_steps((share * prices).sum(0), grid.hop)
    paid = replace(
        posterior, log_odds=posterior.log_odds - price, log_total=posterior.log_total - price.sum(-1)
    )
    return combination, paid
