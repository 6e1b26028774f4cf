"""What is believed of a heart before any data: how its phase and its rate move."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from rppg_torch.model.cost.terms import Scalar
from rppg_torch.signals import BAND_BPM

STEP_S = 0.4
"""Between the steps of the chain. The rate is constant within one."""

_N_PHASES = 24  # one is about as wide as a step's jitter at the slowest rate
_RATE_SPACING = 0.04  # in a step, neighbouring rates drift apart by less than the jitter
_SURGE = 64.0  # times the variance of a calm step
_LEAST = 1e-8  # of any move of the phase. It keeps products clear of float32's subnormal numbers
_LEAP = 1e-10  # the probability of a jump to any one other rate


@dataclass(frozen=True, eq=False)
class Heart:
    """A Markov chain over phase and rate. `scripts/study_ablation.py` tries other values.

    Attributes:
        jitter_cycles: The standard deviation of one beat's length about the rate.
        wander: How far the rate moves in a calm second, as a fraction.
        surges: The share of steps in which it moves eight times as far.
        fades: The share of steps in which the pulse does not show at all.
        edge_per_s: The log odds against a rate at the edge of the band, for each second that it lasts.
        jumps: The share of steps in which the phase jumps, as at an early beat or when frames are lost.
        jump_s: The mean size of a jump. It is as likely to go back as forward.
    """

    jitter_cycles: Scalar = 0.055
    wander: Scalar = 0.014
    surges: float = 0.04
    fades: float = 0.05
    edge_per_s: float = 0.6
    jumps: float = 0.06
    jump_s: float = 0.12

    def phase_moves(self, rate_hz: Tensor, step_s: float) -> tuple[Tensor, Tensor]:
        """From one phase to another: the probability, and the cycles gained. Both `(rate, from, to)`."""
        phase, due = phase_grid(rate_hz), (rate_hz * step_s)[:, None, None]
        early = (phase - phase[:, None] - due + 0.5) % 1 - 0.5
        early = torch.stack([early - 1, early, early + 1])  # the ways round to one phase
        usual = (-early.square() / (2 * self.jitter_cycles**2 * due)).exp() + _LEAST
        jumping = (-early.abs() / (self.jump_s * rate_hz[:, None, None])).exp()
        usual, jumping = (x / x.sum((0, -1), keepdim=True) for x in (usual, jumping))
        ways = torch.lerp(usual, jumping, self.jumps)
        return ways.sum(0), due + (ways * early).sum(0) / ways.sum(0)

    def rate_moves(self, rate_hz: Tensor, step_s: float) -> Tensor:
        """The probability of going from one rate to another, `(rate, rate)`. It is symmetric."""
        identity = torch.ones_like(rate_hz).diag_embed()
        laplacian = identity.diff(dim=0).mT @ identity.diff(dim=0)
        calm = self.wander**2 * step_s / (rate_hz[1] / rate_hz[0]).log().square() / 2
        # An implicit step of diffusion has the right variance even when that is finer than the grid.
        usual, surging = (torch.linalg.inv_ex(identity + q * calm * laplacian).inverse for q in (1, _SURGE))
        return torch.lerp(usual, surging, self.surges).clamp(min=0) + _LEAP

    def rarity_per_s(self, rate_hz: Tensor, band_bpm: tuple[float, float]) -> Tensor:
        """A flat-topped prior. Noise is least like its fitted spectrum at the edges of the band."""
        low, high = map(math.log, widened(band_bpm))
        return self.edge_per_s * ((2 * (60 * rate_hz).log() - low - high) / (high - low)) ** 4


def widened(band_bpm: tuple[float, float]) -> tuple[float, float]:
    """At least the default band. In a narrow one there may be nothing but the pulse to measure noise by."""
    return min(band_bpm[0], BAND_BPM[0]), max(band_bpm[1], BAND_BPM[1])


def rate_grid(band_bpm: tuple[float, float], like: Tensor) -> Tensor:
    """The rates of the chain in Hz, evenly spaced in their logarithm."""
    low, high = (math.log(bpm / 60) for bpm in band_bpm)
    n_rates = max(2, 1 + round((high - low) / _RATE_SPACING))
    return torch.linspace(low, high, n_rates, dtype=like.dtype, device=like.device).exp()


def phase_grid(like: Tensor) -> Tensor:
    """The phases of the chain, in cycles."""
    return torch.arange(_N_PHASES, dtype=like.dtype, device=like.device) / _N_PHASES
