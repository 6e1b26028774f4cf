"""Stage 2 of the joint model: make several accounts of the noise and the colour, and let the data choose.

An account is a covariance, a colour of the pulse, and the stretch of time that they are fitted to. Each gives
one combination of the regions. They are blended by their evidence, so the answer has no jump, and what the
choice gains by chance is paid back as its `price`.

A short recording is one stretch. A long one is also cut into overlapping blocks, which run side by side in
the batch. At each moment the whole and the blocks are blended too. So the weights follow a light or a pose
that changes, a steady recording still gains from its length, and the result is one signal with no seam.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from rppg_torch.dsp.filters import blur
from rppg_torch.dsp.ragged import extent
from rppg_torch.dsp.windows import in_steps, sum_in_steps
from rppg_torch.model.combination import Adaptation, Combination, Noise, NoiseModel, adapt, measure_noise
from rppg_torch.model.likelihood import PulseShape, noise_band_hz, whiten
from rppg_torch.model.observation import Colours
from rppg_torch.model.prior import Prior
from rppg_torch.model.tunable import Scalar
from rppg_torch.signals import shares

_CLEAR_LOG_ODDS = 3.0  # accounts whose log odds differ by less are blended
_BLOCK_S = 50.0  # they overlap by half
_LONG_S = 80.0  # a recording that is no longer has no blocks
_BLEND_S = 6.0  # the standard deviation of the time over which the blocks are judged
# What one in twenty reaches of the calibration's simulated talkers with no pulse; and the edge's width.
_NOISE_LOG_ODDS, _NOISE_SPREAD = 20.0, 3.0
# The quick odds for a rhythm: the hop of their frames, the hops in one, and how long a rate lasts.
_HOP_S, _FRAME_HOPS, _LASTING_S = 1.6, 3, 4.0
_FAINT_SNR = (3.0, 0.6)  # in a frame, of a pulse that can just be followed, and of its second harmonic


@dataclass(frozen=True, eq=False)
class Weights:
    """The blend of the accounts of one stretch of time.

    Attributes:
        noise: The changes of the regions, and their covariance.
        skin: `(batch, region)`, the gain that each region is expected to have.
        colour: `(batch, channel)`, the pulse's colour.
        price: `(batch, change)`, the nats that the choice costs, spread over the time that has data.
    """

    noise: Noise
    skin: Tensor
    colour: Tensor
    price: Tensor

    def combination(self) -> Combination:
        """The maximum ratio combination of the regions."""
        return self.noise.combine(self.skin, self.colour)

    def adapted(
        self,
        pilot: Tensor,
        log_odds: Tensor,
        fps: float,
        freedom: tuple[Scalar, Scalar],
        settings: Adaptation,
    ) -> Combination:
        """That combination, corrected by a pilot of the pulse. It and its log odds are `(batch, change)`."""
        first = self.combination()
        adapted = adapt(first, pilot, self.noise, self.skin, self.colour, fps, freedom, settings)
        # Weights may sharpen a rhythm, but nothing can be learnt from a pilot that noise could have given.
        is_proven = ((log_odds.sum(-1, keepdim=True) - _NOISE_LOG_ODDS) / _NOISE_SPREAD).sigmoid()
        return first.towards(adapted, is_proven)


def weigh(
    observed: Colours,
    weight: Tensor,
    colours: tuple[Tensor, Tensor],
    shrinkage: Scalar,
    model: NoiseModel,
    judge: "RhythmOdds",
) -> Weights:
    """Blend every covariance and every colour by the odds for a pulse that each pair gives.

    Less shrinkage cancels more of the motion, and more of the pulse too. A wrong colour cancels the pulse.

    Args:
        observed: One stretch of each item.
        weight: `(batch, region)`, each region's share of skin.
        colours: From `possible_colours`.
        shrinkage: Of the covariance.
        model: The constants of the noise.
        judge: Gives the odds.
    """
    (signatures, log_prior), seen = colours, observed.seen
    skin = (weight + 1e-12) ** model.skin_power * (observed.visible.sum(-1) + 1e-3)
    skin = skin / skin.amax(-1, keepdim=True)

    def mean_colour(share: Tensor) -> Tensor:
        return normalize((share[..., None] * signatures).sum(0), dim=-1)

    noises = measure_noise(observed, skin, mean_colour(log_prior.exp()), shrinkage, model)
    if len(noises) * len(signatures) == 1:
        return Weights(noises[0], skin, signatures[0], torch.zeros_like(seen))
    accounts = [noise.combine(skin, signature) for noise in noises for signature in signatures]
    log_odds = judge.of(accounts, seen).sum(-1)
    share, price = _blend(log_odds, log_prior.repeat(len(noises), 1) - math.log(len(noises)))
    share = share.unflatten(0, (len(noises), -1))
    inverses = torch.stack([noise.inverse_covariance for noise in noises])
    noise = replace(noises[0], inverse_covariance=(share.sum(1)[..., None, None] * inverses).sum(0))
    return Weights(noise, skin, mean_colour(share.sum(0)), price[:, None] * shares(seen))


def _blend(log_odds: Tensor, log_prior: Tensor) -> tuple[Tensor, Tensor]:
    """Each account's share, along the first axis; and the price in nats, its divergence from the prior."""
    log_share = (log_odds / _CLEAR_LOG_ODDS + log_prior).log_softmax(0)
    return log_share.exp(), (log_share.exp() * (log_share - log_prior)).sum(0)


