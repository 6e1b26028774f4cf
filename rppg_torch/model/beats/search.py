"""Find single beats, for a heart that is too uneven for the oscillator of `model.posterior`.

The signal is cut into spans, each from one beat's foot to the next's. A span is a shape times a height, plus
noise, and its length either keeps to the oscillator's rate or is free. The height is integrated out. The
shape, the usual height, the noise and the usual interval are learnt by expectation-maximisation.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from rppg_torch.dsp.filters import blur, local_mean
from rppg_torch.dsp.tensors import fade_out, mean_where, to_tensor
from rppg_torch.dsp.windows import sum_in_steps
from rppg_torch.model.forward_backward import Paths, sum_over_paths
from rppg_torch.model.observation import LOW_PASS_CYCLES, high_pass_gain, restore_clock
from rppg_torch.model.prior import Heart, widened
from rppg_torch.model.tunable import Scalar


@dataclass(frozen=True)
class BeatModel:
    """`scripts/calibration/study_beats.py` varies these. Those from `lasting` on are gradual thresholds.

    Attributes:
        rounds: Of expectation-maximisation. The last weighs the two accounts.
        height_spread: The standard deviation of a beat's height, over the expected height.
        least_height: Likewise, the smallest hump that is a beat.
        early_loss: The share of its height that the earliest beat lacks, since the heart has not refilled.
        silent: The probability that a free span holds no beat.
        dicrotic_cost: In the first round, the log odds against a beat that comes when a dicrotic wave would.
        noise_floor: Of the signal's power. The shape is never exact.
        noise_share: Of the misfit, which is taken for noise. The rest is beats that are yet to be found.
        paced_spread: The standard deviation of an interval's logarithm about the oscillator's period.
        recovery: The probability that a free interval is followed by one that is paced.
        lasting: The share of free intervals in half a minute, above which all beats count.
        asymmetry: `Upstrokes.asymmetry`, above which the signal counts as a pulse.
        misfit_ratio: In half a minute, beats may leave this much of the power that the oscillator leaves.
        allowed_misfit: But always the first of these shares of the power, and never more than the second.
            The first also holds for the seconds around an odd beat.
        change: The root mean square change of the log interval, above which beats are needed even where
            the oscillator fits.
        advantage: The power that the oscillator leaves, over what the beats leave, above which they are
            needed even where they are even.
        doubt: The variance of the number of beats, for each beat, above which they do not count.
    """

    rounds: int = 3
    height_spread: Scalar = 0.35
    least_height: Scalar = 0.5
    early_loss: Scalar = 0.4
    silent: float = 0.02
    dicrotic_cost: Scalar = 3.0
    noise_floor: Scalar = 0.04
    noise_share: Scalar = 0.6
    paced_spread: Scalar = 0.08
    recovery: Scalar = 0.02
    lasting: float = 0.42
    asymmetry: float = 3.0
    misfit_ratio: float = 0.5
    allowed_misfit: tuple[float, float] = (0.215, 0.35)
    change: float = 0.18
    advantage: float = 1.5
    doubt: float = 0.05


# --- The signal in which beats are sought -------------------------------------------------------------------

DRAIN_PER_S = 1.5
"""The pulse is added to its slope in this proportion, which gives back some of what drains between beats."""

SMOOTHING_S = 0.03
"""It takes the ringing off a signal that was cut sharply at half of the model's clock."""

_LEAST_FPS = 18.0  # beats are placed on a grid no coarser than this
_AROUND_S = 4.0  # over which the drift, the height, the noise and the interval are measured
_LEVEL_S = 0.8  # the signal is divided by its root mean square over about one beat
_BLOCK_S = 1.0  # cubes that lie further apart are about independent
_LEAST_POWER = 1e-4


