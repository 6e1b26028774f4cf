"""From the posterior's phase to the mean heart rate of each window."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.ragged import Spans
from rppg_torch.dsp.tensors import angle_of, fade_out, phasor, to_tensor
from rppg_torch.model.posterior import Posterior, SingleBeats
from rppg_torch.signals import shares

_PEAK_LAG_S = 0.1  # from a beat's steepest rise to its peak, which decides the window that it is in
_SOON = 10.0  # an odd interval that reaches only a little way into a window changes its count
_UNSEEN_DOUBT = 1.5  # where some beats are in doubt, others are missed outright
_FEWEST_BEATS = (2.0, 1.5)
_UNEVEN = 0.11  # a swing of 20 % with every fifth beat gives 0.1, and one early beat among twelve 0.2


@dataclass(frozen=True, eq=False)
class Count:
    """The beats of some windows, by a posterior. Rates are `(batch, window)`, at the true frame rate.

    Attributes:
        step: `(batch, window, n)`, the posterior's steps that each window touches.
        weight: Like `step`, the share of the advance from each step to the next that counts.
        likeliest_bpm: The rate along the likeliest phase.
        slip: The mean number of cycles that the true phase gains on that, from -1/2 to 1/2.
        step_bpm: `(batch, 1)`, the rate of one cycle a step.
        cycle_bpm: What one more cycle would add to the rate.
        singly: From 0 to 1, how far the beats were counted one by one.
        miscount: The variance that this adds to the number of beats.
        unevenness: By that count, the root mean square of each log interval less the mean of its neighbours'.
    """

    step: Tensor
    weight: Tensor
    likeliest_bpm: Tensor
    slip: Tensor
    step_bpm: Tensor
    cycle_bpm: Tensor
    singly: Tensor
    miscount: Tensor
    unevenness: Tensor

    @classmethod
    def of(cls, posterior: Posterior, spans: Spans) -> "Count":
        step_s, like = posterior.grid.true_step_s, posterior.advance
        step_bpm = to_tensor(60 / step_s, like.device, like.dtype)
        start, length = spans.start_s * step_bpm / 60, spans.length_s / step_s  # in steps
        step, weight = _steps_within(posterior, start, length)
        cycle_bpm = step_bpm / weight.sum(-1).clamp(min=1e-3)
        mean_cycles = _total(posterior.advance + posterior.slip, step, weight)
        slip = _net_slip(posterior.slip[:, None].take_along_dim(step, -1), weight)
        nothing = torch.zeros_like(slip)
        count = cls(step, weight, (mean_cycles - slip) * cycle_bpm, slip, step_bpm, cycle_bpm, *[nothing] * 3)
        if posterior.single_beats is None:
            return count
        first_upstroke = start - _PEAK_LAG_S / posterior.step_s
        return count._with_single_beats(posterior.single_beats, first_upstroke, length)

    def _with_single_beats(self, single: SingleBeats, start: Tensor, length: np.ndarray) -> "Count":
        """The intervals between a window's first and last beats, over the time that they take.

        `start`, `(batch, window)`, and `length`, `(batch, 1)`, are in steps.
        """
        n_samples = single.upstrokes.shape[-1]
        sample = self.step[..., None] * n_samples + torch.arange(n_samples, device=self.step.device)
        is_new = pad(self.step.diff() > 0, (1, 0), value=True)  # past the ends, the steps repeat
        beats = single.upstrokes.flatten(1)[:, None].take_along_dim(sample.flatten(2), -1)
        elapsed = sample - start[..., None, None] * n_samples
        remaining = to_tensor(length[..., None, None] * n_samples, start.device, start.dtype) - elapsed
        beats = beats * ((elapsed.minimum(remaining) + 0.5).clamp(0, 1) * is_new[..., None]).flatten(2)
        n_beats, so_far = beats.sum(-1), beats.cumsum(-1)
        is_between = so_far.clamp(max=1) * (n_beats[..., None] - so_far).clamp(0, 1)
        steps_between = (is_between.sum(-1) / n_samples).clamp(min=1)
        led_bpm = self.total(single.lead_cycles) * self.cycle_bpm
        rate_bpm = self.step_bpm * (n_beats - 1) / steps_between + led_bpm
        share = single.share[:, None].take_along_dim(self.step, -1)
        singly = (share * (_SOON * self.weight).clamp(max=1)).amax(-1) * fade_out(n_beats, *_FEWEST_BEATS)
        # Where the two counts are mixed, their difference is in doubt too.
        apart_cycles = (rate_bpm - self.likeliest_bpm) / self.cycle_bpm
        miscount = singly * (
            _UNSEEN_DOUBT * self.total(single.miscount) + (1 - singly) * apart_cycles.square()
        )
        unevenness = self.total(single.unevenness) / self.total(single.upstrokes.sum(-1)).clamp(min=1)
        return replace(
            self,
            likeliest_bpm=self.likeliest_bpm.lerp(rate_bpm, singly),
            slip=self.slip * (1 - singly),
            singly=singly,
            miscount=miscount,
            unevenness=(unevenness + 1e-9).sqrt(),
        )

    @property
    def rate_bpm(self) -> Tensor:
        """The likeliest rate, moved towards the next count of beats as a slip becomes likely.

        The posterior's mean would move by `slip` cycles, and so put a little error into every window. Its
        mode would jump by a whole cycle at even odds, where `slip` is 1/2. `(2 slip)^3 / 2` is the lowest odd
        power that is flat at zero, like the mode, and halfway at even odds, like the mean.
        """
        hedge_cycles = (2 * self.slip) ** 3 / 2
        return self.likeliest_bpm + hedge_cycles * self.cycle_bpm

    def within(self, band_bpm: tuple[float, float]) -> Tensor:
        """`rate_bpm` held to the band, and NaN with no data. Single beats may be counted below the band."""
        rate_bpm = self.rate_bpm.clamp(max=band_bpm[1])
        rate_bpm = rate_bpm.clamp(min=band_bpm[0]).lerp(rate_bpm, self.singly)
        return torch.where(self.weight.any(-1), rate_bpm, torch.nan)

    @property
    def is_irregular(self) -> Tensor:
        return (self.singly > 0.5) & (self.unevenness > _UNEVEN)

    def total(self, steps: Tensor) -> Tensor:
        """Sum `(batch, ..., step)` over each window, `(batch, ..., window)`."""
        return _total(steps, self.step, self.weight)

    def mean(self, steps: Tensor) -> Tensor:
        """Likewise, the mean."""
        return _total(steps, self.step, shares(self.weight))


def counted_rate_bpm(posterior: Posterior, pulse: Tensor, spans: Spans) -> Tensor:
    """Each window's rate by the posterior of a `(batch, time)` pulse; NaN where that pulse is flat."""
    rate_bpm = Count.of(posterior, spans).within(posterior.prior.band_bpm)
    return torch.where(spans.count(pulse.diff() != 0) > 0, rate_bpm, torch.nan)


