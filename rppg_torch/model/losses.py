"""The two losses of `train`, against a reference's beats. Both score windows of 10 s that overlap by half."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import normalize, pad

from rppg_torch.dsp.ragged import Spans, extent, is_before, take
from rppg_torch.dsp.tensors import to_tensor
from rppg_torch.errors import UsageError
from rppg_torch.model.count import Count
from rppg_torch.model.frame_rates import Posteriors
from rppg_torch.model.mixture import Doubt, RateMixture
from rppg_torch.model.posterior import Posterior
from rppg_torch.signals import full_precision, shares

_WINDOW_S, _HOP_S = 10.0, 5.0
_SLACK_S = 0.25  # by which a window may overrun its item
_LEAST_SEEN = 0.5  # of a window
_LONGEST_WAIT_S = 2.0  # from a window's edge to the nearest beat within it
# The calibration's constants of the mixture, rounded. They are fixed so that a new one changes no loss.
_ERROR = {"swing": 0.03, "phase_cycles": 0.22, "slip_power": 1.5}
_FAR = 1e-4  # as a density per bpm, and as a probability of one of the grid's rates


@full_precision()
def rate_loss(fit: Any, beats_s: Tensor | ArrayLike) -> Tensor:
    """The negative log posterior density of the reference's mean rate, per bpm, averaged over windows.

    Args:
        fit: What `JointModel.infer` or the model itself returned.
        beats_s: `(batch, beat)`, rising seconds from the first sample, as `datasets.Segments` gives them.
            NaN is padding, or stands for beats that were lost.

    Returns:
        `(batch,)`. It is NaN, and passes no gradient, for an item with no window that has a reference and is
        seen for half of its time. So take the `nanmean`.
    """
    if (posterior := getattr(fit, "posterior", None)) is None:
        raise UsageError("rate_loss needs a posterior, which only the joint model has. Use waveform_loss.")
    if not isinstance(posterior, Posteriors):
        return _rate_loss(posterior, _checked(beats_s, posterior.seen))
    beats_s = _checked(beats_s, posterior.seen)
    groups = zip(posterior.parts, posterior.rows, strict=True)
    return posterior.joined(
        [_rate_loss(part, beats_s[to_tensor(rows, beats_s.device)]) for part, rows in groups]
    )


@full_precision()
def waveform_loss(fit: Any, beats_s: Tensor | ArrayLike) -> Tensor:
    """The share of the pulse's power that does not follow the reference's phase, averaged over windows.

    With a phase `phi` that gains a turn at each beat, a window of `n` samples scores
    `1 - 2 |sum(p exp(-i phi))|^2 / (n sum(p^2))`. That ignores the pulse's size and its delay, so the beats
    of a finger PPG and of an ECG both serve.

    Args:
        fit: What a `JointModel` or a `RubenModel` returned.
        beats_s: As in `rate_loss`.

    Returns:
        `(batch,)`, from 0 to 1, or NaN as in `rate_loss`.
    """
    if (pulse := getattr(fit, "pulse", None)) is None:
        raise UsageError("waveform_loss needs a pulse, which `infer` does not fit. Call the model itself.")
    beats_s, fps = _checked(beats_s, pulse), np.broadcast_to(fit.fps, len(pulse))[:, None]
    spans, _, weight = _Windows.of(beats_s, pulse != 0, fps)
    time_s = torch.arange(pulse.shape[-1], device=pulse.device) / to_tensor(fps, pulse.device, pulse.dtype)
    turns = _turns_at(time_s, beats_s)

    samples = spans.first[..., None] + torch.arange(spans.length.max(), device=pulse.device)
    counts = take((turns.isfinite() & (pulse != 0))[:, None], samples)
    counts = counts & is_before(spans.length[..., None], samples) & (samples < pulse.shape[-1])
    n_samples = counts.sum(-1, keepdim=True).clamp(min=1)
    pieces, phase = take(pulse[:, None], samples) * counts, 2 * math.pi * take(turns[:, None], samples)
    pieces = normalize((pieces - pieces.sum(-1, keepdim=True) / n_samples) * counts, dim=-1)
    followed = sum((pieces * wave.nan_to_num()).sum(-1).square() for wave in (phase.cos(), phase.sin()))
    return _mean(1 - 2 * followed / n_samples[..., 0], weight)


def log_posterior(posterior: Posterior, spans: Spans, rate_bpm: Tensor) -> tuple[Tensor, Tensor]:
    """The log posterior density of each window's mean rate, per bpm, in two parts that add up to it.

    The first is by the mixture that gives the window's interval, down to `_FAR`. That mixture's tails say
    nothing of a rate further off. So the second, which is otherwise zero, goes on by the chain's own
    probability of that rate. The rates and both parts are `(batch, window)`.
    """
    count = Count.of(posterior, spans)
    density = RateMixture.of(Doubt.of(posterior, count), _ERROR).density(rate_bpm)
    grid_bpm = 60 * posterior.grid_hz
    # The grid is of a whole frame rate, and the reference's rate of the true one.
    on_grid_bpm = (rate_bpm * 60 / posterior.step_s / count.step_bpm).clamp(grid_bpm[0], grid_bpm[-1])
    apart = (on_grid_bpm[:, None] / grid_bpm[:, None]).log().abs()
    between = (1 - apart / (grid_bpm[1] / grid_bpm[0]).log()).clamp(min=0)
    probability = (count.mean(posterior.probability.mT) * between).sum(1)
    return (density + _FAR).log(), ((probability + 1e-30) / _FAR).log().clamp(max=0)


class _Windows(NamedTuple):
    """The windows of a batch. An item that is shorter than one has the first, cut short.

    Attributes:
        rate_bpm: `(batch, window)`, the reference's mean rate; any finite number where it has none.
        weight: Likewise, equal shares of one for those that can be scored.
    """

    spans: Spans
    rate_bpm: Tensor
    weight: Tensor

    @classmethod
    def of(cls, beats_s: Tensor, seen: Tensor, fps: np.ndarray) -> "_Windows":
        """`seen` is `(batch, time)`, at `(batch, 1)` samples a second."""
        last_s = max(seen.shape[-1] / fps.min() - _WINDOW_S, 0) + _SLACK_S
        spans = Spans.of(np.arange(0, last_s, _HOP_S), _WINDOW_S, fps, beats_s)
        per_s = to_tensor(fps, beats_s.device, beats_s.dtype)
        start_s, duration_s = spans.start_s, extent(seen) / per_s
        end_s = (start_s + _WINDOW_S).minimum(duration_s)
        is_whole = (start_s == 0) | (start_s + _WINDOW_S < duration_s + _SLACK_S)
        is_seen = spans.count(seen) / per_s >= _LEAST_SEEN * (end_s - start_s)

        beats_s = beats_s[:, None]
        is_inside = (beats_s >= start_s[..., None]) & (beats_s <= end_s[..., None])
        first_s = torch.where(is_inside, beats_s, math.inf).amin(-1)
        final_s = torch.where(is_inside, beats_s, -math.inf).amax(-1)
        n_intervals = (is_inside[..., 1:] & is_inside[..., :-1]).sum(-1)
        is_unbroken = (n_intervals > 0) & (n_intervals == is_inside.sum(-1) - 1) & (final_s > first_s)
        is_covered = is_unbroken & ((first_s - start_s).maximum(end_s - final_s) <= _LONGEST_WAIT_S)
        rate_bpm = torch.where(is_covered, 60 * n_intervals / (final_s - first_s), 60.0)
        return cls(spans, rate_bpm, shares((is_whole & is_seen & is_covered).to(beats_s.dtype)))


def _rate_loss(posterior: Posterior, beats_s: Tensor) -> Tensor:
    spans, rate_bpm, weight = _Windows.of(beats_s, posterior.seen > 0, 1 / posterior.grid.true_step_s)
    # A short item's window overhangs its end, and the advance from its last step leads to no data.
    leads_to_data = pad(posterior.seen[:, 1:] > 0, (0, 1))
    near, far = log_posterior(replace(posterior, seen=posterior.seen * leads_to_data), spans, rate_bpm)
    return _mean(-(near + far), weight)


def _turns_at(time_s: Tensor, beats_s: Tensor) -> Tensor:
    """`(batch, time)`, the share of its beat that has passed; NaN unless it lies between two neighbours."""
    rising_s = torch.where(beats_s.isnan(), -math.inf, beats_s).cummax(-1).values
    following = torch.searchsorted(rising_s, time_s.contiguous(), right=True)
    before_s, after_s = (pad(beats_s, (1, 1), value=math.nan).gather(-1, following + k) for k in (0, 1))
    return (time_s - before_s) / (after_s - before_s)


def _mean(losses: Tensor, weight: Tensor) -> Tensor:
    return torch.where(weight.any(-1), (weight * losses).sum(-1), math.nan)


def _checked(given: Tensor | ArrayLike, like: Tensor) -> Tensor:
    """`(batch, beat)` with two columns or more, in the dtype and on the device of `like`."""
    beats_s = torch.atleast_2d(torch.as_tensor(given)).to(like)
    if beats_s.ndim != 2 or len(beats_s) not in (1, len(like)):
        raise UsageError(f"beats_s must be ({len(like)}, beat); got {tuple(beats_s.shape)}.")
    return pad(beats_s, (0, 2), value=math.nan).expand(len(like), -1)
