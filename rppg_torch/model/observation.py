"""Stage 1 of the joint model: from colours to what it observes.

That is the log colour within the band, on a slower clock, less what the head's motion, the room's light and
the user's regressors explain. `observe` runs the stage.
"""

import math
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.artefacts import comb_periods, remove_comb, step_share, wild_share
from rppg_torch.dsp.filters import fast_length
from rppg_torch.dsp.tensors import fade_out, mean_where
from rppg_torch.dsp.windows import sum_in_steps
from rppg_torch.model.colour import is_green
from rppg_torch.model.prior import widened
from rppg_torch.model.regression import Regression, explained_part
from rppg_torch.signals import Signals, green_of, shares

# --- The colours --------------------------------------------------------------------------------------------

ROUNDING = 1e-8
"""A variance of the observations below which there is only rounding."""

UNIT = 1e-3
"""Observations are in thousandths of the colour, the size of a pulse."""

LOW_PASS_CYCLES = (0.42, 0.5)
"""Between so many cycles a sample, the observations fall from all of a sinusoid to none."""

_OVERSAMPLING = 2.7  # samples to a cycle of the fastest rate
_STOP_SHARE = 0.8  # of the slowest rate
_RINGING_CYCLES = 6  # of the slowest rate, after which the high-pass has died away
_LEAST_PRECISION = 1e-3  # of a region's mean
_N_PARTS = 4

_Array = TypeVar("_Array", Tensor, np.ndarray)


@dataclass(frozen=True, eq=False)
class Colours:
    """A batch on the model's clock. It has one *change* fewer than it has samples.

    Attributes:
        values: `(batch, region, channel, time)`, band-limited `-log(colour)` in thousandths.
        visible: `(batch, region, change)`, the valid share of the input within each change.
        seen: `(batch, change)`, the share of the skin that is visible.
        variance: Like `visible`: the front end's estimate of each change's noise, over its region's usual.
        comb_period: `(batch, input's change)`, the frames in the codec's pattern that was removed, or zero.
        factor: The input's samples to each of these.
        fps: Samples a second.
    """

    values: Tensor
    visible: Tensor
    seen: Tensor
    variance: Tensor
    comb_period: Tensor
    factor: int
    fps: float


def observe_colours(signals: Signals, band_bpm: tuple[float, float], period: Tensor | None = None) -> Colours:
    """Work from the changes between valid neighbours, so no step shows where a region comes or goes.

    `period` is the `comb_period`, if another view of the same video has shown it already.
    """
    fps, has_skin = signals.fps, (signals.weight > 0).to(signals.colour.dtype)[..., None]
    both_valid = (signals.valid[..., 1:] & signals.valid[..., :-1]) * has_skin
    any_valid = both_valid.amax(1)
    changes = signals.colour.clamp(min=0).log1p_().diff() * both_valid[:, :, None]
    energy = torch.linalg.vector_norm(changes, dim=(2, 3)).square()
    activity = energy / both_valid.sum(-1).clamp(min=1)
    quiet = shares(signals.weight / (activity + ROUNDING * UNIT**2 + activity.mean(-1, keepdim=True) / 10))
    brightness = _pooled(changes, quiet).sum(1)
    unstepped = 1 - step_share(brightness, any_valid, fps)
    # What is wild counts as unseen. It must go before the filters, which would spread it over seconds.
    tame = 1 - wild_share(brightness * unstepped, any_valid, fps)
    kept, both_valid = (unstepped * tame)[:, None], both_valid * tame[:, None]
    if period is None:
        period = comb_periods(_pooled(changes, signals.weight) * kept, any_valid, fps)
    # These are the largest arrays of a fit, so they are made for a few regions at a time.
    parts = zip(changes.chunk(_N_PARTS, 1), both_valid[:, :, None].chunk(_N_PARTS, 1), strict=True)
    cleared = (remove_comb(x * (kept[:, None] / -UNIT), mask, period, fps) for x, mask in parts)
    values = torch.cat([sum_within_band(x, fps, band_bpm) for x in cleared], 1)

    factor = slowing(fps, band_bpm)
    visible = sum_in_steps(both_valid, factor) / factor
    seen = (signals.weight[:, None] @ visible)[:, 0]
    seen = seen / seen.amax(-1, keepdim=True).clamp(min=1e-6)
    variance = _variance(signals.precision, both_valid, visible, factor)
    return Colours(values, visible, seen, variance, period, factor, fps / factor)


def slowing(fps: float, band_bpm: tuple[float, float]) -> int:
    """The input's samples to each of the model's."""
    return max(1, int(fps * 60 / (_OVERSAMPLING * widened(band_bpm)[1])))


