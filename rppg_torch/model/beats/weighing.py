"""Weigh the single beats against the oscillator, and give one posterior for both: `with_single_beats`."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.filters import local_mean
from rppg_torch.dsp.tensors import angle_of, fade_out, phasor, rows_with_any, squared
from rppg_torch.dsp.windows import in_steps
from rppg_torch.model.beats.search import BeatModel, BeatSearch, Segmentation, Shapes, Upstrokes
from rppg_torch.model.posterior import Posterior, SingleBeats, unwrapped
from rppg_torch.model.prior import Heart
from rppg_torch.signals import BAND_BPM


@dataclass(frozen=True, eq=False)
class StepClock:
    """The clocks of a `signal` and of the oscillator's `posterior` of it."""

    posterior: Posterior
    signal: Upstrokes

    @property
    def hop(self) -> int:
        return self.posterior.grid.hop * self.signal.factor

    def held(self, steps: Tensor) -> Tensor:
        """From `(batch, step, ...)` to `(batch, time, ...)`."""
        return steps.repeat_interleave(self.hop, 1)[:, : self.signal.values.shape[-1]]

    def of(self, x: Tensor, delay_s: float = 0.0) -> Tensor:
        """From `(batch, time)` to `(batch, step, sample)`."""
        delay = self.signal.factor // 2 + round(delay_s * self.signal.fps)  # as the signal starts mid-change
        return in_steps(pad(x, (delay, self.hop)), self.hop)[:, : self.posterior.grid.n_steps]

    def around(self, steps: Tensor, width_s: float) -> Tensor:
        """The mean of `(batch, step)` under a Gaussian."""
        return local_mean(steps, self.posterior.seen, 1 / self.posterior.step_s, width_s)


# --- From the probability of a beat at each sample to the likeliest beats -----------------------------------

LONGEST_WAIT_S = 10.0
"""A beat that is further away counts as none."""

_SAME_BEAT_S = 0.15
_TINY = 1e-3


@dataclass(frozen=True, eq=False)
class Feet:
    """The beats that were seen, and are likelier than not. All are `(batch, time)`.

    Attributes:
        is_foot: True at the likeliest sample of each.
        doubt: What each sample adds to the variance of the number of beats.
        since_s: The time since the last foot, which may lie between samples; or `LONGEST_WAIT_S`.
        until_s: Likewise, until the next.
        change: At each foot, the log ratio of the intervals after and before it; elsewhere zero.
        kink: Likewise, by how much the log of the interval before it differs from the mean of its two
            neighbours'. Sinus arrhythmia changes the intervals too, but smoothly.
    """

    is_foot: Tensor
    doubt: Tensor
    since_s: Tensor
    until_s: Tensor
    change: Tensor
    kink: Tensor

    @classmethod
    def of(cls, feet: Tensor, seen: Tensor, fps: float) -> "Feet":
        reach, n_samples = round(_SAME_BEAT_S * fps), feet.shape[-1]
        nearby = pad(feet, (reach, reach)).unfold(-1, 2 * reach + 1, 1)
        mass, apart = nearby.sum(-1), torch.arange(-reach, reach + 1, dtype=feet.dtype, device=feet.device)
        is_foot, offset = (
            (nearby.argmax(-1) == reach) & (mass > 0.5) & (seen > 0),
            nearby @ apart / (mass + _TINY),
        )
        index = torch.arange(n_samples, device=feet.device)
        last = torch.where(is_foot, index, -1).cummax(-1).values
        following = torch.where(is_foot, index, n_samples).flip(-1).cummin(-1).values.flip(-1)
        following = pad(following[:, 1:], (0, 1), value=n_samples)

        def to_s(foot: Tensor, sign: int) -> Tensor:
            inside = foot.clamp(0, n_samples - 1)
            distance_s = sign * (foot - index + offset.gather(-1, inside)) / fps
            return torch.where(foot == inside, distance_s, LONGEST_WAIT_S).clamp(max=LONGEST_WAIT_S)

        doubt = feet * (1 - mass).clamp(min=0)  # a beat with a probability of p adds p (1 - p)
        since_s, until_s = to_s(last, -1), to_s(following, 1)
        is_whole = since_s.maximum(until_s) < LONGEST_WAIT_S
        is_between = is_foot[:, 1:] & is_whole[:, 1:] & is_whole[:, :-1]
        change = (since_s + until_s).clamp(min=_TINY).log().diff() * is_between
        change = pad(change, (1, 0))
        change_before = change.gather(-1, pad(last[:, :-1], (1, 0)).clamp(min=0))
        kink = (change - change_before) / 2 * ((change != 0) & (change_before != 0))
        return cls(is_foot, doubt, since_s, until_s, change, kink)