@dataclass(frozen=True, eq=False)
class Upstrokes:
    """A signal with one hump for each beat, at a level of about one.

    It is not whitened. An irregular pulse has no lines in its spectrum, so it would be taken for the noise.

    Attributes:
        values: `(batch, time)`, zero where nothing was seen.
        seen: Likewise, from 0 to 1.
        factor: Samples to each of the model's changes. The first lies in the middle of the first change.
        fps: Samples a second.
    """

    values: Tensor
    seen: Tensor
    factor: int
    fps: float

    @classmethod
    def of(cls, changes: Tensor, seen: Tensor, fps: float) -> "Upstrokes":
        """From `(batch, change)` at any scale, of which the share `seen` has data."""
        has_data = seen > 0
        changes = changes * has_data
        changes = changes / (changes.detach().abs().amax(-1, keepdim=True) + 1e-30)
        pulse = changes.cumsum(-1) - changes / 2
        inflow = (changes + (pulse - local_mean(pulse, seen, fps, _AROUND_S)) * DRAIN_PER_S / fps) * has_data
        inflow = inflow * (mean_where(inflow.square(), seen) + 1e-20).rsqrt()
        levelled = (
            inflow * (local_mean(inflow.square(), seen, fps, _LEVEL_S).clamp(min=0) + _LEAST_POWER).rsqrt()
        )

        factor = math.ceil(_LEAST_FPS / fps)
        seen = seen.repeat_interleave(factor, -1)
        values = blur(restore_clock(levelled, factor, seen.shape[-1]), fps * factor, SMOOTHING_S)
        return cls(values * (seen > 0), seen, factor, fps * factor)

    def local_mean(self, x: Tensor) -> Tensor:
        return local_mean(x, self.seen, self.fps, _AROUND_S)

    def asymmetry(self, width_s: float) -> Tensor:
        """The mean cube under a moving Gaussian, in its standard errors, like `values`.

        Blood arrives faster than it drains, so a pulse's slope is skewed. Noise of any spectrum is not, nor
        are jolts that go either way.
        """
        hop = round(_BLOCK_S * self.fps)
        cubes, seen = (sum_in_steps(x, hop) / hop for x in (self.values**3, self.seen))
        n_blocks = blur(seen, 1 / _BLOCK_S, width_s).clamp(min=0) + _LEAST_POWER
        mean, power = blur(torch.stack([cubes, cubes.square()]), 1 / _BLOCK_S, width_s) / n_blocks
        n_blocks = n_blocks * (2 * math.sqrt(math.pi) * width_s / _BLOCK_S)  # the Gaussian's effective number
        # Three imagined blocks of unit variance keep a short or an exactly periodic signal from certainty.
        variance = ((power - mean.square()).clamp(min=0) * n_blocks + 3) / (n_blocks + 3)
        score = mean * (n_blocks / variance).sqrt()
        return score.repeat_interleave(hop, -1)[:, : self.values.shape[-1]]


# --- What a span looks like: beforehand, and as a recording shows -------------------------------------------

_LONGEST_S = 2.5  # a longer interval is several spans, all but the first of them silent
# At an interval of 1 s, the upstroke lasts so long, and the fall is steepest so long after it. Both go with
# the root of the interval, as the ejection does.
_RISE_S, _FALL_S = 0.29, 0.12
_N_POINTS, _N_HARMONICS = 256, 23
# A recording's own shape covers the upstroke and the dicrotic wave. Any longer, and it could hold the early
# beat of a pair. It stretches only a little, since a beat cannot know when the next will come.
_OWN_SHAPE_S, _KNOT_S, _OWN_STRETCH = 0.6, 0.05, 0.15
_USUAL_WEIGHT = 0.05  # of the usual shape, as a share of the weight of all beats


@dataclass(frozen=True, eq=False)
class Shapes:
    """Tables over the length of a span and the age within it, both in samples.

    Attributes:
        shortest: The first length.
        length_s: `(length,)`.
        age_s: `(age,)`.
        inside: `(length, age)`, one up to the span's end.
        usual: Likewise, a beat of unit height.
        knots: `(length, age, knot)`, the linear splines that a recording's own shape is made of.
    """

    shortest: int
    length_s: Tensor
    age_s: Tensor
    inside: Tensor
    usual: Tensor
    knots: Tensor

    @classmethod
    def of(cls, like: Tensor, fps: float, factor: int, band_bpm: tuple[float, float]) -> "Shapes":
        """For `fps` samples a second, which is `factor` times the model's clock."""
        shortest = max(1, math.floor(fps * 60 / widened(band_bpm)[1]))
        tables = _tables(fps, factor, shortest, (band_bpm[0], band_bpm[1]))
        return cls(shortest, *(to_tensor(table, like.device, like.dtype) for table in tables))

    def windows(self, x: Tensor) -> Tensor:
        """What follows each sample of `(batch, time)`, as `(batch, time, age)`."""
        return pad(x, (0, len(self.age_s) - 1)).unfold(-1, len(self.age_s), 1).contiguous()

    def laid_out(self, weight: Tensor, table: Tensor) -> Tensor:
        """The sum of `(..., length, age)` over spans of `(batch, time, length)` weights, `(batch, time)`."""
        by_age = table.mT @ weight.mT
        n_ages, n_samples = by_age.shape[-2:]
        # Read back with rows that are one shorter, each age is delayed by one sample more than the last.
        delayed = pad(by_age, (0, n_ages)).flatten(-2)[..., :-n_ages].unflatten(-1, (n_ages, -1))
        return delayed.sum(-2)[..., :n_samples]

    def learnt(self, weighted_sum: Tensor, weight: Tensor) -> Tensor:
        """A recording's own shapes, from its sums of samples and of their weights, `(batch, length, age)`."""
        knots = self.knots.flatten(0, 1)
        sums, weights = weighted_sum.flatten(1) @ knots, weight.flatten(1) @ knots
        total = weights + _USUAL_WEIGHT * weights.amax(-1, keepdim=True) + 1e-6
        own, trust = ((x / total @ knots.mT).view_as(weight) for x in (sums, weights))
        return own + (1 - trust) * self.usual