def sum_within_band(changes: Tensor, fps: float, band_bpm: tuple[float, float]) -> Tensor:
    """Undo the differences, drop the drift and slow the clock, in one product of spectra."""
    factor, slowest_hz = slowing(fps, band_bpm), widened(band_bpm)[0] / 60
    n_slow = -(-changes.shape[-1] // factor) + 1
    n_fft = fast_length(n_slow + round(_RINGING_CYCLES / slowest_hz * fps / factor))
    cycles = torch.arange(1, n_fft // 2 + 1, dtype=changes.dtype, device=changes.device) / n_fft
    high_pass = high_pass_gain(cycles, fps / factor, band_bpm)
    low_pass = torch.sin(math.pi / 2 * fade_out(cycles, *LOW_PASS_CYCLES)).square()
    summation = 1 / (torch.exp(2j * math.pi * cycles / factor) - 1)
    response = pad(summation * high_pass * low_pass / factor, (1, 0))
    spectrum = torch.fft.rfft(changes, n_fft * factor)[..., : n_fft // 2 + 1]
    return torch.fft.irfft(spectrum * response, n_fft)[..., :n_slow]


def high_pass_gain(cycles: _Array, fps: float, band_bpm: tuple[float, float]) -> _Array:
    """What the removal of the drift keeps of so many `cycles` a sample: a Butterworth's, of order four."""
    stop_cycles = _STOP_SHARE * widened(band_bpm)[0] / 60 / fps
    return (1 + (stop_cycles / cycles).clip(max=1e3) ** 8) ** -0.5


def restore_clock(x: Tensor, factor: int, n_samples: int) -> Tensor:
    """Interpolate `(..., time / factor)` back to the input's clock, without loss within the band."""
    n_fft = fast_length(x.shape[-1] + 16)
    return torch.fft.irfft(torch.fft.rfft(x, n_fft), n_fft * factor)[..., :n_samples] * factor


def _pooled(changes: Tensor, weight: Tensor) -> Tensor:
    """The weighted sum over regions, `(batch, channel, time)`."""
    return (weight[:, None] @ changes.flatten(2)).view_as(changes[:, 0])


def _variance(precision: Tensor | None, valid: Tensor, visible: Tensor, factor: int) -> Tensor:
    if precision is None:
        return torch.ones_like(visible)
    precision = torch.where(valid > 0, precision[..., 1:], 0.0)
    relative = shares(precision) * valid.sum(-1, keepdim=True)
    # The variances of the changes that are summed add up. One that was bridged has none to go by.
    variance = torch.where(relative > 0, 1 / (relative + _LEAST_PRECISION), 1.0) * valid
    return (sum_in_steps(variance, factor) / factor + 1e-6) / (visible + 1e-6)


# --- The signals beside the skin ----------------------------------------------------------------------------
# Each is brought to the model's clock and band as the colours are, so that it can be compared with them.

_CHANGING_SHARE = 0.1  # of its frames. A patch that changes in fewer is saturated, or frozen by a codec


def observe_head(signals: Signals, band_bpm: tuple[float, float]) -> Tensor | None:
    """`Signals.motion` within the band, `(batch, 4, time)`. It is zero where there is no head."""
    if signals.motion is None:
        return None
    return sum_within_band(_changes_seen(signals.motion, signals), signals.fps, band_bpm)


def observe_room(signals: Signals, band_bpm: tuple[float, float], comb_period: Tensor) -> Tensor | None:
    """The green of the rest of the picture, `(batch, 1, time)`. It is zero where none of that changes."""
    if signals.surroundings is None:
        return None
    seen, patches = signals.seen[:, None], signals.surroundings.clamp(min=0).log1p()
    both_seen = seen[..., 1:] & seen[..., :-1]
    changes = _changes_seen(patches, signals) / UNIT
    is_changing = mean_where((changes != 0).to(changes.dtype), both_seen) > _CHANGING_SHARE
    weight = shares(liveliness(mean_where(changes.square(), both_seen), is_changing.to(changes.dtype)), 1)
    light = Signals.of((weight * patches).sum(1).expm1()[:, None, None], signals.fps, valid=seen)
    return observe_colours(light, band_bpm, comb_period).values[:, 0]


def observe_regressors(signals: Signals, band_bpm: tuple[float, float]) -> Tensor | None:
    """`Signals.regressors` within the band, `(batch, signal, time)`, whatever their units were."""
    if signals.regressors is None:
        return None
    changes = _changes_seen(signals.regressors, signals)
    largest = changes.detach().abs().amax(-1, keepdim=True)
    return sum_within_band(changes / torch.where(largest > 0, largest, 1.0), signals.fps, band_bpm)


def liveliness(variance: Tensor, visible: Tensor) -> Tensor:
    """Weights for `(batch, row, 1)` variances: less for noisy rows, and none for one that never changes."""
    is_alive = (variance > ROUNDING) * visible.amax(-1, keepdim=True)
    typical = mean_where((variance + ROUNDING).log().mT, is_alive.mT).exp()
    return is_alive * variance / (variance + typical / 4).square()


def _changes_seen(x: Tensor, signals: Signals) -> Tensor:
    """The changes of `(batch, row, time)`. They are zero where no skin was seen, or a value is missing."""
    is_known = x.isfinite() & signals.seen[:, None]
    return torch.where(is_known[..., 1:] & is_known[..., :-1], torch.where(is_known, x, 0.0).diff(), 0.0)


# --- The colours, less what those signals explain -----------------------------------------------------------

_LEAST_SWAY = 3e-3  # face widths. The pulse itself nods the eight UBFC-rPPG heads by 0.5e-3 to 1.2e-3
_LEAST_FLICKER = 0.5  # thousandths. The pulse shows in the rooms of those videos with 0.1 at most
# How much more a lamp changes the face than the room: surely, and at the most. Less is allowed where that
# change has the colour of blood.
_MOST_GAIN, _MOST_GAIN_LIKE_BLOOD = (4.0, 8.0), (2.0, 3.0)


@dataclass(frozen=True, eq=False)
class Observation(Colours):
    """`Colours` whose `values` no longer hold what the regressors explain.

    Attributes:
        explained: Like `values`, what was taken from them; `None` stands for nothing.
        head: `(batch, 4, time)`, from `observe_head`.
        room: `(batch, 1, time)`, from `observe_room`.
    """

    explained: Tensor | None
    head: Tensor | None
    room: Tensor | None


def observe(
    signals: Signals,
    band_bpm: tuple[float, float],
    regression: Regression,
    *,
    removes_gop_pattern: bool = True,
) -> Observation:
    """The user's regressors always count. The head and the room count where they have a large rhythm."""
    period = None if removes_gop_pattern else torch.zeros_like(signals.seen[:, 1:], dtype=torch.long)
    colours = observe_colours(signals, band_bpm, period)
    head, room = observe_head(signals, band_bpm), observe_room(signals, band_bpm, colours.comb_period)
    lamp = None if room is None else room * _is_lamps(room, colours.values, signals.weight)
    offered = [(observe_regressors(signals, band_bpm), 0.0), (head, _LEAST_SWAY), (lamp, _LEAST_FLICKER)]
    given = [(rows, least) for rows, least in offered if rows is not None]
    if not given:
        return Observation(**vars(colours), explained=None, head=None, room=None)
    explained = explained_part(
        colours.values.flatten(1, 2),
        shares(signals.weight).repeat_interleave(colours.values.shape[2], 1),
        torch.cat([rows for rows, _ in given], 1),
        torch.cat([rows.new_full(rows.shape[1:2], least) for rows, least in given]),
        pad(colours.seen > 0, (1, 0)).to(colours.seen.dtype),
        colours.fps,
        regression,
    )
    if explained is not None:
        explained = explained.view_as(colours.values)
        colours = replace(colours, values=colours.values - explained)
    return Observation(**vars(colours), explained=explained, head=head, room=room)


def _is_lamps(room: Tensor, values: Tensor, weight: Tensor) -> Tensor:
    """`(batch, 1, 1)`, from 0 to 1. What is far larger on the face is the pulse of a neck or an arm."""
    face = torch.einsum("br,brct->bct", shares(weight), values)
    gains = (face * room).sum(-1, keepdim=True) / (room.square().sum(-1, keepdim=True) + ROUNDING)
    gain = green_of(gains)
    as_blood = fade_out(gain, *_MOST_GAIN_LIKE_BLOOD)
    return fade_out(gain, *_MOST_GAIN).lerp(as_blood, is_green(gains[..., 0].abs())[..., None])


def without_explained(signals: Signals, band_bpm: tuple[float, float]) -> Signals:
    """For a method that has no noise model: the colours, less what the user's regressors explain."""
    if signals.regressors is None:
        return signals
    observation = observe(replace(signals, motion=None, surroundings=None), band_bpm, Regression())
    assert observation.explained is not None  # a user's regressors always count
    darkening = UNIT * restore_clock(observation.explained, observation.factor, signals.colour.shape[-1])
    colour = signals.colour + (1 + signals.colour) * darkening.expm1() * signals.valid[:, :, None]
    return replace(signals, colour=colour, regressors=None)
