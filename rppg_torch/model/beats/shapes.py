"""What a span from one beat to the next looks like in `Upstrokes`: beforehand, and as a recording shows."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.tensors import to_tensor
from rppg_torch.model.beats.upstrokes import DRAIN_PER_S, SMOOTHING_S
from rppg_torch.model.observation.colours import LOW_PASS_CYCLES, high_pass_gain
from rppg_torch.model.posterior.grid import widened

_LONGEST_S = 2.5  # a longer interval is several spans, all but the first of them silent
# At an interval of 1 s, the upstroke lasts so long, and the fall is steepest so long after it. Both go with
# the root of the interval, as the ejection does, up to `_SLOWEST_S`.
_RISE_S, _FALL_S, _SLOWEST_S = 0.29, 0.12, 1.2
_N_POINTS, _N_HARMONICS = 256, 23
# A recording's own shape covers the upstroke and the dicrotic wave. Any longer, and it could hold the early
# beat of a pair. It stretches only a little, since a beat cannot know when the next will come.
_OWN_S, _KNOT_S, _OWN_STRETCH = 0.6, 0.05, 0.15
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
    inside, stretch = age_s < length_s, length_s.clip(max=_SLOWEST_S)

    # One cycle of the slope: a quick rise, and a fall of the same area.
    cycle, orders = (np.arange(_N_POINTS) + 0.5) / _N_POINTS, np.arange(1, _N_HARMONICS + 1)
    own_time_s = cycle * length_s / np.sqrt(stretch)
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

    from_knot_s = (age_s / stretch**_OWN_STRETCH)[..., None] - np.arange(0, _OWN_S - 1e-9, _KNOT_S)
    knots = (1 - np.abs(from_knot_s) / _KNOT_S).clip(0)
    return length_s[:, 0], age_s, inside, usual * inside, knots * inside[..., None]