@cache
def _tables(fps: float, factor: int, shortest: int, band_bpm: tuple[float, float]) -> tuple[np.ndarray, ...]:
    longest = max(shortest + 2, round(_LONGEST_S * fps))
    length_s, age_s = np.arange(shortest, longest + 1)[:, None] / fps, (np.arange(longest) + 0.5) / fps
    inside = age_s < length_s

    # One cycle of the slope: a quick rise, and a fall of the same area.
    cycle, orders = (np.arange(_N_POINTS) + 0.5) / _N_POINTS, np.arange(1, _N_HARMONICS + 1)
    own_time_s = cycle * np.sqrt(length_s)
    rise, past_s = (
        np.sin(np.pi * own_time_s / _RISE_S) * (own_time_s < _RISE_S),
        (own_time_s - _RISE_S).clip(0),
    )
    fall = past_s * np.exp(-past_s / _FALL_S)
    slope = rise - fall * rise.sum(1, keepdims=True) / (fall.sum(1, keepdims=True) + 1e-30)

    # Its harmonics pass through the filters that the signal did.
    hz = orders / length_s
    cycles = hz * factor / fps
    gain = high_pass_gain(cycles, fps / factor, band_bpm) * np.interp(cycles, LOW_PASS_CYCLES, (1, 0))
    harmonics = slope @ np.exp(-2j * np.pi * np.outer(cycle, orders)) * 2 / _N_POINTS
    harmonics *= gain * np.exp(-2 * (np.pi * hz * SMOOTHING_S) ** 2)
    harmonics *= 1 + DRAIN_PER_S / (2j * np.pi * hz)
    usual = (harmonics[..., None] * np.exp(2j * np.pi * hz[..., None] * age_s)).sum(1).real

    from_knot_s = (age_s / length_s**_OWN_STRETCH)[..., None] - np.arange(0, _OWN_SHAPE_S - 1e-9, _KNOT_S)
    knots = (1 - np.abs(from_knot_s) / _KNOT_S).clip(0)
    return length_s[:, 0], age_s, inside, usual * inside, knots * inside[..., None]


# --- The posterior over spans -------------------------------------------------------------------------------

_FIRST_INTERVAL_S = 0.7
_FIRST_NOISE_SHARE = 0.3  # of the power. The rest is taken for pulse
_DICROTIC_S = (0.35, 0.45)  # up to the first, a hump may be a dicrotic wave. From the second, it cannot
_ANY_LENGTH = 1e-8  # the probability of an interval of any length at all, which keeps its logarithm finite
_REFILLED_FROM_S, _REFILLING_S = 0.15, 0.4  # the heart refills from then on, with this time constant
_TINY = 1e-3


