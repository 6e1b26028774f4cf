"""Where each window's true rate lies, by a posterior: a mixture over the counts of beats and rival rates."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from rppg_torch.model.count import Count
from rppg_torch.model.posterior import Posterior
from rppg_torch.model.tunable import Scalar

TOLERANCE_BPM = 5.0
"""`confidence` is the probability that the candidate is this near the truth."""

_BISECTIONS = 16
_RIVAL_WIDTH = 0.02  # of its rate: half the spacing of the posterior's grid


class Doubt(NamedTuple):
    """What the posterior leaves open in each window. The first three are those of `Count`.

    Attributes:
        swing_bpm: The standard deviation of the rate from beat to beat, which makes the window's ends matter.
        incoherence: One less the mean coherence of the phase.
        miscount: The variance of the number of beats, where they were counted one by one.
        rivals: With one more axis: the probability of each of `rivals_bpm`.
    """

    likeliest_bpm: Tensor
    slip: Tensor
    cycle_bpm: Tensor
    swing_bpm: Tensor
    incoherence: Tensor
    miscount: Tensor
    rivals: Tensor
    rivals_bpm: Tensor

    @classmethod
    def of(cls, posterior: Posterior, count: Count) -> "Doubt":
        rate_bpm, rivals = posterior.advance * count.step_bpm, count.mean(posterior.rivals.mT).mT
        grid_bpm = posterior.grid_hz * posterior.step_s * count.step_bpm[..., None]
        return cls(
            count.likeliest_bpm,
            count.slip,
            count.cycle_bpm,
            swing_bpm=(count.mean(rate_bpm.square()) - count.mean(rate_bpm).square()).clamp(min=1e-2).sqrt(),
            incoherence=count.mean(1 - posterior.coherence).clamp(min=1e-6),
            miscount=count.miscount,
            rivals=rivals,
            rivals_bpm=grid_bpm.expand_as(rivals),
        )


@dataclass(frozen=True, eq=False)
class RateMixture:
    """The true rate of each window, as a mixture of logistic distributions. All are `(..., component)`.

    The first three are the likeliest count of beats, one fewer and one more. The rest are the rival rates.
    """

    weight: Tensor
    centre_bpm: Tensor
    scale_bpm: Tensor

    @classmethod
    def of(cls, doubt: Doubt, error: Mapping[str, Scalar]) -> "RateMixture":
        """A count is uncertain at its two ends, and by a whole cycle wherever the phase may have slipped."""
        # A logistic distribution has a variance of (pi scale)^2 / 3.
        cycles = (error["phase_cycles"] ** 2 * doubt.incoherence + 3 / math.pi**2 * doubt.miscount).sqrt()
        scale_bpm = ((cycles * doubt.cycle_bpm).hypot(error["swing"] * doubt.swing_bpm) + 1e-3)[..., None]
        slipped = (2 * doubt.slip.abs() + 1e-9) ** error["slip_power"] / 2
        fewer, more = slipped * (doubt.slip < 0), slipped * (doubt.slip > 0)
        counts = torch.stack([1 - fewer - more, fewer, more], -1) * (1 - doubt.rivals.sum(-1, keepdim=True))
        centres = torch.stack([doubt.likeliest_bpm + slip * doubt.cycle_bpm for slip in (0, -1, 1)], -1)
        return cls(
            torch.cat([counts, doubt.rivals], -1),
            torch.cat([centres, doubt.rivals_bpm], -1),
            torch.cat([scale_bpm, 2 * scale_bpm, 2 * scale_bpm, _RIVAL_WIDTH * doubt.rivals_bpm], -1),
        )

    def below(self, rate_bpm: Tensor) -> Tensor:
        """The probability that the true rate is lower than `rate_bpm`."""
        return (self.weight * ((rate_bpm[..., None] - self.centre_bpm) / self.scale_bpm).sigmoid()).sum(-1)

    def near(self, rate_bpm: Tensor) -> Tensor:
        """The probability that it is within `TOLERANCE_BPM`."""
        return self.below(rate_bpm + TOLERANCE_BPM) - self.below(rate_bpm - TOLERANCE_BPM)

    def density(self, rate_bpm: Tensor) -> Tensor:
        """That of the true rate at `rate_bpm`, per bpm."""
        apart = (rate_bpm[..., None] - self.centre_bpm) / self.scale_bpm
        return (self.weight * apart.sigmoid() * (-apart).sigmoid() / self.scale_bpm).sum(-1)

    def interval(self, fastest_bpm: float) -> Tensor:
        """The shortest 95 % of three, `(2, ...)`, by bisection. A slip is often likelier on one side."""
        likeliest_bpm = self.centre_bpm[..., 0]
        lower = torch.stack([torch.full_like(likeliest_bpm, share) for share in (0.025, 0.005, 0.045)])
        wanted, reach_bpm = torch.stack([lower, lower + 0.95]), 2.0 ** math.ceil(math.log2(fastest_bpm) - 1)
        ends_bpm = likeliest_bpm.expand_as(wanted)
        for halving in range(_BISECTIONS):
            ends_bpm = ends_bpm + (wanted - self.below(ends_bpm)).sign() * (reach_bpm / 2**halving)
        return ends_bpm.take_along_dim(ends_bpm.diff(dim=0).argmin(1, keepdim=True), 1)[:, 0]

    def interval_around(self, candidate_bpm: Tensor, fastest_bpm: float) -> tuple[Tensor, Tensor]:
        """The ends of `interval`, moved out if need be to hold the rate that is reported."""
        low_bpm, high_bpm = self.interval(fastest_bpm)
        return low_bpm.minimum(candidate_bpm - 0.01), high_bpm.maximum(candidate_bpm + 0.01)
