"""Where the joint model's descent starts. The cost has a valley at every rate, so it must be searched."""

from dataclasses import replace

import torch
from torch import Tensor

from rppg_torch.dsp.demodulation import demodulate, phase_of
from rppg_torch.dsp.tracking import track_rate
from rppg_torch.model.joint.observation import burst_precision, decimation, observe, seen_share
from rppg_torch.model.joint.state import N_HARMONICS, JointState, blood_colour
from rppg_torch.model.joint.steps import Steps
from rppg_torch.signals import Signals

_AMPLITUDE_WIDTH_S = 0.7
_CHANNEL_INDEPENDENCE = 0.1
_QUIETEST = 0.2  # no region is trusted to be much quieter than the typical one: a codec may have frozen it
_ROUNDING = 1e-8
_SKIN_POWER = 0.5


def blank_state(signals: Signals, band_bpm: tuple[float, float]) -> JointState:
    """The data, with no pulse yet and every other unknown as its prior expects it."""
    factor, observed = decimation(signals.fps, band_bpm), observe(signals, band_bpm)
    n_items, n_regions, n_channels, n_samples = observed.shape
    visible = seen_share(signals.valid, factor, observed)
    skin = (signals.weight + 1e-12) ** _SKIN_POWER * (visible.mean(-1) + 1e-6)
    skin = skin / skin.amax(-1, keepdim=True)
    seen = (skin[:, None] @ visible)[:, 0]
    seen = seen / seen.amax(-1, keepdim=True).clamp(min=1e-6)
    precision = burst_precision(observed, seen, signals.fps / factor)
    return JointState(
        observed=observed,
        motion=observed,
        precision=precision,
        fps=signals.fps / factor,
        oscillators=observed.new_zeros(n_items, N_HARMONICS, n_samples, 2),
        rate_hz=observed.new_zeros(n_items, n_samples - 1),
        gain=skin,
        signature=blood_colour(observed[:, 0, :, 0]).expand(n_items, -1),
        inverse_covariance=observed.new_zeros(n_items, n_regions * n_channels, n_regions * n_channels),
        log_determinant=observed.new_zeros(n_items),
        amplitude=observed.new_zeros(n_items, N_HARMONICS, n_samples),
        skin=skin,
        own_noise=_own_noise(observed, precision, visible),
        n_seen=seen.sum(-1).clamp(min=1),
    )


def search_rate(state: JointState, steps: Steps, band_bpm: tuple[float, float]) -> JointState:
    """Track the rate of the regions' combination over the whole band, and measure its harmonics there."""
    combined, _ = steps.combine(state)
    rate_hz = track_rate(combined, state.fps, band_bpm, state.precision).rate_hz
    phase, precision = phase_of(rate_hz, state.fps)[:, None] * state.orders, state.precision[:, None]
    harmonics = demodulate(combined[:, None], phase, precision, state.fps, _AMPLITUDE_WIDTH_S)
    power = (torch.view_as_real(harmonics).square().sum(-1) * precision).sum(-1) / precision.sum(-1)
    below_nyquist = (10 - 20 * rate_hz[:, None] * state.orders / state.fps).clamp(0, 1)
    amplitude = (power[..., None] + 1e-20).sqrt() * below_nyquist
    return replace(state, rate_hz=(rate_hz[:, 1:] + rate_hz[:, :-1]) / 2, amplitude=amplitude)


def _own_noise(observed: Tensor, precision: Tensor, visible: Tensor) -> Tensor:
    """Each region's covariance of changes over its channels, `(batch, region, channel, channel)`."""
    changes = observed.diff() * precision[:, None, None, 1:].sqrt()
    covariance = changes @ changes.mT / visible.sum(-1).clamp(min=1)[..., None, None]
    variance = covariance.diagonal(dim1=-2, dim2=-1)
    moving = variance.mean(-1) > _ROUNDING
    typical = torch.where(moving, variance.mean(-1), torch.nan).nanmedian(-1).values.nan_to_num(0.0)
    spare = _QUIETEST * typical[:, None] / (variance.mean(-1) + _QUIETEST * typical[:, None] + _ROUNDING)
    floor = _CHANNEL_INDEPENDENCE * variance + (spare * _QUIETEST * typical[:, None])[..., None] + _ROUNDING
    return covariance + floor.diag_embed()