class Segmentation(NamedTuple):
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
class BeatSearch:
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

    def infer(self, paced_hz: Tensor, cost_per_s: Callable[[Tensor], Tensor] | None = None) -> Segmentation:
        """Learn the beats, and weigh the two accounts.

        Args:
            paced_hz: `(batch, time)`, the oscillator's rate.
            cost_per_s: What the terms on the rate charge for such rates, if there are any.
        """
        # Until the recording's own shape is known, its dicrotic wave must not be taken for a beat.
        dicrotic_cost = self.model.dicrotic_cost * fade_out(self.shapes.length_s, *_DICROTIC_S)
        guess = self._first_guess()
        log_prior = self._log_prior(guess.log_interval[:1, :1], self.heart.free_spread)
        log_prior = (log_prior - dicrotic_cost).log_softmax(-1)
        for _ in range(self.model.rounds - 1):
            guess = self._refined(guess, log_prior)
            log_prior = self._log_prior(guess.log_interval, self.heart.free_spread)

        heights = self._heights(guess)
        free_odds, has_beat = self._or_silent(heights.log_odds)
        if cost_per_s is not None:  # they judge the rate of the seconds around, not that of one interval
            dearer = (cost_per_s(guess.rate_hz) - cost_per_s(paced_hz)) * self.signal.seen
            free_odds = free_odds - dearer[..., None] * self.shapes.length_s
        paced_prior = self._log_prior(-paced_hz.log(), self.model.paced_spread)
        paths = self._paths([free_odds + log_prior, heights.log_odds + paced_prior], self._log_switch())
        free, paced = paths.probability.unbind(1)
        beats, signal = torch.addcmul(paced, free, has_beat), self.signal
        # The spans' odds are against the noise that they leave. Noise alone would have all of the power.
        wider = (
            signal.values.square() * (1 / self._power - 1 / guess.noise) + (self._power / guess.noise).log()
        )
        return Segmentation(
            feet=beats.sum(-1),
            is_free=self.shapes.laid_out(free, self.shapes.inside),
            misfit=self._misfit(guess.shape, *_moments(beats, heights)),
            log_odds=(paths.log_share + wider / (2 * signal.factor)) * signal.seen,
        )

    @cached_property
    def _power(self) -> Tensor:
        return self.signal.local_mean(self.signal.values.square()).clamp(min=0) + _TINY

    @cached_property
    def _windows(self) -> tuple[Tensor, Tensor]:
        """The values and the trust that follow each sample, `(batch, time, age)`."""
        return self.shapes.windows(self.signal.values), self.shapes.windows(self.signal.seen)

    def _first_guess(self) -> _Guess:
        shapes, power = self.shapes, self._power
        n_samples = max(shapes.shortest, round(_FIRST_INTERVAL_S * self.signal.fps))
        unit_power = shapes.usual[n_samples - shapes.shortest].square().sum() / n_samples
        height = ((1 - _FIRST_NOISE_SHARE) * power / unit_power).sqrt()
        log_interval = torch.full_like(power, math.log(_FIRST_INTERVAL_S))
        return _Guess(
            shapes.usual[None], height, _FIRST_NOISE_SHARE * power, log_interval, (-log_interval).exp()
        )

    def _heights(self, guess: _Guess) -> _Heights:
        """The height's prior is Gaussian, and cut off below the least. It is summed in units of its mean."""
        (values, seen), height, model = self._windows, guess.height[..., None], self.model
        prior = model.height_spread**-2
        scale = height / (guess.noise * self.signal.factor)[..., None]  # so many samples share their noise
        precision = (seen @ guess.shape.square().mT * (height * scale)).add_(prior)
        match = (values @ guess.shape.mT * scale).add_(prior)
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

    def _log_prior(self, log_interval: Tensor, spread: Scalar) -> Tensor:
        """Of each length, `(batch, time, length)`: log-normal."""
        length_s = self.shapes.length_s
        variance = spread**2 + (length_s * self.signal.fps) ** -2 / 6  # both ends are rounded to a sample
        apart = ((length_s.log() - log_interval[..., None]).square() / (2 * variance)).clamp(max=30)
        usual = (-length_s.log() - apart).exp()
        return (usual / usual.sum(-1, keepdim=True) + _ANY_LENGTH / len(length_s)).log()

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
        misfit = local_mean(self._misfit(guess.shape, heights, squares)).clamp(min=0)

        def ratio(total: Tensor, weight: Tensor, otherwise: Tensor) -> Tensor:
            total, weight = local_mean(torch.stack([total, weight]))
            return (total + _TINY * otherwise) / (weight.clamp(min=0) + _TINY)

        # Each height is weighted by itself, so that doubtful little beats cannot lower the bar.
        filling = self._filling(beats)
        full_height = ratio(squares.sum(-1), heights.sum(-1) * filling, guess.height)
        (values, seen), noise = self._windows, guess.noise[..., None]
        return _Guess(
            shape=shapes.learnt((heights / noise).mT @ values, (squares / noise).mT @ seen),
            height=full_height.clamp(min=_TINY) * filling,
            noise=self.model.noise_share * (misfit + self.model.noise_floor * self._power),
            log_interval=ratio(beats @ shapes.length_s.log(), beats.sum(-1), guess.log_interval),
            rate_hz=local_mean(beats.sum(-1)).clamp(min=_TINY) * self.signal.fps,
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
