"""Weigh the single beats against the oscillator, and give one posterior for both."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from rppg_torch.dsp.demodulation import angle_of, fade_out, local_mean, phasor, squared
from rppg_torch.dsp.windows import in_steps
from rppg_torch.model.beats.constants import BeatModel
from rppg_torch.model.beats.record import Train
from rppg_torch.model.beats.shapes import Shapes
from rppg_torch.model.beats.train import Cut, Search
from rppg_torch.model.beats.upstrokes import Upstrokes
from rppg_torch.model.posterior.heart import Heart
from rppg_torch.model.posterior.inference import unwrapped
from rppg_torch.model.posterior.prior import Prior
from rppg_torch.model.posterior.record import Posterior
from rppg_torch.signals import BAND_BPM

_STEEPEST_S = 0.12  # after its foot, a beat rises fastest
_CONTEXT_S, _LOCAL_S, _RATE_S = 12.0, 1.2, 2.0  # standard deviations
_UNCLEAR_SAY = 0.05  # what an unclear moment counts for in the rhythm around it
_SAME_BEAT_S = 0.15
_LONGEST_WAIT_S = 10.0
_COHERENCE = 0.98  # that of a phase which is known to a thirtieth of a cycle
_RATE_WIDTH = 0.06  # in log rate
_PAST_THE_BAND = 1.1  # from the edge of a band that the user narrowed to this far past it, beats fade out
_PAST_THE_MISFIT = 1.15  # likewise from the misfit that is allowed
_N_HARMONICS = 6
_TINY = 1e-3


def with_single_beats(
    posterior: Posterior, changes: Tensor, seen: Tensor, heart: Heart, model: BeatModel
) -> Posterior:
    """The oscillator's `posterior` of a signal, with single beats in its place where they explain more.

    Args:
        posterior: Of the oscillator alone.
        changes: `(batch, time)`, the signal's slope.
        seen: `(batch, time)`, from 0 to 1.
        heart: The prior.
        model: The constants.
    """
    if not isinstance(heart.upsets, Tensor) and heart.upsets == 0:
        return posterior
    signal = Upstrokes.of(changes, seen, posterior.fps)
    shapes = Shapes.of(changes, signal.fps, signal.factor, posterior.prior.band_bpm)
    steps = _Steps(posterior, signal)
    search = Search(signal, shapes, model, heart, _cost(posterior.prior, shapes, steps))
    cut = search.infer(steps.held(posterior.rate_hz))
    beats = _Beats.of(cut.feet, signal.fps)
    own = _as_posterior(posterior, beats, cut, steps)
    share = _share(cut, beats, steps, model) * _is_in_band(own.rate_hz, steps)
    return replace(_blended(posterior, own, share), train=_train(share, beats, cut, steps))


@dataclass(frozen=True, eq=False)
class _Beats:
    """The beats that are likelier than not. All are `(batch, time)`.

    Attributes:
        is_foot: True at the likeliest sample of each.
        doubt: What each sample adds to the variance of the number of beats.
        since_s: The time since the last foot, which may lie between samples; or `_LONGEST_WAIT_S`.
        until_s: Likewise, until the next.
        change: At each foot, the log ratio of the intervals after and before it; elsewhere zero.
    """

    is_foot: Tensor
    doubt: Tensor
    since_s: Tensor
    until_s: Tensor
    change: Tensor

    @classmethod
    def of(cls, feet: Tensor, fps: float) -> "_Beats":
        reach, n_samples = round(_SAME_BEAT_S * fps), feet.shape[-1]
        nearby = pad(feet, (reach, reach)).unfold(-1, 2 * reach + 1, 1)
        mass, apart = nearby.sum(-1), torch.arange(-reach, reach + 1, dtype=feet.dtype, device=feet.device)
        is_foot, offset = (nearby.argmax(-1) == reach) & (mass > 0.5), nearby @ apart / (mass + _TINY)
        index = torch.arange(n_samples, device=feet.device)
        last = torch.where(is_foot, index, -1).cummax(-1).values
        following = torch.where(is_foot, index, n_samples).flip(-1).cummin(-1).values.flip(-1)
        following = pad(following[:, 1:], (0, 1), value=n_samples)

        def to_s(foot: Tensor, sign: int) -> Tensor:
            inside = foot.clamp(0, n_samples - 1)
            distance_s = sign * (foot - index + offset.gather(-1, inside)) / fps
            return torch.where(foot == inside, distance_s, _LONGEST_WAIT_S).clamp(max=_LONGEST_WAIT_S)

        doubt = feet * (1 - mass).clamp(min=0)  # a beat with a probability of p adds p (1 - p)
        since_s, until_s = to_s(last, -1), to_s(following, 1)
        is_whole = since_s + until_s < _LONGEST_WAIT_S
        change = (since_s + until_s).clamp(min=_TINY).log().diff() * (is_whole[:, 1:] & is_whole[:, :-1])
        return cls(is_foot, doubt, since_s, until_s, pad(change, (1, 0)))


@dataclass(frozen=True, eq=False)
class _Steps:
    """Between the samples of the `signal` and the steps of the `posterior`."""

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

    def around(self, steps: Tensor, width_s: float, weight: Tensor | float = 1.0) -> Tensor:
        """The mean of `(batch, step)` under a Gaussian."""
        return local_mean(steps, weight * self.posterior.seen, 1 / self.posterior.step_s, width_s)


def _cost(prior: Prior, shapes: Shapes, steps: _Steps) -> Tensor | None:
    """What the terms on the rate charge for each span: its own rate's cost, for as long as it lasts."""
    if prior.terms_per_s is None:
        return None
    nearest = (shapes.length_s[:, None] * prior.grid.rate_hz).log().abs().argmin(-1)
    return steps.held(prior.terms_per_s[..., nearest] * prior.seen[..., None] * shapes.length_s)


