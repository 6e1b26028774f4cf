"""Stage 3 of the joint model: the posterior over the phase and the rate of the pulse in one noisy signal.

`HiddenChain.of` joins the prior and the likelihood, and its `posterior` sums over all paths.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.filters import blur, cubic_between
from rppg_torch.dsp.tensors import angle_of
from rppg_torch.model.forward_backward import backward, forward
from rppg_torch.model.likelihood import (
    PulseShape,
    borrowed_cost_per_s,
    log_likelihood,
    noise_band_hz,
    ruled_out_part,
    whiten,
)
from rppg_torch.model.prior import Grid, Prior, phase_grid


@dataclass(frozen=True, eq=False)
class SingleBeats:
    """Tensors are `(batch, step)`, on the steps of a `Posterior`, unless said otherwise.

    Attributes:
        share: From 0 to 1, how far the single beats count in place of the oscillator.
        upstrokes: `(batch, step, sample)`, the probability of a beat's steepest rise at even times in a step.
        miscount: The variance of the number of beats.
        unevenness: The sum over the beats of the square of `Feet.kink`.
        lead_cycles: The beats that a term on the waveform adds.
    """

    share: Tensor
    upstrokes: Tensor
    miscount: Tensor
    unevenness: Tensor
    lead_cycles: Tensor


_LASTING_S = 1.0  # a change of rate that lasts about this long is more than the swing from beat to beat
_TINY = 1e-30


@dataclass(frozen=True, eq=False)
class Posterior:
    """The posterior over phase and rate. Tensors are `(batch, step)` unless said otherwise.

    The fields from `turns` to `rate_hz` describe the likeliest rhythm of each step, without its `rivals`.

    Attributes:
        probability: `(batch, step, rate)`, summing to one over `grid_hz`.
        grid_hz: `(rate,)`, about 4 % apart.
        step_s: The time between steps.
        seen: The share of each step that has data.
        turns: The likeliest phase of the signal's slope, in cycles. It is unwrapped, and then reduced modulo
            two, so that it keeps its digits however long the input is.
        advance: The cycles that `turns` gains before the next step.
        slip: The mean of the true gain, less `advance`. Summed over time, it is the probability of one more
            beat less that of one fewer.
        coherence: The mean resultant length of the phase: one if it is certain, and zero if unknown.
        rate_hz: The mean rate, without the swing from beat to beat.
        rivals: The part of `probability` that is far from `rate_hz`.
        log_odds: Each step's share of the log Bayes factor of a pulse against noise alone, with the costs of
            the rates left out. So a prior on the rate is no evidence for a pulse.
        log_total: `(batch,)`, the log of the sum over all paths, with those costs.
        snr_hz: The pulse's power over the density of the noise: the bandwidth in which they are equal.
        white: `(batch, time)`, the signal's slope with its noise made white.
        precision: `(batch, time)`, the trust that each sample was given, with a mean of one.
        fps: Samples a second of those two.
        interference: Like `white`: what was taken out of it, since a term rules it out.
        prior: What was believed beforehand.
        changes: Like `white`: the slope as it was given.
        weight: Not public. `HiddenChain.weight`, by which another prior on the phase can be weighed.
        single_beats: Not public. Where they count, the fields above are theirs.
    """

    step_s: float
    seen: Tensor
    turns: Tensor
    advance: Tensor
    slip: Tensor
    coherence: Tensor
    rate_hz: Tensor
    rivals: Tensor
    grid_hz: Tensor
    log_odds: Tensor
    snr_hz: Tensor
    white: Tensor
    precision: Tensor
    fps: float
    probability: Tensor
    log_total: Tensor
    interference: Tensor
    prior: Prior
    changes: Tensor
    weight: Tensor
    single_beats: SingleBeats | None = None

    @property
    def time_s(self) -> Tensor:
        """`(step,)`, the middle of each step, from the first sample."""
        return self.grid.time_s

    @property
    def log_evidence(self) -> Tensor:
        """`(batch,)`, the log Bayes factor of a pulse against noise alone, under the normalised prior."""
        return self.log_total - self.prior.log_total()

    @property
    def grid(self) -> Grid:
        return self.prior.grid

    def sampled(self, fps: float, n_samples: int, *, first: float = 0.0) -> tuple[Tensor, Tensor]:
        """`turns` and its rate in Hz, both `(batch, time)`, at samples `first`, `first + 1` and so on."""
        per_step = round(self.step_s * fps)
        index = torch.arange(n_samples, device=self.turns.device)
        own_step = index // per_step
        past_middle = ((index % per_step).to(self.turns.dtype) + first) / per_step - 0.5  # in steps
        step = (own_step + past_middle.floor().long()).clamp(0, self.turns.shape[-1] - 1)
        advance = self.advance[:, step]
        return self.turns[:, step] + (past_middle + (own_step - step)) * advance, advance / self.step_s

    def faster(self, factor: float) -> "Posterior":
        """The posterior of the same samples, if they come `factor` times as fast."""
        grid = self.grid.faster(factor)
        clock = replace(self, prior=replace(self.prior, grid=grid), step_s=grid.step_s, fps=grid.fps)
        return replace(
            clock, grid_hz=grid.rate_hz, rate_hz=self.rate_hz * factor, snr_hz=self.snr_hz * factor
        )

    def advanced(self, lead_cycles: Tensor) -> "Posterior":
        """The posterior with its phase moved ahead by `(batch, step)` cycles, and its rates to match."""
        gained_cycles = pad(lead_cycles.diff(), (0, 1))
        faster_hz = blur(gained_cycles / self.step_s, 1 / self.step_s, _LASTING_S)
        rate_hz = (self.rate_hz + faster_hz).maximum(self.rate_hz / 2)
        grid_steps = (rate_hz / self.rate_hz).log() / (self.grid_hz[1] / self.grid_hz[0]).log()
        beats = self.single_beats
        return replace(
            self,
            probability=_slid((self.probability + _TINY).log(), grid_steps).softmax(-1),
            rate_hz=rate_hz,
            turns=self.turns + lead_cycles,
            advance=self.advance + gained_cycles,
            single_beats=beats and replace(beats, lead_cycles=beats.lead_cycles + gained_cycles),
        )


def _slid(values: Tensor, distance: Tensor) -> Tensor:
    """Slide `(..., n)` up its last axis by `(...)` places, which need not be whole. Its ends hold."""
    last = values.shape[-1] - 1
    source = torch.arange(last + 1, device=values.device) - distance[..., None]
    below = source.detach().floor()
    neighbours = (values.gather(-1, (below.long() + offset).clamp(0, last)) for offset in (-1, 0, 1, 2))
    return cubic_between(*neighbours, fraction=source - below)


# --- From a signal to its posterior -------------------------------------------------------------------------

_WORST_LOG_ODDS = -20.0  # of a state against the best of its step, which bounds the harm of one wild step
_BITS = math.log2(math.e)  # in a nat
_MODE_S, _MODE_WIDTH = 1.0, 0.06  # the likeliest rate is chosen after smoothing over time and log rate
_MODE_POWER = 30  # a rate that is a tenth less likely has 4 % of the say, so the choice has no jump
_NEAR = 0.2  # in log rate. Further off lies another rhythm, such as a harmonic at 0.69


@dataclass(frozen=True, eq=False)
class HiddenChain:
    """The hidden Markov model of a batch of signals: the prior, and how well each state explains the data.

    Attributes:
        prior: The moves between states.
        weight: `(batch, step, rate, phase)`: each state's likelihood against noise alone, times the prior's
            weight on its rate, over `exp(log_scale)`.
        log_scale: `(batch, step)`.
        amplitude: `(batch, step)`, that of a pulse, in units of the noise.
        white: As in `Posterior`.
        precision: Likewise.
        interference: Likewise.
        changes: Likewise.
    """

    prior: Prior
    weight: Tensor
    log_scale: Tensor
    amplitude: Tensor
    white: Tensor
    precision: Tensor
    interference: Tensor
    changes: Tensor

    @classmethod
    def of(
        cls,
        changes: Tensor,
        precision: Tensor,
        seen: Tensor,
        prior: Prior,
        shape: PulseShape,
        *,
        is_filtered: bool = False,
    ) -> "HiddenChain":
        """Whiten a signal, and weigh each state by it.

        Args:
            changes: `(batch, time)`, from each sample of the signal to the next.
            precision: `(batch, time)`, the trust in each change, at any scale.
            seen: `(batch, time)`, from 0 to 1. What is not seen has no effect.
            prior: For that `seen`.
            shape: What a pulse looks like.
            is_filtered: Whether it may have been band-passed, so that its noise does not show above the band.
        """
        fps = prior.grid.fps
        noise_hz = noise_band_hz(prior.band_bpm, fps, is_filtered=is_filtered)
        white, precision, floor = whiten(changes, precision, seen, fps, noise_hz, shape.burst_share)
        interference = torch.zeros_like(white)
        if prior.terms_per_s is not None:
            interference = ruled_out_part(white, prior.terms_per_s, prior.grid, shape)
            white = white - interference
        log_odds, amplitude, sizes = log_likelihood(white, precision, floor, prior.grid, shape)
        cost_per_s = prior.rarity_per_s + (0.0 if prior.terms_per_s is None else prior.terms_per_s)
        borrowed_per_s = borrowed_cost_per_s(sizes, cost_per_s, prior.grid, shape)
        log_odds = log_odds - (borrowed_per_s * prior.grid.step_s * prior.seen[..., None])[..., None]
        best = log_odds.detach().amax((2, 3)).clamp(min=0)
        # This is the posterior's largest array, so it is changed in place. `exp2` is the faster exponential.
        shown = log_odds.sub_(best[..., None, None]).clamp_min_(_WORST_LOG_ODDS).mul_(_BITS).exp2_()
        faded = (-best).exp()[..., None, None]  # noise alone has odds of one
        by_rate = (-prior.cost).exp()[..., None]
        weight = torch.addcmul(prior.fades * faded * by_rate, shown, (1 - prior.fades) * by_rate)
        return cls(prior, weight, best, amplitude, white, precision, interference, changes * (seen > 0))

    def expected_slope(self) -> tuple[Tensor, Tensor]:
        """The mean cosine of the phase, `(batch, time)`, and `Posterior.log_odds`."""
        grid = self.prior.grid
        (states,), log_shares = self._smoothed(self.prior.phase_moves)
        rates = states.sum(-1)
        total = rates.sum(-1, keepdim=True)
        within_step = torch.arange(grid.hop, dtype=rates.dtype, device=rates.device) - (grid.hop - 1) / 2
        turns = phase_grid(rates)[:, None] + grid.rate_hz[:, None, None] * within_step / grid.fps
        slope = states.flatten(2) @ (2 * math.pi * turns).cos().flatten(0, 1) / total
        return slope.flatten(1)[:, : self.white.shape[-1]], self._log_odds(log_shares, rates / total)

    def posterior(self) -> Posterior:
        prior = self.prior
        (states, gains), log_shares = self._smoothed(
            prior.phase_moves, prior.phase_moves * prior.cycles_gained
        )
        rates = states.sum(-1)
        probability = rates / rates.sum(-1, keepdim=True)
        is_near = _near_the_mode(probability, prior)
        given_near = is_near / ((rates * is_near).sum(-1, keepdim=True) + 1e-30)
        phases, angle = (given_near[:, :, None] @ states)[:, :, 0], 2 * math.pi * phase_grid(rates)
        resultant = torch.complex(phases @ angle.cos(), phases @ angle.sin())
        mean_advance = (gains.sum(-1) * given_near).sum(-1)
        turns, slip = unwrapped(angle_of(resultant) / (2 * math.pi), mean_advance)
        return Posterior(
            probability=probability,
            grid_hz=prior.grid.rate_hz,
            step_s=prior.grid.step_s,
            fps=prior.grid.fps,
            seen=prior.seen,
            rate_hz=(rates * given_near) @ prior.grid.rate_hz,
            turns=turns,
            advance=mean_advance - slip,
            slip=slip,
            coherence=resultant.abs(),
            rivals=probability * (1 - is_near),
            log_odds=self._log_odds(log_shares, probability),
            log_total=log_shares.sum(-1),
            snr_hz=self.amplitude.square() * prior.grid.fps / 4,
            white=self.white,
            precision=self.precision,
            interference=self.interference,
            prior=prior,
            changes=self.changes,
            weight=self.weight.detach(),
        )

    def _smoothed(self, *moves: Tensor) -> tuple[list[Tensor], Tensor]:
        """What all of the data say of each step.

        Returns:
            For each of `moves`, the states' probabilities up to a factor, like `weight`, with the next move
            of the phase weighted by it; and the step's share of `log_total`.
        """
        past, given_past = forward(self.weight, self.prior.phase_moves, self.prior.rate_moves)
        future, given_future = backward(self.weight, self.prior.phase_moves, self.prior.rate_moves)
        future = future.movedim(2, 0).flatten(1, 2)  # with the rate first, a move is one product
        states = [future.bmm(x.mT).unflatten(1, past.shape[:2]).movedim(0, 2).mul_(past) for x in moves]
        return states, (given_past.log() + given_future.log()) / 2 + self.log_scale

    def _log_odds(self, log_shares: Tensor, probability: Tensor) -> Tensor:
        return log_shares + (probability * self.prior.cost).sum(-1)


def _near_the_mode(probability: Tensor, prior: Prior) -> Tensor:
    """From 1 at the likeliest rate of each step to 0 far from it, like `probability`."""
    grid = prior.grid
    apart = (grid.rate_hz[:, None] / grid.rate_hz).log()
    lasting = blur(probability.mT * (prior.seen[:, None] + 1e-3), 1 / grid.step_s, _MODE_S).mT
    lasting = lasting @ (-((apart / _MODE_WIDTH).square() / 2).clamp(max=30)).exp()
    # Rates below half of the best have no say. The floor keeps their powers clear of subnormal numbers.
    say = (lasting / lasting.amax(-1, keepdim=True)).clamp(min=0.5) ** _MODE_POWER
    return (say / say.sum(-1, keepdim=True)) @ (-((apart / _NEAR) ** 4 / 2).clamp(max=30)).exp()


def unwrapped(phase_cycles: Tensor, mean_advance: Tensor) -> tuple[Tensor, Tensor]:
    """`Posterior.turns` and `slip`: between two steps, add the whole cycles that come nearest to the mean."""
    unexplained = mean_advance[:, :-1] - phase_cycles.diff()
    whole_cycles = unexplained.detach().round()
    return phase_cycles + pad(whole_cycles.cumsum(-1) % 2, (1, 0)), pad(unexplained - whole_cycles, (0, 1))