def _steps_within(posterior: Posterior, start: Tensor, length: np.ndarray) -> tuple[Tensor, Tensor]:
    """`Count.step` and `weight`, of windows whose `start` and `length` are in steps.

    A window's first and last beats lie anywhere within a cycle of its ends, so those cycles fade in and out.
    """
    n_steps = posterior.seen.shape[-1]
    within = torch.arange(min(math.ceil(length.max()), n_steps) + 2, device=start.device)
    wanted = (start - 0.5).floor().long().clamp(min=-1)[..., None] + within
    step = wanted.clamp(0, n_steps - 1)
    cycles, seen = (
        x[:, None].take_along_dim(step, -1) for x in (posterior.rate_hz * posterior.step_s, posterior.seen)
    )

    def faded_in(elapsed: Tensor) -> Tensor:
        """The integral over the step of a weight that rises from 0 to 1 in one cycle."""
        ends_cycles = torch.stack([elapsed - 0.5, elapsed + 0.5]) * cycles
        integral = ends_cycles.clamp(0, 1).square() / 2 + (ends_cycles - 1).clamp(min=0)
        return integral.diff(dim=0)[0] / cycles

    elapsed = (wanted + 1).to(start.dtype) - start[..., None]
    remaining = to_tensor(length[..., None], start.device, start.dtype) - elapsed
    return step, (faded_in(elapsed) + faded_in(remaining) - 1).clamp(min=0) * seen * (wanted == step)


def _net_slip(slip: Tensor, weight: Tensor) -> Tensor:
    """The weighted sum of the steps' slips along the last axis, less any whole cycles.

    A slip is an angle: as it passes 1/2 it becomes -1/2, and at a weight below one a plain sum would jump.
    So the weights are cut into level slices. Each slice sums its steps in full, and the sums are averaged as
    angles.
    """
    weight, order = weight.sort(dim=-1, descending=True, stable=True)
    thickness = -pad(weight, (0, 1)).diff()
    resultant = (thickness * phasor(slip.gather(-1, order).cumsum(-1))).sum(-1)
    return angle_of(resultant) / (2 * math.pi)


def _total(steps: Tensor, step: Tensor, weight: Tensor) -> Tensor:
    rows = steps.reshape(len(steps), -1, 1, steps.shape[-1]).take_along_dim(step[:, None], -1)
    return (rows * weight[:, None]).sum(-1).view(*steps.shape[:-1], step.shape[1])
