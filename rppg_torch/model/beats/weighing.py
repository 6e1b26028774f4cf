"""Weigh the single beats against the oscillator, and give one posterior for both."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.tensors import angle_of, phasor, rows_with_any
from rppg_torch.model.beats.constants import BeatModel
from rppg_torch.model.beats.feet import LONGEST_WAIT_S, Feet
from rppg_torch.model.beats.record import Train
from rppg_torch.model.beats.shapes import Shapes
from rppg_torch.model.beats.share import is_in_band, is_skewed_like_a_pulse, share_of_beats
from rppg_torch.model.beats.steps import Steps
from rppg_torch.model.beats.train import Cut, Search
from rppg_torch.model.beats.upstrokes import Upstrokes
from rppg_torch.model.posterior.heart import Heart
from rppg_torch.model.posterior.inference import unwrapped
from rppg_torch.model.posterior.record import Posterior

_STEEPEST_S = 0.12  # after its foot, a beat rises fastest
_RATE_S = 2.0  # the standard deviation over which the beats' rate is averaged
_COHERENCE = 0.98  # that of a phase which is known to a thirtieth of a cycle
_RATE_WIDTH = 0.06  # in log rate
_TINY = 1e-3


def with_single_beats(posterior: Posterior, seen: Tensor, heart: Heart, model: BeatModel) -> Posterior:
    """The oscillator's `posterior` of a signal, with single beats in its place where they explain more.

    `seen` is the share of each of its `changes` that has data.
    """
    steps = Steps(posterior, Upstrokes.of(posterior.changes, seen, posterior.fps))
    is_skewed = is_skewed_like_a_pulse(steps, model) * (heart.upsets > 0)
    items = rows_with_any(is_skewed)  # most cameras' pulses are too noisy to show their skew
    if not len(items):
        return posterior
    cut = _cut(steps, items, heart, model)
    feet = Feet.of(cut.feet, steps.signal.seen, steps.signal.fps)
    own = _as_posterior(posterior, feet, cut, steps)
    share = share_of_beats(cut, feet, is_skewed, steps, model) * is_in_band(own.rate_hz, steps)
    return replace(_blended(posterior, own, share), train=_train(share, feet, cut, steps))


def _cut(steps: Steps, items: Tensor, heart: Heart, model: BeatModel) -> Cut:
    """Search some items of the batch. The others get zeros."""
    whole, prior = steps.signal, steps.posterior.prior
    signal = replace(whole, values=whole.values[items], seen=whole.seen[items])
    shapes = Shapes.of(signal.values, signal.fps, signal.factor, prior.band_bpm)
    paced_hz = steps.held(steps.posterior.rate_hz[items])
    cost_per_s = None if prior.terms_per_s is None else partial(_cost_per_s, steps, items)
    cut = Search(signal, shapes, model, heart).infer(paced_hz, cost_per_s)
    return Cut(*(torch.zeros_like(whole.values).index_copy(0, items, x) for x in cut))


def _cost_per_s(steps: Steps, items: Tensor, rate_hz: Tensor) -> Tensor:
    """What the terms on the rate charge those items for `(item, time)` rates."""
    prior = steps.posterior.prior
    assert prior.terms_per_s is not None
    per_s = (_on_the_grid(rate_hz[:, :: steps.hop], steps.posterior) * prior.terms_per_s[items]).sum(-1)
    return steps.held(per_s * prior.seen[items])


def _on_the_grid(rate_hz: Tensor, posterior: Posterior) -> Tensor:
    """A narrow distribution about each of `(batch, step)`, like `Posterior.probability`."""
    return (-((rate_hz[..., None] / posterior.grid_hz).log() / _RATE_WIDTH).square() / 2).softmax(-1)


def _as_posterior(oscillator: Posterior, feet: Feet, cut: Cut, steps: Steps) -> Posterior:
    """The beats as a phase, which turns evenly from each upstroke to the next. It is not yet unwrapped."""
    middle = steps.hop // 2
    since_s, until_s = (steps.of(x, _STEEPEST_S)[..., middle] for x in (feet.since_s, feet.until_s))
    # Before the first beat and after the last, an interval is taken to be as long as the oscillator's.
    period_s, least_s = 1 / oscillator.rate_hz, oscillator.step_s / 2
    since_s = since_s.where(since_s < LONGEST_WAIT_S, (period_s - until_s).clamp(min=least_s))
    until_s = until_s.where(until_s < LONGEST_WAIT_S, (period_s - since_s).clamp(min=least_s))
    turns = since_s / (since_s + until_s).clamp(min=_TINY)
    is_foot = steps.of(feet.is_foot.to(turns.dtype), _STEEPEST_S)
    passed = is_foot[:, :-1, middle + 1 :].sum(-1) + is_foot[:, 1:, : middle + 1].sum(-1)
    goes_on = pad(oscillator.seen[:, 1:], (0, 1)) > 0
    advance = torch.where(goes_on, pad(passed + turns.diff(), (0, 1)), oscillator.advance)
    rate_hz = (steps.around(advance, _RATE_S) / oscillator.step_s).clamp(min=1 / LONGEST_WAIT_S)
    return replace(
        oscillator,
        turns=turns,
        coherence=torch.full_like(turns, _COHERENCE),
        advance=advance,
        rate_hz=rate_hz,
        probability=_on_the_grid(rate_hz, oscillator),
        log_odds=steps.around(steps.of(cut.log_odds).sum(-1), _RATE_S),
    )


def _blended(oscillator: Posterior, beats: Posterior, share: Tensor) -> Posterior:
    smooth, single = (one.coherence * phasor(one.turns) for one in (oscillator, beats))
    resultant = smooth + share * (single - smooth)
    mean_advance = (oscillator.advance + oscillator.slip).lerp(beats.advance, share)
    turns, slip = unwrapped(angle_of(resultant) / (2 * torch.pi), mean_advance)
    return replace(
        oscillator,
        turns=turns,
        advance=mean_advance - slip,
        slip=slip,
        coherence=resultant.abs(),
        rate_hz=oscillator.rate_hz.lerp(beats.rate_hz, share),
        probability=oscillator.probability.lerp(beats.probability, share[..., None]),
        rivals=oscillator.rivals * (1 - share[..., None]),
        log_odds=oscillator.log_odds + share * (beats.log_odds - oscillator.log_odds).clamp(min=0),
    )


def _train(share: Tensor, feet: Feet, cut: Cut, steps: Steps) -> Train:
    return Train(
        share=share,
        upstrokes=steps.of(cut.feet, _STEEPEST_S),
        miscount=steps.of(feet.doubt, _STEEPEST_S).sum(-1),
        unevenness=steps.of(feet.kink.square(), _STEEPEST_S).sum(-1),
        lead_cycles=torch.zeros_like(share),
    )
