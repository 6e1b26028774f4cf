"""From the posterior's phase to the mean heart rate of each window."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._batch import Spans
from rppg_torch.dsp.demodulation import angle_of, phasor
from rppg_torch.model.posterior.record import Posterior
from rppg_torch.signals import shares


@dataclass(frozen=True, eq=False)
class Count:
    """The beats of some windows, by a posterior. Rates are `(batch, window)`.

    Attributes:
        step: `(batch, window, n)`, the posterior's steps that each window touches.
        weight: Like `step`, the share of the advance from each step to the next that counts.
        likeliest_bpm: The rate along the likeliest phase.
        slip: The mean number of cycles that the true phase gains on that, from -1/2 to 1/2.
        cycle_bpm: What one more cycle would add to the rate.
    """

    step: Tensor
    weight: Tensor
    likeliest_bpm: Tensor
    slip: Tensor
    cycle_bpm: Tensor

    @classmethod
    def of(cls, posterior: Posterior, spans: Spans) -> "Count":
        step, weight = _steps_within(posterior, spans)
        cycle_bpm = 60 / posterior.step_s / weight.sum(-1).clamp(min=1e-3)
        mean_cycles = _total(posterior.advance + posterior.slip, step, weight)
        slip = _net_slip(posterior.slip[:, None].take_along_dim(step, -1), weight)
        return cls(step, weight, (mean_cycles - slip) * cycle_bpm, slip, cycle_bpm)

    @property
    def rate_bpm(self) -> Tensor:
        """The likeliest rate, moved towards the next count of beats as a slip becomes likely.

        The posterior's mean would move by `slip` cycles, and so put a little error into every window. Its
        mode would jump by a whole cycle at even odds, where `slip` is 1/2. `(2 slip)^3 / 2` is the lowest odd
        power that is flat at zero, like the mode, and halfway at even odds, like the mean.
        """
        hedge_cycles = (2 * self.slip) ** 3 / 2
        return self.likeliest_bpm + hedge_cycles * self.cycle_bpm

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
