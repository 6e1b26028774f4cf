"""Each beat's own time and height, with their standard errors.

The posterior's phase says when each beat is due, but it is smoothed, and more so the noisier the pulse is. So
the recording's mean beat is fitted to each one alone. That measurement is noisy, by an amount that is known.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.filters import blur, local_mean
from rppg_torch.dsp.tensors import angle_of, fade_out, mean_where, phasor, rows_with_any, to_tensor
from rppg_torch.model.forward_backward import forward
from rppg_torch.model.observation import restore_clock
from rppg_torch.model.posterior import Posterior
from rppg_torch.model.prior import Heart

_N_HARMONICS = 5
_ALIASING_CYCLES = (0.44, 0.48)  # a sample. Between these, a harmonic fades out
_REACH_S = 0.75  # on each side of a beat
_SNAP_S = 0.2  # a single beat lies so near to where the phase, in its steps, passes a whole cycle
_HEIGHT_BEATS, _NOISE_BEATS = 3.0, 8.0  # the standard deviations over which each is averaged
_LAGS = 4  # of the model's samples, within which the noise may be correlated
_LEAST_USUAL_HEIGHT = 0.3
_SHAPE_POINTS, _SHARPNESS = 128, 100.0
# `Heart.jitter_cycles` of each rhythm. The first makes a healthy adult's RMSSD, of 42 ms in 926. The second
# lies at the low end of the irregular hearts', so that evidence against it rules out all of them.
_REGULAR_JITTER, _IRREGULAR_JITTER = 0.032, 0.09
_TINY = 1e-6


class TimedBeats(NamedTuple):
    """Tensors are `(batch, beat)`, with room for the fastest rate. Times are in true seconds.

    Attributes:
        is_beat: False for the places that are left over, and where too little was seen.
        step: The posterior's step that each is timed from, which keeps a long input's digits.
        due_s: From the start of that step to the beat's systolic peak, by the smoothed phase.
        late_s: How much later than that its own samples put it.
        late_sd_s: The standard error of that.
        height: Over the mean of all beats.
        height_sd: Its standard error.
        irregular_log_odds: Its share of the log Bayes factor of an irregular rhythm against a regular one.
        usual_height: That of the beats around it.
    """

    is_beat: Tensor
    step: Tensor
    due_s: Tensor
    late_s: Tensor
    late_sd_s: Tensor
    height: Tensor
    height_sd: Tensor
    irregular_log_odds: Tensor
    usual_height: Tensor


class _Due(NamedTuple):
    """Where each beat is due, as in `TimedBeats` but for the phase's zero, and which samples are its own."""

    is_beat: Tensor
    step: Tensor
    time_s: Tensor
    period_s: Tensor
    before_s: Tensor
    after_s: Tensor


def time_beats(posterior: Posterior) -> TimedBeats:
    """Measure each beat in the posterior's `white`, around the time at which its phase makes it due."""
    due = _due(posterior)
    slope, changes, root, own, turns = _samples(posterior, due)
    is_beat = due.is_beat & (own.sum(-1) > (due.before_s + due.after_s) * posterior.fps / 2)
    own, basis = own * is_beat[..., None], _harmonics(turns, due.period_s * posterior.fps)
    weights = _least_squares(basis * root[..., None], slope, own)
    cosine, sine = weights[:, None].chunk(2, -1)
    turning = 2 * math.pi * _orders(turns) / due.period_s[..., None]
    shape = (basis @ weights[:, None, :, None])[..., 0] * root
    steepness = (basis @ torch.cat([sine * turning, -cosine * turning], -1)[..., None])[..., 0] * root

    def total(x: Tensor) -> Tensor:
        return (x * own).sum(-1)

    # A beat that is a little early is the mean beat plus a little of its steepness.
    energy, information = total(shape.square()) + _TINY, total(steepness.square()) + _TINY
    height = total(slope * shape) / energy
    rest = slope - height[..., None] * shape
    early = total(rest * steepness) / information
    noise = _noise(rest - early[..., None] * steepness, own, is_beat)
    trust = is_beat * energy / mean_where(energy, is_beat).clamp(min=_TINY)
    usual_height = local_mean(height, trust, 1.0, _HEIGHT_BEATS).clamp(min=_LEAST_USUAL_HEIGHT)
    peak_s = _peak_cycles(_least_squares(basis, changes, own)) * mean_where(due.period_s, is_beat)
    to_true = to_tensor(posterior.grid.true_step_s / posterior.step_s, slope.device, slope.dtype)
    return TimedBeats(
        is_beat=is_beat,
        step=due.step,
        due_s=(due.time_s + peak_s) * to_true,
        late_s=-early / usual_height * to_true,
        late_sd_s=(noise / information).sqrt() / usual_height * to_true,
        height=height,
        height_sd=(noise / energy).sqrt(),
        irregular_log_odds=_irregular_log_odds(posterior, due.step),
        usual_height=usual_height,
    )


