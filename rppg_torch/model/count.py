"""From the posterior's phase to the mean heart rate of each window."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._batch import Spans
from rppg_torch.dsp.tensors import angle_of, fade_out, phasor
from rppg_torch.model.posterior import Posterior, SingleBeats
from rppg_torch.signals import shares

_PEAK_LAG_S = 0.1  # from a beat's steepest rise to its peak, which decides the window that it is in
_SOON = 10.0  # an odd interval that reaches only a little way into a window changes its count
_UNSEEN_DOUBT = 1.5  # where some beats are in doubt, others are missed outright
_FEWEST_BEATS = (2.0, 1.5)
_UNEVEN = 0.11  # a swing of 20 % with every fifth beat gives 0.1, and one early beat among twelve 0.2


@dataclass(frozen=True, eq=False)
class Count:
    """The beats of some windows, by a posterior. Rates are `(batch, window)`.

    Attributes:
        step: `(batch, window, n)`, the posterior's steps that each window touches.
        weight: Like `step`, the share of the advance from each step to the next that counts.
        likeliest_bpm: The rate along the likeliest phase.
        slip: The mean number of cycles that the true phase gains on that, from -1/2 to 1/2.
        cycle_bpm: What one more cycle would add to the rate.
        singly: From 0 to 1, how far the beats were counted one by one.
        miscount: The variance that this adds to the number of beats.
        unevenness: By that count, the root mean square of each log interval less the mean of its neighbours'.
    """

    step: Tensor
    weight: Tensor
    likeliest_bpm: Tensor
    slip: Tensor
    cycle_bpm: Tensor
    singly: Tensor
    miscount: Tensor
    unevenness: Tensor

    @classmethod
    def of(cls, posterior: Posterior, spans: Spans) -> "Count":
        step, weight = _steps_within(posterior, spans)
        cycle_bpm = 60 / posterior.step_s / weight.sum(-1).clamp(min=1e-3)
        mean_cycles = _total(posterior.advance + posterior.slip, step, weight)
        slip = _net_slip(posterior.slip[:, None].take_along_dim(step, -1), weight)
        nothing, single = torch.zeros_like(slip), posterior.single_beats
        count = cls(step, weight, (mean_cycles - slip) * cycle_bpm, slip, cycle_bpm, *[nothing] * 3)
        return count if single is None else count._with_single_beats(single, spans, posterior.step_s)

    def _with_single_beats(self, single: SingleBeats, spans: Spans, step_s: float) -> "Count":
        """The intervals between a window's first and last beats, over the time that they take."""
        n_samples = single.upstrokes.shape[-1]
        sample = self.step[..., None] * n_samples + torch.arange(n_samples, device=self.step.device)
        is_new = pad(self.step.diff() > 0, (1, 0), value=True)  # past the ends, the steps repeat
        beats = single.upstrokes.flatten(1)[:, None].take_along_dim(sample.flatten(2), -1)
        elapsed = sample - (spans.start_s[..., None, None] - _PEAK_LAG_S) * (n_samples / step_s)
        remaining = spans.window_s[..., None, None] * (n_samples / step_s) - elapsed
        beats = beats * ((elapsed.minimum(remaining) + 0.5).clamp(0, 1) * is_new[..., None]).flatten(2)
        n_beats, so_far = beats.sum(-1), beats.cumsum(-1)
        is_between = so_far.clamp(max=1) * (n_beats[..., None] - so_far).clamp(0, 1)
        between_s = (is_between.sum(-1) * (step_s / n_samples)).clamp(min=step_s)
        rate_bpm = 60 * (n_beats - 1) / between_s + self.total(single.lead_cycles) * self.cycle_bpm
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

    def within(self, band_bpm: tuple[float, float], stretch: Tensor | float = 1.0) -> Tensor:
        """`rate_bpm` on the true clock, held to the band. Single beats may be counted below it."""
        rate_bpm = (self.rate_bpm * stretch).clamp(max=band_bpm[1])
        return rate_bpm.clamp(min=band_bpm[0]).lerp(rate_bpm, self.singly)

    @property
    def is_irregular(self) -> Tensor:
        return (self.singly > 0.5) & (self.unevenness > _UNEVEN)

    @property
    def has_data(self) -> Tensor:
        return self.weight.any(-1)

    def total(self, steps: Tensor) -> Tensor:
        """Sum `(batch, ..., step)` over each window, `(batch, ..., window)`."""
        return _total(steps, self.step, self.weight)

    def mean(self, steps: Tensor) -> Tensor:
        """Likewise, the mean."""
        return _total(steps, self.step, shares(self.weight))


def _steps_within(posterior: Posterior, spans: Spans) -> tuple[Tensor, Tensor]:
    """`Count.step` and `weight`. A window's first and last beats lie anywhere within a cycle of its ends."""
    step_s, n_steps = posterior.step_s, posterior.seen.shape[-1]
    start_s, window_s = spans.start_s, spans.window_s
    within = torch.arange(min(math.ceil(spans.longest_s / step_s), n_steps) + 2, device=start_s.device)
    wanted = (start_s / step_s - 0.5).floor().long().clamp(min=-1)[..., None] + within
    step = wanted.clamp(0, n_steps - 1)
    rate_hz, seen = (x[:, None].take_along_dim(step, -1) for x in (posterior.rate_hz, posterior.seen))

    def faded_in_s(elapsed_s: Tensor) -> Tensor:
        """The integral over the step of a weight that rises from 0 to 1 in one cycle."""
        ends_cycles = torch.stack([elapsed_s - step_s / 2, elapsed_s + step_s / 2]) * rate_hz
        integral = ends_cycles.clamp(0, 1).square() / 2 + (ends_cycles - 1).clamp(min=0)
        return integral.diff(dim=0)[0] / rate_hz

    elapsed_s = (wanted + 1).to(start_s.dtype) * step_s - start_s[..., None]
    counted_s = (faded_in_s(elapsed_s) + faded_in_s(window_s[..., None] - elapsed_s) - step_s).clamp(min=0)
    return step, counted_s / step_s * seen * (wanted == step)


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