# --- How far the beats are to be believed in place of the oscillator ----------------------------------------

_CONTEXT_S, _NEARBY_S, _LOCAL_S = 12.0, 2.0, 1.2  # standard deviations
_GRADUAL = 1.18  # a threshold is passed from this factor below it to this factor above, so no result jumps
_N_HARMONICS = 3


def _is_below(x: Tensor, threshold: float) -> Tensor:
    return fade_out(x, threshold / _GRADUAL, threshold * _GRADUAL)


def _is_above(x: Tensor, threshold: float) -> Tensor:
    return 1 - _is_below(x, threshold)


def is_skewed_like_a_pulse(steps: StepClock, model: BeatModel) -> Tensor:
    """From 0 to 1, `(batch, step)`. Where it is zero, no beat need be sought."""
    asymmetry = steps.of(steps.signal.asymmetry(_CONTEXT_S))[..., steps.signal.factor // 2]
    return _is_above(asymmetry, model.asymmetry) * (steps.posterior.seen > 0)


def share_of_beats(
    cut: Segmentation, feet: Feet, is_skewed: Tensor, steps: StepClock, model: BeatModel
) -> Tensor:
    """`SingleBeats.share`: the probability that the intervals are free, where the beats are clear."""
    signal = steps.signal
    power = steps.around(steps.of(signal.values.square()).mean(-1), _CONTEXT_S).clamp(min=0) + _TINY
    misfit, oscillator_misfit = steps.of(cut.misfit).mean(-1), 1 - _periodic_power(steps) / power
    usual_misfit = steps.around(misfit, _CONTEXT_S).clamp(min=0) / power + _TINY

    def per_beat(x: Tensor, width_s: float) -> Tensor:
        total, n_beats = (steps.around(steps.of(one).sum(-1), width_s) for one in (x, cut.feet))
        return total.clamp(min=0) / (n_beats.clamp(min=0) + _TINY)

    # Noise can be cut into beats too, at any intervals. But its slope is not skewed, and its beats are in
    # doubt. They have more freedom than the oscillator, so they must leave far less than it, or very little.
    allowed = (model.misfit_ratio * oscillator_misfit).clamp(*model.allowed_misfit)
    is_sure = _is_below(per_beat(feet.doubt, _CONTEXT_S), model.doubt)
    are_beats = is_skewed * is_sure * _is_below(usual_misfit / allowed, 1)
    # Even humps, in a signal that the oscillator explains, are its second harmonic or a dicrotic wave.
    are_uneven = _is_above((per_beat(feet.change.square(), _NEARBY_S) + 1e-6).sqrt(), model.change)
    are_needed = are_uneven.maximum(_is_above(oscillator_misfit / usual_misfit, model.advantage))
    # A burst of noise is no reason to leave the oscillator.
    is_clear = _is_below(steps.around(misfit, _LOCAL_S) / power, model.allowed_misfit[0])
    is_free = steps.of(cut.is_free).mean(-1).clamp(0, 1)
    is_lasting = _is_above(steps.around(is_free, _CONTEXT_S), model.lasting)
    return are_beats * are_needed * torch.maximum(is_free * is_clear, is_lasting)


def _periodic_power(steps: StepClock) -> Tensor:
    """`(batch, step)`: the power of the signal that keeps step with the oscillator's phase."""
    signal = steps.signal
    turns = steps.posterior.sampled(signal.fps, signal.values.shape[-1], first=signal.factor / 2)[0]
    orders = torch.arange(1, _N_HARMONICS + 1, dtype=turns.dtype, device=turns.device)[:, None, None]
    swings = steps.of((signal.values * phasor(-orders * turns)).flatten(0, 1)).mean(-1)
    return 2 * squared(steps.around(swings.unflatten(0, (_N_HARMONICS, -1)), _CONTEXT_S)).sum(0)


def is_in_band(rate_hz: Tensor, steps: StepClock) -> Tensor:
    """A narrow band rules other rhythms out. The default one does not keep a slower pulse from being seen."""
    rate_bpm, (low_bpm, high_bpm) = 60 * steps.around(rate_hz, _CONTEXT_S), steps.posterior.prior.band_bpm
    is_inside = fade_out(rate_bpm, high_bpm, high_bpm * _GRADUAL)
    if low_bpm <= BAND_BPM[0]:
        return is_inside
    return is_inside * fade_out(rate_bpm, low_bpm, low_bpm / _GRADUAL)


# --- One posterior for both ---------------------------------------------------------------------------------

_STEEPEST_S = 0.12  # after its foot, a beat rises fastest
_COHERENCE = 0.98  # that of a phase which is known to a thirtieth of a cycle
_RATE_WIDTH = 0.06  # in log rate


def with_single_beats(posterior: Posterior, seen: Tensor, heart: Heart, model: BeatModel) -> Posterior:
    """The oscillator's `posterior` of a signal, with single beats in its place where they explain more.

    `seen` is the share of each of its `changes` that has data.
    """
    steps = StepClock(posterior, Upstrokes.of(posterior.changes, seen, posterior.fps))
    is_skewed = is_skewed_like_a_pulse(steps, model) * (heart.upsets > 0)
    items = rows_with_any(is_skewed)  # most cameras' pulses are too noisy to show their skew
    if not len(items):
        return posterior
    cut = _cut(steps, items, heart, model)
    feet = Feet.of(cut.feet, steps.signal.seen, steps.signal.fps)
    own = _as_posterior(posterior, feet, cut, steps)
    share = share_of_beats(cut, feet, is_skewed, steps, model) * is_in_band(own.rate_hz, steps)
    return replace(_blended(posterior, own, share), single_beats=_single_beats(share, feet, cut, steps))


def _cut(steps: StepClock, items: Tensor, heart: Heart, model: BeatModel) -> Segmentation:
    """Search some items of the batch. The others get zeros."""
    whole, prior = steps.signal, steps.posterior.prior
    signal = replace(whole, values=whole.values[items], seen=whole.seen[items])
    shapes = Shapes.of(signal.values, signal.fps, signal.factor, prior.band_bpm)
    paced_hz = steps.held(steps.posterior.rate_hz[items])
    cost_per_s = None if prior.terms_per_s is None else partial(_cost_per_s, steps, items)
    cut = BeatSearch(signal, shapes, model, heart).infer(paced_hz, cost_per_s)
    return Segmentation(*(torch.zeros_like(whole.values).index_copy(0, items, x) for x in cut))


def _cost_per_s(steps: StepClock, items: Tensor, rate_hz: Tensor) -> Tensor:
    """What the terms on the rate charge those items for `(item, time)` rates."""
    prior = steps.posterior.prior
    assert prior.terms_per_s is not None
    per_s = (_on_the_grid(rate_hz[:, :: steps.hop], steps.posterior) * prior.terms_per_s[items]).sum(-1)
    return steps.held(per_s * prior.seen[items])


def _on_the_grid(rate_hz: Tensor, posterior: Posterior) -> Tensor:
    """A narrow distribution about each of `(batch, step)`, like `Posterior.probability`."""
    return (-((rate_hz[..., None] / posterior.grid_hz).log() / _RATE_WIDTH).square() / 2).softmax(-1)


def _as_posterior(oscillator: Posterior, feet: Feet, cut: Segmentation, steps: StepClock) -> Posterior:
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
    rate_hz = (steps.around(advance, _NEARBY_S) / oscillator.step_s).clamp(min=1 / LONGEST_WAIT_S)
    return replace(
        oscillator,
        turns=turns,
        coherence=torch.full_like(turns, _COHERENCE),
        advance=advance,
        rate_hz=rate_hz,
        probability=_on_the_grid(rate_hz, oscillator),
        log_odds=steps.around(steps.of(cut.log_odds).sum(-1), _NEARBY_S),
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


def _single_beats(share: Tensor, feet: Feet, cut: Segmentation, steps: StepClock) -> SingleBeats:
    return SingleBeats(
        share=share,
        upstrokes=steps.of(cut.feet, _STEEPEST_S),
        miscount=steps.of(feet.doubt, _STEEPEST_S).sum(-1),
        unevenness=steps.of(feet.kink.square(), _STEEPEST_S).sum(-1),
        lead_cycles=torch.zeros_like(share),
    )