def _share(cut: Cut, beats: _Beats, steps: _Steps, model: BeatModel) -> Tensor:
    """`Train.share`: the probability that the intervals are free, so far as there are beats to go by."""
    signal = steps.signal
    power = steps.around(steps.of(signal.values.square()).mean(-1), _CONTEXT_S).clamp(min=0) + _TINY
    misfit, oscillator_misfit = steps.of(cut.misfit).mean(-1), 1 - _periodic_power(steps) / power
    usual_misfit = steps.around(misfit, _CONTEXT_S).clamp(min=0) / power + _TINY

    def per_beat(x: Tensor, width_s: float) -> Tensor:
        total, n_beats = (steps.around(steps.of(one).sum(-1), width_s) for one in (x, cut.feet))
        return total.clamp(min=0) / (n_beats.clamp(min=0) + _TINY)

    # Noise can be cut into beats too, at any intervals. But its slope is not skewed, and its beats are in
    # doubt. They have more freedom than the oscillator, so they must leave far less than it, or very little.
    asymmetry = steps.of(signal.asymmetry(_CONTEXT_S))[..., signal.factor // 2]
    allowed = (model.misfit_ratio * oscillator_misfit).clamp(*model.allowed_misfit)
    are_beats = (
        fade_out(asymmetry, *model.asymmetry[::-1])
        * fade_out(per_beat(beats.doubt, _CONTEXT_S), *model.doubt)
        * fade_out(usual_misfit / allowed, 1, _PAST_THE_MISFIT)
    )
    # Even humps, in a signal that the oscillator explains, are its second harmonic.
    are_needed = torch.maximum(
        fade_out((per_beat(beats.change.square(), _RATE_S) + 1e-6).sqrt(), *model.unevenness[::-1]),
        fade_out(oscillator_misfit / usual_misfit, *model.advantage[::-1]),
    )
    # A burst of noise is no reason to leave the oscillator, nor to return to it.
    is_clear = fade_out(steps.around(misfit, _LOCAL_S) / power, *model.local_misfit)
    is_free = steps.of(cut.is_free).mean(-1)
    is_lasting = fade_out(steps.around(is_free, _CONTEXT_S, is_clear + _UNCLEAR_SAY), *model.lasting[::-1])
    is_upset = max_pool1d(fade_out(is_free, *model.upset[::-1]) * is_clear, 3, 1, 1)  # and a step each side
    return are_beats * are_needed * torch.maximum(is_upset, is_lasting) * (steps.posterior.seen > 0)


def _periodic_power(steps: _Steps) -> Tensor:
    """`(batch, step)`: the power of the signal that keeps step with the oscillator's phase."""
    signal = steps.signal
    turns = steps.posterior.sampled(signal.fps, signal.values.shape[-1], first=signal.factor / 2)[0]
    orders = torch.arange(1, _N_HARMONICS + 1, dtype=turns.dtype, device=turns.device)[:, None, None]
    swings = steps.of((signal.values * phasor(-orders * turns)).flatten(0, 1)).mean(-1)
    return 2 * squared(steps.around(swings.unflatten(0, (_N_HARMONICS, -1)), _CONTEXT_S)).sum(0)


def _is_in_band(rate_hz: Tensor, steps: _Steps) -> Tensor:
    """A narrow band rules other rhythms out. The default one does not keep a slower pulse from being seen."""
    rate_bpm, (low_bpm, high_bpm) = 60 * steps.around(rate_hz, _CONTEXT_S), steps.posterior.prior.band_bpm
    is_inside = fade_out(rate_bpm, high_bpm, high_bpm * _PAST_THE_BAND)
    return (
        is_inside * fade_out(rate_bpm, low_bpm, low_bpm / _PAST_THE_BAND)
        if low_bpm > BAND_BPM[0]
        else is_inside
    )


def _as_posterior(oscillator: Posterior, beats: _Beats, cut: Cut, steps: _Steps) -> Posterior:
    """The beats as a phase, which turns evenly from each upstroke to the next. It is not yet unwrapped."""
    middle = steps.hop // 2
    since_s, until_s = (steps.of(x, _STEEPEST_S)[..., middle] for x in (beats.since_s, beats.until_s))
    turns = since_s / (since_s + until_s).clamp(min=_TINY)
    is_foot = steps.of(beats.is_foot.to(turns.dtype), _STEEPEST_S)
    passed = is_foot[:, :-1, middle + 1 :].sum(-1) + is_foot[:, 1:, : middle + 1].sum(-1)
    advance = pad(passed + turns.diff(), (0, 1))
    rate_hz = (steps.around(advance, _RATE_S) / oscillator.step_s).clamp(min=1 / _LONGEST_WAIT_S)
    apart = (rate_hz[..., None] / oscillator.grid_hz).log() / _RATE_WIDTH
    return replace(
        oscillator,
        turns=turns,
        coherence=torch.full_like(turns, _COHERENCE),
        advance=advance,
        rate_hz=rate_hz,
        probability=(-apart.square() / 2).softmax(-1),
        log_odds=steps.around(steps.of(cut.log_odds).sum(-1), _RATE_S),
    )


def _blended(oscillator: Posterior, beats: Posterior, share: Tensor) -> Posterior:
    resultants = (one.coherence * phasor(one.turns) for one in (oscillator, beats))
    resultant = torch.lerp(*resultants, share + 0j)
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


def _train(share: Tensor, beats: _Beats, cut: Cut, steps: _Steps) -> Train:
    return Train(
        share=share,
        upstrokes=steps.of(cut.feet, _STEEPEST_S),
        miscount=steps.of(beats.doubt, _STEEPEST_S).sum(-1),
        unevenness=steps.of(beats.change.square(), _STEEPEST_S).sum(-1),
        lead_cycles=torch.zeros_like(share),
    )