# --- The evidence of an account ----------------------------------------------------------------------------


@dataclass(frozen=True, eq=False)
class RhythmOdds:
    """The log odds that a signal holds a rhythm, at a tenth of the cost of its posterior.

    In each frame, a sinusoid of Rayleigh amplitude with a mean SNR of `s` has log odds of `p s / (1 + s) -
    log(1 + s)`, where `p` is the power at its rate over the noise's. Those of a fundamental and its second
    harmonic are summed over the time that a rate lasts, and then averaged over the rates.
    """

    prior: Prior
    shape: PulseShape

    @property
    def hop(self) -> int:
        """The changes from one frame to the next."""
        return round(_HOP_S * self.prior.grid.fps)

    def of(self, accounts: Sequence[Combination], seen: Tensor) -> Tensor:
        """`(account, batch, frame)`. Beyond a clear pulse they grow only as the log of its power does."""
        fps, hop, seen = self.prior.grid.fps, self.hop, seen.repeat(len(accounts), 1)
        changes = torch.cat([account.changes for account in accounts])
        precision = torch.cat([account.precision for account in accounts])
        band_hz = noise_band_hz(self.prior.band_bpm, fps)
        white, trust, _ = whiten(changes, precision, seen, fps, band_hz, self.shape.burst_share)

        hz = torch.stack([self.prior.grid.rate_hz, 2 * self.prior.grid.rate_hz])
        snr = torch.stack([torch.full_like(hz[0], one) for one in _FAINT_SNR]) * (hz < band_hz[1])
        by_rate = (self._power(white, trust, hz) * (snr / (1 + snr)) - snr.log1p()).sum(-2)
        # Hann frames that overlap hold about twice as many independent ones as fit end to end.
        by_rate = by_rate * (2 / _FRAME_HOPS) - self.prior.rarity_per_s * (hop / fps)
        filled, n_frames = sum_in_steps(seen, hop) / hop, _frames_under(_LASTING_S, fps / hop)
        lasting = blur(by_rate.mT * filled[:, None], fps / hop, _LASTING_S) * n_frames
        log_odds = (lasting.logsumexp(1) - math.log(lasting.shape[1])) / n_frames
        clear = hop / 2  # the odds of `n` samples whose noise is unknown are `n / 2` times the log of the SNR
        log_odds = clear * (log_odds / clear).asinh()
        own_share = filled / (
            blur(filled, fps / hop, _LASTING_S) + 1e-3
        )  # so the frames at an end count in full
        return (log_odds * own_share).unflatten(0, (len(accounts), -1))

    def _power(self, white: Tensor, trust: Tensor, hz: Tensor) -> Tensor:
        """`(batch, frame, *hz.shape)`, with a mean of one in noise."""
        hop, length = self.hop, _FRAME_HOPS * self.hop
        taper = torch.hann_window(length, dtype=white.dtype, device=white.device)
        before = (length - hop) // 2
        ends = before, length - hop - before + -white.shape[-1] % hop
        frames = pad(white * (trust + 1e-9).sqrt(), ends).unfold(-1, length, hop)
        time_s = torch.arange(length, dtype=white.dtype, device=white.device) / self.prior.grid.fps
        angle = 2 * math.pi * time_s[:, None] * hz.flatten()
        power = sum((frames @ (wave * taper[:, None])).square() for wave in (angle.cos(), angle.sin()))
        by_chance = pad(trust, ends).unfold(-1, length, hop) @ taper.square()
        return (power / (by_chance[..., None] + 1e-2)).unflatten(-1, hz.shape)


