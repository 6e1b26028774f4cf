"""Read a window's rate as the advance of the pulse's phase."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from rppg_torch.dsp.checks import check_band
from rppg_torch.dsp.windows import in_steps
from rppg_torch.model.observation.colours import slowing, sum_within_band
from rppg_torch.model.posterior import Posterior, infer
from rppg_torch.signals import shares
from rppg_torch.vitals.readers._base import Reader, cut_windows, unless_flat


@dataclass(frozen=True, eq=False)
class Count:
    """The beats of some windows, by a posterior. Rates are `(batch, window)`.

    Attributes:
        step: `(batch, window, n)`, the posterior's steps that each window touches.
        weight: Like `step`, the share of the advance from each step to the next that counts.
        likeliest_bpm: The rate along the likeliest phase.
        slip: The mean number of cycles that the true phase gains on that.
        cycle_bpm: What one more cycle would add to the rate.
    """

    step: Tensor
    weight: Tensor
    likeliest_bpm: Tensor
    slip: Tensor
    cycle_bpm: Tensor

    @classmethod
    def of(cls, posterior: Posterior, start_s: Tensor, window_s: Tensor, longest_s: float) -> "Count":
        """Count windows of `(batch, 1)` seconds, at most `longest_s`, from `(batch, window)` times."""
        step_s, n_steps = posterior.step_s, posterior.seen.shape[-1]
        within = torch.arange(min(math.ceil(longest_s / step_s), n_steps) + 2, device=start_s.device)
        wanted = (start_s / step_s - 0.5).floor().long()[..., None] + within
        step = wanted.clamp(0, n_steps - 1)
        rate_hz, seen = (x[:, None].take_along_dim(step, -1) for x in (posterior.rate_hz, posterior.seen))

        def faded_in(elapsed_s: Tensor) -> Tensor:
            """The integral over the step of a weight that rises from 0 to 1 in one cycle."""
            ends = torch.stack([elapsed_s - step_s / 2, elapsed_s + step_s / 2]) * rate_hz
            return (ends.clamp(0, 1).square() / 2 + (ends - 1).clamp(min=0)).diff(dim=0)[0] / rate_hz

        elapsed_s = (wanted + 1) * step_s - start_s[..., None]
        weight = (faded_in(elapsed_s) + faded_in(window_s[..., None] - elapsed_s) - step_s).clamp(min=0)
        weight = weight / step_s * seen * (wanted == step)
        cycle_bpm = 60 / step_s / weight.sum(-1).clamp(min=1e-3)
        advance, slip = (_total(x, step, weight) for x in (posterior.advance, posterior.slip))
        return cls(step, weight, (advance + slip.round()) * cycle_bpm, slip - slip.round(), cycle_bpm)

    @property
    def rate_bpm(self) -> Tensor:
        """The likeliest rate while a slip is unlikely, and halfway to the other at even odds."""
        return self.likeliest_bpm + 4 * self.slip**3 * self.cycle_bpm

    def total(self, steps: Tensor) -> Tensor:
        """Sum `(batch, ..., step)` over each window, `(batch, ..., window)`."""
        return _total(steps, self.step, self.weight)

    def mean(self, steps: Tensor) -> Tensor:
        """Likewise, the mean."""
        return _total(steps, self.step, shares(self.weight))


class Phase(Reader):
    """The cycles in a window over the time that they take: its mean beat rate.

    A spectral peak is another quantity. Breathing modulates the rate, and the peak of a short window
    follows whichever rate was strongest. The first and the last beat lie anywhere within a cycle of the
    window's ends, so those two cycles fade in and out.
    """

    source = "This project"

    def forward(self, pulse: Tensor, fps: float, *, start_s: Tensor, window_s: float) -> Tensor:
        check_band(self.band_bpm, fps)
        rows = pulse.reshape(-1, pulse.shape[-1])
        starts_s, length_s = start_s.to(rows).expand(len(rows), -1), rows.new_full((1, 1), window_s)
        count = Count.of(infer_pulse(rows, fps, self.band_bpm), starts_s, length_s, window_s)
        rate_bpm = count.rate_bpm.clamp(*self.band_bpm).reshape(*pulse.shape[:-1], len(start_s))
        return unless_flat(rate_bpm, cut_windows(pulse, fps, start_s, window_s))


def infer_pulse(pulse: Tensor, fps: float, band_bpm: tuple[float, float]) -> Posterior:
    """The posterior of any `(batch, time)` waveform, which is zero where nothing was seen."""
    seen, factor = is_seen(pulse), slowing(fps, band_bpm)
    both_seen = seen[:, 1:] * seen[:, :-1]
    changes = sum_within_band(pulse.diff() * both_seen, fps, band_bpm).diff()
    seen = in_steps(both_seen, factor).mean(-1)
    return infer(changes, torch.ones_like(seen), seen, fps / factor, band_bpm, is_filtered=True)


def is_seen(pulse: Tensor) -> Tensor:
    """One where `(batch, time)` has data, and otherwise zero. A zero or two between other values are data."""
    return -max_pool1d(-max_pool1d((pulse != 0).to(pulse.dtype)[:, None], 3, 1, 1), 3, 1, 1)[:, 0]


def _total(steps: Tensor, step: Tensor, weight: Tensor) -> Tensor:
    rows = steps.reshape(len(steps), -1, 1, steps.shape[-1]).take_along_dim(step[:, None], -1)
    return (rows * weight[:, None]).sum(-1).view(*steps.shape[:-1], step.shape[1])
