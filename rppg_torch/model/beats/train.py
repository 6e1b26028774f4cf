"""The posterior over single beats, whose intervals either keep to the oscillator's rate or are free.

A span from one beat's foot to the next's is a shape times a height, plus noise. The height is integrated out.
The shape, the usual height, the noise and the usual interval are learnt by expectation-maximisation.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from rppg_torch.dsp.tensors import fade_out
from rppg_torch.model.beats.constants import BeatModel
from rppg_torch.model.beats.paths import Paths, sum_over_paths
from rppg_torch.model.beats.shapes import Shapes
from rppg_torch.model.beats.upstrokes import Upstrokes
from rppg_torch.model.posterior.heart import Heart
from rppg_torch.model.tunable import Scalar

_FIRST_INTERVAL_S, _FIRST_SPREAD = 0.7, 0.5  # 95 % of intervals lie between 32 and 230 bpm
_FIRST_PULSE_SHARE, _FIRST_NOISE_SHARE = 0.75, 1 / 3  # of the power
_DICROTIC_S = (0.35, 0.45)  # up to the first, a hump may be a dicrotic wave. From the second, it cannot
_HEIGHT_S, _NOISE_S, _INTERVAL_S = 4.0, 3.0, 8.0  # over which each is measured
_ODD_FREE, _ODD_PACED = 0.03, 1e-8  # the probability of an interval of any length at all, in each account
_REFILLED_FROM_S, _REFILLING_S = 0.15, 0.4  # the heart refills from then on, with this time constant
_TINY = 1e-3


class Cut(NamedTuple):
    """What the posterior over spans says of each sample. All are `(batch, time)`.

    Attributes:
        feet: The probability that a beat starts there. In a gap it is the prior's.
        is_free: That the interval around it is free.
        misfit: The expected square of the noise.
        log_odds: Its share of the log Bayes factor of beats against noise alone.
    """

    feet: Tensor
    is_free: Tensor
    misfit: Tensor
    log_odds: Tensor


class _Guess(NamedTuple):
    """What is learnt. The shape is `(batch, length, age)`, and the rest `(batch, time)`."""

    shape: Tensor
    height: Tensor
    noise: Tensor
    log_interval: Tensor
    rate_hz: Tensor


class _Heights(NamedTuple):
    """Of a beat in each span, `(batch, time, length)`: its log odds against noise, and its height."""

    log_odds: Tensor
    mean: Tensor
    variance: Tensor


@dataclass(frozen=True, eq=False)
class Search:
    """The search for the beats of one batch.

    Attributes:
        signal: What is searched.
        shapes: What a span looks like.
        model: The constants.
        heart: The prior.
    """

    signal: Upstrokes
    shapes: Shapes
    model: BeatModel
    heart: Heart

    def infer(self, paced_hz: Tensor, cost_per_s: Callable[[Tensor], Tensor] | None = None) -> Cut:
        """Learn the beats, and weigh the two accounts.

        Args:
            paced_hz: `(batch, time)`, the oscillator's rate.
            cost_per_s: What the terms on the rate charge for such rates, if there are any.
        """
        # Until the recording's own shape is known, its dicrotic wave must not be taken for a beat.
        dicrotic_cost = self.model.dicrotic_cost * fade_out(self.shapes.length_s, *_DICROTIC_S)
        guess = self._first_guess()
        log_prior = self._log_prior(guess.log_interval[:1, :1], _FIRST_SPREAD, _ODD_FREE)
        log_prior = (log_prior - dicrotic_cost).log_softmax(-1)
        for _ in range(self.model.rounds - 1):
            guess = self._refined(guess, log_prior)
            log_prior = self._log_prior(guess.log_interval, self.heart.free_spread, _ODD_FREE)

        heights = self._heights(guess)
        free_odds, has_beat = self._or_silent(heights.log_odds)
        if cost_per_s is not None:  # they judge the rate of the seconds around, not that of one interval
            dearer = (cost_per_s(guess.rate_hz) - cost_per_s(paced_hz)) * self.signal.seen
            free_odds = free_odds - dearer[..., None] * self.shapes.length_s
        paced_prior = self._log_prior(-paced_hz.log(), self.model.paced_spread, _ODD_PACED)
        paths = self._paths([free_odds + log_prior, heights.log_odds + paced_prior], self._log_switch())
        free, paced = paths.probability.unbind(1)
        beats, signal = torch.addcmul(paced, free, has_beat), self.signal
        # The spans' odds are against the noise that they leave. Noise alone would have all of the power.
        wider = (
            signal.values.square() * (1 / self._power - 1 / guess.noise) + (self._power / guess.noise).log()
        )
        return Cut(
            feet=beats.sum(-1),
            is_free=self.shapes.laid_out(free, self.shapes.inside),
            misfit=self._misfit(guess.shape, *_moments(beats, heights)),
            log_odds=(paths.log_share + wider / (2 * signal.factor)) * signal.seen,
        )

    @cached_property
    def _power(self) -> Tensor:
        return self.signal.local_mean(self.signal.values.square(), _HEIGHT_S).clamp(min=0) + _TINY

    @cached_property
    def _windows(self) -> tuple[Tensor, Tensor]:
        """The values and the trust that follow each sample, `(batch, time, age)`."""
        return self.shapes.windows(self.signal.values), self.shapes.windows(self.signal.seen)

    def _first_guess(self) -> _Guess:
        shapes, power = self.shapes, self._power
        n_samples = max(shapes.shortest, round(_FIRST_INTERVAL_S * self.signal.fps))
        unit_power = shapes.usual[n_samples - shapes.shortest].square().sum() / n_samples
        height = (_FIRST_PULSE_SHARE * power / unit_power).sqrt()
        log_interval = torch.full_like(power, math.log(_FIRST_INTERVAL_S))
        return _Guess(
            shapes.usual[None], height, _FIRST_NOISE_SHARE * power, log_interval, (-log_interval).exp()
        )

    def _heights(self, guess: _Guess) -> _Heights:
        """The height's prior is Gaussian, and cut off below the least. It is summed in units of its mean."""
        (values, seen), height, model = self._windows, guess.height[..., None], self.model
        prior = model.height_spread**-2
        scale = height / (guess.noise * self.signal.factor)[..., None]  # so many samples share their noise
        precision = (seen @ guess.shape.square().mT).mul_(height * scale).add_(prior)
        match = (values @ guess.shape.mT).mul_(scale).add_(prior)
        mean, root = match / precision, precision.sqrt()
        tall_enough = _log_normal_cdf((mean - model.least_height) * root)
        beforehand = _log_normal_cdf(height.new_ones(()) * (1 - model.least_height) / model.height_spread)
        log_odds = (
            (mean * match - prior) / 2 - (root * model.height_spread).log() + (tall_enough - beforehand)
        )
        return _Heights(log_odds, mean * height, height.square() / precision)

    def _or_silent(self, log_odds: Tensor) -> tuple[Tensor, Tensor]:
        """A free span may be silent, as in a pause. Its log odds then, and the probability of a beat."""
        log_silent = math.log(self.model.silent)
        for_a_beat = log_odds + (math.log1p(-self.model.silent) - log_silent)
        return softplus(for_a_beat.clamp(min=-20)) + log_silent, for_a_beat.clamp(min=-20).sigmoid()

    def _log_prior(self, log_interval: Tensor, spread: Scalar, odd: float) -> Tensor:
        """Of each length, `(batch, time, length)`: log-normal, or with the probability `odd` anything."""
        length_s = self.shapes.length_s
        variance = spread**2 + (length_s * self.signal.fps) ** -2 / 6  # both ends are rounded to a sample
        apart = ((length_s.log() - log_interval[..., None]).square() / (2 * variance)).clamp(max=30)
        usual = (-length_s.log() - apart).exp()
        return (usual * ((1 - odd) / usual.sum(-1, keepdim=True)) + odd / len(length_s)).log()

    def _log_switch(self) -> Tensor:
        """From each account to each. The free one comes first."""
        one = self.signal.values.new_ones(())
        recovery, upsets = one * self.model.recovery, one * self.heart.upsets
        return (torch.stack([1 - recovery, recovery, upsets, 1 - upsets]) + 1e-30).log().view(2, 2)

    def _paths(self, log_weights: list[Tensor], log_switch: Tensor) -> Paths:
        return sum_over_paths(torch.stack(log_weights, 1), log_switch, self.shapes.shortest)

    def _misfit(self, shape: Tensor, heights: Tensor, squares: Tensor) -> Tensor:
        values, laid_out = self.signal.values, self.shapes.laid_out
        misfit = values * (values - 2 * laid_out(heights, shape)) + laid_out(squares, shape.square())
        return misfit * self.signal.seen

    def _refined(self, guess: _Guess, log_prior: Tensor) -> _Guess:
        """One round of expectation-maximisation, in which all intervals are free."""
        shapes, local_mean, posterior = self.shapes, self.signal.local_mean, self._heights(guess)
        log_odds, has_beat = self._or_silent(posterior.log_odds)
        spans = self._paths([log_odds + log_prior], log_odds.new_zeros(1, 1)).probability[:, 0]
        beats = spans * has_beat
        heights, squares = _moments(beats, posterior)
        misfit = local_mean(self._misfit(guess.shape, heights, squares), _NOISE_S).clamp(min=0)

        def ratio(total: Tensor, weight: Tensor, width_s: float, otherwise: Tensor) -> Tensor:
            total, weight = local_mean(torch.stack([total, weight]), width_s)
            return (total + _TINY * otherwise) / (weight.clamp(min=0) + _TINY)

        # Each height is weighted by itself, so that doubtful little beats cannot lower the bar.
        filling = self._filling(beats)
        full_height = ratio(squares.sum(-1), heights.sum(-1) * filling, _HEIGHT_S, guess.height)
        (values, seen), noise = self._windows, guess.noise[..., None]
        return _Guess(
            shape=shapes.learnt((heights / noise).mT @ values, (squares / noise).mT @ seen),
            height=full_height.clamp(min=_TINY) * filling,
            noise=self.model.noise_share * (misfit + self.model.noise_floor * self._power),
            log_interval=ratio(beats @ shapes.length_s.log(), beats.sum(-1), _INTERVAL_S, guess.log_interval),
            rate_hz=local_mean(beats.sum(-1), _INTERVAL_S).clamp(min=_TINY) * self.signal.fps,
        )

    def _filling(self, beats: Tensor) -> Tensor:
        """The share of its full height that a beat would have at each sample, by the time since the last."""
        shapes = self.shapes
        lack = self.model.early_loss * (-(shapes.age_s - _REFILLED_FROM_S).clamp(min=0) / _REFILLING_S).exp()
        # It is asked a little earlier, so that a beat does not count as the one before itself.
        delay = round(_REFILLED_FROM_S * self.signal.fps)
        return 1 - pad(shapes.laid_out(beats, shapes.inside * lack), (delay, 0))[:, : beats.shape[1]]


def _moments(beats: Tensor, heights: _Heights) -> tuple[Tensor, Tensor]:
    """The heights and their squares, each times the probability of its beat."""
    first = beats * heights.mean
    return first, torch.addcmul(first * heights.mean, beats, heights.variance)


def _log_normal_cdf(z: Tensor) -> Tensor:
    """To within about a tenth of its value where that matters, and several times as fast as `log_ndtr`."""
    return softplus((0.8 - z).clamp(min=-15)).square() / -2