def _irregular_log_odds(posterior: Posterior, step: Tensor) -> Tensor:
    """Weigh all paths of the phase under two priors, and give each beat the odds since the last.

    The beats' own times cannot tell these apart. In noise they are drawn to the likeliest regular path.
    """
    prior, log_shares = posterior.prior, []
    for jitter_cycles in (_REGULAR_JITTER, _IRREGULAR_JITTER):
        moves = Heart(jitter_cycles).phase_moves(prior.grid.rate_hz, prior.grid.step_s)[0]
        log_shares.append(forward(posterior.weight, moves, prior.rate_moves, keep=False)[1].log())
    so_far = (log_shares[1] - log_shares[0]).cumsum(-1)
    return pad(so_far.gather(-1, step), (1, 0)).diff()


def _due(posterior: Posterior) -> _Due:
    """Where the phase passes each whole cycle for the first time."""
    step_s, device = posterior.step_s, posterior.turns.device
    # One more step in front reaches back to the first sample.
    advance = torch.cat([posterior.advance[:, :1], posterior.advance], -1)
    turns = torch.cat([posterior.turns[:, :1] - advance[:, :1], posterior.turns], -1)
    wrapped = pad((turns + advance)[:, :-1].sub(turns[:, 1:]).round().long().cumsum(-1), (1, 0))
    reached = (wrapped + (turns + advance).floor().long()).cummax(-1).values
    n_beats = math.ceil(turns.shape[-1] * step_s * posterior.prior.band_bpm[1] / 60) + 1
    cycle = turns[:, :1].floor().long() + 1 + torch.arange(n_beats, device=device)
    index = torch.searchsorted(reached, cycle)
    # A slow heart leaves most places empty.
    n_beats = max(1, len(rows_with_any((index < turns.shape[-1]).mT)))
    cycle, index = cycle[:, :n_beats], index[:, :n_beats]
    is_beat, index = index < turns.shape[-1], index.clamp(max=turns.shape[-1] - 1)
    to_go = cycle - wrapped.gather(-1, index) - turns.gather(-1, index)
    step = (index - 1).clamp(min=0)
    time_s = ((to_go / advance.gather(-1, index).clamp(min=1e-3)).clamp(0, 1) + (index - step) - 0.5) * step_s
    if posterior.single_beats is not None:
        upstrokes = posterior.single_beats.upstrokes
        fps = upstrokes.shape[-1] / step_s
        nearby, apart_s = _gathered(upstrokes.flatten(1)[:, None], fps, 0, step, time_s, step_s, _SNAP_S)
        mass = nearby[0].sum(-1)
        time_s = time_s + posterior.single_beats.share.gather(-1, step) * (nearby[0] * apart_s).sum(-1) / (
            mass + 0.05
        )

    period_s = (1 / posterior.rate_hz.gather(-1, step)).clamp(max=2 * _REACH_S)
    interval_s = torch.where(is_beat[:, 1:], step.diff() * step_s + time_s.diff(), 2 * _REACH_S)
    before_s, after_s = (
        pad(interval_s, ends, value=2 * _REACH_S).minimum(period_s) / 2 for ends in ((1, 0), (0, 1))
    )
    return _Due(is_beat, step, time_s, period_s, before_s, after_s)


def _gathered(
    rows: Tensor, fps: float, first: float, step: Tensor, time_s: Tensor, step_s: float, reach_s: float
) -> tuple[tuple[Tensor, ...], Tensor]:
    """The samples of each of `(batch, row, time)` around each beat, and their times from it.

    Both are `(batch, beat, sample)`. The first of the rows' samples comes `first` samples after time zero.
    """
    reach = round(reach_s * fps)
    within = (time_s.detach() * fps - first).round().long()[..., None] + torch.arange(
        -reach, reach + 1, device=rows.device
    )
    index = step[..., None] * round(step_s * fps) + within
    inside = index.clamp(0, rows.shape[-1] - 1)
    samples = rows.take_along_dim(inside.flatten(1)[:, None], -1).unflatten(-1, index.shape[1:])
    apart_s = (within.to(time_s.dtype) + first) / fps - time_s[..., None]
    return (samples * (index == inside)[:, None]).unbind(1), apart_s