def _frames_under(width_s: float, frames_hz: float) -> float:
    """The frames that a Gaussian with a peak of one sums."""
    return math.sqrt(2 * math.pi) * width_s * frames_hz


# --- Following a long recording ----------------------------------------------------------------------------


@dataclass(frozen=True)
class Tiling:
    """Cuts each item into blocks of `length` changes, end to end. The first starts `lead` changes early."""

    length: int
    lead: int

    @classmethod
    def all_for(cls, observed: Colours) -> list["Tiling"]:
        """Two that overlap by half; or none, if no item can be long, or there is nothing to weigh."""
        length = round(_BLOCK_S * observed.fps)
        is_needed = (
            observed.seen.shape[-1] > _LONG_S * observed.fps and observed.values.shape[1:3].numel() > 1
        )
        return [cls(length, 0), cls(length, length // 2)] if is_needed else []

    def cut(self, x: Tensor) -> Tensor:
        """From `(batch, ..., change)` to `(batch * block, ..., length)`."""
        return in_steps(pad(x, (self.lead, 0)), self.length).movedim(-2, 1).flatten(0, 1)

    def joined(self, blocks: Tensor, like: Tensor) -> Tensor:
        """Undo `cut`, to the shape `(batch, change)` of `like`."""
        return blocks.reshape(len(like), -1)[:, self.lead : self.lead + like.shape[-1]]

    def blocks_of(self, observed: Colours) -> Colours:
        n_blocks = math.ceil((observed.seen.shape[-1] + self.lead) / self.length)
        # A block has one more sample than it has changes, and shares it with the next.
        samples = pad(observed.values, (self.lead, self.length)).unfold(-1, self.length + 1, self.length)
        return replace(
            observed,
            values=samples[..., :n_blocks, :].movedim(-2, 1).flatten(0, 1),
            visible=self.cut(observed.visible),
            seen=self.cut(observed.seen),
            variance=self.cut(observed.variance - 1) + 1,  # which is one in the padding
        )


def follow(
    accounts: Sequence[Combination], seen: Tensor, may_change: Tensor, judge: RhythmOdds
) -> tuple[Combination, Tensor]:
    """At each moment, blend the combination of the whole, which comes first, with those of the blocks.

    An account's evidence is the odds for a pulse times the likelihood of its noise. All pass the pulse alike,
    so the second is higher for one that leaves less. Otherwise one that passed a rhythmic motion would win.

    `may_change` is `(batch, 1)`, from 0 for an item that keeps to its whole, to 1.

    Returns:
        The blend, with the whole's `response`; and the accounts' shares in it, `(account, batch, change)`.
    """
    if len(accounts) == 1:
        return accounts[0], torch.ones_like(seen)[None]
    fps, hop = judge.prior.grid.fps, judge.hop
    changes = torch.stack([account.changes for account in accounts])
    energy = sum_in_steps(changes.square() * seen, hop)
    log_noise = -sum_in_steps(seen, hop) / 2 * (energy + 1e-12).log()
    log_evidence = judge.of(accounts, seen) + log_noise - log_noise.mean(0)
    log_evidence = blur(log_evidence, fps / hop, _BLEND_S) * _frames_under(_BLEND_S, fps / hop)
    share = (log_evidence / _CLEAR_LOG_ODDS).softmax(0).repeat_interleave(hop, -1)
    smooth = blur(pad(share, (0, 4 * hop), "replicate"), fps, _HOP_S / 2)[..., : seen.shape[-1]]
    only_whole = (torch.arange(len(accounts), device=seen.device) == 0).to(seen.dtype)[:, None, None]
    is_long = extent(seen > 0) > _LONG_S * fps
    share = only_whole + may_change * is_long * (shares(smooth.clamp(min=0), 0) - only_whole)
    variance = (share / torch.stack([account.precision for account in accounts])).sum(0)
    return Combination((share * changes).sum(0), 1 / variance, accounts[0].response), share
