"""From one noisy signal to the posterior over its phase and rate."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.demodulation import angle_of, blur
from rppg_torch.dsp.windows import in_steps
from rppg_torch.model.posterior.chain import backward, forward
from rppg_torch.model.posterior.heart import STEP_S, Heart, phase_grid, rate_grid
from rppg_torch.model.posterior.likelihood import log_likelihood
from rppg_torch.model.posterior.whitening import noise_band_hz, whiten

_WORST_LOG_ODDS = -20.0  # of a state against the best of its step, which bounds the harm of one wild step
_BITS = math.log2(math.e)  # in a nat
_MODE_S, _MODE_WIDTH = 1.0, 0.06  # the likeliest rate is chosen after smoothing over time and log rate
_NEAR = 0.2  # in log rate. Further off lies another rhythm, such as a harmonic at 0.69


@dataclass(frozen=True, eq=False)
class Posterior:
    """What one signal says of the pulse. Tensors are `(batch, step)` unless said otherwise.

    All but `rivals` and `log_odds` assume that the rate is near its likeliest value.

    Attributes:
        step_s: The time between steps. The middle of the first is half of it after the first sample.
        seen: The share of each step that has data.
        turns: The likeliest phase of the signal's slope, in cycles. It is unwrapped, and then reduced modulo
            two, so that it keeps its digits however long the input is.
        advance: The cycles that `turns` gains before the next step.
        slip: The mean of the true gain, less `advance`. Summed over time, it is the probability of one more
            beat less that of one fewer.
        coherence: The mean resultant length of the phase: one if it is certain, and zero if unknown.
        rate_hz: The mean rate, without the swing from beat to beat.
        rivals: `(batch, step, rate)`, the probability of each rate of `grid_hz` that is far from `rate_hz`.
        grid_hz: `(rate,)`.
        log_odds: Each step's share of the log Bayes factor of a pulse against noise alone.
        snr_hz: The pulse's power over the density of the noise: the bandwidth in which they are equal.
        white: `(batch, time)`, the signal's slope with its noise made white.
        precision: `(batch, time)`, the trust that each sample was given, with a mean of one.
        fps: Samples a second of those two.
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

    def sampled(self, fps: float, n_samples: int, *, first: float = 0.0) -> tuple[Tensor, Tensor]:
        """`turns` and its rate in Hz, both `(batch, time)`, at samples `first`, `first + 1` and so on."""
        per_step = round(self.step_s * fps)
        index = torch.arange(n_samples, device=self.turns.device)
        place = (index % per_step).to(self.turns.dtype).add(first).div(per_step) - 0.5
        step = (index // per_step + place.floor().long()).clamp(0, self.turns.shape[-1] - 1)
        advance = self.advance[:, step]
        return self.turns[:, step] + (place + (index // per_step - step)) * advance, advance / self.step_s


def infer(
    changes: Tensor,
    precision: Tensor,
    seen: Tensor,
    fps: float,
    band_bpm: tuple[float, float],
    heart: Heart | None = None,
    *,
    is_filtered: bool = False,
) -> Posterior:
    """Infer the phase and the rate of the pulse in a signal.

    Args:
        changes: `(batch, time)`, from each sample of the signal to the next.
        precision: `(batch, time)`, the trust in each change, at any scale.
        seen: `(batch, time)`, from 0 to 1. What is not seen has no effect.
        fps: Samples a second.
        band_bpm: The rates that are searched.
        heart: The prior.
        is_filtered: Whether it may have been band-passed, so that its noise does not show above the band.
    """
    chain = _Chain.of(changes, precision, seen, fps, band_bpm, heart or Heart(), is_filtered)
    seen, step_s, grid_hz = chain.seen, chain.step_s, chain.grid_hz
    (states, gained), log_odds = chain.smoothed(chain.phase_moves, chain.phase_moves * chain.gains)
    joint, gained = states.sum(-1), gained.sum(-1)
    rates = joint / joint.sum(-1, keepdim=True)
    is_near = _near_the_mode(rates, seen, grid_hz, step_s)
    given_near = is_near / ((joint * is_near).sum(-1, keepdim=True) + 1e-30)
    phases = (given_near[:, :, None] @ states)[:, :, 0]

    angle = 2 * math.pi * phase_grid(changes)
    resultant = torch.complex(phases @ angle.cos(), phases @ angle.sin())
    wrapped, mean_advance = angle_of(resultant) / (2 * math.pi), (gained * given_near).sum(-1)
    slip = pad((mean_advance[:, :-1] - wrapped.diff() + 0.5) % 1 - 0.5, (0, 1))
    whole_turns = (mean_advance - slip)[:, :-1] - wrapped.diff()
    return Posterior(
        step_s=step_s,
        seen=seen,
        turns=wrapped + pad(whole_turns.detach().round().cumsum(-1) % 2, (1, 0)),
        advance=mean_advance - slip,
        slip=slip,
        coherence=resultant.abs(),
        rate_hz=(joint * given_near) @ grid_hz,
        rivals=rates * (1 - is_near),
        grid_hz=grid_hz,
        log_odds=log_odds + (rates * chain.rarity).sum(-1),
        snr_hz=chain.snr_hz,
        white=chain.white,
        precision=chain.precision,
        fps=fps,
    )


def log_evidence(
    changes: Tensor,
    precision: Tensor,
    seen: Tensor,
    fps: float,
    band_bpm: tuple[float, float],
    heart: Heart | None = None,
) -> Tensor:
    """Only the log odds of a pulse against noise, `(batch,)`. The arguments are those of `infer`."""
    chain = _Chain.of(changes, precision, seen, fps, band_bpm, heart or Heart())
    given_past = forward(chain.likelihood, chain.phase_moves, chain.rate_moves, keep=False)[1]
    return (given_past.log() + chain.log_scale).sum(-1)


def expected_slope(
    changes: Tensor,
    precision: Tensor,
    seen: Tensor,
    fps: float,
    band_bpm: tuple[float, float],
    heart: Heart | None = None,
) -> tuple[Tensor, Tensor]:
    """Only the mean cosine of the phase, like `changes`, and the log odds that `log_evidence` gives."""
    chain = _Chain.of(changes, precision, seen, fps, band_bpm, heart or Heart())
    (states,), log_odds = chain.smoothed(chain.phase_moves)
    angle, hop = 2 * math.pi * phase_grid(changes), round(chain.step_s * fps)
    offset_s = (torch.arange(hop, dtype=changes.dtype, device=changes.device) - (hop - 1) / 2) / fps
    cosines = (angle[:, None] + 2 * math.pi * chain.grid_hz[:, None, None] * offset_s).cos()
    states = states.flatten(2)
    slope = states @ cosines.flatten(0, 1) / states.sum(-1, keepdim=True)
    return slope.flatten(1)[:, : changes.shape[-1]] * (seen > 0), log_odds.sum(-1)


@dataclass(frozen=True, eq=False)
class _Chain:
    """A hidden Markov model of one batch. `likelihood` is scaled down at each step by `exp(log_scale)`."""

    likelihood: Tensor
    log_scale: Tensor
    rarity: Tensor
    phase_moves: Tensor
    gains: Tensor
    rate_moves: Tensor
    grid_hz: Tensor
    step_s: float
    seen: Tensor
    white: Tensor
    precision: Tensor
    snr_hz: Tensor

    @classmethod
    def of(
        cls,
        changes: Tensor,
        precision: Tensor,
        seen: Tensor,
        fps: float,
        band_bpm: tuple[float, float],
        heart: Heart,
        is_filtered: bool = False,
    ) -> "_Chain":
        hop = max(1, round(STEP_S * fps))
        step_s, grid_hz = hop / fps, rate_grid(band_bpm, changes)
        noise_hz = noise_band_hz(band_bpm, fps, is_filtered=is_filtered)
        white, precision, floor = whiten(changes, precision, seen, fps, noise_hz)
        seen = in_steps(seen, hop).mean(-1)
        rarity = heart.rarity_per_s(grid_hz, band_bpm) * seen[..., None] * step_s
        log_odds, amplitude = log_likelihood(white, precision, floor, grid_hz, rarity, fps, hop)
        best, snr_hz = log_odds.detach().amax((2, 3)).clamp(min=0), amplitude.square() * fps / 4
        # This is the posterior's largest array, so it is changed in place. `exp2` is the faster exponential.
        likelihood = log_odds.sub_(best[..., None, None]).clamp_(min=_WORST_LOG_ODDS).mul_(_BITS).exp2_()
        likelihood = (
            likelihood + (heart.fades / (1 - heart.fades) * (-best[..., None] - rarity).exp())[..., None]
        )
        best = best + math.log1p(-heart.fades)
        moves = *heart.phase_moves(grid_hz, step_s), heart.rate_moves(grid_hz, step_s)
        return cls(likelihood, best, rarity, *moves, grid_hz, step_s, seen, white, precision, snr_hz)

    def smoothed(self, *moves: Tensor) -> tuple[list[Tensor], Tensor]:
        """What all of the data say of each step.

        Returns:
            For each of `moves`, the states' probabilities up to a factor, like `likelihood`, with the next
            move of the phase weighted by it; and the step's share of the log evidence.
        """
        past, given_past = forward(self.likelihood, self.phase_moves, self.rate_moves)
        future, given_future = backward(self.likelihood, self.phase_moves, self.rate_moves)
        future = future.movedim(2, 0).flatten(1, 2)  # with the rate first, a move is one product
        states = [future.bmm(x.mT).unflatten(1, past.shape[:2]).movedim(0, 2).mul_(past) for x in moves]
        return states, (given_past.log() + given_future.log()) / 2 + self.log_scale


def _near_the_mode(rates: Tensor, seen: Tensor, grid_hz: Tensor, step_s: float) -> Tensor:
    """From 1 at the likeliest rate of each step to 0 far from it, like `rates`."""
    apart = (grid_hz[:, None] / grid_hz).log()
    lasting = blur(rates.detach().mT * (seen[:, None] + 1e-3), 1 / step_s, _MODE_S).mT
    mode = (lasting @ (-(apart / _MODE_WIDTH).square() / 2).exp()).argmax(-1)
    return (-((apart / _NEAR) ** 4 / 2).clamp(max=30)).exp()[mode]