def _samples(posterior: Posterior, due: _Due) -> tuple[Tensor, ...]:
    """Around each beat, at twice the model's rate, `(batch, beat, sample)`.

    Returns:
        `white`; `changes`, at any scale; the root of `precision`; the share of one of the model's samples
        that each is worth to the beat; and the phase in cycles.
    """
    changes = posterior.changes / (posterior.changes.abs().amax(-1, keepdim=True) + 1e-30)
    rows = restore_clock(torch.stack([posterior.white, changes], 1), 2, 2 * changes.shape[-1])
    root = (posterior.precision + 1e-12).sqrt() * (posterior.precision > 0)
    rows, fps = torch.cat([rows, root.repeat_interleave(2, -1)[:, None]], 1), 2 * posterior.fps
    (white, changes, root), apart_s = _gathered(
        rows, fps, 1, due.step, due.time_s, posterior.step_s, _REACH_S
    )
    inside_s = (due.before_s[..., None] + apart_s).minimum(due.after_s[..., None] - apart_s)
    own = (inside_s * fps + 0.5).clamp(0, 1) * (root > 0) / 2
    return white, changes, root, own, apart_s / due.period_s[..., None]


def _orders(like: Tensor) -> Tensor:
    return torch.arange(1, _N_HARMONICS + 1, dtype=like.dtype, device=like.device)


def _harmonics(turns: Tensor, period: Tensor) -> Tensor:
    """Cosines and then sines, `(batch, beat, sample, 2 * harmonic)`, that a `period` of samples holds."""
    angle = 2 * math.pi * turns[..., None] * _orders(turns)
    is_sampled = fade_out(_orders(turns) / period[..., None], *_ALIASING_CYCLES).repeat(1, 1, 2)
    return torch.cat([angle.cos(), angle.sin()], -1) * is_sampled[:, :, None]


def _least_squares(basis: Tensor, samples: Tensor, weight: Tensor) -> Tensor:
    """The weights of the mean beat, `(batch, 2 * harmonic)`."""
    weighted = (basis * weight[..., None]).flatten(1, 2).mT
    gram = weighted @ basis.flatten(1, 2)
    ridge = 1e-2 * gram[:, :1, :1] + _TINY
    gram = gram + ridge * torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    return (torch.linalg.inv_ex(gram).inverse @ (weighted @ samples.flatten(1)[..., None]))[..., 0]


def _noise(rest: Tensor, own: Tensor, is_beat: Tensor) -> Tensor:
    """The density of the noise around each beat, as the variance of white noise, from what its fit leaves.

    Noise that fills only a part of the spectrum is denser than its variance says, and has fewer free samples.
    """
    rest = rest * own.sqrt()
    products = [(rest[..., 2 * lag :] * rest[..., : -2 * lag]).sum((1, 2)) for lag in range(1, _LAGS + 1)]
    power = rest.square().sum(-1)
    crowding = 1 + 2 * (torch.stack(products, -1) / (power.sum(-1, keepdim=True) + _TINY)).square().sum(
        -1, True
    )
    n_free = (own.sum(-1) / crowding - 2).clamp(min=0.5)  # less the height and the time
    power, n_free = blur(torch.stack([power, n_free]) * is_beat, 1.0, _NOISE_BEATS)
    return power.clamp(min=0) / (n_free.clamp(min=0) + _TINY) + _TINY


def _peak_cycles(weights: Tensor) -> Tensor:
    """From the phase's zero to the top of the mean beat, `(batch, 1)`. The weights are those of its slope."""
    cycle = torch.arange(_SHAPE_POINTS, dtype=weights.dtype, device=weights.device) / _SHAPE_POINTS
    turning = phasor(_orders(cycle)[:, None] * cycle) / _orders(cycle)[:, None]
    shape = weights @ torch.cat([turning.imag, -turning.real])
    # A sharp softmax, unlike the largest point, moves smoothly with the shape.
    top = (_SHARPNESS * shape / (shape.abs().amax(-1, keepdim=True) + 1e-30)).softmax(-1)
    peak = angle_of((top * phasor(cycle)).sum(-1, keepdim=True)) / (2 * math.pi)
    return (peak + 0.25) % 1 - 0.25  # a peak follows the steepest rise, by about a quarter of a cycle
